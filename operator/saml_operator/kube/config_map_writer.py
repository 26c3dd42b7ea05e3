"""Writes and deletes ConfigMaps. No other module writes their data."""

from collections.abc import Mapping
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import TIMEOUT, ApiError, Cluster, data_of, path_of, version_of

# Like a refusal by admission, these will be the same when the write is tried again.
_UNPROCESSABLE = 422


class Existing(NamedTuple):
    """The ConfigMap that a write replaces, as it was last read."""

    version: int
    is_immutable: bool = False
    finalizers: tuple[str, ...] = ()

    @classmethod
    def of(cls, body: Json) -> "Existing":
        return cls(version_of(body), bool(body.get("immutable")), tuple(body["metadata"].get("finalizers") or ()))


class Altered(ApiError):
    """The API server has stored other data than it was sent. `stored` is the ConfigMap as it is now."""

    def __init__(self, key: str, stored: Json) -> None:
        super().__init__(_UNPROCESSABLE, f"an admission webhook or policy changes its key {key}; exempt it from that")
        self.stored = stored


class ConfigMapWriter(NamedTuple):
    cluster: Cluster
    # For each call.
    timeout: float = TIMEOUT

    async def write(self, key: Key, metadata: Json, data: Mapping[str, bytes], old: Existing | None) -> Json:
        """Returns the ConfigMap as it was stored. Raises a 409 if anyone has touched it since `old` was read."""
        if old and old.is_immutable:
            if old.finalizers:
                why = (
                    f"it is immutable, and the finalizer {old.finalizers[0]} keeps it from being replaced; remove that"
                )
                raise ApiError(_UNPROCESSABLE, why)
            await self.delete(key, old)
            old = None
        body = {
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": metadata | {"name": key.name, "resourceVersion": str(old.version) if old else None},
            "data": {name: value.decode() for name, value in data.items()},
        }
        path = path_of("configmaps", key.namespace, key.name if old else None)
        stored = await self.cluster.call("PUT" if old else "POST", path, body, timeout=self.timeout)
        found = data_of(stored)
        if altered := next((name for name, value in data.items() if found.get(name) != value), None):
            raise Altered(altered, stored)
        return stored

    async def delete(self, key: Key, old: Existing) -> None:
        only_if = {"preconditions": {"resourceVersion": str(old.version)}}
        try:
            await self.cluster.call("DELETE", path_of("configmaps", *key), only_if, timeout=self.timeout)
        except ApiError as error:
            if error.status != 404:
                raise
