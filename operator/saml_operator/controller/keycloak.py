"""Keeps one Keycloak realm's clients in step with what is published. It reads that as `serve` does, and holds up
nothing else."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.registration import Key
from saml_operator.api.status import Delivery, GrantedLogin, Skipped, Status
from saml_operator.api.times import earliest
from saml_operator.delivery.entities import Served
from saml_operator.delivery.member import Member
from saml_operator.delivery.view import Scope, View
from saml_operator.keycloak.admin import Admin, Rejected
from saml_operator.keycloak.clients import Terms, client_for, digest_of, release_for
from saml_operator.keycloak.registry import Registry
from saml_operator.kube.client import Cluster
from saml_operator.metadata import xml
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.report import SKIPPED_SHOWN
from saml_operator.sources.base import Context

WRITERS = 4
_LIST_EVERY, _PROBE_EVERY, _RETRY_SECONDS = 300, 30, 2
# With more than these to look at again, one list is cheaper.
_READ_ONE_BY_ONE = 50
_SETTLE_SECONDS = 0.05
log = logging.getLogger(__name__)


class _Done(NamedTuple):
    """How it went for one entity, and what that was for."""

    basis: tuple[bytes, Terms]
    # That of the client, as it was written. None when it could not be.
    digest: str | None
    failure: Failure | None
    at: float


@dataclass
class _Work:
    member: Member
    # The view may move on while Keycloak is written to.
    status: Status
    is_whole: bool
    entities: list[Served] = field(default_factory=list)


class KeycloakDelivery:
    def __init__(
        self,
        cluster: Cluster,
        settings: Keycloak,
        scope: Scope,
        context: Context,
        wake: Callable[[Key], None],
        report: Callable[[], None],
    ) -> None:
        self.settings = settings
        # What stands in the way of all clients. Unknown until `has_answer`.
        self.failure: Failure | None = None
        self.has_answer = False
        # By registration, with its uid.
        self.results: dict[Key, tuple[str, Delivery]] = {}
        self._view, self._admin = View(cluster, scope), Admin(settings, context)
        self._registry = Registry(self._admin, settings, scope.realm, lambda: cluster.may_write())
        self._wake, self._report = wake, report
        self._done: dict[str, _Done] = {}
        self._refreshes: dict[Key, object] = {}
        self._flows: dict[str, str | None] = {}
        self._list_at = self._probe_at = 0.0

    def invalidate(self) -> None:
        self._list_at = 0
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
            await self._admin.close()

    async def _attempt(self) -> float:
        """Returns the seconds until the next, should nothing change."""
        work, before = self._gather(), str(self.failure)
        try:
            await self._look_again(work.values())
            await self._deliver(work.values())
            await self._withdraw()
            self.failure = None
        except Failure as failure:
            self.failure = failure.detached()
        except Exception as error:
            log.error("delivering to Keycloak failed unexpectedly\n%s", frames_of(error))
            self.failure = Failure(
                Reason.DELIVERY_FAILED, f"an unexpected {type(error).__name__}; see the operator's log"
            )
        if self.failure:
            await self._admin.close()
            self._probe_at = 0
            if str(self.failure) != before:
                log.warning("the realm %s: %s; retrying", self._view.scope.realm, self.failure.message)
        self._conclude(work)
        self.has_answer = True
        self._report()
        expiry = earliest(*{served.valid_until for each in work.values() for served in each.entities})
        return 0 if self.failure else min(_PROBE_EVERY, (expiry or float("inf")) - time.time())

    def _gather(self) -> dict[str, _Work]:
        """By uid. One that has not yet been held to this realm's grants gets no client."""
        work: dict[str, _Work] = {}
        for _, member, served in self._view.entries(time.time()):
            registration = member.registration
            if registration.status.product == "Keycloak" and registration.status.realm == self._view.scope.realm:
                if registration.uid not in work:
                    work[registration.uid] = _Work(member, registration.status, member.is_in_step)
                work[registration.uid].entities.append(served)
        return work

    async def _look_again(self, work: Iterable[_Work]) -> None:
        """For edits made in Keycloak: at each refresh of a registration, and at all of them now and then."""
        refreshed = [each for each in work if self._was_refreshed(each)]
        client_ids = [served.entity_id for each in refreshed for served in each.entities]
        if time.monotonic() >= self._list_at or len(client_ids) > _READ_ONE_BY_ONE:
            await self._registry.read_all()
            self._list_at = time.monotonic() + _LIST_EVERY
        elif client_ids:
            await _each(partial(self._registry.read, client_id) for client_id in client_ids)
        elif time.monotonic() >= self._probe_at:
            await self._admin.find("saml-operator-probe")
        else:
            return
        self._probe_at = time.monotonic() + _PROBE_EVERY
        self._flows.clear()
        for each in refreshed:
            self._refreshes[each.member.registration.key] = _refresh_of(each.status)
        for client_id in client_ids:
            if client_id in self._done and self._done[client_id].failure:
                del self._done[client_id]

    def _was_refreshed(self, work: _Work) -> bool:
        return self._refreshes.setdefault(work.member.registration.key, _refresh_of(work.status)) != _refresh_of(
            work.status
        )

    async def _deliver(self, work: Iterable[_Work]) -> None:
        jobs = []
        for each in work:
            alias = each.status.login and each.status.login.mfa and each.status.login.mfa_provider
            if alias and alias not in self._flows:
                self._flows[alias] = await self._admin.flow_id(alias)
            terms = self._terms(each)
            jobs += [partial(self._put, served, terms) for served in each.entities if not self._is_done(served, terms)]
        await _each(jobs)

    def _terms(self, work: _Work) -> Terms:
        login = work.status.login or GrantedLogin()
        flow = self._flows.get(login.mfa_provider or "") if login.mfa else None
        return Terms(self.settings, self._view.scope.realm, work.member.registration.key, login, flow or "")

    def _is_done(self, served: Served, terms: Terms) -> bool:
        done, known = self._done.get(served.entity_id), self._registry.known.get(served.entity_id)
        if done is None or done.basis != (served.digest, terms):
            return False
        if done.failure:
            return time.monotonic() < done.at + _LIST_EVERY
        return known is not None and known.digest == done.digest

    async def _put(self, served: Served, terms: Terms) -> None:
        registry, client_id, digest, failure = self._registry, served.entity_id, None, None
        try:
            if terms.login.mfa and not terms.flow:
                raise Failure(
                    Reason.DELIVERY_FAILED, f"Keycloak has no flow {terms.login.mfa_provider}; correct mfa.keycloakFlow"
                )
            client = client_for(xml.parse(served.body), terms)
        except Failure as refusal:
            failure = refusal.detached()
        else:
            digest, known = digest_of(client), registry.known.get(client_id)
            failure = None if known and known.digest == digest else await registry.put(client)
        if failure and client_id in registry.known and registry.known[client_id].is_ours:
            release = release_for(terms, [])
            if terms.login.mfa and not terms.flow:
                del release["authenticationFlowBindingOverrides"]
            with contextlib.suppress(Rejected):
                await registry.restrict(client_id, terms.registration.namespace, release)
        self._done[client_id] = _Done((served.digest, terms), digest, failure, time.monotonic())

    async def _withdraw(self) -> None:
        view, now = self._view, time.time()
        if not view.is_connected or view.namespaces.refused():
            return

        def is_withdrawn(client_id: str, namespace: str) -> bool:
            key = entity_key(client_id)
            # Another operator may look after the namespaces that this one does not watch.
            is_in_sight = not view.scope.namespaces or not namespace or namespace in view.scope.namespaces
            return is_in_sight and not view.find(key, now) and not view.might_hold(key, client_id, namespace or None)

        async def withdraw(client_id: str) -> None:
            self._done.pop(client_id, None)
            try:
                await self._registry.withdraw(client_id)
            except Rejected as rejected:
                log.warning("withdrawing %s: %s; retrying", client_id, rejected.message)

        ours = ((client_id, known) for client_id, known in self._registry.known.items() if known.is_ours)
        await _each(
            [
                partial(withdraw, client_id)
                for client_id, known in ours
                if (known.is_enabled or self.settings.prune) and is_withdrawn(client_id, known.namespace)
            ]
        )

    def _conclude(self, work: dict[str, _Work]) -> None:
        results = {}
        for uid, each in work.items():
            key = each.member.registration.key
            if self._view.members.get(key) is each.member and (result := self._result(each)):
                results[key] = uid, result
        changed = [key for key, result in results.items() if self.results.get(key) != result]
        self.results = {key: result for key, result in (self.results | results).items() if key in self._view.members}
        self._refreshes = {key: seen for key, seen in self._refreshes.items() if key in self._view.members}
        for key in changed:
            self._wake(key)

    def _result(self, work: _Work) -> Delivery | None:
        """None where nothing new is known."""
        if not work.is_whole:
            return None
        digest, terms, said = work.status.delivery_digest(), self._terms(work), work.status.delivery
        if self.failure and (
            self._was_refreshed(work) or not all(self._is_done(each, terms) for each in work.entities)
        ):
            was_in_step = said and said.digest == digest and not self._was_refreshed(work)
            failed = Delivery(
                reason=Reason.DELIVERY_FAILED,
                message=self.failure.message,
                digest=digest,
                refused_count=len(work.entities),
            )
            return None if was_in_step else failed
        failures = [
            (each.entity_id, done.failure)
            for each in work.entities
            if (done := self._done.get(each.entity_id)) and done.failure
        ]
        refused = [
            Skipped(entity_id=name, reason=failure.reason, message=failure.message)
            for name, failure in failures[:SKIPPED_SHOWN]
        ]
        result = Delivery(digest=digest, refused=refused or None, refused_count=len(failures) or None)
        # With a pattern, one entity's fault does not count against the rest.
        if len(failures) == len(work.entities):
            result.reason, result.message = refused[0].reason, f"{refused[0].entity_id}: {refused[0].message}"
        return result


def _refresh_of(status: Status) -> object:
    return status.last_fetch_time, status.last_handled_refresh, status.observed and status.observed.annotations


async def _each(jobs: Iterable[Callable[[], Awaitable[object]]]) -> None:
    """A few at a time. The first failure stops those that have not begun, and is raised when the others are over."""
    pending = iter(jobs)
    errors: list[Exception] = []

    async def work() -> None:
        while not errors and (job := next(pending, None)):
            try:
                await job()
            except Exception as error:
                errors.append(error)
            # Many need no call at all, and would keep the event loop to themselves.
            await asyncio.sleep(0)

    await asyncio.gather(*(work() for _ in range(WRITERS)))
    if errors:
        raise errors[0]
