"""Feeds a document from outside to libxml2 a chunk at a time, within limits."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from typing import IO

from lxml import etree

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits
from saml_operator.api.text import marked_encoding
from saml_operator.metadata import namespaces, xml
from saml_operator.metadata.syntax import explain
from saml_operator.metadata.xml import Element

_CHUNK_BYTES = 128 * 1024
# One entity is held as a tree. Under these bounds an oversized one is only skipped; over them the document is refused.
_MAX_HELD_BYTES = 16 * 1024 * 1024
_MAX_HELD_NODES = 200_000
_MAX_PROLOG_NODES = 10_000
_MAX_ATTRIBUTES = 2000
_OTHER_ARCHIVES = (b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_DECLARED = re.compile(rb"""<\?xml[^>]*?encoding\s*=\s*["']([-\w.:]+)""")
_DECLARATION = re.compile(rb"<\?xml\s[^>]*>")
_PROLOG = re.compile(rb"(?:\s+|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)
_HTML = re.compile(rb"<(!doctype\s+html|html|head|body|title|meta|script|h1|div|p)[\s>]", re.IGNORECASE)


def _not_metadata(problem: str) -> Failure:
    return Failure(Reason.INVALID_METADATA, problem)


_HAS_DTD = "it has a DTD (<!DOCTYPE>), which metadata may not; remove it"
_WRONG_ROOT = "its root is not a SAML 2.0 EntityDescriptor or EntitiesDescriptor; check the address"


class GrowingTree:
    """Iterating yields (root, is complete) after each chunk. The caller removes what it is done with."""

    def __init__(self, file: IO[bytes], limits: Limits, mend_namespaces: bool = False) -> None:
        self._mends = mend_namespaces
        self._file = file
        self._limits = limits
        self._held_bytes = self._held_nodes = self.bytes_read = 0

    def freed(self) -> None:
        self._held_bytes = self._held_nodes = 0

    def __iter__(self) -> Iterator[tuple[Element, bool]]:
        # Every encoding is turned into UTF-8 first, whatever the declaration then says.
        parser = etree.XMLPullParser(("comment",), encoding="utf-8", **xml.PARSER_OPTIONS)
        too_deep = etree.XPath(f"boolean({'/'.join('*' * self._limits.depth)})")
        handle: Element | None = None
        root: Element | None = None
        started, prolog_nodes = False, 0
        try:
            for chunk in namespaces.mended(self._chunks()) if self._mends else self._chunks():
                if not started:
                    chunk = chunk.lstrip()
                    if not chunk:
                        continue
                    _check_beginning(chunk)
                    chunk, started = _with_handle(chunk), True
                self._hold(chunk)
                parser.feed(chunk)
                # lxml lets an undeclared entity pass, though libxml2 has stopped at it.
                for fatal in parser.feed_error_log.filter_from_fatals():
                    raise etree.XMLSyntaxError("", fatal.type, fatal.line, fatal.column)
                for _, comment in parser.read_events():
                    handle = comment if handle is None else handle
                if root is None and handle is not None and (found := handle.getroottree().getroot()) is not None:
                    root = _checked_root(found)
                if root is None:
                    # lxml walks all that precedes the root for each comment there.
                    if (prolog_nodes := prolog_nodes + chunk.count(b"<")) > _MAX_PROLOG_NODES:
                        raise Failure(Reason.LIMIT_EXCEEDED, "it has thousands of comments before its root element")
                    continue
                if too_deep(root):
                    raise self._limits.too_deep()
                yield root, False
            if not started:
                raise _not_metadata("it is empty")
            yield _checked_root(parser.close()), True
        except etree.XMLSyntaxError as error:
            raise explain(error, self._limits) from None

    def has_odd_namespace(self) -> bool:
        return namespaces.has_odd(self._chunks())

    def _hold(self, chunk: bytes) -> None:
        if self._held_bytes:
            elements, attributes = chunk.count(b"<"), chunk.count(b"=")
            self._held_nodes += elements + attributes
            # Canonicalising an element takes time in the square of its attributes.
            if attributes > _MAX_ATTRIBUTES + 8 * elements:
                raise Failure(Reason.LIMIT_EXCEEDED, "an element in it has thousands of attributes")
        self._held_bytes += len(chunk)
        self.bytes_read += len(chunk)
        if self._held_bytes > _MAX_HELD_BYTES or self._held_nodes > _MAX_HELD_NODES:
            raise Failure(
                Reason.LIMIT_EXCEEDED,
                f"one element in it is far larger than --max-entity-size ({self._limits.entity_size:,} bytes)",
            )

    def _chunks(self) -> Iterator[bytes]:
        blocks = blocks_of(self._file)
        chunk, size = next(blocks, b""), 0
        encoding = encoding_of(chunk)
        try:
            # bytes.decode, unlike the registry, refuses codecs such as zlib that are not text encodings.
            b"<a/>".decode(encoding, "ignore")
            decoder = None if codecs.lookup(encoding).name == "utf-8" else codecs.getincrementaldecoder(encoding)()
            while chunk:
                size += len(chunk)
                if size > self._limits.document_size:
                    raise self._limits.too_large()
                yield decoder.decode(chunk).encode() if decoder else chunk
                chunk = next(blocks, b"")
        except (LookupError, UnicodeError):
            raise _not_metadata(
                f"it cannot be read as {encoding[:40]}, which it claims to be; save it as UTF-8"
            ) from None


def blocks_of(file: IO[bytes]) -> Iterator[bytes]:
    """From its start, and unpacked if it is gzip."""
    file.seek(0)
    is_gzip = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    source = gzip.GzipFile(fileobj=file, mode="rb") if is_gzip else file
    try:
        while block := source.read(_CHUNK_BYTES):
            yield block
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise _not_metadata("its gzip data is corrupt or was cut off; get it again") from None


def encoding_of(head: bytes) -> str:
    if marked := marked_encoding(head):
        return marked
    declared = _DECLARED.match(head.lstrip())
    name = declared[1].decode() if declared else "utf-8"
    # A declaration that reads as ASCII is not in UTF-16, though .NET often says so.
    return "utf-8" if name.lower().replace("-", "").startswith(("utf16", "utf32", "unicode")) else name


def _with_handle(head: bytes) -> bytes:
    """Puts in a comment, whose event leads to the tree while it grows. Asking for the root's own start event would
    cost a call into lxml for every element, two fifths of the parsing time. No signature covers a comment."""
    declaration = _DECLARATION.match(head)
    end = declaration.end() if declaration else 0
    return head[:end] + b"<!---->" + head[end:]


def _check_beginning(head: bytes) -> None:
    prolog = _PROLOG.match(head)
    rest = head[prolog.end() if prolog else 0 :]
    if _HTML.match(rest):
        raise _not_metadata("it is an HTML page, not SAML metadata; check the address, and that it needs no login")
    if rest.startswith(b"<!DOCTYPE"):
        raise _not_metadata(_HAS_DTD)
    if rest.startswith(_OTHER_ARCHIVES):
        raise _not_metadata("it is compressed, and only gzip is read; unpack it")
    if rest.startswith(b"-----BEGIN"):
        raise _not_metadata("it is a PEM certificate or key, not XML; with only that, use a generate source")
    if rest and not rest.startswith(b"<"):
        raise _not_metadata("it is not XML; check the address")


def _checked_root(element: Element) -> Element:
    if element.getroottree().docinfo.doctype:
        raise _not_metadata(_HAS_DTD)
    if element.tag not in (xml.ENTITY, xml.GROUP):
        raise _not_metadata(_WRONG_ROOT)
    return element
