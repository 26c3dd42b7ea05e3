"""Turns one parsed EntityDescriptor into an `Entity`."""

import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from lxml import etree

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.spec import MAX_ENTITY_ID_LENGTH, ROLE_NAMES
from saml_operator.api.times import earliest, format_iso_duration, is_xs_duration, parse_instant, parse_iso_duration
from saml_operator.metadata import xml
from saml_operator.metadata.entity import Entity, Role, Span, shorter_duration
from saml_operator.metadata.namespaces import MENDED
from saml_operator.metadata.repairs import (
    PRIVATE_ARMOUR,
    is_absolute,
    is_one_plain_certificate,
    may_have_unsafe_endpoint,
    mend_certificates,
    remove_private_keys,
    remove_unsafe_endpoints,
)
from saml_operator.metadata.spool import MemorySpool, Spool
from saml_operator.metadata.xml import Element

_ROLES = {f"{{{xml.MD}}}{name}": name for name in ROLE_NAMES}
_TAGS = (xml.ENTITY_ATTRIBUTES, xml.REGISTRATION_INFO)
_UNCOVERED: tuple[Any, ...] = (xml.SIGNATURE, etree.Comment, etree.ProcessingInstruction)
_OF_INTEREST = (*_ROLES, *_TAGS, xml.ENTITY, xml.GROUP, xml.CERTIFICATE)
_ATTRIBUTE = f"{{{xml.SAML}}}Attribute"
_URI_FORMAT = "urn:oasis:names:tc:SAML:2.0:attrname-format:uri"
# Attributes that differ from one download to the next, and are kept out of the body.
_LIFTED_FROM_ROLES = frozenset({"ID", "validUntil"})
_LIFTED = _LIFTED_FROM_ROLES | {"cacheDuration"}
_SHARED_UP_TO = 32 * 1024
# Random, so that no document can hold it.
_MARK = f"~{secrets.token_hex(16).upper()}"
_NUMBERED_MARK = re.compile(rf"{_MARK}\d+;")


@dataclass(frozen=True, slots=True)
class Inherited:
    """What the groups around an entity hand down."""

    valid_until: float | None = None
    cache_duration: str | None = None
    # Serialised saml:Attribute elements, and the nearest RegistrationInfo.
    attributes: tuple[bytes, ...] = ()
    registration_info: bytes | None = None
    had_bad_duration: bool = False

    def through(self, element: Element) -> "Inherited":
        until, duration = valid_until_of(element), element.get("cacheDuration")
        if until is None and duration is None:
            return self
        # An unreadable cacheDuration only costs a hint; an unreadable validUntil could hide an expiry.
        written = (duration or "").strip()
        seconds = parse_iso_duration(written)
        duration = None if seconds is None else written if is_xs_duration(written) else format_iso_duration(seconds)
        return replace(
            self,
            valid_until=earliest(self.valid_until, until),
            cache_duration=shorter_duration(self.cache_duration, duration),
            had_bad_duration=self.had_bad_duration or (duration or "") != written,
        )

    def with_tags(self, extensions: Element) -> "Inherited":
        etree.strip_elements(extensions, *_UNCOVERED, with_tail=False)
        info = extensions.find(xml.REGISTRATION_INFO)
        attributes = extensions.iterfind(f"{xml.ENTITY_ATTRIBUTES}/{_ATTRIBUTE}")
        return replace(
            self,
            attributes=(*self.attributes, *map(xml.serialise, attributes)),
            registration_info=self.registration_info if info is None else xml.serialise(info),
        )


def valid_until_of(element: Element) -> float | None:
    text = element.get("validUntil")
    try:
        return parse_instant(text) if text and text.strip() else None
    except ValueError as error:
        raise Failure(Reason.INVALID_METADATA, f"the validUntil on line {xml.line_of(element)} is {error}") from None


def entity_id_of(element: Element) -> str | None:
    return element.get("entityID", "").strip()[:MAX_ENTITY_ID_LENGTH] or None


def may_defer(element: Element, inherited: Inherited) -> bool:
    """Half of a federation is identity providers, which few registrations ever ask for."""
    is_sp = next(element.iterchildren(xml.SERVICE_PROVIDER), None) is not None
    return not (is_sp or inherited.attributes or inherited.registration_info) and entity_id_of(element) is not None


def defer(element: Element, original: bytes, inherited: Inherited, spool: Spool, signer: str, document: str) -> Entity:
    """Spools an entity unexamined. It has no roles, so nothing can publish it until `complete` has been through it."""
    validity = inherited.through(element)
    facts = (entity_id_of(element) or "", validity.valid_until, validity.cache_duration, (), (), None, ())
    return Entity(*facts, signer, document, spool.append(original), len(original), spool, is_deferred=True)


def unchanged(
    element: Element, earlier: Entity, inherited: Inherited, spool: Spool, signer: str, document: str
) -> Entity | None:
    """`earlier` in its new document, if the element is byte for byte its body. All that was found in it then holds."""
    has_role_validity = any(role.valid_until is not None for role in earlier.roles)
    if earlier.is_deferred or earlier.flaws or has_role_validity:
        return None
    if inherited.attributes or inherited.registration_info or inherited.had_bad_duration:
        return None
    if (body := xml.serialise(element)) != earlier.body():
        return None
    return earlier._replace(
        valid_until=inherited.valid_until,
        cache_duration=inherited.cache_duration,
        signer=signer,
        document=document,
        offset=spool.append(body),
        spool=spool,
    )


def complete(entity: Entity, max_size: int) -> Entity:
    extraction = Extraction(xml.parse(entity.body()), Inherited(entity.valid_until, entity.cache_duration))
    return extraction.store(MemorySpool(), entity.signer, entity.document, max_size)


class Extraction:
    """One entity on its way to the spool. It changes the element, so digest that first."""

    def __init__(self, element: Element, inherited: Inherited) -> None:
        self._element = element
        self._inherited = inherited
        self._flaws: set[str] = set()
        self._unsafe: list[str] = []
        self._spans: dict[Element, Span] = {}
        etree.strip_elements(element, *_UNCOVERED, with_tail=False)
        self._scan()

    def store(self, spool: Spool, signer: str, document: str, max_size: int) -> Entity:
        element = self._element
        entity_id = element.get("entityID", "").strip()
        if not entity_id or len(entity_id) > MAX_ENTITY_ID_LENGTH:
            near = next(
                (name for name in map(str, element.keys()) if name.lower() == "entityid" and name != "entityID"), None
            )
            problem = f"has no entityID, or one of over {MAX_ENTITY_ID_LENGTH} characters"
            problem = f"has {near}=, which must be entityID=" if near else problem
            raise Failure(Reason.INVALID_METADATA, f"the EntityDescriptor on line {xml.line_of(element)} {problem}")
        validity = self._inherited.through(element)
        role_validity = {role: valid_until_of(role) for role in self._roles}
        self._normalise(entity_id)
        body = self._serialise_with_spans()
        if PRIVATE_ARMOUR.encode() in body or may_have_unsafe_endpoint(body):
            self._remove_what_is_unsafe()
            body = self._serialise_with_spans()
        if self._has_nested_entity:
            # Some consumers search the whole file, and would find an entity that no check was made on.
            raise Failure(Reason.INVALID_METADATA, "it holds another EntityDescriptor inside it")
        if len(body) > max_size:
            raise Failure(
                Reason.LIMIT_EXCEEDED,
                f"the entity has {len(body):,} bytes, over --max-entity-size ({max_size:,}); "
                "a ConfigMap holds 1 MiB, so link a large logo instead of embedding it",
            )
        roles = tuple(Role(_ROLES[str(role.tag)], role_validity[role], self._spans.get(role)) for role in self._roles)
        attributes, authority = self._read_tags()
        if len(body) < _SHARED_UP_TO:
            roles, attributes, authority = _shared(roles), _shared(attributes), _shared(authority)
        providers = [role for role in self._roles if role.tag == xml.SERVICE_PROVIDER]
        if providers and not any(any(map(is_absolute, role.iterchildren(xml.CONSUMER))) for role in providers):
            is_unsafe = xml.CONSUMER in self._unsafe
            self._flaws.add((Reason.UNSAFE_ENDPOINT if is_unsafe else Reason.NO_ASSERTION_CONSUMER).value)
        elif self._unsafe:
            self._flaws.add("unsafe")
        if MENDED in body:
            self._flaws.add("namespace")
        if validity.had_bad_duration:
            self._flaws.add("duration")
        return Entity(
            entity_id,
            validity.valid_until,
            validity.cache_duration,
            roles,
            attributes,
            authority,
            tuple(span for node, span in self._spans.items() if node not in role_validity),
            signer,
            document,
            spool.append(body),
            len(body),
            spool,
            flaws=tuple(sorted(self._flaws)),
        )

    def _scan(self) -> None:
        self._roles: list[Element] = []
        self._tags: list[Element] = []
        self._certificates: set[str] = set()
        self._has_nested_entity = False
        for node in self._element.iterdescendants(*_OF_INTEREST):
            tag = node.tag
            if tag == xml.CERTIFICATE:
                self._certificates.add(node.text or "")
            elif tag in _TAGS:
                self._tags.append(node)
            elif tag not in _ROLES:
                self._has_nested_entity = True
            elif node.getparent() is self._element:
                self._roles.append(node)

    def _normalise(self, entity_id: str) -> None:
        element = self._element
        if element.get("entityID") != entity_id:
            element.set("entityID", entity_id)
        for name in _LIFTED.intersection(element.keys()):
            del element.attrib[name]
        for role in self._roles:
            for name in _LIFTED_FROM_ROLES.intersection(role.keys()):
                del role.attrib[name]
        if not all(map(is_one_plain_certificate, self._certificates)):
            self._flaws |= mend_certificates(element)
            self._scan()
        if self._inherited.attributes or self._inherited.registration_info:
            self._inherit_tags()
            self._scan()

    def _remove_what_is_unsafe(self) -> None:
        self._remove_marks()
        self._unsafe = remove_unsafe_endpoints(self._element)
        if remove_private_keys(self._element):
            self._flaws.add(Reason.PRIVATE_KEY.value)
        self._scan()

    def _inherit_tags(self) -> None:
        inherited = self._inherited
        extensions = self._element.find(xml.EXTENSIONS)
        if extensions is None:
            extensions = etree.SubElement(self._element, xml.EXTENSIONS)
            self._element.insert(0, extensions)
        if inherited.registration_info and extensions.find(xml.REGISTRATION_INFO) is None:
            _graft(extensions, xml.parse(inherited.registration_info))
        if inherited.attributes:
            holder = extensions.find(xml.ENTITY_ATTRIBUTES)
            if holder is None:
                namespace = xml.ENTITY_ATTRIBUTES[1:].partition("}")[0]
                holder = etree.SubElement(extensions, xml.ENTITY_ATTRIBUTES, nsmap={"mdattr": namespace})
            for attribute in inherited.attributes:
                _graft(holder, xml.parse(attribute))

    def _removable(self) -> list[Element]:
        """What a registration may cut out: roles and tags. An Extensions may not be left empty, so it goes whole."""
        found = dict.fromkeys(self._roles if len(self._roles) > 1 else ())
        by_parent: dict[Element | None, list[Element]] = {}
        for tag in self._tags:
            by_parent.setdefault(tag.getparent(), []).append(tag)
        for parent, tags in by_parent.items():
            whole = parent is not None and parent.tag == xml.EXTENSIONS and len(parent) == len(tags)
            found.update(dict.fromkeys([parent] if whole and parent is not None else tags))
        return list(found)

    def _serialise_with_spans(self) -> bytes:
        """Finds the byte range of each removable element by serialising it between two marks."""
        removable = self._removable()
        if not removable:
            self._spans = {}
            return xml.serialise(self._element)
        for index, node in enumerate(removable):
            xml.add_text_before(node, f"{_MARK}{2 * index};")
            node.tail = f"{_MARK}{2 * index + 1};{node.tail or ''}"
        first, *marked = xml.serialise(self._element).split(_MARK.encode())
        pieces, position, positions = [first], len(first), {}
        for piece in marked:
            number, _, rest = piece.partition(b";")
            positions[int(number)] = position
            pieces.append(rest)
            position += len(rest)
        self._spans = {node: (positions[2 * index], positions[2 * index + 1]) for index, node in enumerate(removable)}
        return b"".join(pieces)

    def _remove_marks(self) -> None:
        for node in self._element.iter():
            if _MARK in (node.text or ""):
                node.text = _NUMBERED_MARK.sub("", node.text or "")
            if _MARK in (node.tail or ""):
                node.tail = _NUMBERED_MARK.sub("", node.tail or "")

    def _read_tags(self) -> tuple[tuple[tuple[str, str], ...], str | None]:
        attributes: list[tuple[str, str]] = []
        authority = None
        for tag in self._tags:
            extensions = tag.getparent()
            if extensions is None or extensions.getparent() is not self._element:
                continue
            if tag.tag == xml.REGISTRATION_INFO:
                authority = authority or tag.get("registrationAuthority", "").strip()
                continue
            for attribute in tag.iterchildren(_ATTRIBUTE):
                if attribute.get("NameFormat", "").strip() == _URI_FORMAT:
                    name = attribute.get("Name", "").strip()
                    attributes += ((name, (value.text or "").strip()) for value in attribute)
        return tuple(attributes), authority


@lru_cache(maxsize=256)
def _shared(value: Any) -> Any:
    """Thousands of entities have the same few of these, and need not each hold a copy."""
    return value


def _graft(parent: Element, source: Element) -> None:
    """Copies rather than moves: a move lets lxml drop a prefix that only an xsi:type value uses."""
    copy = etree.SubElement(parent, source.tag, dict(source.attrib), nsmap=source.nsmap)
    copy.text, copy.tail = source.text, source.tail
    children: Sequence[Element] = list(source)
    for child in children:
        _graft(copy, child)
