"""Reads what is published, for the commands that a person runs."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.api.times import earliest
from saml_operator.kube.client import Cluster
from saml_operator.kube.output import trusted_part
from saml_operator.metadata.certificates import expiries_in
from saml_operator.metadata.entity import Published, entity_key
from saml_operator.metadata.spool import MemorySpool
from saml_operator.resolution.provenance import read_back
from saml_operator.resolution.selection import Candidate
from saml_operator.resolution.shards import entity_documents


class Copy(NamedTuple):
    config_map: str
    candidate: Candidate


async def published_copy(cluster: Cluster, registration: Registration, entity_id: str, realm: str) -> Copy | None:
    """Only what its status lists."""
    key, target = entity_key(entity_id), registration.target_name
    for entry in reversed(registration.status.trusted_config_maps()):
        is_other_shard = entry.name.startswith(f"{target}-") and not key.startswith(entry.name[len(target) + 1 :])
        if entry.realm != realm or not entry.origins or is_other_shard:
            continue
        body = await cluster.get("configmaps", Key(registration.key.namespace, entry.name))
        if body and (part := trusted_part(body, {entry.digest})):
            for candidate in read_back(entry, part[1], MemorySpool()):
                if candidate.entity.entity_id == entity_id:
                    return Copy(entry.name, candidate)
    return None


class PublishedEntity(NamedTuple):
    entity_id: str
    form: Published

    def next_expiry(self, now: float) -> float | None:
        """Of its metadata or a certificate. One that has expired counts only if all have."""
        expiries = expiries_in(self.form.body)
        return earliest(self.form.valid_until, *([each for each in expiries if each > now] or expiries))


async def published_entities(cluster: Cluster, namespace: str, status: Status) -> AsyncIterator[PublishedEntity]:
    """Only what its status lists."""
    entries = status.trusted_config_maps()
    for name in dict.fromkeys(entry.name for entry in entries if entry.origins):
        body = await cluster.get("configmaps", Key(namespace, name))
        if body and (part := trusted_part(body, {entry.digest for entry in entries if entry.name == name})):
            for _, document in entity_documents(part[1]):
                form = Published.split(document)
                yield PublishedEntity(form.entity_id, form)
