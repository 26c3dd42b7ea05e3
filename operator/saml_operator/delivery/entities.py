"""Published entities, as delivery holds them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

from saml_operator.api.model import Json
from saml_operator.api.times import earliest, format_iso_duration, parse_instant
from saml_operator.metadata import xml
from saml_operator.metadata.canonical import end_tag, start_tag
from saml_operator.metadata.entity import Published, shorter_duration
from saml_operator.resolution.shards import entity_documents


@dataclass(frozen=True, slots=True)
class Served:
    entity_id: str
    valid_until: float | None
    cache_duration: str | None
    # SHA-256 of the published document.
    digest: bytes
    modified: float
    body: bytes

    def is_expired(self, now: float) -> bool:
        return self.valid_until is not None and self.valid_until <= now

    def form(self, max_cache_duration: float, valid_until: float | None = None) -> Published:
        return Published(
            self.body,
            earliest(self.valid_until, valid_until),
            shorter_duration(self.cache_duration, format_iso_duration(max_cache_duration)),
        )


def entity_id_in(form: Published) -> str:
    start = start_tag(form.body)
    return xml.parse(start + end_tag(start)).get("entityID", "")


def read_entities(config_map: Json, data: Mapping[str, bytes]) -> dict[str, Served]:
    """By the SHA-1 of the entityID. Only for data whose digest a status lists."""
    metadata = config_map["metadata"]
    times = [metadata["creationTimestamp"], *(entry.get("time") for entry in metadata.get("managedFields") or ())]
    modified = max(map(parse_instant, filter(None, times)))
    entities = {}
    for key, document in entity_documents(data):
        form = Published.split(document)
        entities[key] = Served(
            entity_id_in(form),
            form.valid_until,
            form.cache_duration,
            hashlib.sha256(document).digest(),
            modified,
            form.body,
        )
    return entities
