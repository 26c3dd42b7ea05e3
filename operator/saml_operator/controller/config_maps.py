"""What the published ConfigMaps hold right now, as summaries: their XML is not kept in memory."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import ConfigMapStatus
from saml_operator.kube.client import ALL_NAMESPACES, CONFIG_MAP_PAGE, Cluster, data_of, path_of, version_of
from saml_operator.resolution.shards import Summary, Version


@dataclass(frozen=True, slots=True)
class Cached:
    version: int
    # The uid of the registration that controls it.
    owner: str | None
    labels: Mapping[str, str]
    annotations: Mapping[str, str]
    is_immutable: bool
    summary: Summary

    @classmethod
    def of(cls, body: Json, summary: Summary | None = None) -> "Cached":
        metadata = body["metadata"]
        return cls(
            version_of(body),
            (_controller(body) or {}).get("uid"),
            metadata.get("labels") or {},
            metadata.get("annotations") or {},
            bool(body.get("immutable")),
            summary or Summary.of(data_of(body)),
        )

    def is_labelled_for(self, registration: Registration) -> bool:
        """Other labels and annotations are let be: an admission webhook would only add them again."""
        return (
            labels_for(registration).items() <= self.labels.items()
            and registration.spec.target.annotations.items() <= self.annotations.items()
        )


def labels_for(registration: Registration) -> dict[str, str]:
    return registration.spec.target.labels | {names.MANAGED_BY_LABEL: names.MANAGER}


def _controller(body: Json) -> Json | None:
    owners: list[Json] = body["metadata"].get("ownerReferences") or []
    return next((owner for owner in owners if owner.get("controller") and owner["kind"] == names.KIND), None)


@dataclass
class Owned:
    """One registration's ConfigMaps, set against its status."""

    found: dict[str, Cached] = field(default_factory=dict)
    # The status entries whose ConfigMap matches, the newer last. Only these count as last good or prove ownership.
    verified: dict[str, ConfigMapStatus] = field(default_factory=dict)
    is_damaged: bool = False
    is_in_order: bool = True

    @cached_property
    def entities(self) -> dict[str, Version]:
        return {key: version for name in self.verified for key, version in self.found[name].summary.entities.items()}

    def titles(self) -> set[tuple[str, str]]:
        return {
            (entry.realm, key) for name, entry in self.verified.items() for key in self.found[name].summary.entities
        }


class ConfigMaps:
    def __init__(self, cluster: Cluster, wake: Callable[[Key], None], unblock: Callable[[Key], None]) -> None:
        self._cluster = cluster
        self._wake, self._unblock = wake, unblock
        # From the watch: each ConfigMap's version, and the registration (key and uid) that it says it belongs to.
        self._seen: dict[Key, tuple[int, Key | None, str | None]] = {}
        self._names_by_owner: defaultdict[str, set[str]] = defaultdict(set)
        self._cached: dict[Key, Cached] = {}
        self._owners: dict[Key, Key] = {}
        # Registrations that are waiting for someone else's ConfigMap to go.
        self._blocked: defaultdict[Key, set[Key]] = defaultdict(set)

    async def preload(self, namespaces: Sequence[str]) -> None:
        """Saves a GET for each ConfigMap after a restart."""
        for scope in namespaces or [ALL_NAMESPACES]:
            query = {"labelSelector": names.OUTPUT_SELECTOR}
            async for page in self._cluster.pages(path_of("configmaps", scope), query, CONFIG_MAP_PAGE):
                for body in page["items"]:
                    if Key.of(body) in self._seen and _controller(body):
                        self.record(body)

    def on_config_map(self, key: Key, body: Json | None) -> None:
        _, old_owner, old_uid = self._seen.pop(key, (0, None, None))
        if old_uid:
            self._names_by_owner[old_uid].discard(key.name)
            if not self._names_by_owner[old_uid]:
                del self._names_by_owner[old_uid]
        controller = body and _controller(body)
        owner, uid = (Key(key.namespace, controller["name"]), controller["uid"]) if controller else (None, None)
        if body:
            self._seen[key] = version_of(body), owner, uid
        if uid:
            self._names_by_owner[uid].add(key.name)
        cached = self._cached.get(key)
        if body and cached and cached.version >= version_of(body):
            return
        self.forget(key)
        for blocked in self._blocked.pop(key, ()):
            self._unblock(blocked)
        for concerned in {old_owner, owner}:
            if concerned:
                self._wake(concerned)

    def on_listed(self) -> None:
        """One that was made and deleted while the watch was down has had no event."""
        for key in self._cached.keys() - self._seen.keys():
            self._wake(self._owners[key])
            self.forget(key)

    def record(self, body: Json, summary: Summary | None = None) -> Cached:
        key, cached, controller = Key.of(body), Cached.of(body, summary), _controller(body)
        # If the watch is ahead of this reply, its event has been and gone, and the record would stay stale.
        if controller and self._seen.get(key, (0,))[0] <= cached.version:
            self._cached[key], self._owners[key] = cached, Key(key.namespace, controller["name"])
        return cached

    def forget(self, key: Key) -> None:
        self._cached.pop(key, None)
        self._owners.pop(key, None)

    def is_foreign(self, registration: Registration, name: str) -> bool:
        seen = self._seen.get(Key(registration.key.namespace, name))
        return seen is not None and seen[2] != registration.uid

    def wait_for(self, registration: Registration, name: str) -> None:
        self._blocked[Key(registration.key.namespace, name)].add(registration.key)

    async def owned_by(self, registration: Registration) -> Owned:
        status, owned = registration.status, Owned()
        listed = {entry.name for entry in status.vouched()}
        for name in sorted(listed | self._names_by_owner.get(registration.uid, set())):
            key = Key(registration.key.namespace, name)
            cached = self._cached.get(key)
            if cached is None and (body := await self._cluster.get("configmaps", key)):
                cached = self.record(body)
            if cached and cached.owner == registration.uid:
                owned.found[name] = cached
        for entry in status.vouched():
            if entry.name in owned.found and owned.found[entry.name].summary.digest == entry.digest:
                owned.verified.pop(entry.name, None)
                owned.verified[entry.name] = entry
        # While a write is under way a listed ConfigMap may be yet to come, or have been replaced already.
        is_writing = status.pending_config_maps is not None
        owned.is_damaged = any(
            entry.origins and entry.name not in owned.verified and (entry.name in owned.found or not is_writing)
            for entry in status.config_maps
        )
        owned.is_in_order = (
            not is_writing
            and listed == owned.found.keys() == owned.verified.keys()
            and all(cached.is_labelled_for(registration) for cached in owned.found.values())
        )
        return owned
