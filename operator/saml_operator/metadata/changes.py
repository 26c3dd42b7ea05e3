"""Says what has changed in an entity. `resolution/changes.py` adds what has changed in its login."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from saml_operator.metadata import xml
from saml_operator.metadata.facts import certificates_of
from saml_operator.metadata.review import Part, entity_digest, parts_of
from saml_operator.metadata.xml import Element

_SHOWN = 3
_QUERY = re.compile(r"(://[^\s?]*)\?\S*")
# These are shown to users, and no IdP decides anything by them.
_ONLY_SHOWN = re.compile(r"/(UIInfo/\w+|ServiceName|ServiceDescription)$")


class Change(NamedTuple):
    words: str
    # More people may get in, more may be sent, or it may go to someone else.
    widens: bool = False


def entity_changes(old: Element | None, new: Element) -> list[Change]:
    """Lists endpoints first, then keys, then all else. Of a new entity, all that it holds."""
    before = _Facts.of(old) if old is not None else _Facts({}, {}, {})
    after = _Facts.of(new)
    changes = list(_endpoint_changes(before.endpoints, after.endpoints))
    for noun, was, now in (("key", before.keys, after.keys), ("other", before.others, after.others)):
        changes += (Change(f"{noun} added: {each}", now[each]) for each in now if each not in was)
        changes += (Change(f"{noun} removed: {each}") for each in was if each not in now)
    if not changes and old is not None and entity_digest(old) != entity_digest(new):
        words = "the same elements stand in another order or place, which can change the default endpoint"
        changes.append(Change(words, widens=True))
    return changes


def in_one_line(changes: Iterable[Change]) -> str:
    """Words them for an Event. That is logged too, so it has no address's query, which may be a credential."""
    line, cuts = _QUERY.subn(r"\1", "; ".join(each.words for each in changes))
    return f"{line} (queries are not shown)" if cuts else line or "only its contacts, its organisation or its form"


def listed(items: list[str], total: int | None = None) -> str:
    more = (len(items) if total is None else total) - len(items[:_SHOWN])
    return ", ".join(items[:_SHOWN]) + (f" and {more} more" if more else "")


class _Facts(NamedTuple):
    # Each endpoint in words, and its further settings, such as its index.
    endpoints: dict[str, str]
    # Each of these in words, and whether it can widen access.
    keys: dict[str, bool]
    others: dict[str, bool]

    @classmethod
    def of(cls, entity: Element) -> "_Facts":
        facts = cls({}, dict.fromkeys(map(str, certificates_of(entity)), True), {})
        for part in parts_of(entity):
            if part.element.get("Location"):
                endpoint, settings = _endpoint_in_words(part)
                facts.endpoints[endpoint] = " and ".join(filter(None, [facts.endpoints.get(endpoint), settings]))
            elif not _is_key(part.element):
                words = " ".join(filter(None, [part.path, _in_words(part.settings), part.text]))
                facts.others[words] = not _ONLY_SHOWN.search(part.path)
        return facts


def _endpoint_changes(before: dict[str, str], after: dict[str, str]) -> Iterator[Change]:
    for endpoint, settings in after.items():
        if endpoint not in before:
            yield Change(f"endpoint added: {endpoint} {settings}".rstrip(), widens=True)
        elif settings != before[endpoint]:
            was = before[endpoint] or "none"
            yield Change(f"endpoint changed: {endpoint} {settings or 'has no settings'} (was {was})", widens=True)
    yield from (Change(f"endpoint removed: {endpoint}") for endpoint in before if endpoint not in after)


def _endpoint_in_words(part: Part) -> tuple[str, str]:
    location, binding = (",".join(v for name, v in part.settings if name == each) for each in ("Location", "Binding"))
    further = [(name, value) for name, value in part.settings if name not in ("Location", "Binding")]
    return f"{part.path.removeprefix('SPSSODescriptor/')} {location} ({binding})", _in_words(further)


def _in_words(settings: list[tuple[str, str]]) -> str:
    return " ".join(f"{name}={value}" for name, value in settings)


def _is_key(element: Element) -> bool:
    is_in_a_key = next(element.iterancestors(xml.KEY), None) is not None
    return element.tag == xml.KEY or (element.tag == xml.CERTIFICATE and is_in_a_key)
