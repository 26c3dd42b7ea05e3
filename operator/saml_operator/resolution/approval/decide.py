"""The step that decides which entities and which login go on to be granted, in the order of docs/approval.md."""

from dataclasses import dataclass, field, replace

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.resolution.approval.baseline import Baseline, may_be_held, standing_approval
from saml_operator.resolution.approval.login import login_change, restricted_in
from saml_operator.resolution.approval.pending import Waiting, describe_waiting
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.selection import Chosen, Selection


@dataclass(frozen=True)
class ApprovalDecision:
    """What the approvals let through."""

    # The one to grant: while a new login waits, the old.
    login: Login | None
    # Whether it gets the attributes that are not selfService.
    grants_restricted: bool = False
    # These two are described in `Status`.
    entity_digest: str | None = None
    approved_digest: str | None = None
    waiting: Waiting = field(default_factory=Waiting)

    @property
    def hold(self) -> Failure | None:
        return self.waiting.hold


def approve(inputs: Inputs, selection: Selection, is_frozen: bool) -> tuple[Selection, ApprovalDecision]:
    idp = inputs.idp
    asked = inputs.spec.login
    if is_frozen and inputs.is_same_realm:
        return selection, _as_before(inputs)
    if is_frozen or idp is None:
        return selection, ApprovalDecision(asked)
    entities = list(selection.chosen.values())
    baseline = Baseline(inputs, idp, selection)
    change = login_change(inputs, idp)

    # Who needs approval.
    reviewed = [each for each in entities if _needs_approval(inputs, idp, each)]

    # What is held: an entity that is new or has changed, and a login that has changed.
    held = [
        each
        for each in reviewed
        if (change.is_new or not baseline.is_unchanged(each)) and not baseline.is_approved(each)
    ]
    is_login_held = change.is_new and bool(held or (not entities and may_be_held(inputs)))
    login = change.kept if is_login_held else asked

    # Attributes that are not self-service: an approval of the one entity grants them.
    entity_digest = inputs.previous.entity_digest if inputs.is_same_realm else None
    granting = standing_approval(inputs)
    if inputs.spec.entity_id and entities and not held:
        (only,) = entities
        entity_digest = baseline.entity_digest(only)
        granting = baseline.approval_digest(only) if baseline.is_approved(only) else granting
    requesting = entities if not granting and restricted_in(asked, inputs) else []
    grants_restricted = bool(granting and restricted_in(login, inputs))

    waiting = describe_waiting(inputs, idp, baseline, held or requesting, is_held=bool(held))
    approved_digest = granting if grants_restricted else None
    approval = ApprovalDecision(login, grants_restricted, entity_digest, approved_digest, waiting)
    return _with_published_copies(selection, held, baseline, waiting), approval


def _needs_approval(inputs: Inputs, idp: IdentityProviderSpec, chosen: Chosen) -> bool:
    by_realm = idp.require_approval and not inputs.is_trusted_entity(chosen)
    return bool(by_realm or inputs.spec.require_approval or standing_approval(inputs))


def _with_published_copies(selection: Selection, held: list[Chosen], baseline: Baseline, waiting: Waiting) -> Selection:
    """Puts the published copy in the place of each changed entity that is held, and leaves out each new one."""
    chosen = dict(selection.chosen)
    for each in held:
        if not baseline.is_unchanged(each):
            del chosen[each.key]
            if each.key in baseline.published:
                chosen[each.key] = baseline.published[each.key]
    return replace(selection, chosen=chosen, failure=waiting.hold if held and not chosen else selection.failure)


def _as_before(inputs: Inputs) -> ApprovalDecision:
    """Keeps the last decision for a frozen registration, less an approval that has been taken back."""
    standing = standing_approval(inputs)
    previous = inputs.previous
    approved_digest = standing if inputs.idp else previous.approved_digest
    return ApprovalDecision(inputs.spec.login, standing is not None, previous.entity_digest, approved_digest)
