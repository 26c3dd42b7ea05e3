"""An entity as a reviewer sees it: a digest of all that matters, and its parts in words.

Approvals in Git name these digests, so what goes into one can never change.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from saml_operator.metadata import xml
from saml_operator.metadata.rewrite import REQUESTED_ATTRIBUTE
from saml_operator.metadata.xml import DS, MD, Element

_PASSING = ("ID", "validUntil", "cacheDuration")
_PEOPLE = (f"{{{MD}}}ContactPerson", f"{{{MD}}}Organization")
_ABOUT_PEOPLE = {
    "ContactPerson", "Company", "GivenName", "SurName", "EmailAddress", "TelephoneNumber", "Extensions",
    "Organization", "OrganizationName", "OrganizationDisplayName", "OrganizationURL",
}  # fmt: skip
_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_SPACE = re.compile(r"[ \t\r\n]+")
_LONGEST_VALUE = 400


class Part(NamedTuple):
    """One element, with each long value cut short."""

    element: Element
    path: str
    # Its XML attributes.
    settings: list[tuple[str, str]]
    text: str


def entity_digest(entity: Element) -> str:
    return hashlib.sha256(json.dumps(_tree(entity, 0), separators=(",", ":")).encode()).hexdigest()


def requested_attributes(entity: Element) -> list[str]:
    return [_short(node.get("FriendlyName") or node.get("Name", "")) for node in entity.iter(REQUESTED_ATTRIBUTE)]


def _tree(element: Element, depth: int) -> list[object]:
    children = [_tree(child, depth + 1) for child in _children(element, depth)]
    return [element.tag, sorted(_attributes(element, depth).items()), _text(element), children]


def _children(element: Element, depth: int) -> Iterator[Element]:
    for child in element.iterchildren("*"):
        if child.tag != xml.SIGNATURE and not (depth <= 1 and child.tag in _PEOPLE and _is_only_about_people(child)):
            yield child


def _is_only_about_people(element: Element) -> bool:
    """Software that searches a whole entity would find a key or an endpoint that was hidden in a contact."""
    return all(str(node.tag).rpartition("}")[2] in _ABOUT_PEOPLE for node in element.iter(f"{{{MD}}}*", f"{{{DS}}}*"))


def _attributes(element: Element, depth: int) -> dict[str, str]:
    found = {
        name: _SPACE.sub(" ", value).strip(" ") for name, value in element.items() if depth > 1 or name not in _PASSING
    }
    if _XSI_TYPE in found:
        prefix, _, name = found[_XSI_TYPE].rpartition(":")
        found[_XSI_TYPE] = f"{{{element.nsmap.get(prefix or None, '')}}}{name}"
    return found


def _text(element: Element) -> str:
    """White space in base64 means nothing at all."""
    return _SPACE.sub("" if str(element.tag).startswith(f"{{{DS}}}") else " ", xml.text_of(element)).strip(" ")


def parts_of(element: Element, path: str = "", depth: int = 0) -> Iterator[Part]:
    """Yields each element that the digest covers and that says something."""
    path = f"{path}/{str(element.tag).rpartition('}')[2]}" if depth else ""
    settings = [
        (name.rpartition("}")[2], _short(value.removeprefix(xml.BINDINGS)))
        for name, value in sorted(_attributes(element, depth).items())
    ]
    if settings or _text(element):
        yield Part(element, path[1:] or "EntityDescriptor", settings, _short(_text(element)))
    for child in _children(element, depth):
        yield from parts_of(child, path, depth + 1)


def _short(text: str) -> str:
    if len(text) <= _LONGEST_VALUE:
        return text
    return (
        f"{text[:_LONGEST_VALUE]}… ({len(text)} characters, SHA-256 {hashlib.sha256(text.encode()).hexdigest()[:16]})"
    )
