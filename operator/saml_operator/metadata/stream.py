"""Feeds a document from outside to libxml2 a chunk at a time, within limits."""

import codecs
import contextlib
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import IO, NamedTuple

from lxml import etree

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.files import blocks_of
from saml_operator.api.limits import Limits
from saml_operator.metadata import namespaces, xml
from saml_operator.metadata.batches import MAX_ATTRIBUTES, STARTED_AT_ONCE, Batch, BatchParsers, Surroundings
from saml_operator.metadata.syntax import explain
from saml_operator.metadata.xml import Element

_CHUNK_BYTES = 128 * 1024
# Each run has two threads hand the GIL back and forth several times, whatever its size.
_PIECES_IN_A_RUN = 2
# One entity is held as a tree. Under these bounds an oversized one is only skipped; over them the document is refused.
_MAX_HELD_BYTES = 16 * 1024 * 1024
_MAX_HELD_NODES = 200_000
_ENTITY_END = b"EntityDescriptor>"
_MAX_PROLOG_NODES = 10_000
_OTHER_ARCHIVES = (b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_DECLARED = re.compile(rb"""<\?xml[^>]*?encoding\s*=\s*["']([-\w.:]+)""")
_DECLARATION = re.compile(rb"<\?xml\s[^>]*>")
_PROLOG = re.compile(rb"(?:\s+|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)
_HTML = re.compile(rb"<(!doctype\s+html|html|head|body|title|meta|script|h1|div|p)[\s>]", re.IGNORECASE)
_OTHER_ROOTS = ("SPSSODescriptor", "SPConfig", "AuthnRequest", "Response", "Assertion", "Envelope", "Error")


def _not_metadata(problem: str) -> Failure:
    return Failure(Reason.INVALID_METADATA, problem)


_HAS_DTD = "it has a DTD (<!DOCTYPE>), which metadata may not; remove it"


class GrowingTree:
    """Iterating yields (root, is complete) after each chunk. The caller removes what it is done with."""

    def __init__(self, file: IO[bytes], limits: Limits, mend_namespaces: bool = False) -> None:
        self._mends = mend_namespaces
        self._file = file
        self._limits = limits
        self._held_bytes = self._held_nodes = self.bytes_read = 0
        # Every encoding is turned into UTF-8 first, whatever the declaration then says.
        self._parser = etree.XMLPullParser(
            ("comment", "end"), tag=(etree.Comment, xml.ENTITY), encoding="utf-8", **xml.PARSER_OPTIONS
        )
        self._handle: Element | None = None
        self._pieces = _cut_after_entities(_with_checked_beginning(self._mended_chunks()))
        self._put_back: deque[_Piece] = deque()
        self._line = 1
        self._failed_batches = self._pieces_to_wait = 0
        # The element in which the parser has just ended an entity, with nothing else begun.
        self.resting_in: Element | None = None

    def freed(self) -> None:
        self._held_bytes = self._held_nodes = 0

    def __iter__(self) -> Iterator[tuple[Element, bool]]:
        too_deep = etree.XPath(f"boolean({'/'.join('*' * self._limits.depth)})")
        root: Element | None = None
        prolog_nodes = 0
        try:
            while piece := self._next_piece():
                self._hold(piece.data)
                self._feed_piece(piece)
                handle = self._handle
                if root is None and handle is not None and (found := handle.getroottree().getroot()) is not None:
                    root = _checked_root(found)
                if root is None:
                    # lxml walks all that precedes the root for each comment there.
                    if (prolog_nodes := prolog_nodes + piece.data.count(b"<")) > _MAX_PROLOG_NODES:
                        raise Failure(Reason.LIMIT_EXCEEDED, "it has thousands of comments before its root element")
                    continue
                if too_deep(root):
                    raise self._limits.too_deep()
                yield root, False
            self.resting_in = None
            yield _checked_root(self._parser.close()), True
        except etree.XMLSyntaxError as error:
            raise explain(error, self._limits) from None

    def batches(self, around: Surroundings) -> Iterator[Batch]:
        """While `resting_in` a group: the runs of whole entities that come next. They never join the tree."""
        with contextlib.closing(BatchParsers()) as parsers:
            line, last_line = self._line, b""
            for batch, run in self._batches(around, parsers):
                for piece in run:
                    start = piece.data.rfind(b"\n") + 1
                    last_line = piece.data[start:] if start else last_line + piece.data
                if self._line - line + len(last_line) > _CHUNK_BYTES:
                    self._stand_in_for(self._line - line, last_line)
                    line, last_line = self._line, b""
                yield batch
            self._stand_in_for(self._line - line, last_line)

    def _batches(self, around: Surroundings, parsers: BatchParsers) -> Iterator[tuple[Batch, list["_Piece"]]]:
        started: deque[tuple[list[_Piece], int, Future[Batch | None]]] = deque()
        line = self._line
        while True:
            while len(started) < STARTED_AT_ONCE and (run := self._next_run()):
                lines = sum(piece.data.count(b"\n") for piece in run)
                started.append((run, lines, parsers.start([piece.data for piece in run], line, around)))
                line += lines
            if not started:
                return
            if (batch := started[0][2].result()) is None:
                self._put_back.extendleft(piece for run, _, _ in reversed(started) for piece in reversed(run))
                # A document of another shape would be parsed twice and more.
                self._pieces_to_wait, self._failed_batches = 2**self._failed_batches - 1, self._failed_batches + 1
                return
            run, lines, _ = started.popleft()
            self._failed_batches = 0
            self._line += lines
            self.bytes_read += sum(len(piece.data) for piece in run)
            yield batch, run

    def _stand_in_for(self, lines: int, last_line: bytes) -> None:
        """A comment of the same extent takes the batches' place, so that a later error names the right place."""
        if lines or last_line:
            self._feed(b"<!--%b%b-->" % (b"\n" * lines, b" " * len(last_line)))

    def _next_piece(self) -> "_Piece | None":
        return self._put_back.popleft() if self._put_back else next(self._pieces, None)

    def _next_run(self) -> list["_Piece"]:
        run: list[_Piece] = []
        while len(run) < _PIECES_IN_A_RUN and (piece := self._next_piece()):
            if not piece.may_end_entity:
                self._put_back.appendleft(piece)
                break
            run.append(piece)
        return run

    def _feed_piece(self, piece: "_Piece") -> None:
        self._line += piece.data.count(b"\n")
        self.resting_in, self._pieces_to_wait = None, self._pieces_to_wait - 1
        if not piece.may_end_entity or self._pieces_to_wait >= 0:
            self._feed(piece.data)
            return
        # Only if its last character ends an entity is the parser outside every tag, comment and CDATA section.
        self._feed(piece.data[:-1])
        if (ended := self._feed(piece.data[-1:])) is not None and (parent := ended.getparent()) is not None:
            # The parser may still write to a group's last child, so something has to follow the entity.
            self._feed(b"<!---->")
            self.resting_in = parent

    def _feed(self, data: bytes) -> Element | None:
        """Returns the last entity that has ended in it."""
        self._parser.feed(data)
        # lxml lets an undeclared entity pass, though libxml2 has stopped at it, and an undeclared prefix until the end.
        for error in self._parser.feed_error_log.filter_from_errors():
            if error.level == etree.ErrorLevels.FATAL or error.domain == etree.ErrorDomains.NAMESPACE:
                raise etree.XMLSyntaxError("", error.type, error.line, error.column)
        ended = None
        for event, node in self._parser.read_events():
            self._handle = node if self._handle is None else self._handle
            ended = node if event == "end" else ended
        return ended

    def _mended_chunks(self) -> Iterator[bytes]:
        return namespaces.mended(self._chunks()) if self._mends else self._chunks()

    def has_odd_namespace(self) -> bool:
        return namespaces.has_odd(self._chunks())

    def _hold(self, chunk: bytes) -> None:
        if self._held_bytes:
            elements, attributes = chunk.count(b"<"), chunk.count(b"=")
            self._held_nodes += elements + attributes
            if attributes > MAX_ATTRIBUTES + 8 * elements:
                raise Failure(Reason.LIMIT_EXCEEDED, "an element in it has thousands of attributes")
        self._held_bytes += len(chunk)
        self.bytes_read += len(chunk)
        if self._held_bytes > _MAX_HELD_BYTES or self._held_nodes > _MAX_HELD_NODES:
            raise Failure(
                Reason.LIMIT_EXCEEDED,
                f"one element in it is far larger than --max-entity-size ({self._limits.entity_size:,} bytes)",
            )

    def _chunks(self) -> Iterator[bytes]:
        blocks = blocks_of(self._file, _CHUNK_BYTES)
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


class _Piece(NamedTuple):
    data: bytes
    may_end_entity: bool


def _cut_after_entities(chunks: Iterable[bytes]) -> Iterator[_Piece]:
    """A small document, or the end of a large one, is left whole."""
    rest = b""
    for chunk in chunks:
        data = rest + chunk
        found = data.rfind(_ENTITY_END, -(_CHUNK_BYTES // 2)) if len(chunk) > _CHUNK_BYTES // 2 else -1
        end = len(data) if found < 0 else found + len(_ENTITY_END)
        rest = data[end:]
        yield _Piece(data[:end], found >= 0)
    if rest:
        yield _Piece(rest, False)


def _with_checked_beginning(chunks: Iterator[bytes]) -> Iterator[bytes]:
    if not (head := next(filter(None, map(bytes.lstrip, chunks)), None)):
        raise _not_metadata("it is empty")
    _check_beginning(head)
    yield _with_handle(head)
    yield from chunks


def encoding_of(head: bytes) -> str:
    if (marked := json.detect_encoding(head)) != "utf-8":
        return marked
    declared = _DECLARED.match(head.lstrip())
    name = declared[1].decode() if declared else "utf-8"
    # A declaration that reads as ASCII is not in UTF-16, though .NET often says so.
    return "utf-8" if name.lower().replace("-", "").startswith(("utf16", "utf32", "unicode")) else name


def _with_handle(head: bytes) -> bytes:
    """Puts in a comment, whose event leads to the tree while it grows. The root's own start event would need its name,
    which may be any. No signature covers a comment."""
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
    if rest.startswith(b"```"):
        raise _not_metadata("it begins with a Markdown fence (```), not with XML; remove the fence's two lines")
    if rest.startswith((b"{", b"[")):
        raise _not_metadata("it is not XML, but looks like JSON; SAML metadata is needed, not OpenID Connect's")
    if rest.startswith(b"&lt;"):
        raise _not_metadata("it is not XML, but XML that was escaped for a web page (&lt;); save the page's source")
    if rest and not rest.startswith(b"<"):
        raise _not_metadata("it is not XML; check the address")


def _checked_root(element: Element) -> Element:
    if element.getroottree().docinfo.doctype:
        raise _not_metadata(_HAS_DTD)
    if element.tag not in (xml.ENTITY, xml.GROUP):
        raise _not_metadata(f"its root is not a SAML 2.0 EntityDescriptor or EntitiesDescriptor{_root_found(element)}")
    return element


def _root_found(root: Element) -> str:
    """Only a well-known name is repeated: the document may be anything that the operator can reach."""
    name = etree.QName(root).localname
    if name.lower() in ("entitydescriptor", "entitiesdescriptor"):
        return f', but {name} {xml.namespace_in_words(root)}; spell it with its capitals, and give it xmlns="{xml.MD}"'
    return f", but {name}; check the address" if name in _OTHER_ROOTS else "; check the address"
