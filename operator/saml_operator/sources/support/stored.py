"""CAS's SamlMetadataDocument, which its REST, SQL, MongoDB and Redis stores all hold."""

import binascii
import re

from saml_operator.sources.base import as_bytes

_BASE64 = re.compile(rb"[A-Za-z0-9+/=_\-\s]+")
_URL_SAFE = bytes.maketrans(b"-_", b"+/")


def stored_xml(value: object) -> bytes:
    """A document's `value`: XML, or base64 of it."""
    data = as_bytes(value) if isinstance(value, str | bytes) else b""
    bare = data.removeprefix(b"\xef\xbb\xbf")
    if _BASE64.fullmatch(bare):
        try:
            return binascii.a2b_base64(bare.translate(_URL_SAFE) + b"==")
        except binascii.Error:
            pass
    return data


def stored_certificate(signature: object) -> bytes | None:
    """A document's `signature`, which despite its name is the signer's certificate, perhaps in base64 once more."""
    if not isinstance(signature, str | bytes) or not signature.strip():
        return None
    decoded = stored_xml(signature)
    return decoded if b"-----BEGIN" in decoded else as_bytes(signature)
