"""What a registration should publish, step by step. `run` and `resolve` both go through this list."""

from collections.abc import Container

from saml_operator.api.model import fingerprint
from saml_operator.api.status import Status
from saml_operator.resolution.check import check
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.revocation import distrusted, drop_distrusted, report_signers
from saml_operator.resolution.selection import check_bound, needs_last_good, select
from saml_operator.resolution.signers import Signers


def select_entities(draft: Draft) -> None:
    bad_bound = check_bound(draft.bound)
    draft.blocker = draft.registration.problem or bad_bound
    draft.results = [] if draft.blocker else draft.results
    bound = None if bad_bound else draft.bound
    draft.selection = select(draft.registration, draft.results, draft.last_good, draft.policy, bound, draft.now)


STEPS = (
    drop_distrusted,
    select_entities,
    check,
    report_signers,
)


def wants_last_good(draft: Draft, published: Container[str]) -> bool:
    """Reading the published copy back is costly, and seldom needed."""
    return bool(
        check_bound(draft.bound)
        or distrusted(draft.signers, draft.previous, draft.results)
        or needs_last_good(draft.results, draft.registration.spec, published)
    )


def rules_of(signers: Signers, status: Status) -> str | None:
    """Changes when the steps would treat the published copy differently, whatever the sources say."""
    verdicts = sorted(distrusted(signers, status).items())
    return fingerprint(verdicts) if verdicts else None


def resolve(draft: Draft) -> Draft:
    """Reads entities from disk, so it blocks."""
    for step in STEPS:
        step(draft)
    return draft
