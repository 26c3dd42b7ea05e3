"""Keeps a product's clients in step with what one realm has published, and says what was seen of them.

It reads the ConfigMaps as `serve` does, so a product that is slow or down holds up nothing else.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.identity_provider import IdentityProvider, IdentityProviderSpec
from saml_operator.api.registration import Key
from saml_operator.api.status import Delivery
from saml_operator.api.times import earliest
from saml_operator.controller.realms.evidence import BEHIND, Evidence
from saml_operator.controller.realms.leftovers import Judge
from saml_operator.controller.realms.orders import Refresh, Snapshot, take_snapshots
from saml_operator.controller.realms.ownership import heed_marks
from saml_operator.controller.realms.removals import Removals
from saml_operator.controller.realms.tenure import Tenure
from saml_operator.controller.realms.withdrawals import Withdrawals, plan_withdrawals
from saml_operator.controller.records.owners import OwnerStore
from saml_operator.delivery.view import View
from saml_operator.idps import product_named
from saml_operator.idps.clients import ClientKeeper, Connection, Order, Owner, SeenClient
from saml_operator.kube.client import Cluster
from saml_operator.metadata.changes import listed
from saml_operator.migrations import UnmarkedClients
from saml_operator.net.waiting import wait_for_event
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.report import SKIPPED_SHOWN
from saml_operator.sources.base import Context

_LONGEST_WAIT = 30
_RETRY_SECONDS = 2
# Changes come in bursts.
_SETTLE_SECONDS = 0.05
# A pass that fails sooner than this is tried once more before it is reported.
_HICCUP_SECONDS = 1
_VIEW_UNREAD = Failure(
    Reason.DELIVERY_FAILED, "what is published cannot be read from the cluster; see the operator's log"
)
log = logging.getLogger(__name__)


@dataclass
class ClientDelivery:
    """Works in passes. Each looks, withdraws, delivers, and then records what it saw."""

    idp: IdentityProvider
    cluster: Cluster
    context: Context
    view: View
    tenure: Tenure
    unmarked: UnmarkedClients
    evidence: Evidence
    owners: OwnerStore
    claims: Claims
    may_write: Callable[[], bool]
    # Called after each pass.
    report: Callable[[], None]

    def __post_init__(self) -> None:
        # What stood in the way of all clients in the last pass.
        self.failure: Failure | None = None
        self.withdrawals = Withdrawals()
        # The realm's generation in the last pass that was reported, and when the last that went through began.
        self.answered_generation: int | None = None
        self.last_pass_began: float | None = None
        self._clients: ClientKeeper | None = None
        self._snapshots: dict[Key, Snapshot] = {}
        self._orders: dict[str, Order] = {}
        self._assured: list[Order] = []
        self._refreshes: dict[Key, Refresh] = {}
        self._removals = Removals()

    @property
    def spec(self) -> IdentityProviderSpec:
        spec = self.idp.spec or self.idp.valid_fields
        assert spec is not None
        return spec

    @property
    def problem(self) -> Failure | None:
        """Why the realm is not Ready, as far as its clients go."""
        if self._clients is None:
            return self.failure
        if still_enabled := self.withdrawals.still_enabled:
            return self._not_withdrawn(self._clients, still_enabled)
        return self.failure or self._clients.complaint

    @property
    def advice(self) -> str | None:
        return self._clients.advice if self._clients else None

    @property
    def attributes_without_source(self) -> list[str] | None:
        return self._clients.attributes_without_source if self._clients else None

    def follow(self, idp: IdentityProvider) -> None:
        """Takes a new spec with the same product settings. A block so acts even while no ConfigMap can be written."""
        self.idp = idp
        self.view.changed.set()

    def invalidate(self) -> None:
        if self._clients:
            self._clients.distrust()
        self.view.changed.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.view.run())
            await self._until_the_view_is_ready()
            clients = self._clients = self._new_client_keeper()
            try:
                while True:
                    wait = await self._attempt(clients)
                    await wait_for_event(self.view.changed, wait)
                    await asyncio.sleep(_RETRY_SECONDS if self.failure else _SETTLE_SECONDS)
            finally:
                await clients.close()

    async def _until_the_view_is_ready(self) -> None:
        if not await wait_for_event(self.view.ready, _LONGEST_WAIT):
            self.failure = _VIEW_UNREAD
            self.answered_generation = self.idp.generation
            self.evidence.forget_all()
            self.report()
            await self.view.ready.wait()

    def _new_client_keeper(self) -> ClientKeeper:
        snapshots = take_snapshots(self.view, self.spec, self.claims, time.time()).values()
        self.unmarked.read_registrations(
            (each.uid, each.status, {served.entity_id for served in each.entities}) for each in snapshots
        )
        connection = Connection(
            self._owner(), self.context, self._before_write, self.view.changed.set, self._after_removal
        )
        return product_named(self.spec.product).client_keeper(self.spec, connection)

    def _owner(self) -> Owner:
        scope = self.view.scope
        return Owner(scope.realm, self.tenure.cluster_ids, self.unmarked, scope.namespaces)

    def _before_write(self, entity_id: str) -> None:
        if not self.may_write():
            raise Failure(Reason.DELIVERY_FAILED, "this replica is no longer the leader")
        order = self._orders.get(entity_id)
        # A client that is known to be out of step is retried without a word.
        if order and self._clients and self._clients.failure_of(entity_id) is None:
            snapshot = self._snapshots[order.registration]
            self.evidence.forget(snapshot.key, snapshot.uid)

    def _after_removal(self, entity_id: str, removed: list[str]) -> None:
        if order := self._orders.get(entity_id):
            self._removals.note(order.registration, self._snapshots[order.registration].uid, entity_id, removed)

    async def _attempt(self, clients: ClientKeeper) -> float:
        """Makes one pass, and reports it. Returns the seconds until the next, should nothing change."""
        began = time.monotonic()
        began_at = time.time()
        generation = self.idp.generation
        failure = await self._failure_of_a_pass(clients)
        if failure and self.failure is None and time.monotonic() < began + _HICCUP_SECONDS:
            await asyncio.sleep(_HICCUP_SECONDS)
            failure = await self._failure_of_a_pass(clients)
        if failure and failure != self.failure:
            log.warning("the realm %s: %s; retrying", self.view.scope.realm, failure.message)
        self.failure = failure
        self.withdrawals = self._plan_withdrawals(clients)
        self._record_what_was_seen(clients)
        self.answered_generation = generation
        self.last_pass_began = self.last_pass_began if failure else began_at
        self.report()
        await self._removals.post(self.cluster)
        if failure:
            return _LONGEST_WAIT if failure.reason == Reason.OWNED_ELSEWHERE else 0
        expiries = {served.valid_until for each in self._snapshots.values() for served in each.entities}
        deadline = earliest(*expiries, *{each.until for each in self.withdrawals.leftovers}) or math.inf
        return min(_LONGEST_WAIT, clients.seconds_until_due(), deadline - time.time())

    async def _failure_of_a_pass(self, clients: ClientKeeper) -> Failure | None:
        try:
            await self._bring_in_step(clients)
            return None
        except Failure as error:
            failure = error.detached()
        except Exception as error:
            log.error("delivering to %s failed unexpectedly\n%s", self.spec.product, frames_of(error))
            failure = Failure(Reason.DELIVERY_FAILED, f"an unexpected {type(error).__name__}; see the operator's log")
        await clients.close()
        return failure

    async def _bring_in_step(self, clients: ClientKeeper) -> None:
        self._take_snapshots()
        refreshes = {key: each.last_refresh for key, each in self._snapshots.items()}
        refreshed = [each for key, each in self._snapshots.items() if self._was_refreshed(key, refreshes[key])]
        await clients.look([served.entity_id for each in refreshed for served in each.entities])
        if any(each.last_refresh.annotations != self._refreshes[each.key].annotations for each in refreshed):
            clients.check_assurances_soon()
        self._refreshes = refreshes
        # While the record is not read, a mark could overrule an entry that is newer.
        has_new_owners = not self.owners.why_unread and heed_marks(
            self.claims, self.view.scope.realm, self.spec, clients
        )
        if has_new_owners or self.view.changed.is_set():
            self._take_snapshots()
            self.view.changed.set()
        self._note_look(clients)
        # First, so that no number of new clients holds up a block.
        withdrawals = self._plan_withdrawals(clients)
        await clients.withdraw(withdrawals.may_delete)
        await clients.deliver(self.spec, [*(each.order for each in self._snapshots.values()), *withdrawals.to_assure])
        self._assured = withdrawals.to_assure
        # Again, for those that the delivery could not bring in step.
        await clients.withdraw(self._plan_withdrawals(clients).may_delete)

    def _was_refreshed(self, key: Key, last_refresh: Refresh) -> bool:
        return self._refreshes.get(key, last_refresh) != last_refresh

    def _take_snapshots(self) -> None:
        self.view.changed.clear()
        self._snapshots = take_snapshots(self.view, self.spec, self.claims, time.time())
        self._orders = {served.entity_id: each.order for each in self._snapshots.values() for served in each.entities}
        for key, member in self.view.members.items():
            if key not in self._snapshots and member.is_in_step:
                self.evidence.forget(key, member.registration.uid)

    def _note_look(self, clients: ClientKeeper) -> None:
        lacks_registrations = any(client.registration not in self.view.members for client in clients.ours())
        self.tenure.note_look(lacks_registrations, self.idp.created, time.time())

    def _plan_withdrawals(self, clients: ClientKeeper) -> Withdrawals:
        is_valid = self.idp.spec is not None
        judge = Judge(self.view, clients, self.spec, is_valid, self.tenure.restore_ends, time.time())
        return plan_withdrawals(judge, self._owner(), self._orders, self._assured)

    def _record_what_was_seen(self, clients: ClientKeeper) -> None:
        still_enabled: defaultdict[Key, list[SeenClient]] = defaultdict(list)
        for client in self.withdrawals.still_enabled:
            order = self._orders.get(client.entity_id)
            still_enabled[order.registration if order else client.registration].append(client)
        self.evidence.keep_only(self.view.members)
        for key, member in self.view.members.items():
            snapshot = self._snapshots.get(key)
            if snapshot and snapshot.uid != member.registration.uid:
                continue
            last = self.evidence.of(member.registration)
            seen = self._seen(clients, snapshot, last)
            if key in still_enabled:
                seen = self._with_still_enabled(clients, seen, still_enabled[key])
            self.evidence.record(key, member.registration.uid, seen)

    def _seen(self, clients: ClientKeeper, snapshot: Snapshot | None, last: Delivery) -> Delivery:
        if snapshot is None:
            return Delivery()
        if self.failure:
            return snapshot.unseen(self.failure, last)
        if snapshot.is_whole:
            return snapshot.seen_by(clients)
        # Its ConfigMaps are being rewritten. What was seen stands, unless that was a fault.
        return BEHIND if last.reason else last

    def _with_still_enabled(self, clients: ClientKeeper, seen: Delivery, enabled: list[SeenClient]) -> Delivery:
        failure = self._not_withdrawn(clients, enabled)
        changes = {
            "reason": failure.reason,
            "message": failure.message,
            "still_enabled": sorted(client.entity_id for client in enabled)[:SKIPPED_SHOWN],
            "refused_count": max(seen.refused_count or 0, len(enabled)),
        }
        return seen.model_copy(update=changes)

    def _not_withdrawn(self, clients: ClientKeeper, enabled: list[SeenClient]) -> Failure:
        names = sorted(client.entity_id for client in enabled)
        cause = self.failure or clients.failure_of(names[0])
        return Failure(
            Reason.DELIVERY_FAILED,
            f"{listed(names)}: blocked, withdrawn or open to the wrong people, and its client could not be disabled; "
            f"disable it in {self.spec.product}. {cause.message if cause else 'It is about to be tried'}",
        )
