"""Keeps track of registrations, and wires the parts of the operator together."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from saml_operator.api import names
from saml_operator.api.failure import Reason
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration, annotations_fingerprint
from saml_operator.controller.inputs import ClusterReferences, Inputs
from saml_operator.controller.last_good import LastGood
from saml_operator.controller.metrics import Metrics
from saml_operator.controller.outputs import Outputs
from saml_operator.controller.queue import WorkQueue
from saml_operator.controller.reconciler import Gone, Reconciler, Tracked
from saml_operator.kube.client import ALL_NAMESPACES, ApiError, Cluster, version_of
from saml_operator.kube.watch import Watch
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.cache import FeedCache
from saml_operator.resolution.fetch import Fetcher, Observer, places_of
from saml_operator.resolution.ownership import Claimant, Claims
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.report import SKIPPED_SHOWN

log = logging.getLogger(__name__)


class Controller(Observer):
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
        self.tracked: dict[Key, Tracked] = {}
        self.is_working = False
        self.queue = WorkQueue(self._work)
        self.cache = FeedCache(cache_size)
        self._policy = policy
        self._namespaces = namespaces
        self._metrics = metrics
        self._by_place: defaultdict[str, set[Key]] = defaultdict(set)
        # Registrations that kopf has yet to deliver at the version that our own watch saw, and since when.
        self._awaited: dict[Key, tuple[int, float]] = {}
        self._delivered = time.monotonic()
        self._uids: dict[Key, str] = {}
        self._inputs = Inputs(cluster, policy, self.queue.wake)
        self._outputs = Outputs(cluster, self.queue.wake)
        self._claims = Claims(self.queue.wake)
        self._fetcher = Fetcher(policy, ClusterReferences(cluster), directory, self.cache, observer=self)
        self._reconciler = Reconciler(
            cluster,
            policy,
            self._inputs,
            self._outputs,
            LastGood(cluster, self._outputs, directory),
            self._fetcher,
            self._claims,
            lambda tracked: self.queue.wake(tracked.registration.key),
        )
        self.watches = self._inputs.watches(namespaces, operator_namespace)
        for scope in namespaces or [ALL_NAMESPACES]:
            self.watches += [
                Watch(
                    cluster,
                    "configmaps",
                    scope,
                    self._on_config_map,
                    metadata_only=True,
                    on_listed=self._outputs.on_listed,
                ),
                # kopf does not say when its first list is complete, and misses deletions while its watch is down.
                Watch(cluster, names.PLURAL, scope, self._on_registration_metadata, metadata_only=True),
            ]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for watch in self.watches:
                tasks.create_task(watch.run())
            for watch in self.watches:
                await watch.listed.wait()
            # No entityID is given out before every earlier owner is known.
            while self._awaited.keys() - self.tracked.keys() or not await self._restore_claims():
                await asyncio.sleep(0.05 if self._awaited else 1)
            log.info("working on %d registrations", len(self.tracked))
            self.is_working = True
            tasks.create_task(self._inputs.poll(self._namespaces))
            await self.queue.run()

    def kopf_lag(self) -> float:
        """How long kopf has owed us an event without delivering any."""
        oldest = min((since for _, since in self._awaited.values()), default=None)
        return 0 if oldest is None else time.monotonic() - max(oldest, self._delivered)

    def on_registration(self, body: Json, deleted: bool) -> None:
        key, version, metadata = Key.of(body), version_of(body), body["metadata"]
        self._delivered = time.monotonic()
        if self._awaited.get(key, (0,))[0] <= version:
            self._awaited.pop(key, None)
        tracked = self.tracked.get(key)
        if tracked and version <= tracked.version:
            return
        if tracked and (deleted or metadata.get("deletionTimestamp") or tracked.registration.uid != metadata["uid"]):
            self._drop(tracked)
            tracked = None
        if deleted or metadata.get("deletionTimestamp"):
            return
        if tracked is None:
            self._adopt(Tracked(Registration.from_json(body), version, version, time.monotonic()))
            return
        old, tracked.version = tracked.registration, version
        is_annotated = annotations_fingerprint(metadata) != old.annotations
        if version <= tracked.status_version and metadata["generation"] == old.generation and not is_annotated:
            return
        new = Registration.from_json(body)
        self._unindex(old)
        tracked.registration = new if version > tracked.status_version else replace(new, status=old.status)
        tracked.status_version = max(tracked.status_version, version)
        tracked.annotated = time.monotonic() if is_annotated else tracked.annotated
        self._adopt(tracked)

    def fetched(self, kind: str, result: str, seconds: float) -> None:
        self._metrics.fetches.labels(kind, result).inc()
        self._metrics.fetch_seconds.labels(kind).observe(seconds)

    def reused(self, kind: str) -> None:
        self._metrics.cache_hits.labels(kind).inc()

    def content_changed(self, place: str, slot_key: str) -> None:
        for key in self._by_place.get(place, ()):
            if self._fetcher.may_share(self.tracked[key].registration, slot_key):
                self.tracked[key].may_have_news = True
                self.queue.wake(key)

    def _adopt(self, tracked: Tracked) -> None:
        registration = tracked.registration
        self.tracked[registration.key] = tracked
        self._inputs.follow(registration)
        self._claims.enrol(Claimant.of(registration, self._policy.trusts(registration.key.namespace)))
        for place in _places(registration):
            self._by_place[place].add(registration.key)
        self.queue.wake(registration.key)

    def _unindex(self, registration: Registration) -> None:
        for place in _places(registration):
            self._by_place[place].discard(registration.key)
            if not self._by_place[place]:
                del self._by_place[place]

    def _drop(self, tracked: Tracked) -> None:
        if tracked.is_gone:
            return
        key = tracked.registration.key
        tracked.is_gone = True
        tracked.cancel_fetch()
        del self.tracked[key]
        self._unindex(tracked.registration)
        self._inputs.forget(key)
        self._claims.withdraw(key)
        self._outputs.unblocked.discard(key)
        self.cache.release(key)
        # Clears its timer.
        self.queue.wake(key)

    async def _on_registration_metadata(self, key: Key, body: Json | None) -> None:
        tracked = self.tracked.get(key)
        if body is None or body["metadata"].get("deletionTimestamp"):
            self._awaited.pop(key, None)
            uid = self._uids.pop(key, None)
            if tracked and tracked.registration.uid == uid:
                self._drop(tracked)
            return
        self._uids[key] = body["metadata"]["uid"]
        if tracked is None or tracked.version < version_of(body):
            self._awaited[key] = version_of(body), self._awaited.get(key, (0, time.monotonic()))[1]

    async def _on_config_map(self, key: Key, body: Json | None) -> None:
        self._outputs.on_config_map(key, body)
        await self._inputs.on_object("ConfigMap", key, body)

    async def _restore_claims(self) -> bool:
        try:
            await self._outputs.preload(self._namespaces)
            surveys = [
                (tracked, await self._outputs.survey(tracked.registration)) for tracked in list(self.tracked.values())
            ]
        except ApiError as error:
            log.warning("reading the published ConfigMaps: %s; retrying", error)
            return False
        for tracked, survey in surveys:
            if tracked.is_gone:
                continue
            key, status = tracked.registration.key, tracked.registration.status
            realm, refreshed = status.realm or "", status.condition("Refreshed")
            reserved = (realm, entity_key(status.reserved_entity_id)) if status.reserved_entity_id else None
            lost = [
                (realm, entity_key(s.entity_id)) for s in status.skipped or () if s.reason == Reason.ENTITY_CONFLICT
            ]
            self._claims.restore(key, survey.titles(), reserved, lost)
            # Status does not say all that these are waiting for, so they have to look again.
            if len(lost) == SKIPPED_SHOWN or (refreshed and refreshed.reason == Reason.TARGET_CONFLICT):
                self._claims.unsettled.add(key)
        self._claims.review()
        return True

    async def _work(self, key: Key) -> float | None:
        tracked = self.tracked.get(key)
        if tracked is None:
            return None
        try:
            with self._metrics.reconcile_seconds.time(), self._metrics.reconcile_errors.count_exceptions():
                return await self._reconciler.reconcile(tracked)
        except Gone:
            self._drop(tracked)
            return None


def _places(registration: Registration) -> set[str]:
    return {place for source in registration.spec.sources for place in places_of(registration, source)}
