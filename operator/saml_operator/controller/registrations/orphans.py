"""Output that has lost its owner, as in a restore, keeps its entityIDs for its namespace until it is adopted.

This counts only for entityIDs that the ownership record lacks. Anyone can make such a ConfigMap, so it only holds back
those who publish nothing yet, and only within its namespace's bound.
"""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass

from saml_operator.api.patterns import full_matcher
from saml_operator.api.registration import Key, Registration
from saml_operator.controller.registrations.config_maps import ConfigMaps
from saml_operator.controller.registrations.dependencies import Dependencies
from saml_operator.kube.client import ApiError
from saml_operator.resolution.ownership.settling import EarlierOwner
from saml_operator.resolution.selection import Chosen, check_bound

# How long it waits for a registration: after we saw one leave it behind, and when it turns up by itself.
_LEFT_BEHIND_SECONDS = 600
_RESTORED_SECONDS = 30


@dataclass(slots=True)
class _Orphan:
    # Monotonic.
    waits_until: float
    # The uid of the deleted registration that the garbage collector has yet to take off it.
    former_owner: str | None = None
    entities: tuple[str, ...] = ()
    bound: str | None = None


class Orphans:
    def __init__(self, config_maps: ConfigMaps, dependencies: Dependencies) -> None:
        self._config_maps = config_maps
        self._dependencies = dependencies
        self._orphans: dict[Key, _Orphan] = {}
        self._by_entity: defaultdict[str, set[Key]] = defaultdict(set)
        self._unread: set[Key] = set()
        self._reading = asyncio.Lock()

    def left_behind(self, key: Key, uid: str) -> None:
        """Takes note of a ConfigMap that `kubectl delete --cascade=orphan` has left."""
        self._add(key, _LEFT_BEHIND_SECONDS, uid)

    def on_config_map(self, key: Key) -> None:
        seen = self._config_maps.seen.get(key)
        orphan = self._orphans.get(key)
        if not (seen and seen.has_our_label and seen.uid in (None, orphan and orphan.former_owner)):
            self._unread.discard(key)
            self._set_entities(key, ())
            self._orphans.pop(key, None)
        elif orphan:
            self._unread.add(key)
        else:
            self._add(key, _RESTORED_SECONDS)

    async def earlier_owner_for(self, registration: Registration) -> EarlierOwner | None:
        """Returns a function that finds the orphan in another namespace that holds an entity."""
        if not self._orphans:
            return None
        async with self._reading:
            while self._unread:
                await self._read(next(iter(self._unread)))

        def earlier_owner(chosen: Chosen) -> Key | None:
            keys = sorted(self._by_entity.get(chosen.key, ()))
            if any(key.namespace == registration.key.namespace for key in keys):
                return None
            key = next(
                (key for key in keys if self._holds(key, registration.spec.realm, chosen.entity.entity_id)), None
            )
            if key:
                self._config_maps.wait_for(registration, key)
            return key

        return earlier_owner

    def _holds(self, key: Key, realm: str, entity_id: str) -> bool:
        """Whether an orphan still keeps this entityID for its namespace."""
        orphan = self._orphans[key]
        heirs = self._config_maps.heirs_of(key)
        if orphan.bound is not None and (check_bound(orphan.bound) or not full_matcher(orphan.bound)(entity_id)):
            return False
        if heirs:
            return any(heir.spec.realm == realm and heir.spec.covers(entity_id) for heir in heirs)
        return time.monotonic() < orphan.waits_until

    def _add(self, key: Key, seconds: float, former_owner: str | None = None) -> None:
        self._set_entities(key, ())
        self._orphans[key] = _Orphan(time.monotonic() + seconds, former_owner)
        self._unread.add(key)
        asyncio.get_running_loop().call_later(seconds + 0.1, self._config_maps.release_blocked, key)

    async def _read(self, key: Key) -> None:
        try:
            cached = await self._config_maps.read(key)
            bound = await self._dependencies.bound(key.namespace)
        except ApiError as error:
            if error.status != 403:
                raise
            cached = None
            bound = None
        self._unread.discard(key)
        if cached and key in self._orphans:
            self._orphans[key].bound = bound
            self._set_entities(key, tuple(cached.summary.entities))

    def _set_entities(self, key: Key, entities: tuple[str, ...]) -> None:
        if orphan := self._orphans.get(key):
            for entity in orphan.entities:
                self._by_entity[entity].discard(key)
                if not self._by_entity[entity]:
                    del self._by_entity[entity]
            orphan.entities = entities
            for entity in entities:
                self._by_entity[entity].add(key)
