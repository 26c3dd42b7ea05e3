"""Takes what the handlers report, and queues each registration for the reconciler."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.controller.census import Census
from saml_operator.controller.metrics import Metrics
from saml_operator.controller.queue import WorkQueue
from saml_operator.controller.realms.keeper import Surroundings
from saml_operator.controller.realms.known import Realms
from saml_operator.controller.records.owners import OwnerStore
from saml_operator.controller.registrations.claiming import Claiming
from saml_operator.controller.registrations.config_maps import ConfigMaps
from saml_operator.controller.registrations.dependencies import Dependencies
from saml_operator.controller.registrations.fetches import Fetches
from saml_operator.controller.registrations.last_good import LastGood
from saml_operator.controller.registrations.orphans import Orphans
from saml_operator.controller.registrations.reconciler import Reconciler
from saml_operator.controller.registrations.resolver import Resolver
from saml_operator.controller.registrations.situations import Situations
from saml_operator.controller.registrations.state import Deleted, State, read_registration
from saml_operator.controller.registrations.succession import Succession
from saml_operator.controller.registrations.writer import Writer
from saml_operator.downloads.cache import DownloadCache
from saml_operator.downloads.fetch import Fetcher, Observer, location_names
from saml_operator.kube.client import ALL_NAMESPACES, ApiError, Cluster, path_of, version_of
from saml_operator.kube.namespaces import Namespaces
from saml_operator.kube.references import ClusterReferences
from saml_operator.kube.watch import Watch
from saml_operator.policy import Policy
from saml_operator.resolution.ownership.claims import Claims

log = logging.getLogger(__name__)


class Controller(Observer):
    """Holds a `State` for each registration, and wires up the parts that work on it."""

    def __init__(
        self,
        cluster: Cluster,
        policy: Policy,
        namespaces: Sequence[str],
        operator_namespace: str,
        directory: Path,
        cache_size: int,
        metrics: Metrics,
    ) -> None:
        self.states: dict[Key, State] = {}
        self.is_working = False
        self.queue = WorkQueue(self._reconcile)
        self.cache = DownloadCache(cache_size)
        self._cluster = cluster
        self._namespaces = namespaces
        self._metrics = metrics
        self._by_location: defaultdict[str, set[Key]] = defaultdict(set)

        self.dependencies = dependencies = Dependencies(cluster, policy, self.queue.wake)
        self._census = Census(self._held, lambda key, body: self.remove(self.states[key], body))
        self.owners = OwnerStore(cluster, operator_namespace, lambda changed: self._claims.on_record_changed(changed))
        self._claims: Claims = Claims(self.owners.record, policy.trusts, self.queue.wake)
        claims = self._claims
        self._config_maps = config_maps = ConfigMaps(cluster, self.queue.wake, claims.unsettle)
        self._fetcher = fetcher = Fetcher(policy, ClusterReferences(cluster), directory, self.cache, observer=self)
        self._orphans = Orphans(config_maps, dependencies)
        last_good = LastGood(cluster, config_maps, directory)
        self._succession = Succession(fetcher, config_maps, last_good, claims.unsettle)
        self._claiming = Claiming(
            cluster, policy, config_maps, claims, self.owners, self._orphans, self.queue.wait_aside
        )
        around = Surroundings(
            cluster, fetcher, policy, namespaces, self.owners, claims, self.queue.wake, self._wake_realm
        )
        self.realms = Realms(around, operator_namespace)
        situations = Situations(
            cluster, policy, dependencies, config_maps, fetcher, claims, self._succession, self.realms
        )
        self._reconciler = Reconciler(
            situations,
            Fetches(fetcher, dependencies, self.queue.wake),
            Resolver(policy, dependencies, last_good),
            Writer(cluster, policy, config_maps, self._claiming, self.realms),
        )

        scopes = namespaces or [ALL_NAMESPACES]
        watch = partial(Watch, cluster, metadata_only=True)
        self.registration_watches = [watch(names.PLURAL, scope, self._census.on_object) for scope in scopes]
        self.watches = [*self.registration_watches, *dependencies.watches(namespaces)]
        self.watches += [
            watch("configmaps", scope, self._on_config_map, on_listed=config_maps.on_listed) for scope in scopes
        ]
        self.namespaces = Namespaces(namespaces, tuple(self.watches))

    def state_of(self, body: Json) -> State | None:
        state = self.states.get(Key.of(body))
        return state if state and state.registration.uid == body["metadata"]["uid"] else None

    def add(self, body: Json) -> None:
        """Starts on a registration that is new to this process."""
        key = Key.of(body)
        other = self.states.get(Key.of(body))
        # kopf orders events by uid, so those of an earlier registration of this name can come late.
        if (other and other.version >= version_of(body)) or self._census.is_gone(body):
            return
        if other:
            self.remove(other)
        self.states[key] = State(read_registration(body), version_of(body))
        self._census.on_delivered(key, version_of(body))
        self._index(self.states[key])

    def update(self, state: State, body: Json) -> None:
        """Takes a new spec or new annotations."""
        self._unindex(state)
        state.take_spec(body)
        self._index(state)

    def take_status(self, state: State, body: Json) -> None:
        """Takes the status of an event that is newer than our last write."""
        status = Status.model_validate(body.get("status") or {})
        is_changed = status != state.registration.status
        if is_changed:
            self._unindex(state)
        state.take_status(status, version_of(body))
        if is_changed:
            self._index(state)
        self._census.on_delivered(state.registration.key, state.version)

    def remove(self, state: State, body: Json | None = None) -> None:
        """Lets go of a deleted registration. `body` is its last state, if that is known."""
        if state.is_deleted:
            return
        key = state.registration.key
        state.mark_deleted()
        del self.states[key]
        self._unindex(state)
        self._succession.on_deleted(state)
        left = self._config_maps.on_deleted(state.registration)
        if body and "orphan" in body["metadata"].get("finalizers", ()):
            for name in left:
                self._orphans.left_behind(name, state.registration.uid)
        self.realms.note_files(key, None)
        self.dependencies.forget(key)
        self._claims.withdraw(key)
        self.cache.release(key)
        # Clears its timer.
        self.queue.wake(key)

    async def run(self, is_leader: asyncio.Event) -> None:
        """Reads the cluster, and works once this replica leads. A standby reads too, so it can take over at once."""
        async with asyncio.TaskGroup() as tasks:
            for watch in (*self.watches, self.owners.watch, self.realms.watch, self.realms.store.watch):
                tasks.create_task(watch.run())
            tasks.create_task(self.namespaces.report())
            await self.namespaces.listed(self.watches)
            await self._retrying(lambda: self._config_maps.preload(self._readable_scopes()))
            await self._until_kopf_has_delivered()
            tasks.create_task(self.dependencies.poll(self._namespaces))
            warming = None
            if not is_leader.is_set():
                log.info("standing by with %d registrations", len(self.states))
                warming = tasks.create_task(self.queue.run())
                await is_leader.wait()
                await self._retrying(self._catch_up)
            # No entityID is given out before every earlier owner is known.
            await self._retrying(self._restore_all_claims)
            log.info("working on %d registrations", len(self.states))
            self.is_working = True
            self.realms.find_deleted()
            for key in self.states:
                self.queue.wake(key)
            tasks.create_task(self.owners.run(self._claiming.after_save))
            tasks.create_task(self.realms.lead())
            await (warming or self.queue.run())

    async def _reconcile(self, key: Key) -> float | None:
        state = self.states.get(key)
        if state and not self.is_working:
            # Reads what a reconcile would, so that it is in memory when this replica takes over.
            await self.dependencies.observe(state.registration)
            await self._config_maps.owned_by(state.registration)
        elif state:
            try:
                with self._metrics.reconcile_seconds.time(), self._metrics.reconcile_errors.count_exceptions():
                    if not state.is_claimed:
                        await self._claiming.restore([state])
                    return await self._reconciler.reconcile(state)
            except Deleted as deleted:
                self.remove(state, *deleted.args)
            finally:
                if not state.is_deleted:
                    self.realms.note_files(key, state.registration)
                    self._succession.tell_heirs(state.registration)
        return None

    def kopf_lag(self) -> float:
        return self._census.lag(except_in=self.namespaces.refused())

    def invalidate_all(self, metadata: Json) -> None:
        if self.dependencies.invalidate_all(metadata):
            for keeper in self.realms.keepers.values():
                keeper.invalidate()

    def fetched(self, kind: str, result: str, seconds: float) -> None:
        self._metrics.fetches.labels(kind, result).inc()
        self._metrics.fetch_seconds.labels(kind).observe(seconds)

    def reused(self, kind: str) -> None:
        self._metrics.cache_hits.labels(kind).inc()

    def content_changed(self, location_name: str, share_key: str) -> None:
        for key in self._by_location.get(location_name, ()):
            if self._fetcher.may_share(self.states[key].registration, share_key):
                self.states[key].note_shared_news()
                self.queue.wake(key)

    def _index(self, state: State) -> None:
        registration = state.registration
        if registration.status.product:
            self.realms.note_governed(registration.status.realm or "")
        self._succession.follow(state)
        self._config_maps.follow(registration)
        self.dependencies.follow(registration)
        self._claims.enrol(registration)
        for location in _locations(registration):
            self._by_location[location].add(registration.key)
        self.queue.wake(registration.key)

    def _unindex(self, state: State) -> None:
        registration = state.registration
        self._succession.unfollow(state)
        self._config_maps.unfollow(registration)
        for location in _locations(registration):
            self._by_location[location].discard(registration.key)
            if not self._by_location[location]:
                del self._by_location[location]

    def _held(self, key: Key) -> tuple[str, int] | None:
        return (state.registration.uid, state.version) if (state := self.states.get(key)) else None

    def _wake_realm(self, name: str) -> None:
        for key, state in self.states.items():
            if state.registration.spec.realm == name:
                self.queue.wake(key)

    async def _on_config_map(self, key: Key, body: Json | None) -> None:
        self._config_maps.on_config_map(key, body)
        self._orphans.on_config_map(key)
        await self.dependencies.on_object("ConfigMap", key, body)

    def _readable_scopes(self) -> list[str]:
        return [name for name in self._namespaces or [ALL_NAMESPACES] if name not in self.namespaces.refused()]

    async def _until_kopf_has_delivered(self) -> None:
        # Work starts even if the record may not be read, so that nothing holds up a withdrawal.
        while self.kopf_lag() or not (self.realms.is_known and self.owners.watch.is_answered):
            await asyncio.sleep(0.02)

    async def _catch_up(self) -> None:
        for scope in self._readable_scopes():
            await self._census.catch_up(self._cluster, path_of(names.PLURAL, scope))
        await self.realms.catch_up()
        await self.owners.catch_up()
        await self._until_kopf_has_delivered()

    async def _retrying(self, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                return await work()
            except ApiError as error:
                log.warning("reading what is published: %s; retrying", error)
                await asyncio.sleep(1)

    async def _restore_all_claims(self) -> None:
        refused = self.namespaces.refused()
        await self._claiming.restore([state for key, state in self.states.items() if key.namespace not in refused])


def _locations(registration: Registration) -> set[str]:
    return {location for source in registration.spec.sources for location in location_names(registration, source)}
