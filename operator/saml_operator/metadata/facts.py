"""What an entity says about its endpoints and keys."""

import binascii
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from saml_operator.api.times import format_instant
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import decode_base64, expiry_of, fingerprint_of, names_of, start_of
from saml_operator.metadata.xml import Element

_BARE_KEYS = (f"{{{xml.DS}}}KeyValue", "{http://www.w3.org/2009/xmldsig11#}DEREncodedKeyValue")


class Endpoint(NamedTuple):
    kind: str
    binding: str
    location: str

    def __str__(self) -> str:
        return f"{self.kind} {self.location} ({self.binding.rpartition(':')[2]})"


class Certificate(NamedTuple):
    der: bytes
    # "" for both signing and encryption.
    use: str
    # None when it cannot be read.
    not_after: float | None

    def is_in_date(self, now: float) -> bool:
        return (start_of(self.der) or 0) <= now < (self.not_after or 0)

    def describe(self) -> dict[str, str | None]:
        not_before = start_of(self.der)
        return {
            "use": self.use or "signing and encryption",
            "subject": names_of(self.der)[0],
            "notBefore": None if not_before is None else format_instant(not_before),
            "notAfter": None if self.not_after is None else format_instant(self.not_after),
            "sha256": fingerprint_of(self.der),
        }

    def __str__(self) -> str:
        if self.not_after is None:
            return "one that cannot be read"
        return "{subject} for {use}, from {notBefore} to {notAfter}, SHA-256 {sha256}".format(**self.describe())


def endpoints_of(element: Element) -> list[Endpoint]:
    return [
        Endpoint(str(node.tag).rpartition("}")[2], node.get("Binding", "").strip(), location)
        for node, location in locations_of(element)
    ]


def locations_of(element: Element) -> Iterator[tuple[Element, str]]:
    """Yields each Location and ResponseLocation, with the element that has it."""
    for node in element.iter("{*}*"):
        if location := node.get("Location"):
            yield node, location.strip()
        if location := node.get("ResponseLocation"):
            yield node, location.strip()


def certificates_of(element: Element) -> list[Certificate]:
    found = []
    for key in element.iter(xml.KEY):
        for node in key.iter(xml.CERTIFICATE):
            der, expiry = _read_certificate(node.text or "")
            found.append(Certificate(der, key.get("use", "").strip(), expiry))
    return found


@lru_cache(maxsize=8)
def _read_certificate(text: str) -> tuple[bytes, float | None]:
    """Returns its DER and its expiry. Most entities have one certificate twice, and several checks ask for it."""
    try:
        der = decode_base64(text)
    except binascii.Error:
        der = b""
    return der, expiry_of(der)


def certificates_for(role: Element, use: str) -> list[Certificate]:
    """Those that can be read, each once."""
    usable = (each for each in certificates_of(role) if each.use in ("", use) and each.not_after is not None)
    return list({each.der: each for each in usable}.values())


def next_key_change(entity: Element, now: float) -> float:
    """When another certificate may be the one to use."""
    dates = (date for each in certificates_of(entity) for date in (start_of(each.der), each.not_after))
    return min((date for date in dates if date and date > now), default=math.inf)


def has_bare_key(key: Element) -> bool:
    return next(key.iter(*_BARE_KEYS), None) is not None


def has_key_for(role: Element, use: str) -> bool:
    for key in role.iter(xml.KEY):
        if key.get("use", "").strip() not in ("", use):
            continue
        if any(_read_certificate(node.text or "")[1] is not None for node in key.iter(xml.CERTIFICATE)):
            return True
        if key.getparent() is role and has_bare_key(key):
            return True
    return False


def lacks_encryption_key(roles: list[Element]) -> bool:
    """Whether there is a role, and nothing can be encrypted to any."""
    return bool(roles) and not any(has_key_for(role, "encryption") for role in roles)


def saml2_roles(entity: Element, tag: str = xml.SERVICE_PROVIDER) -> list[Element]:
    return [
        role
        for role in entity.iterchildren(tag)
        if xml.SAML2_PROTOCOL in role.get("protocolSupportEnumeration", "").split()
    ]


def name_id_formats(entity: Element) -> list[str]:
    """Of its first SAML 2.0 service provider."""
    nodes = (node for role in saml2_roles(entity)[:1] for node in role.iterchildren(f"{{{xml.MD}}}NameIDFormat"))
    return [text for node in nodes if (text := (node.text or "").strip())]
