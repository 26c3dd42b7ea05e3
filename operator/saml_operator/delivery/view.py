"""A read-only view of what is published in one realm. It needs no operator, and outlasts the API server.

Tenants can write ConfigMaps but not status, so content counts only when its digest is in a registration's status.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.delivery.blocks import Blocks
from saml_operator.delivery.doubts import LINGER_SECONDS, Departure, Doubt, doubt_from
from saml_operator.delivery.entities import Served, read_entities
from saml_operator.delivery.member import Member
from saml_operator.kube.client import ALL_NAMESPACES, CONFIG_MAP_PAGE, ApiError, Cluster, data_of
from saml_operator.kube.namespaces import Namespaces
from saml_operator.kube.output import trusted_part
from saml_operator.kube.watch import Watch
from saml_operator.metadata.entity import entity_key
from saml_operator.net.threads import in_thread
from saml_operator.net.waiting import wait_for_event
from saml_operator.policy import Trust
from saml_operator.resolution.ownership.precedence import Competitor, winner
from saml_operator.resolution.shards import digest_of

_CATCH_UP_SECONDS = 2
_READERS = 4
# How often entities that wait for a successor are checked against their limit.
_RECHECK_SECONDS = 30
_INLINE_BYTES = 64 * 1024
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scope:
    realm: str = "default"
    namespaces: Sequence[str] = ()
    selector: str | None = None
    trust: Trust = field(default_factory=Trust)
    cache_duration: float = 60
    # Where the realm's blocks are read. With `trust.follows_operator`, the statuses say.
    operator_namespace: str | None = None


class _Withdrawn(NamedTuple):
    entity_id: str
    valid_until: float | None
    departure: Departure


class View:
    def __init__(self, cluster: Cluster, scope: Scope) -> None:
        self.scope = scope
        self.members: dict[Key, Member] = {}
        self.ready = asyncio.Event()
        self.changed = asyncio.Event()
        self._cluster = cluster
        self._publishers: dict[str, tuple[Key, ...]] = {}
        self._unknown: set[Key] = set()
        self._in_doubt: set[Key] = set()
        self._in_conflict: set[Key] = set()
        # Entities on their way from one registration to another, each with its last publisher.
        self._in_transit: dict[str, Member] = {}
        self._transits_changed = asyncio.Event()
        self._withdrawn: dict[str, _Withdrawn] = {}
        # The digest that each labelled ConfigMap has now. Content that no status lists is not kept.
        self._digests: dict[Key, str] = {}
        self._listed_by: defaultdict[Key, set[Key]] = defaultdict(set)
        # ConfigMaps that came before the status that lists them, and have to be read again.
        self._to_read: asyncio.Queue[Key] = asyncio.Queue()
        self._blocks = Blocks(cluster, scope.realm, self.changed.set)
        if scope.operator_namespace:
            self._blocks.follow(scope.operator_namespace)
        scopes = scope.namespaces or [ALL_NAMESPACES]
        chosen = {"labelSelector": scope.selector} if scope.selector else None
        ours = {"labelSelector": names.OUTPUT_SELECTOR}
        self._stages = (
            [Watch(cluster, names.PLURAL, name, self._on_registration, selectors=chosen) for name in scopes],
            [
                Watch(cluster, "configmaps", name, self._on_config_map, selectors=ours, page_size=CONFIG_MAP_PAGE)
                for name in scopes
            ],
        )
        self.namespaces = Namespaces(scope.namespaces, [watch for watches in self._stages for watch in watches])

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            readers = (self._read_again() for _ in range(_READERS))
            for part in (*readers, self._end_transits(), self._blocks.run(), self.namespaces.report()):
                tasks.create_task(part)
            for watches in self._stages:
                for watch in watches:
                    tasks.create_task(watch.run())
                await self.namespaces.listed(watches)
            # The two lists are moments apart. If a write fell between them, the watches are about to close the gap.
            deadline = time.monotonic() + _CATCH_UP_SECONDS
            while (self._unknown or not self._blocks.are_known) and time.monotonic() < deadline:
                await asyncio.sleep(0.05)
            await self._to_read.join()
            self.ready.set()
            log.info(
                "%d entities of %d registrations in the realm %s",
                len(self._publishers),
                len(self.members),
                self.scope.realm,
            )

    @property
    def is_connected(self) -> bool:
        refused, watches = self.namespaces.refused(), (watch for watches in self._stages for watch in watches)
        return self.ready.is_set() and all(
            watch.failing_since is None or watch.namespace in refused for watch in watches
        )

    @property
    def unread_namespaces(self) -> set[str]:
        """Those that have been refused ever since the start."""
        return {w.namespace for watches in self._stages for w in watches if w.namespace and not w.listed.is_set()}

    @property
    def is_whole(self) -> bool:
        """False when a list of all entities would leave out some that were published, and that a fault hides."""
        for member in map(self.members.__getitem__, self._in_doubt):
            registration = member.registration
            has_unproven_output = (
                not registration.status.config_maps
                and Key(registration.key.namespace, registration.target_name) in self._digests
            )
            is_covered = any(
                former.registration.key.namespace == registration.key.namespace for former in self._in_transit.values()
            )
            if member.is_unread or member.lacks_lost_output or (has_unproven_output and not is_covered):
                return False
        return True

    def find(self, key: str, now: float) -> tuple[Member, Served] | None:
        """By the SHA-1 of the entityID. When the owner's copy has expired, another's does not take its place."""
        publishers = self._publishers.get(key)
        if publishers:
            owner = (
                publishers[0] if len(publishers) == 1 else winner([self.members[k].competitor for k in publishers]).key
            )
            member = self.members[owner]
        elif key in self._in_transit:
            member = self._in_transit[key]
        else:
            return None
        served = member.entities[key]
        registration = member.registration
        is_governed = registration.status.product is not None
        if self._blocks.cut_off(registration.key.namespace, served.entity_id, member.competitor.trusted, is_governed):
            return None
        return None if served.is_expired(now) else (member, served)

    def entries(self, now: float) -> Iterator[tuple[str, Member, Served]]:
        for key in sorted(self._publishers.keys() | self._in_transit.keys()):
            if found := self.find(key, now):
                yield key, *found

    def published_by(self, member: Member, now: float) -> list[Served]:
        found = (self.find(key, now) for key in sorted(member.entities))
        return [served for owner, served in filter(None, found) if owner is member]

    def might_hold(self, key: str, entity_id: str | None, namespace: str | None = None) -> bool:
        """Whether a fault may be why the entity is missing. `namespace` is where it was last published, if known."""
        if key in self._publishers:
            return False
        withdrawn = self._withdrawn.get(key)
        if withdrawn and any(self.doubts_about(withdrawn.entity_id, None, time.time())):
            return True
        if withdrawn is None and self._is_unread(namespace):
            return True
        members = (self.members[name] for name in self._in_doubt if namespace in (None, name.namespace))
        if withdrawn:
            return any(member.is_unread and member.covers(key, withdrawn.entity_id) for member in members)
        return any(member.covers(key, entity_id) for member in members)

    def doubts_about(self, entity_id: str, last_owner: Key | None, now: float) -> Iterator[Doubt]:
        """Yields each reason to go on delivering an entity that nobody publishes."""
        key = entity_key(entity_id)
        withdrawn = self._withdrawn.get(key)
        if key in self._publishers or (withdrawn and (withdrawn.valid_until or math.inf) <= now):
            return
        departure = withdrawn.departure if withdrawn else None
        last_owner = departure.key if departure else last_owner
        namespace = last_owner.namespace if last_owner else None
        if self._blocks.cut_off(namespace or "", entity_id, namespace is None or self.trusts(namespace)):
            return
        if departure and departure.is_lingering:
            yield Doubt("a successor may be about to appear", until=math.ceil(departure.at) + LINGER_SECONDS)
        if self._is_unread(namespace):
            yield Doubt("its namespace cannot be read")
        for name in sorted(name for name in self._in_doubt | self._in_conflict if namespace in (None, name.namespace)):
            member = self.members[name]
            doubt = member.covers(key, entity_id) and doubt_from(member, entity_id, last_owner, departure, now)
            if doubt and (departure is None or doubt.allows(departure.login)):
                yield doubt

    def lost_entities(self, member: Member) -> list[Served]:
        """Lists what a member delivers from this process's copy alone, since a fault has destroyed its ConfigMap."""
        namespace = member.registration.key.namespace
        status = member.registration.status
        # The status says so only when the source has failed to answer.
        settled = status.config_maps if status.pending_config_maps is None else []
        missing = [entry for entry in settled if Key(namespace, entry.name) not in self._digests]
        lost = [*(status.lost_config_maps or ()), *missing]
        keys = {key for entry in lost for key in member.contents.get((entry.name, entry.digest), ())}
        return [served for key, served in member.entities.items() if key in keys] if keys else []

    def trusts(self, namespace: str) -> bool:
        """Goes by any registration in it, and with none by the flags."""
        said = (member.competitor.trusted for key, member in self.members.items() if key.namespace == namespace)
        return next(said, namespace in self.scope.trust.namespaces)

    def has_seen_withdrawn(self, entity_id: str) -> bool:
        return entity_key(entity_id) in self._withdrawn

    def is_published(self, entity_id: str, now: float) -> bool:
        """Whether a registration that exists publishes it."""
        key = entity_key(entity_id)
        return key in self._publishers and self.find(key, now) is not None

    def _is_unread(self, namespace: str | None) -> bool:
        unread = self.unread_namespaces
        return namespace in unread if namespace else bool(unread)

    async def _on_registration(self, key: Key, body: Json | None) -> None:
        old = self.members.get(key)
        new = Registration.from_json(body) if body and not body["metadata"].get("deletionTimestamp") else None
        realm = self.scope.realm
        if new and new.spec.realm != realm and all(entry.realm != realm for entry in new.status.trusted_config_maps()):
            new = None
        if old:
            for name in self._config_maps(old):
                self._listed_by[name].discard(key)
                if not self._listed_by[name]:
                    del self._listed_by[name]
            if new is None or new.uid != old.registration.uid:
                is_deleted = new is not None or body is None or "deletionTimestamp" in body["metadata"]
                self._serve(old, {}, old.registration, may_be_moving=is_deleted)
                self._unknown.discard(key)
                self._in_doubt.discard(key)
                self._in_conflict.discard(key)
                del self.members[key]
        if new:
            if self.scope.trust.follows_operator and new.status.operator_namespace:
                self._blocks.follow(new.status.operator_namespace)
            competitor = Competitor.of(new, self.scope.trust.covers(new))
            member = self.members.setdefault(key, Member(new, competitor))
            earlier = member.registration
            member.registration, member.competitor = new, competitor
            for name in self._config_maps(member):
                self._listed_by[name].add(key)
                if self._is_worth_reading(name):
                    self._to_read.put_nowait(name)
            self._update(member, earlier)
        self._transits_changed.set()
        self.changed.set()

    def _config_maps(self, member: Member) -> set[Key]:
        registration = member.registration
        return {Key(registration.key.namespace, entry.name) for entry in registration.status.trusted_config_maps()}

    def _is_worth_reading(self, name: Key) -> bool:
        """Whether a ConfigMap may hold content that a status lists and that is not here. It may have added keys too."""
        if name not in self._digests:
            return False
        statuses = (self.members[key].registration.status for key in self._listed_by.get(name, ()))
        settled = (entry for each in statuses if each.pending_config_maps is None for entry in each.config_maps)
        digests = {self._digests[name], *(entry.digest for entry in settled if entry.name == name.name)}
        return any(self._wanting(name, digest) for digest in digests)

    def _wanting(self, name: Key, digest: str) -> list[Member]:
        """The members whose status lists this content, and that do not have it yet."""
        content = name.name, digest
        members = (self.members[key] for key in self._listed_by.get(name, ()))
        return [
            member for member in members if content not in member.contents and content in self._trusted_contents(member)
        ]

    def _trusted_contents(self, member: Member) -> list[tuple[str, str]]:
        status = member.registration.status
        entries = [*(status.lost_config_maps or ()), *status.trusted_config_maps()]
        return [(entry.name, entry.digest) for entry in entries if entry.realm == self.scope.realm]

    async def _on_config_map(self, name: Key, body: Json | None) -> None:
        if body is None:
            self._digests.pop(name, None)
            if name in self._listed_by:
                self.changed.set()
            return
        self._digests[name] = digest_of(data_of(body))
        await self._take(name, body)

    async def _take(self, name: Key, body: Json) -> None:
        members = (self.members[key] for key in self._listed_by.get(name, ()))
        wanted = {
            digest
            for member in members
            for held, digest in self._trusted_contents(member)
            if held == name.name and (held, digest) not in member.contents
        }
        if not wanted or not (part := trusted_part(body, wanted)):
            return
        digest, data = part
        read = partial(read_entities, body, data)
        entities = read() if sum(map(len, data.values())) < _INLINE_BYTES else await in_thread(read)
        for member in self._wanting(name, digest):
            member.contents[name.name, digest] = entities
            self._update(member, member.registration)
            self._transits_changed.set()
            self.changed.set()

    async def _end_transits(self) -> None:
        """Withdraws each entity in transit once there is no doubt about it."""
        while True:
            self._transits_changed.clear()
            for key in list(self._in_transit):
                if not any(self.doubts_about(self._withdrawn[key].entity_id, None, time.time())):
                    del self._in_transit[key]
                    self.changed.set()
            if not any(self._withdrawn[key].departure.is_lingering for key in self._in_transit):
                await wait_for_event(self._transits_changed, _RECHECK_SECONDS if self._in_transit else None)
            await asyncio.sleep(0.25)

    async def _read_again(self) -> None:
        while True:
            name = await self._to_read.get()
            try:
                if self._is_worth_reading(name) and (body := await self._cluster.get("configmaps", name)):
                    await self._take(name, body)
            except ApiError as error:
                log.warning("reading the ConfigMap %s: %s; retrying", name, error)
                self._to_read.put_nowait(name)
                await asyncio.sleep(max(0.5, error.retry_after))
            finally:
                self._to_read.task_done()

    def _update(self, member: Member, earlier: Registration) -> None:
        """Works out what a member delivers. `earlier` is the registration under which it delivered until now.

        Entities are withdrawn only when the status is settled and all that it lists is here. Until then they add up.
        """
        trusted = self._trusted_contents(member)
        member.contents = {content: member.contents[content] for content in trusted if content in member.contents}
        status = member.registration.status
        holding = {(entry.name, entry.digest) for entry in status.config_maps if entry.origins}
        member.lacks_listed_output = not holding.intersection(trusted) <= member.contents.keys()
        is_in_step = status.pending_config_maps is None and not member.lacks_listed_output
        entities = {} if is_in_step else dict(member.entities)
        for content in member.contents.values():
            entities |= content
        spec, lost = member.registration.spec, {(entry.name, entry.digest) for entry in status.lost_config_maps or ()}
        if lost:
            entities = {key: served for key, served in entities.items() if spec.covers(served.entity_id)}
        self._serve(member, entities, earlier, may_be_moving=member.has_lost_a_conflict)
        member.lacks_lost_output = not lost <= member.contents.keys()
        member.is_in_step = is_in_step
        member.is_known |= is_in_step
        key = member.registration.key
        (self._unknown.discard if member.is_known else self._unknown.add)(key)
        (self._in_doubt.add if member.is_in_doubt else self._in_doubt.discard)(key)
        (self._in_conflict.add if member.has_lost_a_conflict else self._in_conflict.discard)(key)

    def _serve(self, member: Member, entities: dict[str, Served], earlier: Registration, may_be_moving: bool) -> None:
        owner = member.registration.key
        for key in entities.keys() - member.entities.keys():
            self._publishers[key] = (*self._publishers.get(key, ()), owner)
            self._in_transit.pop(key, None)
            self._withdrawn.pop(key, None)
        if gone := member.entities.keys() - entities.keys():
            self._let_go(gone, replace(member, registration=earlier), may_be_moving)
        member.entities = entities

    def _let_go(self, keys: set[str], former: Member, may_be_moving: bool) -> None:
        departure = Departure.of(former.registration, may_be_moving)
        for key in keys:
            if rest := tuple(other for other in self._publishers.pop(key) if other != departure.key):
                self._publishers[key] = rest
                continue
            served = former.entities[key]
            self._withdrawn[key] = _Withdrawn(served.entity_id, served.valid_until, departure)
            if may_be_moving:
                self._in_transit[key] = former
