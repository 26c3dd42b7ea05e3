"""Reads a registration's own verified output back, for the sources that cannot be read."""

from functools import partial
from pathlib import Path

from saml_operator.api.registration import Key, Registration
from saml_operator.controller.config_maps import ConfigMaps, Owned
from saml_operator.kube.client import ApiError, Cluster, data_of
from saml_operator.metadata.spool import FileSpool, MemorySpool, Spool
from saml_operator.net.threads import in_thread
from saml_operator.resolution.provenance import read_back
from saml_operator.resolution.selection import Candidate
from saml_operator.resolution.shards import digest_of


class LastGood:
    def __init__(self, cluster: Cluster, config_maps: ConfigMaps, directory: Path) -> None:
        self._cluster = cluster
        self._config_maps = config_maps
        self._directory = directory

    async def read(self, registration: Registration, owned: Owned) -> list[Candidate]:
        """Newest first, where a crash has left an entity in two ConfigMaps."""
        if len(owned.verified) > 1:
            try:
                spool = FileSpool(self._directory)
                try:
                    return await self._read_into(spool, registration, owned)
                finally:
                    spool.finish()
            except OSError:
                # A full disk must not stop an expiry or lose an entity.
                pass
        return await self._read_into(MemorySpool(), registration, owned)

    async def _read_into(self, spool: Spool, registration: Registration, owned: Owned) -> list[Candidate]:
        found: dict[str, Candidate] = {}
        for entry in reversed(owned.verified.values()):
            if not entry.origins:
                continue
            key = Key(registration.key.namespace, entry.name)
            data = data_of(await self._cluster.get("configmaps", key) or {})
            if digest_of(data) != entry.digest:
                self._config_maps.forget(key)
                raise ApiError(409, f"the ConfigMap {entry.name} changed while it was being read")
            for candidate in await in_thread(partial(read_back, entry, data, spool)):
                found.setdefault(candidate.entity.entity_id, candidate)
        return list(found.values())
