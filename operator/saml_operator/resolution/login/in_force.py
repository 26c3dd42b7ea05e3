"""Works out the login in force.

Whether a registration is fresh, held or frozen, the realm has the last word: the login in force is always what the
realm grants now. The cases differ only in which request it is granted for.
"""

from dataclasses import dataclass, field, replace

from saml_operator.api.failure import Failure
from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedLogin
from saml_operator.idps import product_given, product_named
from saml_operator.resolution.approval.decide import ApprovalDecision
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.fields import as_login, narrowed
from saml_operator.resolution.login.grant import Grant
from saml_operator.resolution.login.realm import login_url
from saml_operator.resolution.login.wanted import Request, requested_login_of
from saml_operator.resolution.selection import Selection


@dataclass(frozen=True)
class InForce:
    """The login that goes with what is published."""

    # None where no SamlIdentityProvider governs what is published.
    product: str | None = None
    login: GrantedLogin | None = None
    # What it was granted for.
    asked: Login | None = None
    problems: list[Problem] = field(default_factory=list)
    # Set when the realm demands a protection that cannot be given. Nothing is delivered then.
    refusal: Failure | None = None


def login_in_force(inputs: Inputs, selection: Selection, approval: ApprovalDecision, is_frozen: bool) -> InForce:
    in_force = _granted(inputs, selection, approval, is_frozen)
    product = product_given(in_force.product)
    return replace(in_force, login=product.with_own_settings(in_force.login, inputs.wanted.own, inputs.is_trusted))


def _granted(inputs: Inputs, selection: Selection, approval: ApprovalDecision, is_frozen: bool) -> InForce:
    wanted = inputs.wanted.request
    if not is_frozen:
        return _unfrozen(inputs, wanted.for_login(approval.login), approval) if wanted else InForce()
    if not (inputs.is_same_realm and (selection.chosen or inputs.has_published)):
        return InForce()
    return _frozen(inputs, wanted, approval) if wanted else _without_a_readable_realm(inputs)


def _unfrozen(inputs: Inputs, request: Request, approval: ApprovalDecision) -> InForce:
    """Grants the spec's login, or the one that stays while that waits for approval."""
    grant = request.grant(approval.grants_restricted)
    login, refusal = _enforceable(inputs, request, grant)
    problems = list(grant.problems)
    if login.idp_initiated and not login.url:
        needs = "spec.entityID, and metadata in the SamlIdentityProvider"
        problems.append(Problem(Code.NOT_ENFORCED, f"there is no link for idpInitiated: that takes {needs}"))
    return InForce(request.idp.product, login, request.login, problems, refusal)


def _frozen(inputs: Inputs, wanted: Request, approval: ApprovalDecision) -> InForce:
    """Grants the login that was last published, less what the spec has given up since."""
    last = wanted.for_login(requested_login_of(inputs.previous))
    request = wanted.for_login(narrowed(last.login, wanted.login, wanted.defaults))
    login, refusal = _enforceable(inputs, last, request.grant(approval.grants_restricted))
    return InForce(wanted.idp.product, login, last.login, refusal=refusal)


def _enforceable(inputs: Inputs, demanded: Request, grant: Grant) -> tuple[GrantedLogin, Failure | None]:
    """Returns the granted login, in which each protection that the product cannot give is as it was published.

    Also returns a refusal if one of those is `demanded`, keeps people out, and is not in force from before. A
    product that closes the login for want of a protection is told of it all the same.
    """
    previous = inputs.previous
    is_same_product = inputs.is_same_realm and previous.product == demanded.idp.product
    earlier = (previous.login if is_same_product else None) or GrantedLogin()
    login = grant.login.model_copy()
    login.url = login_url(inputs.realm, inputs.spec.entity_id, login)
    refusal = None
    for protection in grant.unenforceable:
        is_missing = protection.keeps_people_out and not getattr(earlier, protection.name)
        if is_missing and protection in demanded.unapproved.unenforceable:
            refusal = grant.refusal
        elif is_missing and product_named(demanded.idp.product).closes_what_it_cannot_protect:
            continue
        for name in (protection.name, *protection.companions):
            setattr(login, name, getattr(earlier, name))
    return login, refusal


def _without_a_readable_realm(inputs: Inputs) -> InForce:
    """Keeps the login as it is, but for what the spec gives up and the realm's valid fields suffice to grant."""
    previous = inputs.previous
    unchanged = InForce(previous.product, previous.login, requested_login_of(previous))
    idp = inputs.realm.valid_fields if inputs.realm else None
    if idp is None or idp.product != previous.product:
        return unchanged
    published = as_login(previous.login)
    # What the spec leaves out may be a default of the realm, so it stays.
    defaults = published
    if inputs.realm and inputs.realm.is_deleted and unchanged.asked:
        # Its defaults are known, and take the place of a field that the spec has dropped.
        known = idp.defaults or Login()
        defaults = published.model_copy(
            update={name: getattr(known, name) for name in unchanged.asked.model_fields_set}
        )
    narrower = narrowed(published, (inputs.spec.login or Login()).over(defaults), None)
    # It was all granted once, and narrowing adds nothing that needs a grant.
    last = Request(idp.model_copy(update={"defaults": None}), published, is_trusted=True)
    grant = last.for_login(narrower).unapproved
    if narrower is published or grant.login.withheld:
        return unchanged
    login, _ = _enforceable(inputs, last, grant)
    login.url = previous.login.url if previous.login else None
    return InForce(previous.product, login, unchanged.asked)
