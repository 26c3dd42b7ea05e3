"""Mends the form of an entity where its meaning is beyond doubt, and finds what makes it unusable."""

import base64
import binascii
import copy
import difflib
import html
import re
import string
from collections.abc import Iterator

from lxml import etree

from saml_operator.api.failure import Reason
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import decode_base64, expiry_of, names_of
from saml_operator.metadata.facts import locations_of
from saml_operator.metadata.xml import Element

# An entity's flaws are keys of these two.
UNUSABLE = {
    Reason.NO_ASSERTION_CONSUMER.value: (
        "its SPSSODescriptor has no AssertionConsumerService whose Location is an absolute URL, "
        "so a response has nowhere to go; add one"
    ),
    Reason.UNSAFE_ENDPOINT.value: (
        'the Location of its AssertionConsumerService has ", < or > in it, or is a script and no address. '
        "An IdP could put that into its own page; use an https URL, and percent-encode those characters"
    ),
    Reason.PRIVATE_KEY.value: (
        "it has a private key in it; put the certificate in X509Certificate, and replace that key, which is now exposed"
    ),
}
REPAIRS = {
    "armour": (
        "an X509Certificate had PEM armour or other text around its base64, which was removed; "
        "put only the base64 there"
    ),
    "several": (
        "an X509Certificate held several certificates: issuers were left out, "
        "and any other got a KeyDescriptor of its own; put one in each"
    ),
    "unsafe": (
        'an endpoint whose Location or ResponseLocation has ", < or > in it, or is a script, was left out; '
        "use an https URL, and percent-encode those characters"
    ),
    "duration": "a cacheDuration was not an xs:duration, and was rewritten or dropped; write it like P7D or PT90M",
    "namespace": "an xmlns value was not a URI, and was replaced; remove that declaration or correct it",
}
PRIVATE_ARMOUR = "PRIVATE KEY-----"
_ABSOLUTE_URL = re.compile(r"\s*[A-Za-z][A-Za-z0-9+.-]*://[^\s/?#]")
_NOT_BASE64 = re.compile(r"-----[A-Z0-9 ]+-----|\\[nr]|&#(?:1[03]|x[aAdD]);|[^A-Za-z0-9+/]")
_DER_START = re.compile(r"(?=M[C-I])")
_MAX_TRIES = 256
# In serialised XML, after Location=: http, and only the characters of a URL.
_USUAL_LOCATION = re.compile(rb'https?://(?:[\w./:~?#=+,;@%!$()*-]++|&amp;)*+"')
_BASE64 = (string.ascii_letters + string.digits + "+/=").encode()
_FOR_LOCATION = ("location", "url", "href", "responselocation")
_SCRIPT = re.compile(r"(?i)(javascript|vbscript|livescript|data|blob):")


def is_absolute(endpoint: Element) -> bool:
    return _ABSOLUTE_URL.match(endpoint.get("Location", "")) is not None


def _why_no_consumer(roles: list[Element]) -> str:
    """What stands where an AssertionConsumerService with an absolute Location was expected."""
    for role in roles:
        for node in role.iterchildren("*"):
            name = etree.QName(node).localname
            if not difflib.get_close_matches(name.lower(), ["assertionconsumerservice"], cutoff=0.9):
                continue
            if node.tag != xml.CONSUMER:
                return f"{name} {xml.namespace_in_words(node)} is no AssertionConsumerService in {xml.MD}"
            if "Location" in node.attrib:
                return "its Location does not begin with https:// and a host"
            near = [each for each in node.keys() if each.rpartition("}")[2].lower() in _FOR_LOCATION]  # noqa: SIM118
            return f"it has {near[0].rpartition('}')[2]}=, which must be Location=" if near else "it has no Location="
    return ""


def may_have_unsafe_endpoint(serialised: bytes) -> bool:
    return not all(map(_USUAL_LOCATION.match, serialised.split(b'Location="')[1:]))


def remove_unsafe_endpoints(entity: Element) -> list[str]:
    """Returns their tags. pysaml2, and so SATOSA, puts a Location into its HTML form as it is."""
    unsafe = (node for node, location in locations_of(entity) if node is not entity and _is_unsafe(location))
    found = list(dict.fromkeys(unsafe))
    for node in found:
        xml.remove(node)
    return [str(node.tag) for node in found]


def _is_unsafe(location: str) -> bool:
    # A browser decodes character references, and passes over white space in a scheme.
    as_read = re.sub(r"[\x00-\x20]", "", html.unescape(location))
    return not {'"', "<", ">"}.isdisjoint(location) or _SCRIPT.match(as_read) is not None


def is_one_plain_certificate(text: str) -> bool:
    """Whether it is base64 and white space alone, as long as the certificate that its header announces."""
    head = text.lstrip()[:8]
    encoded = text.encode()
    spaces = encoded.translate(None, _BASE64)
    if not head.startswith("MII") or spaces.strip(b"\n \t"):
        return False
    try:
        header = binascii.a2b_base64(head)
    except ValueError:
        return False
    return header[4:5] == b"\x30" and len(encoded) - len(spaces) == (int.from_bytes(header[2:4]) + 6) // 3 * 4


def mend_certificates(entity: Element) -> set[str]:
    """Leaves one certificate in each element, and no private key. Returns the flaws that it met."""
    flaws = set()
    for node in list(entity.iter(xml.CERTIFICATE)):
        text = node.text or ""
        if is_one_plain_certificate(text):
            continue
        blocks = list(_der_blocks(text))
        certificates = list(dict.fromkeys(der for der in blocks if expiry_of(der) is not None))
        holder = next(node.iterancestors(xml.KEY), node)
        if PRIVATE_ARMOUR in text or any(map(_is_private_key, blocks)):
            flaws.add(Reason.PRIVATE_KEY.value)
            if not certificates:
                xml.remove(holder)
                continue
        if "-----" in text:
            flaws.add("armour")
            node.text = "".join(text.split("-----")[::2]).strip()
        if not certificates or "".join((node.text or "").split()) == _encode(certificates[0]):
            continue
        flaws.add("several" if len(certificates) > 1 else "armour")
        first, *others = _without_issuers(certificates)
        for der in reversed(others):
            node.text = _encode(der)
            holder.addnext(copy.deepcopy(holder))
        node.text = _encode(first)
    return flaws


def remove_private_keys(entity: Element) -> bool:
    """From wherever else PEM may have been pasted."""
    found = False
    for node in entity.iter():
        for name, value in node.items():
            if PRIVATE_ARMOUR in value:
                found, node.attrib[name] = True, ""
        if PRIVATE_ARMOUR in (node.text or ""):
            found, node.text = True, None
        if PRIVATE_ARMOUR in (node.tail or ""):
            found, node.tail = True, None
    return found


def _encode(der: bytes) -> str:
    return base64.b64encode(der).decode()


def _der_blocks(text: str) -> Iterator[bytes]:
    """Each certificate or key in base64, whatever stands between them. A DER value says how long it is."""
    bare, position = _NOT_BASE64.sub("", text), 0
    for _ in range(_MAX_TRIES):
        if (found := _DER_START.search(bare, position)) is None:
            return
        position = found.start() + 1
        try:
            header = decode_base64(bare[found.start() : found.start() + 8]).ljust(4, b"\0")
            size = {0x82: 4 + int.from_bytes(header[2:4]), 0x81: 3 + header[2]}.get(header[1], 2 + header[1])
            end = found.start() + (size * 4 + 2) // 3
            der = decode_base64(bare[found.start() : end])
        except binascii.Error:
            continue
        if len(der) == size and (_is_private_key(der) or expiry_of(der) is not None):
            position = end
            yield der


def _is_private_key(der: bytes) -> bool:
    """PKCS #1, PKCS #8 and SEC 1 all begin with a version of 0 or 1, which nothing public does."""
    content = der[2 + (der[1] & 0x7F if der[1] & 0x80 else 0) :]
    return content[:3] in (b"\x02\x01\x00", b"\x02\x01\x01") and len(der) >= 48


def _without_issuers(certificates: list[bytes]) -> list[bytes]:
    """An issuer that was listed could sign for the SP."""
    names = [names_of(der) for der in certificates]
    issuers = {issuer for subject, issuer in names if issuer != subject}
    return [
        der for der, (subject, _) in zip(certificates, names, strict=True) if subject not in issuers
    ] or certificates[:1]


def why_unusable(flaw: str, body: bytes) -> str:
    if flaw != Reason.NO_ASSERTION_CONSUMER:
        return UNUSABLE[flaw]
    found = _why_no_consumer(xml.parse(body).findall(xml.SERVICE_PROVIDER))
    return f"{UNUSABLE[flaw]}. Found: {found}" if found else UNUSABLE[flaw]
