"""Claims a registration's entityIDs, and has the new ones stored in the record before they are published."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.controller.records.owners import OwnerStore
from saml_operator.controller.registrations.config_maps import ConfigMaps, Owned
from saml_operator.controller.registrations.orphans import Orphans
from saml_operator.controller.registrations.situations import Round
from saml_operator.controller.registrations.state import Deleted, State
from saml_operator.kube.client import SILENT_RETRY_SECONDS, ApiError, Cluster
from saml_operator.kube.published import published_entities
from saml_operator.metadata.entity import entity_key
from saml_operator.policy import Policy
from saml_operator.resolution.outcome import Resolution
from saml_operator.resolution.ownership.claims import Claims, blocked_entities
from saml_operator.resolution.ownership.settling import Settlement
from saml_operator.resolution.report import SKIPPED_SHOWN

# How long a registration that publishes something waits for the record. It may have to withdraw that meanwhile.
_PATIENCE_SECONDS = 2


@dataclass
class Claiming:
    cluster: Cluster
    policy: Policy
    config_maps: ConfigMaps
    claims: Claims
    store: OwnerStore
    orphans: Orphans
    # Waits, and lets the other registrations go on meanwhile.
    wait_aside: Callable[[Awaitable[None]], Awaitable[None]]
    # The registrations that have left an entity out because the record could not take it.
    _held_up: set[Key] = field(default_factory=set)

    async def claim(self, round: Round, resolution: Resolution) -> Resolution:
        """Returns the resolution without the entities that are another's, or that the record could not take."""
        registration = round.registration
        earlier_owner = await self.orphans.earlier_owner_for(registration)
        _check_alive(round.state)
        if self.store.why_unread:
            # They may be anybody's.
            resolution = self._without(round, resolution, self._unrecorded(round, resolution))
        limit = self.policy.max_owned_entities
        resolution = Settlement(self.claims, registration, resolution, limit, time.time(), earlier_owner).settle()
        if self._unrecorded(round, resolution):
            seconds = _PATIENCE_SECONDS if registration.status.config_maps else SILENT_RETRY_SECONDS
            await self.wait_aside(self.store.saved(seconds))
            _check_alive(round.state)
        return self._without(round, resolution, self._unrecorded(round, resolution))

    def after_save(self) -> None:
        while self._held_up and self.store.problem is None:
            self.claims.unsettle(self._held_up.pop())

    def _unrecorded(self, round: Round, resolution: Resolution) -> list[str]:
        """Lists the entities that are new to the registration, and that a restart would not know as its namespace's."""
        registration = round.registration
        realm = registration.spec.realm
        published = round.owned.entities_in_realms()
        return [
            key
            for key in resolution.selection.chosen
            if (realm, key) not in published
            and not self.store.record.is_stored_for((realm, key), registration.key.namespace)
        ]

    def _without(self, round: Round, resolution: Resolution, keys: Sequence[str]) -> Resolution:
        if not keys:
            return resolution
        self._held_up.add(round.registration.key)
        why = self.store.problem or "the API server is slow to store it"
        failure = Failure(Reason.PUBLISH_FAILED, f"it waits for its place in the ownership record: {why}")
        return replace(resolution, selection=resolution.selection.without(dict.fromkeys(keys, failure)))

    async def restore(self, states: Sequence[State]) -> None:
        """Tells `Claims` what these registrations' statuses and ConfigMaps prove. The record gains what it lacks."""
        found = [(state, await self.config_maps.owned_by(state.registration)) for state in states]
        entity_ids: dict[str, str] = {}
        for state, owned in found:
            entity_ids |= await self._unrecorded_entity_ids(state.registration, owned)
        for state, owned in found:
            state.mark_claimed()
            if not state.is_deleted and state.registration.status.conditions:
                self._restore(state.registration, owned)
        live = [state.registration for state in states if not state.is_deleted]
        self.claims.review((each.key for each in live), entity_ids)
        self._record_reserved(live)

    def _restore(self, registration: Registration, owned: Owned) -> None:
        status = registration.status
        conflicts = (each for each in status.skipped or () if each.reason == Reason.ENTITY_CONFLICT)
        waiting = [(status.realm or "", entity_key(each.entity_id)) for each in conflicts]
        self.claims.restore(registration.key, owned.entities_in_realms() | blocked_entities(status), waiting)
        if len(waiting) == SKIPPED_SHOWN or _waits_for_a_write(status):
            # Its status does not say all that it waits for, so it has to look again.
            self.claims.unsettled.add(registration.key)

    def _record_reserved(self, registrations: Iterable[Registration]) -> None:
        """Records each entityID that a registration has published before, and does not publish now."""
        for registration in registrations:
            claimant = self.claims.claimants[registration.key]
            status = registration.status
            named = claimant.named
            is_reserved = status.reserved_entity_id == claimant.entity_id and status.realm == registration.spec.realm
            if named and is_reserved and self.claims.record.owner(named) is None:
                self.claims.give(claimant, {named: claimant.entity_id or ""})

    async def _unrecorded_entity_ids(self, registration: Registration, owned: Owned) -> dict[str, str]:
        """Reads a pattern's entityIDs, by SHA-1, if the record lacks any. It can do with the SHA-1 alone."""
        entity_ids: dict[str, str] = {}
        if registration.spec.entity_id or all(map(self.claims.record.entry, owned.entities_in_realms())):
            return entity_ids
        with contextlib.suppress(ApiError):
            async for each in published_entities(self.cluster, registration.key.namespace, registration.status):
                entity_ids[entity_key(each.entity_id)] = each.entity_id
        return entity_ids


def _waits_for_a_write(status: Status) -> bool:
    refreshed = status.condition("Refreshed")
    is_in_conflict = refreshed is not None and refreshed.reason == Reason.TARGET_CONFLICT
    return is_in_conflict or any(each.reason == Reason.PUBLISH_FAILED for each in status.skipped or ())


def _check_alive(state: State) -> None:
    if state.is_deleted:
        raise Deleted
