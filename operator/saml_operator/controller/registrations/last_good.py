"""Reads verified output back, for the sources that cannot be read."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from saml_operator.api.registration import Key
from saml_operator.api.status import ConfigMapStatus
from saml_operator.controller.registrations.config_maps import ConfigMaps
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.kube.output import trusted_part
from saml_operator.metadata.spool import FileSpool, MemorySpool, Spool
from saml_operator.net.threads import in_thread
from saml_operator.resolution.provenance import read_back
from saml_operator.resolution.selection import Candidate


class Edited(ApiError):
    def __init__(self, name: str) -> None:
        super().__init__(409, f"the ConfigMap {name} changed while it was being read")
        self.name = name


class LastGood:
    def __init__(self, cluster: Cluster, config_maps: ConfigMaps, directory: Path) -> None:
        self._cluster = cluster
        self._config_maps = config_maps
        self._directory = directory

    async def read(self, namespace: str, entries: Sequence[ConfigMapStatus]) -> list[Candidate]:
        """Reads the entities of these ConfigMaps. Raises Edited if one no longer matches its digest.

        Where a crash has left an entity in two of them, the newer copy is taken.
        """
        if len(entries) > 1:
            try:
                spool = FileSpool(self._directory)
                try:
                    return await self._read_into(spool, namespace, entries)
                finally:
                    spool.finish()
            except OSError:
                # A full disk must not stop an expiry or lose an entity.
                pass
        return await self._read_into(MemorySpool(), namespace, entries)

    async def _read_into(self, spool: Spool, namespace: str, entries: Sequence[ConfigMapStatus]) -> list[Candidate]:
        found: dict[str, Candidate] = {}
        for entry in reversed(entries):
            if not entry.origins:
                continue
            key = Key(namespace, entry.name)
            body = await self._cluster.get("configmaps", key)
            part = trusted_part(body, {entry.digest}) if body else None
            if part is None:
                self._config_maps.forget(key)
                raise Edited(entry.name)
            for candidate in await in_thread(partial(read_back, entry, part[1], spool)):
                found.setdefault(candidate.entity.entity_id, candidate)
        return list(found.values())
