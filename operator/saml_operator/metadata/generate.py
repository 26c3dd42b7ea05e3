"""Writes metadata for an SP that publishes none."""

import base64
import binascii
from collections.abc import Sequence

from lxml import etree

from saml_operator.metadata.certificates import der_blocks, expiry_of
from saml_operator.metadata.xml import BINDINGS, CERTIFICATE, DS, ENTITY, MD, serialise

_KNOWN_BINDINGS = ("HTTP-POST", "HTTP-POST-SimpleSign", "HTTP-Artifact", "HTTP-Redirect", "PAOS", "SOAP", "URI")


def generate_metadata(
    entity_id: str,
    consumer_url: str,
    binding: str,
    certificate: str | None = None,
    logout_url: str | None = None,
    name_id_formats: Sequence[str] = (),
    more_certificates: Sequence[tuple[str, str | None]] = (),
    signs_requests: bool = False,
) -> bytes:
    """`more_certificates` pairs each with its use. Raises ValueError for a bad certificate, or for text that XML cannot
    hold."""
    entity = etree.Element(ENTITY, entityID=entity_id, nsmap={"md": MD, "ds": DS})
    role = etree.SubElement(
        entity, f"{{{MD}}}SPSSODescriptor", protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"
    )
    if signs_requests:
        role.set("AuthnRequestsSigned", "true")
    for pem, use in [*([(certificate, None)] if certificate else []), *more_certificates]:
        parent = etree.SubElement(role, f"{{{MD}}}KeyDescriptor", {"use": use} if use else {})
        for tag in (f"{{{DS}}}KeyInfo", f"{{{DS}}}X509Data", CERTIFICATE):
            parent = etree.SubElement(parent, tag)
        parent.text = base64.b64encode(_leaf(pem)).decode()
    if logout_url:
        etree.SubElement(role, f"{{{MD}}}SingleLogoutService", Binding=f"{BINDINGS}HTTP-Redirect", Location=logout_url)
    for name_id_format in name_id_formats:
        etree.SubElement(role, f"{{{MD}}}NameIDFormat").text = name_id_format
    etree.SubElement(
        role, f"{{{MD}}}AssertionConsumerService", Binding=_binding(binding), Location=consumer_url, index="0"
    )
    etree.indent(entity)
    return serialise(entity)


def _binding(written: str) -> str:
    def loosely(name: str) -> str:
        return name.strip().lower().replace("_", "-").removeprefix(BINDINGS.lower()).removeprefix("http-")

    if known := next((name for name in _KNOWN_BINDINGS if loosely(name) == loosely(written)), None):
        return BINDINGS + known
    if ":" in written and not written.strip().lower().startswith("urn:oasis:names:tc:saml:2.0:binding"):
        return written
    raise ValueError(f"the binding {written[:100]} does not exist; most service providers want HTTP-POST")


def _leaf(certificate: str) -> bytes:
    """The first of a chain. Listing its issuers too would let them sign for the SP."""
    try:
        der = der_blocks(certificate.encode())[0]
    except binascii.Error:
        der = b""
    if expiry_of(der) is None:
        raise ValueError("the certificate is not an X.509 certificate in PEM or base64")
    return der
