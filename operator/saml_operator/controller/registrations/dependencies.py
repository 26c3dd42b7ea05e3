"""Everything besides its own spec that a registration depends on. Only versions and hashes are kept, never data."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from saml_operator.api import names
from saml_operator.api.model import Json, fingerprint
from saml_operator.api.registration import Key, Registration, annotations_fingerprint
from saml_operator.api.status import Observed
from saml_operator.kube.client import ALL_NAMESPACES, METADATA, ApiError, Cluster, version_of
from saml_operator.kube.watch import Watch
from saml_operator.net.threads import in_thread
from saml_operator.policy import Policy
from saml_operator.sources.file import version_of as file_version

_POLL_SECONDS = 2
# A kind (ConfigMap, Secret, File) and a key. Files have no namespace.
Dependency = tuple[str, Key]
log = logging.getLogger(__name__)


class Dependencies:
    """Wakes a registration when something that it depends on changes."""

    def __init__(self, cluster: Cluster, policy: Policy, wake: Callable[[Key], None]) -> None:
        self._cluster = cluster
        self._policy = policy
        self._wake = wake
        self._versions: dict[Dependency, object] = {}
        self._hashes: dict[Dependency, tuple[object, object]] = {}
        self._bounds: dict[str, str | None] = {}
        self._dependencies: dict[Key, set[Dependency]] = {}
        self._dependents: defaultdict[Dependency, set[Key]] = defaultdict(set)
        self._files: dict[str, str] = {}
        self._cache_annotations = annotations_fingerprint({})
        # The monotonic time of the last invalidation of all registrations.
        self.invalidated = time.monotonic()

    def watches(self, namespaces: Sequence[str]) -> list[Watch]:
        """Makes the watches on Secrets and namespaces. The controller passes its ConfigMap events to `on_object`."""
        watch = partial(Watch, self._cluster, metadata_only=True)
        found = [watch("secrets", scope, partial(self.on_object, "Secret")) for scope in namespaces or [ALL_NAMESPACES]]
        return found if namespaces else [*found, watch("namespaces", None, self._on_namespace)]

    def follow(self, registration: Registration) -> None:
        namespace = registration.key.namespace
        wanted = {
            (kind, Key("" if kind == "File" else namespace, name))
            for source in registration.spec.sources
            for kind, name in source.references()
        }
        if self._dependencies.get(registration.key) != wanted:
            self.forget(registration.key)
        self._dependencies[registration.key] = wanted
        for dependency in wanted:
            self._dependents[dependency].add(registration.key)

    def forget(self, key: Key) -> None:
        for dependency in self._dependencies.pop(key, ()):
            self._dependents[dependency].discard(key)
            if not self._dependents[dependency]:
                del self._dependents[dependency]
                self._hashes.pop(dependency, None)
                if dependency[0] == "File":
                    self._files.pop(dependency[1].name, None)

    async def bound(self, namespace: str) -> str | None:
        """Returns the pattern of entityIDs that a namespace may publish. Raises ApiError rather than guess at it."""
        if namespace not in self._bounds:
            body = await self._cluster.get("namespaces", Key("", namespace), METADATA)
            self._bounds.setdefault(namespace, _bound_of(body))
        return self._bounds[namespace]

    async def observe(self, registration: Registration) -> Observed:
        """Hashes each kind of input as it is now."""
        spec = registration.spec
        namespace = registration.key.namespace
        versions = []
        for kind, key in sorted(self._dependencies.get(registration.key, ())):
            if kind == "File" and key.name not in self._files:
                self._files[key.name] = await in_thread(partial(file_version, key.name, self._policy.sources))
            versions.append(self._files.get(key.name) if kind == "File" else await self._hash_of(kind, key))
        return Observed(
            annotations=fingerprint(registration.annotations, self._cache_annotations),
            references=fingerprint(versions),
            policy=self._policy.fingerprint_for(namespace, await self.bound(namespace)),
            target=fingerprint(spec.target.labels, spec.target.annotations),
            selector=spec.selector,
        )

    async def _hash_of(self, kind: str, key: Key) -> object:
        """Hashes an object's data alone, so that another controller's annotations cause no fetch."""
        version = self._versions.get((kind, key))
        known_at, known = self._hashes.get((kind, key), (None, None))
        if version is None or version == known_at:
            return version and known
        try:
            body = await self._cluster.get(f"{kind.lower()}s", key) or {}
        except ApiError as error:
            if error.status != 403:
                raise
            return version
        # Status is read by people who may not read the Secret. They do not know its uid, so they cannot guess at it.
        salt = body["metadata"]["uid"] if body and kind == "Secret" else ""
        self._hashes[kind, key] = version, fingerprint(salt, body.get("data"), body.get("binaryData"))
        return self._hashes[kind, key][1]

    async def on_object(self, kind: str, key: Key, body: Json | None) -> None:
        if body is None:
            self._versions.pop((kind, key), None)
        else:
            self._versions[kind, key] = version_of(body)
        self._changed((kind, key))

    async def poll(self, namespaces: Sequence[str]) -> None:
        """Polls what cannot be watched: files, and a namespace by an operator that has rights only inside it."""
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if self._files:
                await self._poll_files(list(self._files))
            for namespace in namespaces:
                try:
                    key = Key("", namespace)
                    await self._on_namespace(key, await self._cluster.get("namespaces", key, METADATA))
                except ApiError as error:
                    log.debug("reading the namespace %s: %s", namespace, error)

    async def _poll_files(self, paths: list[str]) -> None:
        versions = await in_thread(lambda: [file_version(path, self._policy.sources) for path in paths])
        for path, version in zip(paths, versions, strict=True):
            if self._files.get(path, version) != version:
                self._files[path] = version
                self._changed(("File", Key("", path)))

    def _changed(self, dependency: Dependency) -> None:
        for key in self._dependents.get(dependency, ()):
            self._wake(key)

    async def _on_namespace(self, key: Key, body: Json | None) -> None:
        new = _bound_of(body)
        old = self._bounds.pop(key.name, new)
        if body is not None:
            self._bounds[key.name] = new
        if old != new:
            for dependent in self._dependencies:
                if dependent.namespace == key.name:
                    self._wake(dependent)

    def invalidate_all(self, metadata: Json) -> bool:
        """Wakes every registration if these annotations are new, and returns whether they were."""
        if (annotations := annotations_fingerprint(metadata)) == self._cache_annotations:
            return False
        self._cache_annotations = annotations
        self.invalidated = time.monotonic()
        for key in self._dependencies:
            self._wake(key)
        return True


def _bound_of(namespace: Json | None) -> str | None:
    annotations: dict[str, str] = (namespace["metadata"].get("annotations") if namespace else None) or {}
    return annotations.get(names.ALLOWED_IDS_ANNOTATION)
