"""Tells a failure of one client's calls from a failure of Keycloak, and says when to try that client again."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Container, Iterable, Iterator
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.idps.keycloak.admin import NO_ANSWER, NOT_APPLIED, Admin, Refused

_RETRY_SECONDS = 2
# Keycloak or its proxy will most likely say the same again to these.
_REFUSALS = (400, 403, 405, 413, 414, 415, 422)
_RETRY_REFUSAL_SECONDS = 30
log = logging.getLogger(__name__)


class _Failed(NamedTuple):
    failure: Refused
    # Monotonic.
    retry_at: float


class ClientCalls:
    """Remembers the failed calls by their purpose and their clientId."""

    def __init__(self, admin: Admin, on_new_failure: Callable[[], None]) -> None:
        self._admin = admin
        self._on_new_failure = on_new_failure
        self._failed: defaultdict[str, dict[str, _Failed]] = defaultdict(dict)

    async def probe(self) -> None:
        """Raises Failure unless Keycloak answers."""
        await self._admin.get("/clients", clientId="saml-operator-probe")

    async def failure_in(self, work: Callable[[], Awaitable[object]]) -> Failure | None:
        """Returns a failure that is one client's alone, and raises any other. A proxy may refuse a call in any way."""
        try:
            await work()
        except Refused as refused:
            if refused.status in (NOT_APPLIED, NO_ANSWER):
                return Refused(refused.status, refused.message)
            if refused.status == 403 and self._admin.has_role("manage-clients") is False:
                raise
            await self.probe()
            message = f"Keycloak answered HTTP {refused.status} to its client; its log, or its proxy's, says why"
            return Refused(refused.status, message)
        except Failure as failure:
            if failure.reason in (Reason.DELIVERY_CONFLICT, Reason.OWNED_ELSEWHERE):
                return failure.detached()
            await self.probe()
            return Refused(NO_ANSWER, failure.message)
        return None

    async def attempt(self, purpose: str, client_id: str, work: Callable[[], Awaitable[object]]) -> None:
        self.record(purpose, client_id, await self.failure_in(work))

    def record(self, purpose: str, client_id: str, failure: Failure | None) -> None:
        """Notes how an attempt went. A conflict is no failed call, and trying again would not mend it."""
        earlier = self._failed[purpose].pop(client_id, None)
        if not isinstance(failure, Refused):
            return
        can_wait = failure.status in _REFUSALS and purpose != "withdraw"
        wait = _RETRY_REFUSAL_SECONDS if can_wait else _RETRY_SECONDS
        self._failed[purpose][client_id] = _Failed(failure, time.monotonic() + wait)
        if earlier is None:
            log.warning("could not %s %s: %s; retrying", purpose, client_id, failure.message)
            self._on_new_failure()

    def forget(self, purpose: str, except_for: Container[str]) -> None:
        failed = self._failed[purpose]
        self._failed[purpose] = {client_id: each for client_id, each in failed.items() if client_id in except_for}

    def retry_now(self, client_ids: Iterable[str]) -> None:
        for client_id in client_ids:
            for failed in self._failed.values():
                if client_id in failed:
                    failed[client_id] = failed[client_id]._replace(retry_at=-math.inf)

    def is_due(self, client_id: str, purpose: str) -> bool:
        failed = self._failed[purpose].get(client_id)
        return failed is None or time.monotonic() >= failed.retry_at

    def failure_of(self, purpose: str, client_id: str) -> Failure | None:
        failed = self._failed[purpose].get(client_id)
        return failed.failure if failed else None

    def failures(self, purpose: str) -> Iterator[tuple[str, Failure]]:
        return ((client_id, failed.failure) for client_id, failed in sorted(self._failed[purpose].items()))

    @property
    def next_retry(self) -> float:
        return min((each.retry_at for failed in self._failed.values() for each in failed.values()), default=math.inf)
