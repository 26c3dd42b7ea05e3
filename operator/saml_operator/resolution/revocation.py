"""The steps for a key that was taken out of `verify.certificates`, or put into `verify.revoked`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.status import SignerStatus, Status
from saml_operator.downloads.fetch import SourceResult
from saml_operator.downloads.signers import Signers
from saml_operator.metadata.certificates import fingerprint_of
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.provenance import origins_of
from saml_operator.resolution.selection import Selection

_CERTIFICATES_KEPT = 16
_REVOKED = "what a key in verify.revoked signed was withdrawn; the publisher must sign it with a new key"
_REMOVED = (
    "the key that signed what is published is no longer in verify.certificates, so nothing more is published under it; "
    "wait for the publisher's new signature, put the key back, or add it to verify.revoked to withdraw what it signed"
)
# A source's id and a key's.
Signed = tuple[str, str]


def known_signers(status: Status, results: Iterable[SourceResult] = ()) -> dict[Signed, SignerStatus]:
    """Gathers the keys that signed what is published, lost or downloaded."""
    origins = (
        origin
        for entry in (*status.trusted_config_maps(), *(status.lost_config_maps or ()))
        for origin in origins_of(entry)
    )
    known = {(o.source, o.signer): SignerStatus(source=o.source, key=o.signer) for o in origins if o.signer}
    known |= {(signer.source, signer.key): signer for signer in status.signers or ()}
    for result in results:
        for key, certificates in result.download.signers.items() if result.download else ():
            before = known.get((result.source.id, key))
            names = sorted({*map(fingerprint_of, certificates), *((before and before.certificates) or ())})
            known[result.source.id, key] = SignerStatus(source=result.source.id, key=key, certificates=names or None)
    return known


def distrusted(signers: Signers, status: Status, results: Iterable[SourceResult] = ()) -> dict[Signed, Reason]:
    """Returns the known keys that are no longer trusted, and why."""
    known = known_signers(status, results) if signers.pinned else {}
    return {signed: reason for signed, signer in known.items() if (reason := signers.distrust(signer))}


class SignerReview(NamedTuple):
    known: dict[Signed, SignerStatus]
    distrusted: dict[Signed, Reason]

    @property
    def revoked_keys(self) -> set[str]:
        return {key for (_, key), reason in self.distrusted.items() if reason == Reason.SIGNER_REVOKED}


class SignerReport(NamedTuple):
    review: SignerReview
    # For the status.
    signers: list[SignerStatus]
    # Why a key that is no longer trusted keeps the registration from being Ready.
    failure: Failure | None


def review_signers(inputs: Inputs) -> SignerReview:
    previous = inputs.previous
    results = inputs.results
    return SignerReview(known_signers(previous, results), distrusted(inputs.signers, previous, results))


def without_distrusted(inputs: Inputs, review: SignerReview) -> Inputs:
    """Takes out the documents that distrusted keys signed, and the published entities of revoked keys."""
    if not review.distrusted:
        return inputs

    def purged(result: SourceResult) -> SourceResult:
        keys = {key for source, key in review.distrusted if source == result.source.id}
        if not keys or (result.download and keys.isdisjoint(result.download.signers)):
            return result
        state = result.state.model_copy(update={"entity_count": None, "valid_until": None})
        return replace(result, download=None, state=state)

    revoked = review.revoked_keys
    last_good = [each for each in inputs.last_good if each.entity.signer not in revoked]
    return replace(inputs, results=list(map(purged, inputs.results)), last_good=last_good)


def report_signers(inputs: Inputs, review: SignerReview, selection: Selection) -> SignerReport:
    """Lists the keys that still matter, and fails the registration if one of them is distrusted."""
    if not review.known:
        return SignerReport(review, [], None)
    downloads = {result.source.id: result.download for result in inputs.results}
    is_blind = not downloads or not all(downloads.values())
    published = {(chosen.source, chosen.entity.signer) for chosen in selection.chosen.values()}

    def still_counts(source: str, key: str) -> bool:
        download = downloads.get(source)
        return (source, key) in published or (key in download.signers if download else is_blind)

    def recorded(signer: SignerStatus) -> SignerStatus:
        pinned = {name for keys in inputs.signers.pinned.values() for name in keys.fingerprints}
        names = {*(signer.certificates or ()), *map(fingerprint_of, inputs.signers.certificates_of(signer.key))}
        kept = sorted(names, key=lambda name: (name not in pinned, name))[:_CERTIFICATES_KEPT]
        return signer.model_copy(update={"certificates": kept or None})

    kept = {signed: signer for signed, signer in sorted(review.known.items()) if still_counts(*signed)}
    failure = None
    if any(review.distrusted.get(signed) == Reason.SIGNER_REVOKED for signed in kept):
        failure = Failure(Reason.SIGNER_REVOKED, _REVOKED)
    elif published & review.distrusted.keys():
        failure = Failure(Reason.SIGNER_REMOVED, _REMOVED)
    return SignerReport(review, list(map(recorded, kept.values())), failure)
