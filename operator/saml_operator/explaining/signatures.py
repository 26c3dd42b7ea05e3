"""Finds out which of some certificates made the signature of a message."""

import copy
from collections.abc import Sequence

from lxml import etree

from saml_operator.api.failure import Failure
from saml_operator.explaining.answer import quoted
from saml_operator.explaining.message import QuerySignature
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import PublicKey, fingerprint_of, public_key_of
from saml_operator.metadata.digests import check_entity_signature
from saml_operator.metadata.facts import Certificate
from saml_operator.metadata.signature import Changed, Trust, UnknownSigner, is_signed_by, key_info_certificates
from saml_operator.metadata.xml import Element

_BY_NO_KEY = "was made by no signing certificate that is published"


class NotVerified(Exception):
    """Its text continues "its signature …"."""


def is_signed(element: Element) -> bool:
    return element.find(xml.SIGNATURE) is not None


def signer_of_element(element: Element, certificates: Sequence[Certificate]) -> Certificate:
    """Checks the enveloped signature of an element. Raises NotVerified."""
    keys = _keys_of(certificates)
    try:
        signer = check_entity_signature(_in_a_copy(element), Trust(tuple(keys), allow_sha1=True)).signer
    except Changed:
        raise NotVerified(
            "does not fit: the XML was changed after it was signed. If it was reformatted for reading, give the base64"
        ) from None
    except UnknownSigner:
        offered = key_info_certificates(element.findall(xml.SIGNATURE)[0])
        named = f" (it names sha256:{fingerprint_of(offered[0])})" if offered else ""
        raise NotVerified(_BY_NO_KEY + named) from None
    except (Failure, etree.LxmlError) as error:
        problem = error.message.partition(";")[0] if isinstance(error, Failure) else "it has no canonical form"
        raise NotVerified(f"cannot be checked: {problem.removeprefix('the signature is not valid: ')}") from None
    return next(certificate for key, certificate in keys.items() if key.id == signer)


def signer_of_query(signature: QuerySignature, certificates: Sequence[Certificate]) -> Certificate:
    """Checks the signature of HTTP-Redirect. Raises NotVerified."""
    try:
        for key, certificate in _keys_of(certificates).items():
            if is_signed_by(key, signature.signed, signature.value, signature.algorithm):
                return certificate
    except Failure:
        raise NotVerified(f"has the SigAlg {quoted(signature.algorithm)}, which is not supported") from None
    raise NotVerified(f"{_BY_NO_KEY}, or the address was changed afterwards")


def _keys_of(certificates: Sequence[Certificate]) -> dict[PublicKey, Certificate]:
    """Where a key has several certificates, it gets the one that lasts longest."""
    keys = {}
    for each in sorted(certificates, key=lambda each: each.not_after or 0):
        try:
            keys[public_key_of(each.der)] = each
        except ValueError:
            continue
    return keys


def _in_a_copy(element: Element) -> Element:
    """The check takes the signature out. The whole is copied, as the namespaces around an element may be signed."""
    parent = element.getparent()
    return copy.deepcopy(element) if parent is None else _in_a_copy(parent)[parent.index(element)]
