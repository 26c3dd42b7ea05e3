"""Digests what a signature covers: a group as it streams by, or one entity."""

from collections.abc import Iterable

from lxml import etree

from saml_operator.metadata import xml
from saml_operator.metadata.batches import Batch
from saml_operator.metadata.canonical import end_tag, start_tag
from saml_operator.metadata.signature import SignedDigest, Trust, invalid, verify_signed_info
from saml_operator.metadata.xml import Element

NOT_CANONICAL = "the signed XML has no canonical form (a namespace URI is relative)"


class GroupDigest:
    """Of the signed group that is being read. Signatures inside it are mere content, so there is at most one."""

    def __init__(
        self, group: Element, start: bytes, preamble: Iterable[bytes], signed: SignedDigest, first_entity: int
    ) -> None:
        self.group, self.signed, self.first_entity = group, signed, first_entity
        self.stream = signed.new_digest()
        self.stream.add(_instructions(group, signed, preceding=True))
        self.stream.open(start_tag(signed.form.as_apex(group, start + end_tag(start))))
        for piece in preamble:
            self.stream.add(piece)

    def add_element(self, element: Element, serialised: bytes) -> None:
        if self.signed.element_id and self.signed.element_id.encode() in serialised:
            self.signed.refuse_duplicate_id(element)
        self.stream.add(serialised)

    def add_batch(self, batch: Batch) -> None:
        if self.signed.element_id and b'="%b"' % self.signed.element_id.encode() in batch.canonical:
            for entity in batch.group.iterchildren("*"):
                self.signed.refuse_duplicate_id(entity)
        self.stream.add_canonical(batch.canonical)

    def check(self, signatures: int) -> None:
        if signatures != 1:
            raise invalid("one element has several signatures")
        self.stream.add(_instructions(self.group, self.signed, preceding=False))
        self.signed.check(self.stream.finish())


def check_entity_signature(element: Element, trust: Trust) -> SignedDigest:
    """Takes the signature out of the element."""
    signatures = element.findall(xml.SIGNATURE)
    if len(signatures) > 1:
        raise invalid("one element has several signatures")
    try:
        signed = verify_signed_info(signatures[0], trust)
        signed.refuse_duplicate_id(element, allowed=1)
        xml.remove(signatures[0])
        digest = signed.new_digest()
        digest.add(_instructions(element, signed, preceding=True))
        digest.add(signed.form.as_apex(element, xml.serialise(element)))
        digest.add(_instructions(element, signed, preceding=False))
        signed.check(digest.finish())
    except etree.C14NError:
        raise invalid(NOT_CANONICAL) from None
    return signed


def _instructions(root: Element, signed: SignedDigest, *, preceding: bool) -> bytes:
    """The processing instructions before or after the root, if the signature covers them."""
    if signed.element_id is not None:
        return b""
    found = [xml.serialise(node) for node in root.itersiblings(etree.ProcessingInstruction, preceding=preceding)]
    return b"".join(reversed(found) if preceding else found)
