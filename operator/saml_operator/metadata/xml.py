"""Names and the one safe parser configuration."""

from typing import Any

from lxml import etree

Element = etree._Element

MD = "urn:oasis:names:tc:SAML:2.0:metadata"
DS = "http://www.w3.org/2000/09/xmldsig#"
SAML = "urn:oasis:names:tc:SAML:2.0:assertion"

SAML2_PROTOCOL = "urn:oasis:names:tc:SAML:2.0:protocol"
BINDINGS = "urn:oasis:names:tc:SAML:2.0:bindings:"

ENTITY = f"{{{MD}}}EntityDescriptor"
GROUP = f"{{{MD}}}EntitiesDescriptor"
EXTENSIONS = f"{{{MD}}}Extensions"
SERVICE_PROVIDER = f"{{{MD}}}SPSSODescriptor"
CONSUMER = f"{{{MD}}}AssertionConsumerService"
KEY = f"{{{MD}}}KeyDescriptor"
SIGNATURE = f"{{{DS}}}Signature"
CERTIFICATE = f"{{{DS}}}X509Certificate"
ENTITY_ATTRIBUTES = "{urn:oasis:names:tc:SAML:metadata:attribute}EntityAttributes"
REGISTRATION_INFO = "{urn:oasis:names:tc:SAML:metadata:rpi}RegistrationInfo"

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
_FROM_LINE = "line:"
PARSER_OPTIONS: dict[str, Any] = {
    "resolve_entities": False,
    "load_dtd": False,
    "no_network": True,
    "collect_ids": False,
}


def new_parser() -> etree.XMLParser:
    parser: etree.XMLParser = etree.XMLParser(**PARSER_OPTIONS)
    return parser


def parse(data: bytes) -> Element:
    """For XML that this program serialised. Documents from outside go through `reader`."""
    return etree.fromstring(data, new_parser())


def parse_from_line(data: bytes, parser: etree.XMLParser, first_line: int) -> Element:
    """For a part of a document. `line_of` then counts as the whole does."""
    return etree.fromstring(data, parser, base_url=f"{_FROM_LINE}{first_line}")


def line_of(element: Element) -> int:
    _, is_part, first_line = (element.getroottree().docinfo.URL or "").partition(_FROM_LINE)
    return (element.sourceline or 1) + (int(first_line) - 1 if is_part else 0)


def serialise(element: Element) -> bytes:
    """The element alone, with every namespace in scope declared on it."""
    return etree.tostring(element, encoding="utf-8", with_tail=False)


def text_of(element: Element) -> str:
    """All of its text: `element.text` stops at a comment, which a signature does not cover."""
    return (element.text or "") + "".join(child.tail or "" for child in element)


def is_true(element: Element, name: str) -> bool:
    return element.get(name, "").strip() in ("true", "1")


def add_text_before(element: Element, text: str) -> None:
    if (previous := element.getprevious()) is not None:
        previous.tail = (previous.tail or "") + text
    elif (parent := element.getparent()) is not None:
        parent.text = (parent.text or "") + text


def remove(element: Element) -> None:
    """Takes the element out and leaves the text after it in place."""
    add_text_before(element, element.tail or "")
    if (parent := element.getparent()) is not None:
        parent.remove(element)


def namespace_in_words(element: Element) -> str:
    namespace = etree.QName(element).namespace
    return f"in the namespace {namespace[:100]}" if namespace else "with no namespace"
