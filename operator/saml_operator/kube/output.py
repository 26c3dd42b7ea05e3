"""Finds the content that a status lists in a ConfigMap that others may have added to."""

from collections.abc import Container, Iterator

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.kube.client import data_of
from saml_operator.resolution.shards import digest_of, entity_documents

Data = dict[str, bytes]


def written_by_us(config_map: Json, *path: str) -> set[str]:
    """The keys of the map at `path` that we were the last to set."""
    keys: set[str] = set()
    for entry in config_map["metadata"].get("managedFields") or ():
        fields = entry.get("fieldsV1", {}) if entry.get("manager") == names.MANAGER else {}
        for name in path:
            fields = fields.get(f"f:{name}", {})
        keys.update(name.removeprefix("f:") for name in fields)
    return keys


def trusted_part(config_map: Json, digests: Container[str]) -> tuple[str, Data] | None:
    """The digest and the data. Which keys to try is a guess, and only the digest is trusted."""
    return next(((digest, part) for part in _parts(config_map) if (digest := digest_of(part)) in digests), None)


def _parts(config_map: Json) -> Iterator[Data]:
    data = data_of(config_map)
    yield data
    entities = {f"{key}.xml": document for key, document in entity_documents(data)}
    ours = written_by_us(config_map, "data")
    alias = data.get(names.SINGLE_ENTITY_KEY)
    for part in (
        entities,
        {key: document for key, document in entities.items() if key in ours},
        {key: document for key, document in entities.items() if document == alias},
    ):
        yield part
        if len(part) == 1:
            yield part | {names.SINGLE_ENTITY_KEY: next(iter(part.values()))}
