"""Makes an entity's XML say what its login is. Doing so twice gives the same bytes, so a last good copy can be
redone."""

from typing import NamedTuple

from lxml import etree

from saml_operator.api.login import URI_FORMAT, name_format_of
from saml_operator.metadata import xml
from saml_operator.metadata.xml import MD, Element

REQUESTED_ATTRIBUTE = f"{{{MD}}}RequestedAttribute"
_SERVICE, _FORMAT = f"{{{MD}}}AttributeConsumingService", f"{{{MD}}}NameIDFormat"
_ATTRIBUTE = f"{{{xml.SAML}}}Attribute"
# The FriendlyName of the tags that we write, by which they are told from a vendor's when they are read back.
_OURS = "saml-operator"


class Rewrite(NamedTuple):
    """None leaves that part as the vendor wrote it."""

    # Each attribute's SAML name and friendly name.
    attributes: tuple[tuple[str, str], ...] | None = None
    name_id_format: str | None = None
    wants_assertions_signed: bool | None = None
    # Entity attributes to set, by name.
    tags: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # Entity attributes whose names begin with one of these are removed.
    stripped_prefixes: tuple[str, ...] = ()
    # The login's nameFormat.
    name_format: str | None = None
    # An ACS with any other binding is removed.
    consumer_bindings: frozenset[str] | None = None

    def unwanted_consumers(self, entity: Element) -> list[Element]:
        if self.consumer_bindings is None:
            return []
        return [
            each for each in entity.iter(xml.CONSUMER) if each.get("Binding", "").strip() not in self.consumer_bindings
        ]

    def apply(self, entity: Element) -> None:
        for consumer in self.unwanted_consumers(entity):
            role = consumer.getparent()
            xml.remove(consumer)
            if role is not None and role.tag == xml.SERVICE_PROVIDER and role.find(xml.CONSUMER) is None:
                xml.remove(role)
        for role in entity.iterchildren(xml.SERVICE_PROVIDER):
            if (first := role.find(xml.CONSUMER)) is not None:
                self._rewrite_role(role, first)
        replaced = {name for name, _ in self.tags}
        for tag in list(entity.iter(_ATTRIBUTE)) if replaced or self.stripped_prefixes else ():
            name = tag.get("Name", "").strip()
            if name in replaced or name.startswith(self.stripped_prefixes):
                _remove_tag(tag)
        for name, values in self.tags:
            if values:
                _add_tag(entity, name, values)

    def _rewrite_role(self, role: Element, first_consumer: Element) -> None:
        if self.wants_assertions_signed is not None:
            role.set("WantAssertionsSigned", str(self.wants_assertions_signed).lower())
        if self.name_id_format is not None:
            etree.strip_elements(role, _FORMAT)
            element = etree.SubElement(role, _FORMAT)
            element.text = self.name_id_format
            role.insert(role.index(first_consumer), element)
        if self.attributes is not None:
            etree.strip_elements(role, _SERVICE, REQUESTED_ATTRIBUTE)
        if self.attributes:
            service = etree.SubElement(role, _SERVICE, index="0", isDefault="true")
            etree.SubElement(
                service, f"{{{MD}}}ServiceName", {"{http://www.w3.org/XML/1998/namespace}lang": "en"}
            ).text = "Login"
            for name, friendly_name in self.attributes:
                etree.SubElement(
                    service,
                    REQUESTED_ATTRIBUTE,
                    Name=name,
                    NameFormat=name_format_of(name, self.name_format),
                    FriendlyName=friendly_name,
                )


def remove_our_tags(entity: Element) -> Element:
    for tag in list(entity.iter(_ATTRIBUTE)):
        if tag.get("FriendlyName") == _OURS:
            _remove_tag(tag)
    return entity


def _remove_tag(element: Element) -> None:
    """The schema allows no empty EntityAttributes or Extensions."""
    while (parent := element.getparent()) is not None:
        parent.remove(element)
        if len(parent) or parent.tag not in (xml.ENTITY_ATTRIBUTES, xml.EXTENSIONS):
            return
        element = parent


def _add_tag(entity: Element, name: str, values: tuple[str, ...]) -> None:
    extensions = entity.find(xml.EXTENSIONS)
    if extensions is None:
        extensions = etree.SubElement(entity, xml.EXTENSIONS)
        entity.insert(0, extensions)
    # An IdP may read only the first.
    holder = extensions.find(xml.ENTITY_ATTRIBUTES)
    if holder is None:
        holder = etree.SubElement(
            extensions, xml.ENTITY_ATTRIBUTES, nsmap={"mdattr": etree.QName(xml.ENTITY_ATTRIBUTES).namespace or ""}
        )
    tag = etree.SubElement(
        holder, _ATTRIBUTE, Name=name, NameFormat=URI_FORMAT, FriendlyName=_OURS, nsmap={"saml": xml.SAML}
    )
    for value in values:
        etree.SubElement(tag, f"{{{xml.SAML}}}AttributeValue").text = value
