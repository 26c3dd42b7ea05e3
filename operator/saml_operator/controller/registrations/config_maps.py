"""What the published ConfigMaps hold right now, as summaries: their XML is not kept in memory."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import ConfigMapStatus
from saml_operator.kube.client import CONFIG_MAP_PAGE, Cluster, data_of, path_of, version_of
from saml_operator.kube.config_map_writer import Existing
from saml_operator.kube.output import trusted_part, written_by_us
from saml_operator.resolution.shards import Summary, Version

_SHARD_SUFFIX = re.compile(r"-[0-9a-f]{1,8}$")
_ONLY_OUR_LABEL = {names.MANAGED_BY_LABEL: names.MANAGER}
_NOTHING: Json = {}


class Seen(NamedTuple):
    """What a ConfigMap's metadata says."""

    version: int
    # The name and uid of its controller. The name is "" when that is not a registration.
    owner: str | None
    uid: str | None
    has_our_label: bool

    @classmethod
    def of(cls, body: Json) -> "Seen":
        metadata = body["metadata"]
        owner = next((each for each in metadata.get("ownerReferences") or () if each.get("controller")), None)
        has_our_label = (metadata.get("labels") or {}).get(names.MANAGED_BY_LABEL) == names.MANAGER
        if owner is None:
            return cls(version_of(body), None, None, has_our_label)
        return cls(version_of(body), owner["name"] if owner["kind"] == names.KIND else "", owner["uid"], has_our_label)


@dataclass(frozen=True, slots=True)
class Cached:
    """What is known of a ConfigMap that has been read."""

    seen: Seen
    labels: Mapping[str, str]
    annotations: Mapping[str, str]
    # The labels, annotations, finalizers and owners that others have put on it. Our writes keep them.
    foreign: Json
    is_immutable: bool
    summary: Summary
    # The summary is of the part that a status lists, and the rest is someone's edit.
    has_extras: bool = False

    @classmethod
    def of(cls, body: Json, summary: Summary | None = None) -> "Cached":
        metadata = body["metadata"]
        foreign: Json = {
            "finalizers": metadata.get("finalizers"),
            "ownerReferences": [each for each in metadata.get("ownerReferences") or () if not each.get("controller")],
        }
        for name in ("labels", "annotations"):
            if (values := metadata.get(name)) and values != _ONLY_OUR_LABEL:
                ours = written_by_us(body, "metadata", name)
                foreign[name] = {key: value for key, value in values.items() if key not in ours}
        # Thousands are alike, and share these.
        labels = metadata.get("labels") or _NOTHING
        return cls(
            Seen.of(body),
            _ONLY_OUR_LABEL if labels == _ONLY_OUR_LABEL else labels,
            metadata.get("annotations") or _NOTHING,
            {name: value for name, value in foreign.items() if value} or _NOTHING,
            bool(body.get("immutable")),
            summary or Summary.of(data_of(body)),
        )

    @property
    def existing(self) -> Existing:
        return Existing(self.seen.version, self.is_immutable, tuple(self.foreign.get("finalizers", ())))

    def is_in_order_for(self, registration: Registration) -> bool:
        return (
            self.seen.uid == registration.uid
            and not self.has_extras
            and labels_for(registration).items() <= self.labels.items()
            and registration.spec.target.annotations.items() <= self.annotations.items()
        )


def labels_for(registration: Registration) -> dict[str, str]:
    return registration.spec.target.labels | _ONLY_OUR_LABEL


def metadata_for(registration: Registration, old: Cached | None) -> Json:
    owner = {
        "apiVersion": names.API_VERSION,
        "kind": names.KIND,
        "name": registration.key.name,
        "uid": registration.uid,
    }
    foreign = old.foreign if old else {}
    return {
        "labels": foreign.get("labels", {}) | labels_for(registration),
        "annotations": foreign.get("annotations", {}) | registration.spec.target.annotations,
        "finalizers": foreign.get("finalizers"),
        "ownerReferences": [owner | {"controller": True}, *foreign.get("ownerReferences", ())],
    }


def targets_of(name: str) -> set[str]:
    """The target names that a ConfigMap of this name could be the output of."""
    return {name, _SHARD_SUFFIX.sub("", name)}


@dataclass
class Owned:
    """One registration's ConfigMaps, those that it may adopt included, set against its status."""

    found: dict[str, Cached] = field(default_factory=dict)
    # The status entries whose ConfigMap matches, the newer last. Only these count as last good or prove ownership.
    verified: dict[str, ConfigMapStatus] = field(default_factory=dict)
    # The entries whose ConfigMap was edited or deleted.
    damaged: list[ConfigMapStatus] = field(default_factory=list)
    # Found with no owner and no digest, as after a restore. They prove nothing, and stay until they can be replaced.
    unproven: set[str] = field(default_factory=set)
    is_in_order: bool = True

    @cached_property
    def entities(self) -> dict[str, Version]:
        return {key: version for name in self.verified for key, version in self.found[name].summary.entities.items()}

    def mark_damaged(self, name: str) -> None:
        """Takes a verified ConfigMap for one that somebody has edited."""
        if entry := self.verified.pop(name, None):
            self.damaged += [entry] if entry.origins else []
            self.is_in_order = False
            vars(self).pop("entities", None)

    def entities_in_realms(self) -> set[tuple[str, str]]:
        return {
            (entry.realm, key) for name, entry in self.verified.items() for key in self.found[name].summary.entities
        }


class ConfigMaps:
    """Follows the ConfigMaps, and wakes the registrations that a change concerns."""

    def __init__(self, cluster: Cluster, wake: Callable[[Key], None], unblock: Callable[[Key], None]) -> None:
        self._cluster = cluster
        self._wake = wake
        self._unblock = unblock
        self.seen: dict[Key, Seen] = {}
        self._cached: dict[Key, Cached] = {}
        self._names_by_owner: defaultdict[str, set[str]] = defaultdict(set)
        # Those with our label, by the targets that they could be output of.
        self._labelled: defaultdict[Key, tuple[str, ...]] = defaultdict(tuple)
        # The registrations that exist, by their targets, and their uids.
        self.by_target: dict[Key, tuple[Registration, ...]] = {}
        self._live: set[str] = set()
        # Registrations that are waiting for someone else's ConfigMap to change or go.
        self._blocked: defaultdict[Key, set[Key]] = defaultdict(set)

    def follow(self, registration: Registration) -> None:
        self.unfollow(registration)
        target = Key(registration.key.namespace, registration.target_name)
        self.by_target[target] = (*self.by_target.get(target, ()), registration)
        self._live.add(registration.uid)

    def unfollow(self, registration: Registration) -> None:
        target = Key(registration.key.namespace, registration.target_name)
        if rest := tuple(other for other in self.by_target.pop(target, ()) if other.key != registration.key):
            self.by_target[target] = rest

    def on_deleted(self, registration: Registration) -> set[Key]:
        """Wakes those who wait for a deleted registration's ConfigMaps. Returns the ConfigMaps that it owned."""
        self._live.discard(registration.uid)
        namespace = registration.key.namespace
        left = {Key(namespace, name) for name in self._names_by_owner.get(registration.uid, ())}
        labelled = self._labelled.get(Key(namespace, registration.target_name), ())
        for key in left | {Key(namespace, name) for name in labelled}:
            self.release_blocked(key)
        return left

    async def preload(self, scopes: Sequence[str]) -> None:
        """Reads all of our ConfigMaps in pages, which saves a GET for each after a restart."""
        for scope in scopes:
            query = {"labelSelector": names.OUTPUT_SELECTOR}
            async for page in self._cluster.pages(path_of("configmaps", scope), query, CONFIG_MAP_PAGE):
                for body in page["items"]:
                    if Key.of(body) in self.seen:
                        self.record(body)

    def on_config_map(self, key: Key, body: Json | None) -> None:
        """Takes an event of the watch. `body` is None for a deletion."""
        old = self.seen.pop(key, None)
        new = Seen.of(body) if body else None
        if old and old.uid:
            self._names_by_owner[old.uid].discard(key.name)
            if not self._names_by_owner[old.uid]:
                del self._names_by_owner[old.uid]
        if new:
            self.seen[key] = new
        if new and new.uid and new.owner:
            self._names_by_owner[new.uid].add(key.name)
        has_our_label = bool(new and new.has_our_label)
        if has_our_label != bool(old and old.has_our_label):
            for target in (Key(key.namespace, name) for name in targets_of(key.name)):
                rest = tuple(name for name in self._labelled.pop(target, ()) if name != key.name)
                if has_our_label or rest:
                    self._labelled[target] = (*rest, key.name) if has_our_label else rest
        cached = self._cached.get(key)
        if new and cached and cached.seen.version >= new.version:
            return
        self.forget(key)
        self.release_blocked(key)
        for owner in {each.owner for each in (old, new) if each and each.owner}:
            self._wake(Key(key.namespace, owner))
        if key.name.endswith("-idp"):
            self._wake(Key(key.namespace, key.name.removesuffix("-idp")))
        for heir in self.heirs_of(key):
            self._wake(heir.key)

    def on_listed(self) -> None:
        """Forgets those that a new list lacks. One that came and went while the watch was down has had no event."""
        for key in self._cached.keys() - self.seen.keys():
            self._wake(Key(key.namespace, self._cached.pop(key).seen.owner or ""))

    def record(self, body: Json, summary: Summary | None = None) -> Cached:
        key = Key.of(body)
        cached = Cached.of(body, summary)
        # If the watch is ahead of this reply, its event has been and gone, and the record would stay stale.
        if self.seen.get(key, cached.seen).version <= cached.seen.version:
            self._cached[key] = cached
        return cached

    def forget(self, key: Key) -> None:
        self._cached.pop(key, None)

    async def read(self, key: Key) -> Cached | None:
        if cached := self._cached.get(key):
            return cached
        body = await self._cluster.get("configmaps", key)
        return self.record(body) if body else None

    def heirs_of(self, key: Key) -> tuple[Registration, ...]:
        """Lists the registrations that it could be output of: those that name it, else those it may be a shard of."""
        return self.by_target.get(key) or self.by_target.get(Key(key.namespace, _SHARD_SUFFIX.sub("", key.name)), ())

    def may_take(self, registration: Registration, cached: Cached) -> bool:
        seen = cached.seen
        return seen.uid == registration.uid or (seen.has_our_label and seen.owner != "" and seen.uid not in self._live)

    def is_foreign(self, registration: Registration, name: str) -> bool:
        seen = self.seen.get(Key(registration.key.namespace, name))
        return seen is not None and seen.uid != registration.uid

    def wait_for(self, registration: Registration, key: Key) -> None:
        self._blocked[key].add(registration.key)

    def release_blocked(self, key: Key) -> None:
        for blocked in self._blocked.pop(key, ()):
            self._unblock(blocked)

    async def owned_by(self, registration: Registration) -> Owned:
        """Finds a registration's ConfigMaps, and sets them against its status."""
        status = registration.status
        namespace = registration.key.namespace
        owned = Owned()
        digests: defaultdict[str, set[str]] = defaultdict(set)
        for entry in status.trusted_config_maps():
            digests[entry.name].add(entry.digest)
        labelled = self._labelled.get(Key(namespace, registration.target_name), ())
        controlled = self._names_by_owner.get(registration.uid, set()) - {registration.idp_config_map_name}
        for name in sorted({*digests, *controlled, *labelled}):
            key = Key(namespace, name)
            cached = await self.read(key)
            if cached and name in digests and cached.summary.digest not in digests[name]:
                cached = await self._without_extras(key, digests[name]) or cached
            if cached and self._belongs_to(registration, key, cached, digests.get(name, set())):
                owned.found[name] = cached
                if cached.seen.uid != registration.uid and name not in digests:
                    owned.unproven.add(name)
        for entry in status.trusted_config_maps():
            if entry.name in owned.found and owned.found[entry.name].summary.digest == entry.digest:
                owned.verified.pop(entry.name, None)
                owned.verified[entry.name] = entry
        # While a write is under way a listed ConfigMap may be yet to come, or have been replaced already.
        is_writing = status.pending_config_maps is not None
        owned.damaged = [
            entry
            for entry in status.config_maps
            if entry.origins and entry.name not in owned.verified and (entry.name in owned.found or not is_writing)
        ]
        # With nothing published, what is unproven waits for the sources and needs no repair.
        expected = owned.found.keys() if status.entity_count else owned.found.keys() - owned.unproven
        owned.is_in_order = (
            not is_writing
            and digests.keys() == expected == owned.verified.keys()
            and all(owned.found[name].is_in_order_for(registration) for name in digests)
        )
        return owned

    def _belongs_to(self, registration: Registration, key: Key, cached: Cached, digests: set[str]) -> bool:
        seen = cached.seen
        if seen.uid == registration.uid:
            return True
        if seen.owner == "" or seen.uid in self._live:
            return False
        is_heir = any(heir.key == registration.key for heir in self.heirs_of(key))
        return cached.summary.digest in digests or (seen.has_our_label and (is_heir or bool(digests)))

    async def _without_extras(self, key: Key, digests: set[str]) -> Cached | None:
        """Reads the part of a ConfigMap that a status lists, if someone has only added to it."""
        body = await self._cluster.get("configmaps", key)
        if body and (part := trusted_part(body, digests)):
            cached = Cached.of(body, Summary.of(part[1]))
            return replace(cached, has_extras=part[1] != data_of(body))
        return None
