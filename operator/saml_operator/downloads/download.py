"""What one location held at one time: checked, spooled to disk and indexed."""

import contextlib
import marshal
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits
from saml_operator.api.times import earliest, format_instant
from saml_operator.metadata.certificates import load_public_keys
from saml_operator.metadata.entity import Entity, Role, Skip, document_key, entity_key, shortest_cache_duration
from saml_operator.metadata.reader import read_document
from saml_operator.metadata.repairs import UNUSABLE
from saml_operator.metadata.signature import Trust
from saml_operator.metadata.spool import FileSpool, NoSpool
from saml_operator.metadata.walk import Document
from saml_operator.sources.base import RawDocument, Reply

Progress = Callable[[int], None]
# An index of no more entities than this stays in memory, and work on so few is done on the event loop.
SMALL = 8
_DUPLICATE = "it is a duplicate; the first entity with this entityID is used"
_LARGE_BYTES = 1024 * 1024
# Parsing holds the GIL most of the time, so more at once would only cost memory.
_large_parses = threading.Semaphore(2)


class Download:
    def __init__(
        self, spool: FileSpool, index: dict[str, Entity], skipped: list[Skip], root: Document | None, reply: Reply
    ) -> None:
        self.count = len(index)
        self.skipped = skipped
        # The entityIDs of those that selection may find unusable.
        self.flawed = {name for name, entity in index.items() if not UNUSABLE.keys().isdisjoint(entity.flaws)}
        self.validator = reply.validator
        self.is_gone = reply.is_gone
        self.is_signed_aggregate = root is not None and root.is_signed and root.is_aggregate
        self.valid_until = _document_expiry(root) if root else None
        self.cache_duration = shortest_cache_duration(index.values())
        # By key id, with the certificates that came with its signatures.
        self.signers: dict[str, set[bytes]] = {}
        self._spool = spool
        self._index: dict[str, Entity] | None = index
        # Where the index goes while it is not in memory.
        self._stored_index: FileSpool | None = None
        spool.finish()
        self.size = spool.size + reply.kept_bytes

    def index(self) -> dict[str, Entity]:
        """By entityID."""
        index = self._index
        if index is None:
            assert self._stored_index is not None
            rows = marshal.loads(self._stored_index.read(0, self._stored_index.size))
            index = self._index = {
                row[0]: Entity._make((*row[:3], tuple(map(Role._make, row[3])), *row[4:11], self._spool, *row[11:]))
                for row in rows
            }
        return index

    def drop_index(self) -> None:
        """With a full disk it stays in memory."""
        if self.count <= SMALL or self._index is None:
            return
        with contextlib.suppress(OSError):
            self._stored_index = self._stored_index or self._store(self._index)
            self._index = None

    def _store(self, index: dict[str, Entity]) -> FileSpool:
        # marshal takes plain tuples only. The file is ours alone and never outlives the process.
        rows = [(*each[:3], tuple(map(tuple, each.roles)), *each[4:11], *each[12:]) for each in index.values()]
        stored = FileSpool(self._spool.directory)
        try:
            stored.append(marshal.dumps(rows))
        finally:
            stored.finish()
        return stored

    def is_intact(self) -> bool:
        return self._spool.is_intact() and (self._stored_index is None or self._stored_index.is_intact())

    def check_current(self, now: float) -> None:
        if self.valid_until is not None and self.valid_until <= now:
            raise Failure(
                Reason.METADATA_EXPIRED,
                f"it expired at {format_instant(self.valid_until)} (validUntil); its publisher must issue a new one",
            )


def _document_expiry(root: Document) -> float | None:
    """A lone entity whose every role has expired is an expired document."""
    if root.is_aggregate:
        return root.valid_until
    roles = [role.valid_until for role in root.entities[0].roles]
    return earliest(root.valid_until, None if None in roles else max(filter(None, roles), default=None))


def read_download(
    reply: Reply,
    trust: Trust | None,
    limits: Limits,
    directory: Path,
    now: float,
    progress: Progress | None = None,
    previous: Download | None = None,
) -> Download:
    """Blocks."""
    spool = FileSpool(directory)
    index: dict[str, Entity] = {}
    skipped: list[Skip] = []
    signers: dict[str, set[bytes]] = {}
    document, size, earlier = None, 0, previous.index() if previous else None
    try:
        for raw in reply.documents:
            try:
                with raw.open() as file:
                    size += (length := file.seek(0, os.SEEK_END))
                    if size > limits.document_size:
                        break
                    with _large_parses if length > _LARGE_BYTES else contextlib.nullcontext():
                        document = _read(raw, file, spool, trust, limits, now, progress, earlier)
            except Failure as failure:
                if not reply.is_collection:
                    raise
                skipped.append(Skip(failure.entity_id, failure.reason, f"{raw.name}: {failure.message}", raw.name))
                continue
            # It may have been compressed.
            size += max(document.bytes_read - length, 0)
            skipped += document.skipped
            for signer, certificates in document.signers.items():
                signers.setdefault(signer, set()).update(certificates)
            for entity in document.entities:
                if index.setdefault(entity.entity_id, entity) is not entity:
                    skipped.append(Skip(entity.entity_id, Reason.INVALID_METADATA, _DUPLICATE, is_duplicate=True))
            if len(index) + len(skipped) > limits.entities:
                raise limits.too_many()
        if size > limits.document_size:
            raise limits.too_large()
        if not index and not reply.is_gone:
            if not skipped:
                raise Failure(Reason.INVALID_METADATA, "it holds no documents; check where it points")
            raise Failure(skipped[0].reason, skipped[0].message)
        download = Download(spool, index, skipped, None if reply.is_collection else document, reply)
        download.signers = signers
        return download
    finally:
        with contextlib.suppress(OSError):
            spool.finish()


def _read(
    raw: RawDocument,
    file: IO[bytes],
    spool: FileSpool,
    trust: Trust | None,
    limits: Limits,
    now: float,
    progress: Progress | None,
    earlier: dict[str, Entity] | None,
) -> Document:
    if raw.certificate:
        _check_stored_signer(raw.certificate, file, limits, now)
    file.seek(0)
    document = read_document(file, spool, trust, limits, now, document_key(raw.name), progress, earlier)
    if raw.expected_key:
        held = document.entities[0].entity_id
        document.entities = [entity for entity in document.entities if entity_key(entity.entity_id) == raw.expected_key]
        if not document.entities:
            advice = f"rename it {entity_key(held)}.xml" if raw.name else "check the server"
            raise Failure(Reason.INVALID_METADATA, f"it holds another entity, {held}, than its name says; {advice}")
    return document


def _check_stored_signer(certificate: bytes, file: IO[bytes], limits: Limits, now: float) -> None:
    """Whoever can write the document can write this certificate, so it confers no trust and SHA-1 costs none."""
    try:
        stored = Trust(tuple(load_public_keys(certificate)), allow_sha1=True)
    except ValueError as error:
        raise Failure(
            Reason.INVALID_METADATA, f"the signer's certificate stored with it is unusable: {error}"
        ) from None
    file.seek(0)
    try:
        read_document(file, NoSpool(), stored, limits, now)
    except Failure as failure:
        if failure.reason not in (Reason.SIGNATURE_INVALID, Reason.SIGNATURE_MISSING):
            raise
        mismatch = Failure(
            failure.reason, "it is not validly signed by the certificate stored with it; store a matching pair"
        )
        mismatch.entity_id = failure.entity_id
        raise mismatch from None
