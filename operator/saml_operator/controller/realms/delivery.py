"""Keeps a product's clients in step with what one realm has published.

It reads the ConfigMaps as `serve` does, so a product that is slow or down holds up nothing else.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.registration import Key
from saml_operator.api.status import Delivery, GrantedLogin, Skipped, Status
from saml_operator.api.times import earliest
from saml_operator.delivery.entities import Served
from saml_operator.delivery.member import Member
from saml_operator.delivery.view import View
from saml_operator.idps.clients import ClientKeeper, Wanted
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.report import SKIPPED_SHOWN

_LONGEST_WAIT = 30
_RETRY_SECONDS = 2
_SETTLE_SECONDS = 0.05
log = logging.getLogger(__name__)


@dataclass
class _Work:
    member: Member
    # The view may move on while the clients are written.
    status: Status
    is_whole: bool
    entities: list[Served] = field(default_factory=list)

    @property
    def key(self) -> Key:
        return self.member.registration.key

    @cached_property
    def wanted(self) -> Wanted:
        status = self.status
        said = self.status.delivery
        delivered = set[str]()
        if said and said.digest == status.delivery_digest() and len(said.refused or ()) == (said.refused_count or 0):
            delivered = {each.entity_id for each in self.entities} - {each.entity_id for each in said.refused or ()}
        may_take_over = self.member.competitor.trusted or status.approved_digest is not None
        return Wanted(self.key, status.login or GrantedLogin(), self.entities, may_take_over, delivered)

    @property
    def last_refresh(self) -> object:
        status = self.status
        return status.last_fetch_time, status.last_handled_refresh, status.observed and status.observed.annotations


class ClientDelivery:
    def __init__(
        self,
        idp: IdentityProviderSpec,
        clients: ClientKeeper,
        view: View,
        wake: Callable[[Key], None],
        report: Callable[[], None],
    ) -> None:
        self.clients = clients
        # What stands in the way of all clients. Unknown until `has_answer`.
        self.failure: Failure | None = None
        self.has_answer = False
        # By registration, with its uid.
        self.results: dict[Key, tuple[str, Delivery]] = {}
        self._idp = idp
        self._view = view
        self._wake = wake
        self._report = report
        self._refreshes: dict[Key, object] = {}

    def follow(self, idp: IdentityProviderSpec) -> None:
        """A block reaches the clients from here, even while the cluster's ConfigMaps cannot be written or read."""
        if idp.blocked != self._idp.blocked:
            self._view.changed.set()
        self._idp = idp

    def invalidate(self) -> None:
        self.clients.invalidate()
        self._view.changed.set()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._view.run())
                await self._view.ready.wait()
                while True:
                    self._view.changed.clear()
                    wait = await self._attempt()
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._view.changed.wait(), wait)
                    await asyncio.sleep(_RETRY_SECONDS if self.failure else _SETTLE_SECONDS)
        finally:
            await self.clients.close()

    async def _attempt(self) -> float:
        """Returns the seconds until the next, should nothing change."""
        work = self._gather()
        before = str(self.failure)
        try:
            await self._bring_in_step(list(work.values()))
            self.failure = None
        except Failure as failure:
            self.failure = failure.detached()
        except Exception as error:
            log.error("delivering to %s failed unexpectedly\n%s", self._idp.product, frames_of(error))
            self.failure = Failure(
                Reason.DELIVERY_FAILED, f"an unexpected {type(error).__name__}; see the operator's log"
            )
        if self.failure:
            await self.clients.close()
            if str(self.failure) != before:
                log.warning("the realm %s: %s; retrying", self._view.scope.realm, self.failure.message)
        self._conclude(work)
        self.has_answer = True
        self._report()
        expiry = earliest(*{served.valid_until for each in work.values() for served in each.entities})
        return 0 if self.failure else min(_LONGEST_WAIT, (expiry or math.inf) - time.time())

    def _gather(self) -> dict[str, _Work]:
        """By uid. One that has not yet been held to this realm's grants gets no client."""
        work: dict[str, _Work] = {}
        for _, member, served in self._view.entries(time.time()):
            registration = member.registration
            if self._is_blocked(served.entity_id, registration.key.namespace):
                continue
            if registration.status.product == self._idp.product and registration.status.realm == self._view.scope.realm:
                if registration.uid not in work:
                    work[registration.uid] = _Work(member, registration.status, member.is_in_step)
                work[registration.uid].entities.append(served)
        return work

    async def _bring_in_step(self, work: list[_Work]) -> None:
        refreshed = [each for each in work if self._was_refreshed(each)]
        await self.clients.look_again([served.entity_id for each in refreshed for served in each.entities])
        self._refreshes |= {each.key: each.last_refresh for each in refreshed}
        # First, so that no number of new clients holds it up.
        can_see_all = self._view.is_connected and not self._view.namespaces.refused()
        await self.clients.withdraw(self._is_withdrawn if can_see_all else lambda *_: False, self._is_blocked)
        await self.clients.deliver([each.wanted for each in work])

    def _is_blocked(self, entity_id: str, namespace: str) -> bool:
        return self._idp.block_for(namespace, entity_id) is not None

    def _was_refreshed(self, work: _Work) -> bool:
        return self._refreshes.setdefault(work.key, work.last_refresh) != work.last_refresh

    def _is_withdrawn(self, entity_id: str, namespace: str) -> bool:
        view = self._view
        key = entity_key(entity_id)
        # Another operator may look after the namespaces that this one does not watch.
        is_in_sight = not view.scope.namespaces or not namespace or namespace in view.scope.namespaces
        return (
            is_in_sight and not view.find(key, time.time()) and not view.might_hold(key, entity_id, namespace or None)
        )

    def _conclude(self, work: dict[str, _Work]) -> None:
        results = {}
        for uid, each in work.items():
            if self._view.members.get(each.key) is each.member and (result := self._result(each)):
                results[each.key] = uid, result
        # What was said of its clients does not hold for when they come back.
        members = self._view.members
        results |= {
            key: (uid, Delivery())
            for key, (uid, _) in self.results.items()
            if uid not in work and key in members and members[key].is_in_step
        }
        changed = [key for key, result in results.items() if self.results.get(key) != result]
        self.results = {key: result for key, result in (self.results | results).items() if key in self._view.members}
        self._refreshes = {key: seen for key, seen in self._refreshes.items() if key in self._view.members}
        for key in changed:
            self._wake(key)

    def _result(self, work: _Work) -> Delivery | None:
        """None where nothing new is known."""
        if not work.is_whole:
            return None
        digest = work.status.delivery_digest()
        said = work.status.delivery
        if self.failure and (self._was_refreshed(work) or not self.clients.is_done(work.wanted)):
            was_in_step = said and said.digest == digest and not self._was_refreshed(work)
            failed = Delivery(
                reason=Reason.DELIVERY_FAILED,
                message=self.failure.message,
                digest=digest,
                refused_count=len(work.entities),
            )
            return None if was_in_step else failed
        failures = [
            (each.entity_id, failure) for each in work.entities if (failure := self.clients.failure_of(each.entity_id))
        ]
        refused = [
            Skipped(entity_id=name, reason=failure.reason, message=failure.message)
            for name, failure in failures[:SKIPPED_SHOWN]
        ]
        verdict = self.clients.verdict_on(work.wanted)
        result = Delivery(
            digest=digest, refused=refused or None, refused_count=len(failures) or None, warning=verdict.warning
        )
        # With a pattern, one entity's fault does not count against the rest.
        if len(failures) == len(work.entities):
            result.reason = refused[0].reason
            result.message = f"{refused[0].entity_id}: {refused[0].message}"
        elif verdict.failure:
            result.reason = verdict.failure.reason
            result.message = verdict.failure.message
        return result
