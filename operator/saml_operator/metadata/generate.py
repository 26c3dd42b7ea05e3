"""Writes metadata for an SP that publishes none."""

import base64
import binascii
from collections.abc import Sequence

from lxml import etree

from saml_operator.metadata.certificates import der_blocks, expiry_of
from saml_operator.metadata.xml import CERTIFICATE, DS, ENTITY, MD, serialise

_BINDINGS = "urn:oasis:names:tc:SAML:2.0:bindings:"


def generate_metadata(
    entity_id: str,
    consumer_url: str,
    binding: str,
    certificate: str | None = None,
    logout_url: str | None = None,
    name_id_formats: Sequence[str] = (),
) -> bytes:
    """Raises ValueError for a bad certificate, or for text that XML cannot hold."""
    entity = etree.Element(ENTITY, entityID=entity_id, nsmap={"md": MD, "ds": DS})
    role = etree.SubElement(
        entity, f"{{{MD}}}SPSSODescriptor", protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"
    )
    if certificate:
        parent = role
        for tag in (f"{{{MD}}}KeyDescriptor", f"{{{DS}}}KeyInfo", f"{{{DS}}}X509Data", CERTIFICATE):
            parent = etree.SubElement(parent, tag)
        parent.text = base64.b64encode(_leaf(certificate)).decode()
    if logout_url:
        etree.SubElement(role, f"{{{MD}}}SingleLogoutService", Binding=f"{_BINDINGS}HTTP-Redirect", Location=logout_url)
    for name_id_format in name_id_formats:
        etree.SubElement(role, f"{{{MD}}}NameIDFormat").text = name_id_format
    binding = binding if ":" in binding else _BINDINGS + binding
    etree.SubElement(role, f"{{{MD}}}AssertionConsumerService", Binding=binding, Location=consumer_url, index="0")
    etree.indent(entity)
    return serialise(entity)


def _leaf(certificate: str) -> bytes:
    """The first of a chain. Listing its issuers too would let them sign for the SP."""
    try:
        der = der_blocks(certificate.encode())[0]
    except binascii.Error:
        der = b""
    if expiry_of(der) is None:
        raise ValueError("the certificate is not an X.509 certificate in PEM or base64")
    return der
