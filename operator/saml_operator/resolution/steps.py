"""What a registration should publish, step by step. `run` and `resolve` both call `resolve`."""

from collections.abc import Container

from saml_operator.api.failure import Failure, Reason
from saml_operator.resolution.approval.baseline import may_be_held
from saml_operator.resolution.approval.decide import approve
from saml_operator.resolution.findings import gather_findings
from saml_operator.resolution.freeze import why_frozen
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.blocking import blocks_concerning, without_blocked
from saml_operator.resolution.login.in_force import login_in_force
from saml_operator.resolution.login.step import apply_login
from saml_operator.resolution.outcome import Resolution
from saml_operator.resolution.revocation import distrusted, report_signers, review_signers, without_distrusted
from saml_operator.resolution.selection import Selection, check_bound, needs_last_good, select


def resolve(inputs: Inputs) -> Resolution:
    """Runs the steps. It reads entities from disk, so it blocks."""
    signers = review_signers(inputs)
    inputs = without_distrusted(inputs, signers)
    freeze = why_frozen(inputs)
    is_frozen = freeze is not None
    selection = _select(inputs, is_frozen)
    selection = _without_reserved(inputs, selection)
    selection, cut_off = without_blocked(inputs, selection)
    selection, approval = approve(inputs, selection, is_frozen)
    in_force = login_in_force(inputs, selection, approval, is_frozen)
    selection, applied = apply_login(inputs, selection, in_force)
    findings = gather_findings(inputs, selection, [*applied.problems, *cut_off.problems])
    return Resolution(
        inputs.results,
        selection,
        freeze,
        cut_off,
        approval,
        inputs.wanted,
        applied,
        findings,
        report_signers(inputs, signers, selection),
    )


def wants_last_good(inputs: Inputs, published: Container[str]) -> bool:
    """Whether the steps need the published copy. Reading it back is costly, and seldom needed."""
    return bool(
        why_frozen(inputs)
        or blocks_concerning(inputs.registration, inputs.realm)
        or may_be_held(inputs)
        or distrusted(inputs.signers, inputs.previous, inputs.results)
        or needs_last_good(inputs.results, inputs.spec, published)
    )


def _select(inputs: Inputs, is_frozen: bool) -> Selection:
    spec = inputs.spec
    last_good = inputs.last_good
    if is_frozen and (inputs.realm or inputs.previous.product or spec.login or spec.require_approval):
        # What was granted in one realm is not granted in another.
        last_good = [each for each in last_good if each.realm == spec.realm]
    bound = None if check_bound(inputs.bound) else inputs.bound
    results = [] if is_frozen else inputs.results
    return select(inputs.registration, results, last_good, inputs.policy, bound, inputs.now, inputs.memory)


def _without_reserved(inputs: Inputs, selection: Selection) -> Selection:
    if inputs.is_trusted or not (inputs.idp and inputs.idp.reserved_entity_ids):
        return selection
    message = "it is among the realm's reservedEntityIDs, which only a trusted namespace may publish"
    refusal = Failure(Reason.ENTITY_NOT_ALLOWED, message)
    return selection.without(
        {key: refusal for key, each in selection.chosen.items() if inputs.idp.is_reserved(each.entity.entity_id)}
    )
