"""Certificates and keys as found in the wild. `cryptography` refuses some that OpenSSL, and so every IdP, loads."""

import base64
import binascii
import hashlib
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.utils import CryptographyDeprecationWarning

from saml_operator.api.text import decode_text

_ARMOURED = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([^-]*)-----END")
_ARMOUR = re.compile(r"-----[A-Z0-9 ]+-----")
_IN_BODY = b"X509Certificate"
_UNREADABLE = (ValueError, TypeError, KeyError, OverflowError, x509.InvalidVersion, UnsupportedAlgorithm)

# Other people's certificates break rules (a negative serial number, say) that are not ours to enforce.
warnings.filterwarnings("ignore", category=CryptographyDeprecationWarning, module=__name__)
warnings.filterwarnings("ignore", "Attribute's length must be", module=__name__)


@dataclass(frozen=True, slots=True)
class PublicKey:
    der: bytes

    @property
    def id(self) -> str:
        return hashlib.sha256(self.der).hexdigest()[:32]


def decode_base64(text: str) -> bytes:
    """Ignores PEM armour, white space and missing padding."""
    if "-" in text:
        text = _ARMOUR.sub("", text)
    return binascii.a2b_base64(text.encode("ascii", "ignore") + b"==")


def der_blocks(data: bytes) -> list[bytes]:
    """Each certificate or public key in PEM, bare base64 or DER."""
    if data[:2] in (b"\x30\x81", b"\x30\x82", b"\x30\x59", b"\x30\x76"):
        return [data]
    # Only the remarks around the armour can be in a code page.
    text = decode_text(data, errors="replace")
    blocks = _ARMOURED.findall(text.replace("\\n", "\n"))
    if not blocks:
        return [decode_base64(text)]
    wanted = [decode_base64(body) for label, body in blocks if "CERTIFICATE" in label or "PUBLIC KEY" in label]
    if not wanted:
        raise ValueError(f"it holds a {blocks[0][0].lower()}")
    return wanted


def fingerprint_of(der: bytes) -> str:
    return hashlib.sha256(der).hexdigest()


def to_pem(der: bytes) -> str:
    return f"-----BEGIN CERTIFICATE-----\n{base64.encodebytes(der).decode()}-----END CERTIFICATE-----\n"


def public_key_of(der: bytes) -> PublicKey:
    """The key of a certificate or a bare public key."""
    key = _key_in(der)
    return PublicKey(key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo))


def _key_in(der: bytes) -> PublicKeyTypes:
    for load in (_certificate_key, serialization.load_der_public_key, _lenient_certificate_key):
        try:
            return load(der)
        except _UNREADABLE:
            continue
    raise ValueError("it is not an X.509 certificate or a public key")


@lru_cache(maxsize=8)
def _load(der: bytes) -> x509.Certificate:
    """Loads a certificate. Several checks in a row ask about the same few of one entity."""
    return x509.load_der_x509_certificate(der)


def _certificate_key(der: bytes) -> PublicKeyTypes:
    return _load(der).public_key()


def _lenient_certificate_key(der: bytes) -> PublicKeyTypes:
    from asn1crypto.x509 import Certificate

    return serialization.load_der_public_key(Certificate.load(der).public_key.dump())


def load_public_keys(data: bytes) -> list[PublicKey]:
    try:
        return [public_key_of(der) for der in der_blocks(data)]
    except binascii.Error:
        raise ValueError("it is not PEM, base64 or DER") from None


def expiries_in(body: bytes) -> list[float]:
    """Lists when each readable certificate in an entity's body expires, also one outside a KeyDescriptor."""
    return [expiry for der in set(certificates_in(body)) if (expiry := expiry_of(der)) is not None]


def certificates_in(body: bytes) -> list[bytes]:
    """What each X509Certificate decodes to, or b"". A body has no comment or CDATA for a tag to hide in."""
    found, end = [], 0
    decoded: dict[bytes, bytes] = {}
    # Plain searches are many times as fast as a regular expression, and this runs for every published entity.
    while (name := body.find(_IN_BODY, end)) >= 0 and (start := body.find(b">", name)) >= 0:
        if (end := body.find(b"<", start)) < 0:
            break
        text = body[start + 1 : end]
        if body.startswith(b"</", end):
            end = max(body.find(b">", end), end)
        if text not in decoded:
            try:
                decoded[text] = binascii.a2b_base64((text.replace(b"&#13;", b"") if b"&" in text else text) + b"==")
            except binascii.Error:
                decoded[text] = b""
        found.append(decoded[text])
    return found


def has_same_key(one: bytes, other: bytes) -> bool:
    """Whether two certificates are for one key, as a renewed one may be."""
    try:
        return one == other or public_key_of(one) == public_key_of(other)
    except _UNREADABLE:
        return False


def is_rsa(der: bytes) -> bool:
    try:
        return isinstance(_key_in(der), rsa.RSAPublicKey)
    except _UNREADABLE:
        return False


def weakness_of(der: bytes) -> str | None:
    """Of a certificate's key."""
    try:
        key = _key_in(der)
    except _UNREADABLE:
        return None
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < 2048:
        return f"an RSA key of {key.key_size} bits"
    if isinstance(key, ec.EllipticCurvePublicKey) and key.key_size < 256:
        return f"an EC key of {key.key_size} bits"
    return "a DSA key" if type(key).__name__ == "DSAPublicKey" else None


def names_of(der: bytes) -> tuple[str, str]:
    """A certificate's subject and issuer."""
    try:
        certificate = _load(der)
        return certificate.subject.rfc4514_string(), certificate.issuer.rfc4514_string()
    except _UNREADABLE:
        return "", ""


def start_of(der: bytes) -> float | None:
    try:
        return _load(der).not_valid_before_utc.timestamp()
    except _UNREADABLE:
        return None


@lru_cache(maxsize=8)
def expiry_of(der: bytes) -> float | None:
    """None when it is no certificate at all."""
    try:
        return _load(der).not_valid_after_utc.timestamp()
    except _UNREADABLE:
        from asn1crypto.x509 import Certificate

        try:
            return float(Certificate.load(der).not_valid_after.timestamp())
        except (*_UNREADABLE, AttributeError):
            return None
