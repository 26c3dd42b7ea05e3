"""An entity as a reviewer sees it: a digest of all that matters, and differences in words.

Approvals in Git name these digests, so what goes into one can never change.
"""

import hashlib
import json
import re
from collections.abc import Iterator

from saml_operator.metadata import xml
from saml_operator.metadata.facts import certificates_of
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


def entity_digest(entity: Element) -> str:
    return hashlib.sha256(json.dumps(_tree(entity, 0), separators=(",", ":")).encode()).hexdigest()


def differences(old: Element | None, new: Element) -> list[str]:
    """Endpoints first, then keys, then all else. Of a new entity, all that it holds."""
    lines = []
    for noun, describe in (("endpoint", _endpoints), ("key", _keys), ("other", _others)):
        before, after = dict.fromkeys(describe(old) if old is not None else ()), dict.fromkeys(describe(new))
        lines += [f"{noun} added: {each}" for each in after if each not in before]
        lines += [f"{noun} removed: {each}" for each in before if each not in after]
    if not lines and old is not None and entity_digest(old) != entity_digest(new):
        lines.append("the same elements stand in another order or place, which can change the default endpoint")
    return lines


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


def _nodes(element: Element, path: str = "", depth: int = 0) -> Iterator[tuple[Element, str]]:
    """Each element, and it in words."""
    path = f"{path}/{str(element.tag).rpartition('}')[2]}" if depth else ""
    attributes = [
        f"{name.rpartition('}')[2]}={_short(value.removeprefix(xml.BINDINGS))}"
        for name, value in sorted(_attributes(element, depth).items())
    ]
    if attributes or _text(element):
        yield element, " ".join(filter(None, [path[1:] or "EntityDescriptor", *attributes, _short(_text(element))]))
    for child in _children(element, depth):
        yield from _nodes(child, path, depth + 1)


def _endpoints(entity: Element) -> Iterator[str]:
    return (words for node, words in _nodes(entity) if node.get("Location"))


def _keys(entity: Element) -> Iterator[str]:
    return map(str, certificates_of(entity))


def _others(entity: Element) -> Iterator[str]:
    for node, words in _nodes(entity):
        is_key = node.tag == xml.KEY or (
            node.tag == xml.CERTIFICATE and next(node.iterancestors(xml.KEY), None) is not None
        )
        if not (is_key or node.get("Location")):
            yield words


def _short(text: str) -> str:
    if len(text) <= _LONGEST_VALUE:
        return text
    return (
        f"{text[:_LONGEST_VALUE]}… ({len(text)} characters, SHA-256 {hashlib.sha256(text.encode()).hexdigest()[:16]})"
    )
