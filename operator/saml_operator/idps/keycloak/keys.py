"""Picks the certificates that a client holds. It has room for one to check requests with, and one to encrypt to."""

import binascii
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.metadata.certificates import decode_base64, fingerprint_of, has_same_key, is_rsa, start_of
from saml_operator.metadata.facts import Certificate, certificates_for
from saml_operator.metadata.xml import Element

SIGNING_CERTIFICATE = "saml.signing.certificate"
ENCRYPTION_CERTIFICATE = "saml.encryption.certificate"


class KeysInUse(NamedTuple):
    """The fingerprints of a client's certificates."""

    signing: str = ""
    encryption: str = ""

    @classmethod
    def of(cls, client: Json) -> "KeysInUse":
        attributes = client.get("attributes") or {}
        return cls(*(_fingerprint(attributes.get(name)) for name in (SIGNING_CERTIFICATE, ENCRYPTION_CERTIFICATE)))


def best_certificate(role: Element, use: str, now: float, in_use: str = "") -> Certificate | None:
    """Picks a certificate that Keycloak takes now. It checks the dates, and encrypts only to RSA.

    The one in use stays, since an SP lists its next key before it uses it. SP software lists its present key first.
    """
    current = [each for each in certificates_for(role, use) if each.is_in_date(now)]
    rsa = [each for each in current if is_rsa(each.der)]
    usable = rsa if use == "encryption" else [*rsa, *current]
    return kept_or_first(usable, in_use)


def kept_or_first(certificates: list[Certificate], in_use: str) -> Certificate | None:
    kept = [each for each in certificates if fingerprint_of(each.der) == in_use]
    return next(iter(kept or certificates), None)


def newest(certificates: list[Certificate]) -> Certificate | None:
    return max(certificates, key=lambda each: (start_of(each.der) or 0, each.not_after), default=None)


def unused_signing_keys(role: Element, client: Json, now: float) -> list[str]:
    """Lists the fingerprints of the certificates that the SP may come to sign with, and its client would refuse."""
    attributes = client["attributes"]
    if attributes["saml.client.signature"] != "true" or attributes["saml.useMetadataDescriptorUrl"]:
        return []
    held = decode_base64(attributes[SIGNING_CERTIFICATE])
    unexpired = (each.der for each in certificates_for(role, "signing") if now < (each.not_after or 0))
    return [fingerprint_of(der) for der in unexpired if not has_same_key(der, held)]


def _fingerprint(encoded: str | None) -> str:
    try:
        return fingerprint_of(decode_base64(encoded)) if encoded else ""
    except binascii.Error:
        return ""
