"""The trust rules for one ds:Signature. Every signature, on a root, a group or an entity, goes through here."""

import base64
import binascii
import contextlib
import hashlib
import hmac
import re
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature
from lxml import etree
from signxml.algorithms import CanonicalizationMethod, DigestAlgorithm, SignatureConstructionMethod, SignatureMethod
from signxml.exceptions import SignXMLException
from signxml.verifier import XMLVerifier

from saml_operator.api.failure import Failure, Reason
from saml_operator.metadata.canonical import Canonicalisation, StreamingDigest
from saml_operator.metadata.certificates import PublicKey, decode_base64, public_key_of
from saml_operator.metadata.xml import CERTIFICATE, DS, Element, parse, serialise, text_of

_ENVELOPED = SignatureConstructionMethod.enveloped.value
_CANONICALISATIONS = {method.value for method in CanonicalizationMethod}
_INCLUSIVE_NAMESPACES = "{http://www.w3.org/2001/10/xml-exc-c14n#}InclusiveNamespaces"
_PSS = "{http://www.w3.org/2007/05/xmldsig-more#}"
_MAX_KEY_INFO_CERTIFICATES = 16
_CHANGED = "the document was changed after it was signed; get an unmodified copy from its publisher"
_ID_COUNT = etree.XPath("count(descendant-or-self::*[@ID = $id or @Id = $id or @id = $id or @xml:id = $id])")


@dataclass(frozen=True, slots=True)
class Trust:
    keys: tuple[PublicKey, ...] = ()
    fingerprints: tuple[str, ...] = ()
    require_signed_root: bool = True
    allow_sha1: bool = False
    max_validity: float | None = None
    revoked_keys: tuple[PublicKey, ...] = ()
    revoked_fingerprints: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class SignedDigest:
    """What a pinned key has signed: the digest of an element's canonical form."""

    signer: str
    algorithm: str
    form: Canonicalisation
    digest: bytes
    # None for URI="", which covers the whole document, processing instructions around the root included.
    element_id: str | None
    # Those in KeyInfo that hold the signer's key. No signature covers them.
    certificates: tuple[bytes, ...] = ()

    def new_digest(self) -> StreamingDigest:
        return StreamingDigest(self.algorithm, self.form)

    def check(self, digest: bytes) -> None:
        if not hmac.compare_digest(digest, self.digest):
            raise invalid(_CHANGED, Changed)

    def refuse_duplicate_id(self, element: Element, allowed: int = 0) -> None:
        if self.element_id is not None and _ID_COUNT(element, id=self.element_id) > allowed:
            raise invalid("two elements have the ID that the signature refers to")


class Changed(Failure):
    """A key that is trusted signed something else."""


class UnknownSigner(Failure):
    """No key that is trusted made the signature."""


def invalid(problem: str, kind: type[Failure] = Failure) -> Failure:
    return kind(Reason.SIGNATURE_INVALID, f"the signature is not valid: {problem}")


def key_info_certificates(signature: Element) -> list[bytes]:
    found = []
    for element in signature.iterfind(f"{{{DS}}}KeyInfo/{{{DS}}}X509Data/{CERTIFICATE}"):
        try:
            found.append(decode_base64(text_of(element)))
        except binascii.Error:
            continue
    return found


def verify_signed_info(signature: Element, trust: Trust) -> SignedDigest:
    """Checks the signature over SignedInfo. The caller must still check the digest of the signature's parent."""
    covered = signature.getparent()
    assert covered is not None
    unchecked = _only(signature, "SignedInfo")
    form = _canonicalisation(_only(unchecked, "CanonicalizationMethod"))
    canonical = form.of_document(form.as_apex(unchecked, serialise(unchecked)))
    # From here on only the signed bytes are read.
    signed_info = parse(canonical)
    method = _signature_method(_only(signed_info, "SignatureMethod"))
    reference = _reference_to(covered, signed_info)
    algorithm = _digest_algorithm(_only(reference, "DigestMethod").get("Algorithm", ""))
    if not trust.allow_sha1 and (algorithm == "sha1" or "SHA1" in method.name):
        raise Failure(
            Reason.WEAK_ALGORITHM, "it is signed with SHA-1; ask the publisher for SHA-256, or set verify.allowSHA1"
        )
    key, certificates = _signer(signature, canonical, method, trust)
    signed = SignedDigest(
        signer=key.id,
        certificates=certificates,
        algorithm=algorithm,
        form=_reference_form(reference),
        digest=_value(_only(reference, "DigestValue")),
        element_id=covered.get("ID") if reference.get("URI") else None,
    )
    signed.refuse_duplicate_id(signature)
    return signed


def _only(parent: Element, name: str) -> Element:
    found = parent.findall(f"{{{DS}}}{name}")
    if len(found) != 1:
        raise invalid(f"it must have one {name}, not {len(found)}")
    return found[0]


def _value(element: Element) -> bytes:
    try:
        return decode_base64(text_of(element))
    except binascii.Error:
        raise invalid(f"its {etree.QName(element).localname} is not base64") from None


def _refuse_md5(uri: str) -> None:
    if uri.endswith(("md5", "ripemd160")):
        raise Failure(Reason.WEAK_ALGORITHM, "it is signed with MD5 or RIPEMD-160; ask the publisher for SHA-256")


def _unsupported(element: str, uri: str) -> Failure:
    """Only a standard's URI is repeated: any other is the document's own text."""
    name = f", {uri}," if re.fullmatch(r"http://www\.w3\.org/[\w/#.-]{1,80}", uri, re.ASCII) else ""
    return invalid(
        f"its {element}{name} is not supported; ask the publisher for rsa-sha256 with exclusive canonicalisation"
    )


def _pss_method(element: Element) -> SignatureMethod:
    """RFC 6931's rsa-pss, where its parameters make it the same as one of the named PSS methods."""

    def digest_in(path: str, default: str) -> str:
        found = element.find(f"{_PSS}RSAPSSParams/{path}{{{DS}}}DigestMethod")
        return default if found is None else _digest_algorithm(found.get("Algorithm", ""))

    digest = digest_in("", "sha256")
    usual = {"SaltLength": str(hashlib.new(digest).digest_size), "TrailerField": "1"}
    given = {
        name: (element.findtext(f"{_PSS}RSAPSSParams/{_PSS}{name}") or value).strip() for name, value in usual.items()
    }
    if given != usual or digest_in(f"{_PSS}MaskGenerationFunction/", digest) != digest:
        raise invalid(
            "its rsa-pss has a salt length or a mask that differs from its digest's; ask the publisher for the defaults"
        )
    return SignatureMethod[f"{digest.upper()}_RSA_MGF1"]


def _signature_method(element: Element) -> SignatureMethod:
    uri = element.get("Algorithm", "")
    if uri == f"{_PSS[1:-1]}rsa-pss":
        return _pss_method(element)
    _refuse_md5(uri)
    try:
        method = SignatureMethod(uri)
    except SignXMLException:
        raise _unsupported("SignatureMethod", uri) from None
    if method.name.startswith("HMAC"):
        raise invalid("it is an HMAC, which no certificate can vouch for")
    return method


def _digest_algorithm(uri: str) -> str:
    _refuse_md5(uri)
    try:
        return DigestAlgorithm(uri).name.lower()
    except SignXMLException:
        raise _unsupported("DigestMethod", uri) from None


def _canonicalisation(method: Element, *, keep_comments: bool = True) -> Canonicalisation:
    uri = method.get("Algorithm", "")
    if uri not in _CANONICALISATIONS:
        raise _unsupported("canonicalisation", uri)
    exclusive = "exc-c14n" in uri
    listed = method.find(_INCLUSIVE_NAMESPACES) if exclusive else None
    return Canonicalisation(
        exclusive=exclusive,
        with_comments=keep_comments and uri.endswith("WithComments"),
        prefixes=() if listed is None else tuple(listed.get("PrefixList", "").split()),
        version_1_1="c14n11" in uri,
    )


def _reference_to(covered: Element, signed_info: Element) -> Element:
    """Other references, such as XAdES's to its properties, are never followed: nothing they cover is published."""
    for transform in signed_info.iter(f"{{{DS}}}Transform"):
        if transform.get("Algorithm") not in {_ENVELOPED, *_CANONICALISATIONS}:
            raise invalid("it has a transform other than enveloped-signature and canonicalisation")
    uris = {f"#{covered.get('ID')}"} if covered.get("ID") else set()
    if covered.getparent() is None:
        uris.add("")
    references = [found for found in signed_info.iterfind(f"{{{DS}}}Reference") if found.get("URI") in uris]
    if len(references) != 1:
        raise invalid("it must have exactly one Reference to the element that holds it")
    return references[0]


def _reference_form(reference: Element) -> Canonicalisation:
    transforms = reference.findall(f"{{{DS}}}Transforms/{{{DS}}}Transform")
    if not 1 <= len(transforms) <= 2 or transforms[0].get("Algorithm") != _ENVELOPED:
        raise invalid("its transforms must be enveloped-signature and at most one canonicalisation")
    # A same-document reference drops comments before any transform sees them, WithComments or not.
    return _canonicalisation(transforms[1], keep_comments=False) if transforms[1:] else Canonicalisation()


class _KeyVerifier(XMLVerifier):
    """signxml's public entry point wants the whole tree and a certificate in date; this is its step for the key."""

    def signed(self, data: bytes, value: bytes, method: SignatureMethod, key: PublicKey) -> bool:
        holder = etree.Element("DEREncodedKeyValue")
        holder.text = base64.b64encode(key.der).decode()
        try:
            self._verify_signature_with_pubkey(
                signed_info_c14n=data, raw_signature=value, signature_alg=method, der_encoded_key_value=holder
            )
        except (InvalidSignature, SignXMLException, ValueError):
            return False
        return True


def is_signed_by(key: PublicKey, data: bytes, value: bytes, algorithm: str) -> bool:
    """Checks a signature over plain bytes. Raises Failure for an algorithm that is not supported."""
    method = _signature_method(etree.Element("SignatureMethod", Algorithm=algorithm if algorithm.isprintable() else ""))
    return _KeyVerifier().signed(data, value, method, key)


def _signer(
    signature: Element, signed_info: bytes, method: SignatureMethod, trust: Trust
) -> tuple[PublicKey, tuple[bytes, ...]]:
    value = _value(_only(signature, "SignatureValue"))
    offered = {hashlib.sha256(der).hexdigest(): der for der in key_info_certificates(signature)}
    claimed = {}
    for name, der in list(offered.items())[:_MAX_KEY_INFO_CERTIFICATES]:
        with contextlib.suppress(ValueError):
            claimed[name] = public_key_of(der)
    keys = [*trust.keys, *(key for name, key in claimed.items() if name in trust.fingerprints)]
    revoked = [*trust.revoked_keys, *(key for name, key in claimed.items() if name in trust.revoked_fingerprints)]
    for key in (*keys, *revoked):
        if _KeyVerifier().signed(signed_info, value, method, key):
            if key in revoked:
                raise Failure(
                    Reason.SIGNER_REVOKED, "a key in verify.revoked signed it; its publisher must use a new one"
                )
            return key, tuple(offered[name] for name, held in claimed.items() if held == key)
    if any(key in keys for key in claimed.values()):
        raise invalid(_CHANGED, Changed)
    claim = f" (its KeyInfo names the certificate with SHA-256 {next(iter(offered))})" if offered else ""
    raise invalid(
        f"no key in verify.certificates made it{claim}; "
        "if the publisher has a new key, confirm it by another channel and add it",
        UnknownSigner,
    )
