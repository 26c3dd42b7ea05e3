"""Reads a SAML message in any form in which someone may paste it. It comes from strangers, so each step is bounded."""

import binascii
import re
import zlib
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from lxml import etree

from saml_operator.api.text import decode_text
from saml_operator.metadata import xml
from saml_operator.metadata.xml import Element

REDIRECT = xml.BINDINGS + "HTTP-Redirect"
POST = xml.BINDINGS + "HTTP-POST"
LARGEST_INPUT = 1_000_000
LARGEST_MESSAGE = 512_000
# On one element. Canonicalisation takes time by the square of their number.
_MOST_ATTRIBUTES = 64
_PARAMETER = re.compile(r"(?:^|[?&])SAML(?:Request|Response)=")
_XML = re.compile(r"<(?!https?://)")
_BASE64 = re.compile(r"[A-Za-z0-9+/_-]+=*")


class Unreadable(Exception):
    """The input is no SAML message, or one that is not safe to read."""


class QuerySignature(NamedTuple):
    """The signature of HTTP-Redirect, which is in the address and not in the XML."""

    signed: bytes
    algorithm: str
    value: bytes


class Message(NamedTuple):
    root: Element
    # How it travelled, and to which address, as far as the input shows that.
    binding: str | None = None
    address: str | None = None
    # Only HTTP-Redirect compresses. None for bare XML, which does not show it.
    is_compressed: bool | None = None
    query_signature: QuerySignature | None = None


def read_message(data: bytes) -> Message:
    """Takes a URL, a form body, base64 or XML. Raises Unreadable."""
    if len(data) > LARGEST_INPUT:
        raise Unreadable(f"it has over {LARGEST_INPUT:,} bytes, which no login needs")
    text = _text_of(data).strip()
    if not text:
        raise Unreadable("it is empty")
    if _XML.match(text):
        return Message(_parse(text))
    # A mail program wraps a long line, and may put it in brackets or quotes.
    text = "".join(line.strip() for line in text.splitlines()).strip("<>\"'").replace("&amp;", "&")
    if found := _PARAMETER.search(text):
        return _from_parameters(text, found.start())
    if re.match(r"\S*://", text[:100]):
        raise Unreadable(
            "the address has no SAMLRequest or SAMLResponse; take the one that the application sent you to"
        )
    root, is_compressed = _decode(text, "it is no URL, form body, XML or file that exists, and it")
    return Message(root, None if is_compressed else POST, is_compressed=is_compressed)


def _from_parameters(text: str, position: int) -> Message:
    start = text.find("?", 0, position + 1)
    is_query = start >= 0 and "=" not in text[:start]
    address = text[:start].rpartition(" ")[2] if is_query else ""
    query = text[start + 1 :].removesuffix(" HTTP/1.1").partition("#")[0] if is_query else text
    # As they were sent, since that is what is signed.
    parameters = dict(reversed([each.partition("=")[::2] for each in query.split("&")]))
    name = "SAMLRequest" if "SAMLRequest" in parameters else "SAMLResponse"
    root, is_compressed = _decode(parameters.get(name, ""), f"its {name}")
    signature = None
    if parameters.get("Signature"):
        signed = "&".join(f"{each}={parameters[each]}" for each in (name, "RelayState", "SigAlg") if each in parameters)
        value = _from_base64(parameters["Signature"], "its Signature")
        signature = QuerySignature(signed.encode(), unquote_plus(parameters.get("SigAlg", "")), value)
    binding = REDIRECT if is_query or (signature and is_compressed) else POST
    return Message(root, binding, address or None, is_compressed, signature)


def _decode(encoded: str, what: str) -> tuple[Element, bool]:
    """Returns the XML in a piece of base64, and whether it was compressed."""
    data = _from_base64(encoded, what)
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        inflated = inflater.decompress(data, LARGEST_MESSAGE + 1)
    except zlib.error:
        inflated = b""
    if len(inflated) > LARGEST_MESSAGE:
        raise Unreadable(f"it inflates to over {LARGEST_MESSAGE:,} bytes, which no login needs")
    is_compressed = inflater.eof and _text_of(inflated).lstrip().startswith("<")
    text = _text_of(inflated if is_compressed else data).strip()
    if not text.startswith("<"):
        raise Unreadable("its base64 holds neither XML nor compressed XML; a part may have been cut off in copying")
    return _parse(text), is_compressed


def _from_base64(encoded: str, what: str) -> bytes:
    text = "".join(unquote(encoded).split())
    if not _BASE64.fullmatch(text):
        raise Unreadable(f"{what} is not base64")
    try:
        return binascii.a2b_base64(text.replace("-", "+").replace("_", "/") + "==")
    except binascii.Error:
        raise Unreadable("its base64 is incomplete; a part may have been cut off in copying") from None


def _text_of(data: bytes) -> str:
    try:
        return decode_text(data)
    except ValueError:
        return data.decode("latin-1")


def _parse(text: str) -> Element:
    """The parser is held to UTF-8, so no declared encoding can hide a DTD from the search for one."""
    data = text.encode()
    if len(data) > LARGEST_MESSAGE:
        raise Unreadable(f"its XML has over {LARGEST_MESSAGE:,} bytes, which no login needs")
    if b"<!DOCTYPE" in data:
        raise Unreadable("it has a DTD (DOCTYPE), which SAML does not allow")
    try:
        root: Element = etree.fromstring(data, etree.XMLParser(encoding="utf-8", **xml.PARSER_OPTIONS))
    except etree.XMLSyntaxError as error:
        raise Unreadable(f"its XML is not well-formed: {error.msg[:200]}") from None
    if any(len(each.attrib) + len(each.nsmap) > _MOST_ATTRIBUTES for each in root.iter("{*}*")):
        raise Unreadable(f"an element has over {_MOST_ATTRIBUTES} attributes and namespaces, which no login needs")
    return root


def child_text(parent: Element | None, name: str) -> str | None:
    """The text of a child in the namespace of assertions."""
    child = None if parent is None else parent.find(f"{{{xml.SAML}}}{name}")
    return None if child is None else xml.text_of(child).strip()
