"""Reads a metadata document, and decides whether it passes as a whole."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import IO

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits
from saml_operator.api.times import format_instant
from saml_operator.metadata.entity import Entity
from saml_operator.metadata.signature import SignedDigest, Trust
from saml_operator.metadata.spool import Spool
from saml_operator.metadata.stream import GrowingTree
from saml_operator.metadata.walk import Document, Walk


def read_document(
    file: IO[bytes],
    spool: Spool,
    trust: Trust | None,
    limits: Limits,
    now: float,
    document_key: str = "",
    progress: Callable[[int], None] | None = None,
    earlier: Mapping[str, Entity] | None = None,
) -> Document:
    """Returns only after every check holds. With no `trust`, signatures are dropped unchecked.

    `earlier` is by entityID what its last version held, under the same limits. It only saves work.
    """
    read = partial(_read, file, spool, trust, limits, now, document_key, progress, earlier)
    try:
        return read(mend_namespaces=False)
    except Failure as failure:
        # Looking for these first would slow every document down.
        if (
            failure.reason not in (Reason.INVALID_METADATA, Reason.SIGNATURE_INVALID)
            or not GrowingTree(file, limits).has_odd_namespace()
        ):
            raise
    return read(mend_namespaces=True)


def _read(
    file: IO[bytes],
    spool: Spool,
    trust: Trust | None,
    limits: Limits,
    now: float,
    document_key: str,
    progress: Callable[[int], None] | None,
    earlier: Mapping[str, Entity] | None,
    mend_namespaces: bool,
) -> Document:
    signed_digests: dict[int, SignedDigest | Failure] = {}
    reading = Walk(spool, trust, limits, document_key, signed_digests, earlier)
    try:
        document = reading.run(file, progress, mend_namespaces)
        if reading.met_late_signature:
            # The schema puts a signature first. One that came after content needs a second pass, its method known.
            document = Walk(spool, trust, limits, document_key, signed_digests).run(file, progress, mend_namespaces)
        if trust:
            _check_root(document, trust, now)
        _check_usable(document)
    except Failure as failure:
        failure.entity_id = reading.root_entity_id
        raise
    return document


def _check_usable(document: Document) -> None:
    if document.entities:
        return
    if not document.skipped:
        raise Failure(Reason.INVALID_METADATA, "it holds no entities")
    first = document.skipped[0]
    raise Failure(
        first.reason, f"no entity in it is usable: {first.message}" if document.is_aggregate else first.message
    )


def _check_root(document: Document, trust: Trust, now: float) -> None:
    if trust.require_signed_root and not document.is_signed:
        raise Failure(
            Reason.SIGNATURE_MISSING,
            "its root element is not signed; use the publisher's signed feed, "
            "or set verify.requireSignedRoot: false if its entities are signed one by one",
        )
    if trust.max_validity is None:
        return
    if document.valid_until is None:
        raise Failure(Reason.VALIDITY_TOO_LONG, "its root has no validUntil, which verify.maxValidity demands")
    if document.valid_until > now + trust.max_validity:
        raise Failure(
            Reason.VALIDITY_TOO_LONG,
            f"its validUntil, {format_instant(document.valid_until)}, is further ahead than verify.maxValidity",
        )
