"""Canonical XML, always by libxml2, for an element in memory or for one that arrives in pieces."""

import hashlib
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from lxml import etree

from saml_operator.metadata.xml import Element, new_parser, parse, serialise

_XML_ATTRIBUTE = "{http://www.w3.org/XML/1998/namespace}"
_BATCH_BYTES = 448 * 1024
_BATCHES_IN_FLIGHT = 2
CUT = b"<?cut?>"


@dataclass(frozen=True, slots=True)
class Canonicalisation:
    exclusive: bool = False
    with_comments: bool = False
    prefixes: tuple[str, ...] = ()
    version_1_1: bool = False

    def of_document(self, data: bytes) -> bytes:
        """Takes bytes because lxml emits a stray xmlns="" for an element that is not the root of its own document."""
        return self.of_tree(etree.fromstring(data, self.parser()))

    def parser(self) -> etree.XMLParser:
        parser = new_parser()
        if "#default" in self.prefixes:
            # lxml passes on only those prefixes that are in the parser's dictionary of names.
            etree.fromstring(b'<a xmlns:a="#default"/>', parser)
        return parser

    def of_tree(self, root: Element) -> bytes:
        """For a whole document from `parser`."""
        return etree.tostring(
            root.getroottree(),
            method="c14n",
            exclusive=self.exclusive,
            with_comments=self.with_comments,
            inclusive_ns_prefixes=list(self.prefixes) or None,
        )

    def as_apex(self, element: Element, serialised: bytes) -> bytes:
        """`serialised` with the xml:* attributes that the inclusive forms carry down from its ancestors."""
        inherited: dict[str, str] = {}
        for ancestor in () if self.exclusive else element.iterancestors():
            for name, value in ancestor.items():
                if name.startswith(_XML_ATTRIBUTE) and not (self.version_1_1 and name.endswith("}id")):
                    inherited.setdefault(name, value)
        if not inherited:
            return serialised
        copy = parse(serialised)
        copy.attrib.update({name: value for name, value in inherited.items() if name not in copy.attrib})
        return serialise(copy)


def start_tag(serialised: bytes) -> bytes:
    """libxml2 escapes > in attribute values, so the first one ends the tag."""
    return serialised[: serialised.index(b">")].removesuffix(b"/") + b">"


def end_tag(start: bytes) -> bytes:
    return b"</" + start[1:-1].split(maxsplit=1)[0] + b">"


def between_tags(canonical: bytes, closing_length: int) -> bytes:
    """What follows CUT. Only start tags come before ours, and they cannot hold a <, so the first match is ours."""
    return canonical[canonical.index(CUT) + len(CUT) : len(canonical) - closing_length]


class StreamingDigest:
    """The digest of an element's canonical form, from serialised pieces, in bounded memory.

    Each batch is parsed again between the start and end tags of the elements that are open around it, so libxml2
    sees every node in its true context, and those tags are then cut off. No node moves between trees, where lxml
    could rename a prefix. libxml2 releases the GIL, so batches run beside the caller's own parsing.
    """

    def __init__(self, algorithm: str, form: Canonicalisation) -> None:
        self._hash = hashlib.new(algorithm)
        self._form = form
        self._open: list[bytes] = []
        self._context = b""
        self._pieces: list[bytes] = []
        self._size = 0
        self._worker: ThreadPoolExecutor | None = None
        self._in_flight: deque[Future[None]] = deque()

    def open(self, start: bytes) -> None:
        self._open.append(start)
        self._append(start)

    def close(self) -> None:
        self._append(end_tag(self._open.pop()))

    def add(self, piece: bytes) -> None:
        """Takes whole nodes only."""
        self._append(piece)
        if self._size >= _BATCH_BYTES and self._open:
            self._worker = self._worker or ThreadPoolExecutor(1, "digest")
            self._in_flight.append(self._worker.submit(self._digest, *self._take_batch()))
            if len(self._in_flight) > _BATCHES_IN_FLIGHT:
                self._in_flight.popleft().result()

    @property
    def open_tags(self) -> tuple[bytes, ...]:
        return tuple(self._open)

    def add_canonical(self, canonical: bytes) -> None:
        """Takes whole nodes that were made canonical inside `open_tags`."""
        self._catch_up()
        self._hash.update(canonical)

    def finish(self) -> bytes:
        self._catch_up()
        self.abandon()
        return self._hash.digest()

    def abandon(self) -> None:
        if self._worker:
            self._worker.shutdown(wait=False, cancel_futures=True)

    def _catch_up(self) -> None:
        while self._in_flight:
            self._in_flight.popleft().result()
        if self._pieces:
            self._digest(*self._take_batch())

    def _append(self, piece: bytes) -> None:
        self._pieces.append(piece)
        self._size += len(piece)

    def _take_batch(self) -> tuple[bytes, bool, int]:
        closing = b"".join(end_tag(start) for start in reversed(self._open))
        batch = b"".join([self._context, *self._pieces, closing]), bool(self._context), len(closing)
        self._context = b"".join(self._open) + CUT
        self._pieces, self._size = [], 0
        return batch

    def _digest(self, document: bytes, has_context: bool, closing_length: int) -> None:
        canonical = self._form.of_document(document)
        self._hash.update(
            between_tags(canonical, closing_length) if has_context else canonical[: len(canonical) - closing_length]
        )
