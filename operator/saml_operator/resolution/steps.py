"""What a registration should publish, step by step. `run` and `resolve` both go through this list."""

from collections.abc import Container

from saml_operator.resolution.approve import approve, may_be_held
from saml_operator.resolution.check import check
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.grant import enter_realm, grant, realm_obstacle, refuse_reserved
from saml_operator.resolution.revocation import distrusted, drop_distrusted, report_signers
from saml_operator.resolution.selection import check_bound, needs_last_good, select


def select_entities(draft: Draft) -> None:
    bad_bound, spec = check_bound(draft.bound), draft.registration.spec
    draft.blocker = draft.registration.problem or bad_bound or draft.blocker
    draft.is_frozen |= draft.blocker is not None
    draft.bound = None if bad_bound else draft.bound
    if draft.is_frozen and (draft.realm or draft.previous.product or spec.login or spec.require_approval):
        # What was granted in one realm is not granted in another.
        draft.last_good = [each for each in draft.last_good if each.realm == spec.realm]
    results = [] if draft.is_frozen else draft.results
    draft.selection = select(draft.registration, results, draft.last_good, draft.policy, draft.bound, draft.now)


STEPS = (
    drop_distrusted,
    enter_realm,
    select_entities,
    refuse_reserved,
    approve,
    grant,
    check,
    report_signers,
)


def resolve(draft: Draft) -> Draft:
    """Reads entities from disk, so it blocks."""
    for step in STEPS:
        step(draft)
    return draft


def wants_last_good(draft: Draft, published: Container[str]) -> bool:
    """Reading the published copy back is costly, and seldom needed."""
    return bool(
        check_bound(draft.bound)
        or realm_obstacle(draft)
        or may_be_held(draft)
        or distrusted(draft.signers, draft.previous, draft.results)
        or needs_last_good(draft.results, draft.registration.spec, published)
    )
