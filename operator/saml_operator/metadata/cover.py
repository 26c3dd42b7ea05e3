"""Digests what a signature covers: a group as it streams by, or one entity."""

from collections.abc import Iterable

from lxml import etree

from saml_operator.metadata import xml
from saml_operator.metadata.canonical import end_tag, start_tag
from saml_operator.metadata.signature import Seal, Trust, invalid, open_seal
from saml_operator.metadata.xml import Element

NOT_CANONICAL = "the signed XML has no canonical form (a namespace URI is relative)"


class Cover:
    """The signed group that is being read. Signatures inside it are mere content, so there is at most one."""

    def __init__(self, group: Element, start: bytes, preamble: Iterable[bytes], seal: Seal, first_entity: int) -> None:
        self.group, self.seal, self.first_entity = group, seal, first_entity
        self.digest = seal.new_digest()
        self.digest.add(_instructions(group, seal, preceding=True))
        self.digest.open(start_tag(seal.form.as_apex(group, start + end_tag(start))))
        for piece in preamble:
            self.digest.add(piece)

    def add_element(self, element: Element, serialised: bytes) -> None:
        if self.seal.element_id and self.seal.element_id.encode() in serialised:
            self.seal.refuse_duplicate_id(element)
        self.digest.add(serialised)

    def check(self, signatures: int) -> None:
        if signatures != 1:
            raise invalid("one element has several signatures")
        self.digest.add(_instructions(self.group, self.seal, preceding=False))
        self.seal.check(self.digest.finish())


def check_entity_signature(element: Element, trust: Trust) -> Seal:
    """Takes the signature out of the element."""
    signatures = element.findall(xml.SIGNATURE)
    if len(signatures) > 1:
        raise invalid("one element has several signatures")
    try:
        seal = open_seal(signatures[0], trust)
        seal.refuse_duplicate_id(element, allowed=1)
        xml.remove(signatures[0])
        digest = seal.new_digest()
        digest.add(_instructions(element, seal, preceding=True))
        digest.add(seal.form.as_apex(element, xml.serialise(element)))
        digest.add(_instructions(element, seal, preceding=False))
        seal.check(digest.finish())
    except etree.C14NError:
        raise invalid(NOT_CANONICAL) from None
    return seal


def _instructions(root: Element, seal: Seal, *, preceding: bool) -> bytes:
    """The processing instructions before or after the root, if the signature covers them."""
    if seal.element_id is not None:
        return b""
    found = [xml.serialise(node) for node in root.itersiblings(etree.ProcessingInstruction, preceding=preceding)]
    return b"".join(reversed(found) if preceding else found)
