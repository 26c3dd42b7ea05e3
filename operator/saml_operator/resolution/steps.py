"""What a registration should publish, step by step. `run` and `resolve` both go through this list."""

from saml_operator.resolution.draft import Draft
from saml_operator.resolution.selection import check_bound, select


def select_entities(draft: Draft) -> None:
    bad_bound = check_bound(draft.bound)
    draft.blocker = draft.registration.problem or bad_bound
    draft.results = [] if draft.blocker else draft.results
    bound = None if bad_bound else draft.bound
    draft.selection = select(draft.registration, draft.results, draft.last_good, draft.policy, bound, draft.now)


STEPS = (select_entities,)


def resolve(draft: Draft) -> Draft:
    """Reads entities from disk, so it blocks."""
    for step in STEPS:
        step(draft)
    return draft
