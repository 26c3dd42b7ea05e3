"""One pass over a document, an entity at a time, freeing each when it is read."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import IO

from lxml import etree

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits
from saml_operator.metadata import xml
from saml_operator.metadata.batches import Batch, Surroundings
from saml_operator.metadata.canonical import end_tag, start_tag
from saml_operator.metadata.digests import NOT_CANONICAL, GroupDigest, check_entity_signature
from saml_operator.metadata.entity import Entity, Skip
from saml_operator.metadata.extract import (
    Extraction,
    Inherited,
    defer,
    entity_id_of,
    may_defer,
    unchanged,
    valid_until_of,
)
from saml_operator.metadata.signature import SignedDigest, Trust, invalid, key_info_certificates, verify_signed_info
from saml_operator.metadata.spool import Spool
from saml_operator.metadata.stream import GrowingTree
from saml_operator.metadata.xml import Element

_UNSIGNED = Failure(Reason.SIGNATURE_MISSING, "neither it nor a group around it is signed")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
_MAX_NAMESPACES = 200
# Room for a comment and a group around each entity.
_CHILDREN_PER_ENTITY, _CHILDREN_SLACK = 3, 1000
_COPY_RATIO, _COPY_SLACK = 16, 16 * 1024 * 1024


@dataclass
class Document:
    entities: list[Entity] = field(default_factory=list)
    skipped: list[Skip] = field(default_factory=list)
    is_aggregate: bool = False
    is_signed: bool = False
    valid_until: float | None = None
    # What the root's signature, checked or not, says about its signer. None when there is no signature.
    claimed_certificates: list[bytes] | None = None
    bytes_read: int = 0
    # By key id: the keys whose signatures held, and the certificates that came with them.
    signers: dict[str, set[bytes]] = field(default_factory=dict)

    def signed_by(self, signed: SignedDigest) -> str:
        self.signers.setdefault(signed.signer, set()).update(signed.certificates)
        return signed.signer


@dataclass
class _Group:
    element: Element
    number: int
    start: bytes
    inherited: Inherited
    # Why its entities are unusable, or why they are not signed.
    broken: Failure | None
    unsigned: Failure
    # How many bytes it and the groups around it add to each child.
    handed_down: int
    has_text_out: bool = False
    signatures: int = 0
    # What came before its signature. None once other content, or the signature, has been seen.
    preamble: list[bytes] | None = field(default_factory=list)


class Walk:
    def __init__(
        self,
        spool: Spool,
        trust: Trust | None,
        limits: Limits,
        document_key: str,
        signed_digests: dict[int, SignedDigest | Failure],
        earlier: Mapping[str, Entity] | None = None,
    ) -> None:
        self._spool = spool
        self._trust = trust
        self._limits = limits
        self._document_key = document_key
        self._signed_digests = signed_digests
        self._earlier = earlier or {}
        self._document = Document()
        self._groups: list[_Group] = []
        self._groups_seen = self._children_seen = self._copied = 0
        self._digest: GroupDigest | None = None
        self.met_late_signature = False
        self.root_entity_id: str | None = None

    def run(self, file: IO[bytes], progress: Callable[[int], None] | None, mend_namespaces: bool) -> Document:
        self._tree = GrowingTree(file, self._limits, mend_namespaces)
        report = progress or (lambda _: None)
        try:
            for root, complete in self._tree:
                self.root_entity_id = entity_id_of(root)
                self._document.valid_until = valid_until_of(root)
                self._document.is_aggregate = root.tag == xml.GROUP
                if self._document.is_aggregate:
                    self._drain(root, 0, complete)
                elif complete:
                    self._read_entity(root, None)
                report(len(self._document.entities))
                for batch in self._batches():
                    self._read_batch(batch, self._groups[-1])
                    report(len(self._document.entities))
        except (etree.C14NError, etree.XMLSyntaxError):
            raise invalid(NOT_CANONICAL) from None
        finally:
            if self._digest:
                self._digest.stream.abandon()
        self._document.bytes_read = self._tree.bytes_read
        return self._document

    def _batches(self) -> Iterable[Batch]:
        groups, digest = self._groups, self._digest
        if not groups or self._tree.resting_in is not groups[-1].element:
            return ()
        open_tags = digest.stream.open_tags if digest else tuple(group.start for group in groups)
        form = digest.signed.form if digest else None
        return self._tree.batches(Surroundings(open_tags, form, self._limits.depth - len(groups)))

    def _read_batch(self, batch: Batch, group: _Group) -> None:
        if self._digest:
            self._digest.add_batch(batch)
        for child in batch.group[1:]:
            if child.tag == xml.ENTITY and not self._take_over(child, group):
                self._read_entity(child, group, is_digested=True)
            self._account(child, group)

    def _take_over(self, element: Element, group: _Group) -> bool:
        """Whether it was taken from the earlier download. One with a signature of its own never is."""
        earlier, document = self._earlier.get(element.get("entityID", "")), self._document
        if earlier is None or group.broken or (self._trust and not self._digest):
            return False
        if len(document.entities) + len(document.skipped) >= self._limits.entities:
            return False
        signer = self._signer_of(element, group)
        if entity := unchanged(element, earlier, group.inherited, self._spool, signer, self._document_key):
            document.entities.append(entity)
        return entity is not None

    def _drain(self, element: Element, depth: int, complete: bool) -> None:
        """Reads and frees a group's finished children. The parser may still be writing the last one."""
        if depth == len(self._groups):
            self._enter(element)
        group = self._groups[depth]
        # In one go, and with no Python object left for any of them: lxml can then simply free them.
        if finished := self._read_children(group, depth, complete):
            del element[:finished]
            self._tree.freed()
        if complete:
            self._leave(group)

    def _read_children(self, group: _Group, depth: int, complete: bool) -> int:
        children = list(group.element)
        finished = len(children) if complete else max(len(children) - 1, 0)
        if not group.has_text_out and (children or complete):
            group.has_text_out = True
            self._emit_text(group, group.element.text)
        for number, child in enumerate(children):
            if child.tag == xml.GROUP:
                group.preamble = None
                self._drain(child, depth + 1, number < finished)
            elif number < finished:
                self._read_child(group, child)
            if number < finished:
                self._account(child, group)
                self._emit_text(group, child.tail)
        return finished

    def _enter(self, element: Element) -> None:
        parent = self._groups[-1] if self._groups else None
        inherited, broken = (parent.inherited, parent.broken) if parent else (Inherited(), None)
        try:
            inherited = inherited.through(element)
        except Failure as failure:
            broken = failure.detached()
        if len(element.nsmap) > _MAX_NAMESPACES:
            raise Failure(Reason.LIMIT_EXCEEDED, f"a group in it has more than {_MAX_NAMESPACES} namespaces in scope")
        start = start_tag(xml.serialise(element))
        group = _Group(
            element,
            self._groups_seen,
            start,
            inherited,
            broken,
            parent.unsigned if parent else _UNSIGNED,
            len(start) + (parent.handed_down if parent else 0),
        )
        self._groups.append(group)
        self._groups_seen += 1
        if self._digest:
            self._digest.signed.refuse_duplicate_id(xml.parse(start + end_tag(start)))
            self._digest.stream.open(start)
        elif group.number in self._signed_digests:
            self._begin_digest(group)

    def _leave(self, group: _Group) -> None:
        self._groups.pop()
        digest = self._digest
        if digest is None:
            return
        digest.stream.close()
        if digest.group is not group.element:
            return
        self._digest = None
        try:
            digest.check(group.signatures)
            self._document.signed_by(digest.signed)
            self._document.is_signed = not self._groups
        except Failure as failure:
            if not self._groups:
                raise
            entities = self._document.entities
            self._document.skipped += (
                Skip(entity.entity_id, failure.reason, failure.message) for entity in entities[digest.first_entity :]
            )
            del entities[digest.first_entity :]
        finally:
            digest.stream.abandon()

    def _begin_digest(self, group: _Group) -> None:
        signed = self._signed_digests[group.number]
        if isinstance(signed, Failure):
            group.unsigned = signed
        else:
            self._digest = GroupDigest(
                group.element, group.start, group.preamble or (), signed, len(self._document.entities)
            )

    def _emit_text(self, group: _Group, text: str | None) -> None:
        if text and self._trust:
            self._emit(group, text.translate(_ESCAPES).encode())

    def _emit(self, group: _Group, piece: bytes) -> None:
        if self._digest:
            self._digest.stream.add(piece)
        elif group.preamble is not None:
            group.preamble.append(piece)
            if len(group.preamble) > 8:
                group.preamble = None

    def _read_child(self, group: _Group, child: Element) -> None:
        if not isinstance(child.tag, str):
            if isinstance(child, etree._ProcessingInstruction):
                self._emit(group, xml.serialise(child))
            return
        if child.tag == xml.SIGNATURE and (self._digest is None or self._digest.group is group.element):
            self._read_group_signature(group, child)
        elif child.tag == xml.ENTITY:
            self._read_entity(child, group)
        else:
            serialised = xml.serialise(child)
            if self._digest:
                self._digest.add_element(child, serialised)
            # Tags on a group that no signature covers could have been put there by anyone.
            if child.tag == xml.EXTENSIONS and (self._digest or not self._trust):
                group.inherited = group.inherited.with_tags(child)
                group.handed_down += len(serialised)
        group.preamble = None

    def _read_group_signature(self, group: _Group, signature: Element) -> None:
        group.signatures += 1
        is_root = group.number == 0
        if is_root:
            self._document.claimed_certificates = key_info_certificates(signature)
        if self._trust is None or group.number in self._signed_digests:
            return
        try:
            self._signed_digests[group.number] = verify_signed_info(signature, self._trust)
        except Failure as failure:
            if is_root:
                raise
            self._signed_digests[group.number] = failure.detached()
        if group.preamble is None:
            self.met_late_signature = True
        else:
            self._begin_digest(group)

    def _read_entity(self, element: Element, group: _Group | None, is_digested: bool = False) -> None:
        document = self._document
        if len(document.entities) + len(document.skipped) >= self._limits.entities:
            raise self._limits.too_many()
        if group is None and (signature := element.find(xml.SIGNATURE)) is not None:
            document.claimed_certificates = key_info_certificates(signature)
        entity_id = entity_id_of(element)
        try:
            signer = self._signer_of(element, group)
        except Failure as failure:
            if group is None and failure.reason != Reason.SIGNATURE_MISSING:
                raise
            document.skipped.append(Skip(entity_id, failure.reason, failure.message))
            return
        document.is_signed |= group is None and bool(signer)
        inherited = group.inherited if group else Inherited()
        if self._digest and not is_digested:
            self._digest.add_element(element, xml.serialise(element))
        try:
            if group and group.broken:
                raise group.broken.detached()
            if group and may_defer(element, inherited):
                entity = defer(element, xml.serialise(element), inherited, self._spool, signer, self._document_key)
            else:
                extraction = Extraction(element, inherited)
                entity = extraction.store(self._spool, signer, self._document_key, self._limits.entity_size)
            document.entities.append(entity)
        except Failure as failure:
            document.skipped.append(Skip(entity_id, failure.reason, failure.message))

    def _account(self, child: Element, group: _Group) -> None:
        """Each child gets a copy of its groups' namespaces and tags, so work could far outgrow the input."""
        self._children_seen += 1
        self._copied += group.handed_down if isinstance(child.tag, str) else 0
        if self._children_seen > _CHILDREN_PER_ENTITY * self._limits.entities + _CHILDREN_SLACK:
            raise self._limits.too_many()
        if self._copied > min(
            _COPY_SLACK + _COPY_RATIO * self._tree.bytes_read, _COPY_SLACK + 2 * self._limits.document_size
        ):
            raise Failure(
                Reason.LIMIT_EXCEEDED, "its groups hand down far more namespaces and tags than it has content"
            )

    def _signer_of(self, element: Element, group: _Group | None) -> str:
        if self._digest:
            return self._digest.signed.signer
        if self._trust is None:
            return ""
        if element.find(xml.SIGNATURE) is None:
            raise group.unsigned.detached() if group else Failure(Reason.SIGNATURE_MISSING, "it is not signed")
        return self._document.signed_by(check_entity_signature(element, self._trust))
