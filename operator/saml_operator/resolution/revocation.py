"""The steps for a key that was taken out of `verify.certificates`, or put into `verify.revoked`."""

from collections.abc import Iterable
from dataclasses import replace

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.status import SignerStatus, Status
from saml_operator.metadata.certificates import fingerprint_of
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.provenance import origins_of
from saml_operator.resolution.signers import Signers

_CERTIFICATES_KEPT = 16
_REVOKED = "what a key in verify.revoked signed was withdrawn; the publisher must sign it with a new key"
_REMOVED = (
    "the key that signed what is published is no longer in verify.certificates, so nothing more is published under it; "
    "wait for the publisher's new signature, put the key back, or add it to verify.revoked to withdraw what it signed"
)
# A source's id and a key's.
Signed = tuple[str, str]


def known_signers(status: Status, results: Iterable[SourceResult] = ()) -> dict[Signed, SignerStatus]:
    origins = (
        origin for entry in (*status.vouched(), *(status.lost_config_maps or ())) for origin in origins_of(entry)
    )
    known = {(o.source, o.signer): SignerStatus(source=o.source, key=o.signer) for o in origins if o.signer}
    known |= {(signer.source, signer.key): signer for signer in status.signers or ()}
    for result in results:
        for key, certificates in result.feed.signers.items() if result.feed else ():
            before = known.get((result.source.id, key))
            names = sorted({*map(fingerprint_of, certificates), *((before and before.certificates) or ())})
            known[result.source.id, key] = SignerStatus(source=result.source.id, key=key, certificates=names or None)
    return known


def distrusted(signers: Signers, status: Status, results: Iterable[SourceResult] = ()) -> dict[Signed, Reason]:
    known = known_signers(status, results) if signers.pinned else {}
    return {signed: reason for signed, signer in known.items() if (reason := signers.distrust(signer))}


def drop_distrusted(draft: Draft) -> None:
    """Their documents are not selected from, and are no baseline. Only a revoked key's published entities go."""
    verdicts = draft.distrusted = distrusted(draft.signers, draft.previous, draft.results)
    draft.known_signers = known_signers(draft.previous, draft.results)
    if not verdicts:
        return

    def purged(result: SourceResult) -> SourceResult:
        keys = {key for source, key in verdicts if source == result.source.id}
        if not keys or (result.feed and keys.isdisjoint(result.feed.signers)):
            return result
        return replace(
            result, feed=None, state=result.state.model_copy(update={"entity_count": None, "valid_until": None})
        )

    draft.results = list(map(purged, draft.results))
    draft.last_good = [each for each in draft.last_good if each.entity.signer not in draft.revoked_keys]


def report_signers(draft: Draft) -> None:
    if not draft.known_signers:
        draft.status["signers"] = None
        return
    feeds = {result.source.id: result.feed for result in draft.results}
    is_blind = not feeds or not all(feeds.values())
    published = {(chosen.source, chosen.entity.signer) for chosen in draft.selection.chosen.values()}

    def still_counts(source: str, key: str) -> bool:
        feed = feeds.get(source)
        return (source, key) in published or (key in feed.signers if feed else is_blind)

    def recorded(signer: SignerStatus) -> SignerStatus:
        pinned = {name for keys in draft.signers.pinned.values() for name in keys.fingerprints}
        names = {*(signer.certificates or ()), *map(fingerprint_of, draft.signers.certificates_of(signer.key))}
        kept = sorted(names, key=lambda name: (name not in pinned, name))[:_CERTIFICATES_KEPT]
        return signer.model_copy(update={"certificates": kept or None})

    kept = {signed: signer for signed, signer in sorted(draft.known_signers.items()) if still_counts(*signed)}
    draft.status["signers"] = list(map(recorded, kept.values())) or None
    if any(draft.distrusted.get(signed) == Reason.SIGNER_REVOKED for signed in kept):
        draft.distrust = Failure(Reason.SIGNER_REVOKED, _REVOKED)
    elif published & draft.distrusted.keys():
        draft.distrust = Failure(Reason.SIGNER_REMOVED, _REMOVED)
