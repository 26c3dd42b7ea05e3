"""Lays entities out in ConfigMaps, and decides whether one needs writing."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import LARGEST_ENTITY
from saml_operator.api.registration import Registration
from saml_operator.api.times import earliest
from saml_operator.metadata.entity import Published
from saml_operator.resolution.selection import Chosen

# A key, the XML declaration and the validity attributes, at their longest, and the key again in managedFields.
_OVERHEAD = 400
# Under the 1 MiB of a ConfigMap, with room for the largest entity.
CAPACITY = LARGEST_ENTITY + _OVERHEAD
_ENTITY_KEY = re.compile(r"[0-9a-f]{40}\.xml")


def digest_of(data: Mapping[str, bytes]) -> str:
    """Hashes a ConfigMap's data for the status. Lengths are hashed too, so that no two maps give the same bytes."""
    digest = hashlib.sha256()
    for key in sorted(data):
        digest.update(b"%s\0%d\0" % (key.encode(), len(data[key])))
        digest.update(data[key])
    return f"sha256:{digest.hexdigest()}"


def entity_documents(data: Mapping[str, bytes]) -> Iterator[tuple[str, bytes]]:
    """Yields each entity's XML with the SHA-1 of its entityID, in key order."""
    return ((key[:40], data[key]) for key in sorted(data) if _ENTITY_KEY.fullmatch(key))


class Version(NamedTuple):
    content: bytes
    valid_until: float | None


@dataclass(frozen=True, slots=True)
class Summary:
    """What a ConfigMap holds, without the XML."""

    digest: str
    entities: dict[str, Version]
    has_alias: bool

    @classmethod
    def of(cls, data: Mapping[str, bytes]) -> "Summary":
        entities = {}
        for key, document in entity_documents(data):
            try:
                form = Published.split(document)
            except ValueError:
                continue
            entities[key] = Version(form.content_digest(), form.valid_until)
        return cls(digest_of(data), entities, names.SINGLE_ENTITY_KEY in data)


@dataclass(frozen=True)
class Shard:
    """One ConfigMap that is to be written."""

    name: str
    # In key order.
    entities: list[Chosen]
    has_alias: bool = False

    def render(self) -> dict[str, bytes]:
        data = {f"{entity.key}.xml": entity.render() for entity in self.entities}
        if self.has_alias:
            data[names.SINGLE_ENTITY_KEY] = next(iter(data.values()))
        return data

    def summary(self, data: Mapping[str, bytes]) -> Summary:
        versions = {entity.key: Version(entity.content, entity.valid_until) for entity in self.entities}
        return Summary(digest_of(data), versions, self.has_alias)

    def changed_from(self, old: Summary) -> list[Chosen]:
        return [e for e in self.entities if e.key in old.entities and old.entities[e.key].content != e.content]

    def is_served_by(self, old: Summary, now: float) -> bool:
        """Whether the old content may stay: nothing differs but a later validUntil that is not yet due."""
        if self.has_alias != old.has_alias or len(self.entities) != len(old.entities):
            return False
        for entity in self.entities:
            version = old.entities.get(entity.key)
            if version is None or version.content != entity.content:
                return False
            published = version.valid_until
            offered = entity.valid_until
            if published == offered:
                continue
            if published is None or offered is None or offered < published or published - now < (offered - now) / 2:
                return False
        return True


def lay_out(registration: Registration, chosen: Iterable[Chosen]) -> list[Shard]:
    """Shares the entities out among ConfigMaps. The target comes first, and is empty when they are split up."""
    name = registration.target_name
    entities = sorted(chosen, key=lambda entity: entity.key)
    size = _size(entities)
    if size > CAPACITY:
        return [Shard(name, []), *_split(name, entities, 1)]
    return [Shard(name, entities, registration.spec.entity_id is not None and 0 < 2 * size <= CAPACITY)]


def _split(name: str, entities: list[Chosen], length: int) -> Iterator[Shard]:
    for prefix, group in groupby(entities, lambda entity: entity.key[:length]):
        members = list(group)
        if len(members) > 1 and _size(members) > CAPACITY:
            yield from _split(name, members, length + 1)
        else:
            yield Shard(f"{name}-{prefix}", members)


def _size(entities: list[Chosen]) -> int:
    return sum(entity.size + _OVERHEAD for entity in entities)


def content_digest(summaries: Iterable[Summary]) -> str:
    contents = {key: version.content for summary in summaries for key, version in summary.entities.items()}
    return "sha256:" + hashlib.sha256(b"".join(contents[key] for key in sorted(contents))).hexdigest()


def earliest_expiry(summaries: Iterable[Summary]) -> float | None:
    return earliest(*{version.valid_until for summary in summaries for version in summary.entities.values()})


def target_conflict(name: str) -> Failure:
    return Failure(
        Reason.TARGET_CONFLICT,
        f"the ConfigMap {name} exists and is not this registration's; delete it, or set another spec.target.name",
    )
