"""An entity after parsing: facts in memory, XML in a spool.

The stored XML (the body) has no ID, validUntil, cacheDuration, signature or comment, so equal bodies mean no change.
Publishing cuts byte ranges out of it and writes the validity back into its start tag, without parsing it.
"""

import hashlib
import re
from collections.abc import Iterable
from typing import NamedTuple

from saml_operator.api.failure import Reason
from saml_operator.api.times import DAY, earliest, format_instant, parse_instant, parse_iso_duration
from saml_operator.metadata.canonical import end_tag, start_tag
from saml_operator.metadata.spool import Spool
from saml_operator.metadata.xml import DECLARATION, parse

Span = tuple[int, int]
# Some toolkits write the current Unix time as cacheDuration. Beyond this it means "never", and is no change.
_FOREVER = 3650 * DAY
_VALIDITY = re.compile(rb'(?: validUntil="([^"]*)")?(?: cacheDuration="([^"]*)")?$')


class Role(NamedTuple):
    name: str
    valid_until: float | None
    # None for an entity's only role, which is never cut out.
    span: Span | None


class Entity(NamedTuple):
    entity_id: str
    valid_until: float | None
    cache_duration: str | None
    roles: tuple[Role, ...]
    attributes: tuple[tuple[str, str], ...]
    authority: str | None
    tag_spans: tuple[Span, ...]
    # The id of the key whose signature covered it, or "".
    signer: str
    # A short hash of the name of the stored document that held it, or "".
    document: str
    offset: int
    length: int
    spool: Spool
    # Stored as it came, with no facts but its validity: see `extract.defer`.
    is_deferred: bool = False
    # Keys of `repairs.UNUSABLE` and `repairs.REPAIRS`.
    flaws: tuple[str, ...] = ()

    def body(self, without: Iterable[Span] = ()) -> bytes:
        data = self.spool.read(self.offset, self.length)
        kept, position = [], 0
        for start, end in sorted(without):
            kept.append(data[position:start])
            position = max(position, end)
        return b"".join([*kept, data[position:]]) if kept else data


class Skip(NamedTuple):
    """An entity, or a whole stored document, that could not be used."""

    entity_id: str | None
    reason: Reason
    message: str
    document_name: str = ""
    is_duplicate: bool = False


def entity_key(entity_id: str) -> str:
    return hashlib.sha1(entity_id.encode()).hexdigest()


def document_key(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8] if name else ""


def shorter_duration(first: str | None, second: str | None) -> str | None:
    if first is None or second is None:
        return first or second
    return min(first, second, key=lambda text: parse_iso_duration(text) or 0)


def shortest_cache_duration(entities: Iterable[Entity]) -> float | None:
    """In seconds."""
    texts = {entity.cache_duration for entity in entities}
    return earliest(*(parse_iso_duration(text) for text in texts if text))


def validity_attributes(valid_until: float | None, cache_duration: str | None) -> bytes:
    until = "" if valid_until is None else f' validUntil="{format_instant(valid_until)}"'
    return (until + (f' cacheDuration="{cache_duration}"' if cache_duration else "")).encode()


class Published(NamedTuple):
    """An entity in the form that ConfigMaps hold. Stored data depends on `render` and `split` staying inverse."""

    body: bytes
    valid_until: float | None
    cache_duration: str | None

    def element(self) -> bytes:
        end = self.body.index(b">")
        return self.body[:end] + validity_attributes(self.valid_until, self.cache_duration) + self.body[end:]

    @property
    def entity_id(self) -> str:
        start = start_tag(self.body)
        return parse(start + end_tag(start)).get("entityID", "")

    def render(self) -> bytes:
        return DECLARATION + self.element() + b"\n"

    @classmethod
    def split(cls, document: bytes) -> "Published":
        """Raises ValueError for much, but not all, that `render` did not write: check the digest too."""
        element = document.removeprefix(DECLARATION).removesuffix(b"\n")
        end = element.index(b">")
        match = _VALIDITY.search(element, max(0, end - 256), end)
        assert match is not None
        until, duration = match.groups()
        return cls(
            element[: match.start()] + element[end:],
            parse_instant(until.decode()) if until else None,
            duration.decode() if duration else None,
        )

    def content_digest(self) -> bytes:
        seconds = parse_iso_duration(self.cache_duration) if self.cache_duration else None
        digest = hashlib.sha256(self.body)
        digest.update(b"" if seconds is None else b"%d" % min(seconds, _FOREVER))
        return digest.digest()
