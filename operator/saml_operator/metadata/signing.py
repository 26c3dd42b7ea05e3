"""Signs documents that we serve, however large, without holding them as a tree."""

import base64
import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256
from lxml import etree
from signxml.algorithms import CanonicalizationMethod, DigestAlgorithm, SignatureMethod
from signxml.signer import SignatureReference, XMLSigner

from saml_operator.metadata.canonical import Canonicalisation, StreamingDigest
from saml_operator.metadata.certificates import der_blocks, public_key_of, to_pem
from saml_operator.metadata.xml import DS, Element, parse, serialise

_MIN_RSA_BITS = 2048
_ANY_ID, _ANY_DIGEST = "_any", bytes(32)
_PLAIN_ID = re.compile(r"\w+", re.ASCII)
_START_TAG = re.compile(rb"<[^>]* xmlns[^>]*>")
_ATTRIBUTE = re.compile(rb' ([^\s=]+)="([^"]*)"')
_ABSOLUTE_URI = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*:[A-Za-z0-9._~:/?@!$'()*+,;=-]*(#[A-Za-z0-9._~:/-]*)?|")

_NOT_ABSOLUTE = re.compile(rb' xmlns[^\s=]*="(?!(?:%s)")' % _ABSOLUTE_URI.pattern)


class _DigestSigner(XMLSigner):
    """Has signxml build and sign the Signature for a digest that was computed as the document streamed by."""

    digest = b""

    def _unpack(
        self, data: Element, references: list[SignatureReference]
    ) -> tuple[Element, Element, list[Element], list[SignatureReference]]:
        """signxml would copy the stand-in three times and search it, which takes a third as long as RSA does."""
        signature = etree.Element(f"{{{DS}}}Signature", nsmap={"ds": DS})
        return signature, signature, [data], references

    def _get_digest(self, data: bytes, algorithm: DigestAlgorithm) -> bytes:
        return self.digest


@dataclass(frozen=True)
class SigningKey:
    key: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey
    certificate: str
    id: str

    @cached_property
    def _chain(self) -> list[x509.Certificate]:
        """Given PEM, signxml would check and fold it again for each signature."""
        return [x509.load_pem_x509_certificate(self.certificate.encode())]

    @classmethod
    def load(cls, key_pem: bytes, certificate_pem: bytes) -> "SigningKey":
        try:
            key = serialization.load_pem_private_key(key_pem, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise ValueError("the key is not an unencrypted PEM private key") from None
        if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
            raise ValueError("the key must be RSA or ECDSA")
        if isinstance(key, rsa.RSAPrivateKey) and key.key_size < _MIN_RSA_BITS:
            raise ValueError(f"an RSA key must have at least {_MIN_RSA_BITS} bits")
        leaf = der_blocks(certificate_pem)[0]
        if serialization.load_der_public_key(public_key_of(leaf).der) != key.public_key():
            raise ValueError("the certificate is not the key's")
        return cls(key, to_pem(leaf), hashlib.sha256(leaf).hexdigest())

    def signature(self, element_id: str, start: bytes, content: Iterable[bytes]) -> bytes:
        """The ds:Signature to put straight after `start`, a start tag with this ID. `content` is whole nodes."""
        digest = StreamingDigest("sha256", Canonicalisation(exclusive=True))
        try:
            digest.open(start)
            for piece in content:
                digest.add(piece)
            digest.close()
            value = digest.finish()
        finally:
            digest.abandon()
        if not (isinstance(self.key, rsa.RSAPrivateKey) and _PLAIN_ID.fullmatch(element_id)):
            return self._by_signxml(element_id, value)
        signed_info, before, after = self._pattern
        fill = partial(_filled_in, element_id=element_id, digest=value)
        signed = self.key.sign(fill(signed_info), PKCS1v15(), SHA256())
        return fill(before) + base64.b64encode(signed) + after

    def _by_signxml(self, element_id: str, digest: bytes) -> bytes:
        is_rsa = isinstance(self.key, rsa.RSAPrivateKey)
        signer = _DigestSigner(
            signature_algorithm=SignatureMethod.RSA_SHA256 if is_rsa else SignatureMethod.ECDSA_SHA256,
            c14n_algorithm=CanonicalizationMethod.EXCLUSIVE_XML_CANONICALIZATION_1_0,
        )
        signer.digest = digest
        stand_in = etree.Element("signed")
        return serialise(signer.sign(stand_in, key=self.key, cert=self._chain, reference_uri=f"#{element_id}"))

    @cached_property
    def _pattern(self) -> tuple[bytes, bytes, bytes]:
        """One of signxml's signatures: its canonical SignedInfo, and what stands before and after its value.

        All differ from it in three values alone, and building each anew takes nearly as long as RSA does.
        """
        signature = self._by_signxml(_ANY_ID, _ANY_DIGEST)
        signed_info, value = parse(signature)[:2]
        before, _, after = signature.partition((value.text or "").encode())
        return Canonicalisation(exclusive=True).of_document(serialise(signed_info)), before, after


def _filled_in(pattern: bytes, element_id: str, digest: bytes) -> bytes:
    with_digest = pattern.replace(base64.b64encode(_ANY_DIGEST), base64.b64encode(digest))
    return with_digest.replace(f'"#{_ANY_ID}"'.encode(), f'"#{element_id}"'.encode())


def make_signable(element: bytes) -> bytes:
    """XML with a relative or odd namespace URI has no canonical form. No SAML namespace is one, so such a URI is
    made absolute: otherwise one entity could keep the whole aggregate from being signed."""

    def attribute(found: re.Match[bytes]) -> bytes:
        name, value = found.groups()
        if name.partition(b":")[0] != b"xmlns" or _ABSOLUTE_URI.fullmatch(value):
            return found[0]
        return b' %s="urn:x-relative:%s"' % (name, quote(value, safe="").encode())

    if _NOT_ABSOLUTE.search(element) is None:
        return element
    return _START_TAG.sub(lambda tag: _ATTRIBUTE.sub(attribute, tag[0]), element)
