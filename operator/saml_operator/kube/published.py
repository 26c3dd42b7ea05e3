"""Reads one published entity, for the commands that a person runs."""

from typing import NamedTuple

from saml_operator.api.registration import Key, Registration
from saml_operator.kube.client import Cluster
from saml_operator.kube.output import vouched_part
from saml_operator.metadata.entity import entity_key
from saml_operator.metadata.spool import MemorySpool
from saml_operator.resolution.provenance import read_back
from saml_operator.resolution.selection import Candidate


class Copy(NamedTuple):
    config_map: str
    candidate: Candidate


async def published_copy(cluster: Cluster, registration: Registration, entity_id: str, realm: str) -> Copy | None:
    """Only what its status vouches for."""
    key, target = entity_key(entity_id), registration.target_name
    for entry in reversed(registration.status.vouched()):
        is_other_shard = entry.name.startswith(f"{target}-") and not key.startswith(entry.name[len(target) + 1 :])
        if entry.realm != realm or not entry.origins or is_other_shard:
            continue
        body = await cluster.get("configmaps", Key(registration.key.namespace, entry.name))
        if body and (part := vouched_part(body, {entry.digest})):
            for candidate in read_back(entry, part[1], MemorySpool()):
                if candidate.entity.entity_id == entity_id:
                    return Copy(entry.name, candidate)
    return None
