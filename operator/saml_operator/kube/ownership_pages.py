"""The ConfigMaps that hold the ownership record. They are a stored format.

Each has one key, with a line of JSON for each owner and its entityIDs. An entityID stays in the ConfigMap that it was
first written to, so a change of its owner is one write. The names sort by age. Where a restore has brought back an
entityID that a newer ConfigMap has too, the older one counts.
"""

import json
from collections.abc import Mapping

from pydantic import ValidationError

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.status import StatusModel
from saml_operator.kube.client import CONFIG_MAP_PAGE, Cluster, path_of
from saml_operator.resolution.login.wanted import stored_login
from saml_operator.resolution.ownership.record import EntityInRealm, Entry, Owner

PREFIX = "saml-operator-owners-"
METADATA = {"labels": {names.RECORD_LABEL: "owners"}}
SELECTOR = {"labelSelector": f"{names.RECORD_LABEL}=owners"}
_KEY = "owners.jsonl"

Entries = dict[EntityInRealm, Entry]


class _Line(StatusModel):
    realm: str
    owner: Owner
    # The entityIDs, by their SHA-1.
    entities: dict[str, str]


def read_page(config_map: Json) -> Entries:
    """Raises ValueError if it is damaged."""
    text = (config_map.get("data") or {}).get(_KEY)
    if text is None:
        raise ValueError(f"it has no key {_KEY}")
    entries: Entries = {}
    for number, written in enumerate(text.split("\n"), 1):
        try:
            line = _Line.model_validate_json(written) if written.strip() else None
            if line and line.owner.login:
                stored_login(line.owner.login)
        except ValidationError as error:
            raise ValueError(f"line {number}: {error.errors()[0]['msg']}") from None
        if line:
            entries |= {(line.realm, key): (entity_id, line.owner) for key, entity_id in line.entities.items()}
    return entries


def render_page(entries: Mapping[EntityInRealm, Entry]) -> dict[str, bytes]:
    lines: dict[tuple[str, int], Json] = {}
    for (realm, key), (entity_id, owner) in entries.items():
        if (realm, id(owner)) not in lines:
            lines[realm, id(owner)] = {"realm": realm, "owner": owner.to_json(), "entities": {}}
        lines[realm, id(owner)]["entities"][key] = entity_id
    # It has no white space at its end, for a webhook to trim.
    return {_KEY: "\n".join(json.dumps(line, separators=(",", ":")) for line in lines.values()).encode()}


async def list_pages(cluster: Cluster, namespace: str) -> list[Json]:
    """Reads the ConfigMaps, the oldest first."""
    bodies: list[Json] = []
    async for page in cluster.pages(path_of("configmaps", namespace), SELECTOR, CONFIG_MAP_PAGE):
        bodies += page.get("items") or ()
    return sorted(bodies, key=Key.of)
