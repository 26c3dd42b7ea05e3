"""Says for the realm's status why `setup-keycloak` has to run, or what a run would improve."""

from collections.abc import Iterator, Sequence

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.gating.protection import BROWSER, MEND, Protector, lacks_a_plug_in
from saml_operator.idps.keycloak.gating.survey import Survey
from saml_operator.metadata.changes import listed


def run_that_is_due(protector: Protector, idp: IdentityProviderSpec, logins: Sequence[GrantedLogin]) -> Failure | None:
    survey = protector.survey
    with_mfa = {login.mfa_provider: login for login in logins if login.mfa}
    failures = (protector.protection_for(login).assurance.failure for login in with_mfa.values())
    is_bypassable = any(each and each.reason == Reason.MFA_BYPASSABLE for each in failures)
    # mfa.keycloakFlow can do without the gate, where no other way is open.
    is_needed = idp.groups or None in with_mfa or is_bypassable
    is_in_use = with_mfa and survey.flow(gate.BROWSER_FLOW_WITH_MFA).gate
    if not (is_needed or is_in_use):
        return None
    if unreadable := [alias for alias, flow in survey.flows.items() if flow.is_unreadable]:
        return Failure(Reason.SETUP_DUE, f"{lacks_a_plug_in(unreadable[0])}. Then {MEND}")
    causes = list(_causes(protector, idp, bool(with_mfa)))
    if short := sorted({name for login in logins for name in protector.groups_short_of_slots(login)}):
        causes.append(f"a login has more values for the group {listed(short)} than Keycloak has roles for")
    return Failure(Reason.SETUP_DUE, f"{MEND.capitalize()}, because {'; '.join(causes)}") if causes else None


def _causes(protector: Protector, idp: IdentityProviderSpec, has_mfa: bool) -> Iterator[str]:
    survey = protector.survey
    own_flow = idp.mfa.keycloak_flow
    if not survey.has_rights:
        yield "the service account may not look at the gate"
        return
    ways = {BROWSER: gate.BROWSER_FLOW} | survey.ways
    if own_flow in survey.flow_ids:
        ways[f"the flow {own_flow}"] = gate.BROWSER_FLOW_WITH_MFA
    if ungated := protector.ungated(ways | survey.shut_ways):
        yield f"there is no gate on the way in by {listed(ungated)}"
    gated = [alias for alias in ways.values() if survey.flow(alias).gate]
    if not gated:
        return
    if scopes := sorted({gate.GATED, gate.ANYONE, gate.MFA} - survey.scopes):
        yield f"the gate lacks the client scope {listed(scopes)}"
    for alias in (gate.BROWSER_FLOW, gate.BROWSER_FLOW_WITH_MFA):
        if original := protector.stale_original(alias, own_flow):
            yield f"the flow {original} has changed since it was copied"
    yield from _about_groups(protector, idp, gated)
    lacks_context = not survey.has_context_mapper or _has_outdated_gate(survey)
    if has_mfa and idp.mfa.assert_context and survey.can_assert_context and lacks_context:
        yield "the gate is not made for mfa.assertContext"


def _about_groups(protector: Protector, idp: IdentityProviderSpec, gated: list[str]) -> Iterator[str]:
    lacking = []
    for group in idp.groups:
        source = group.source or group.name
        if others := protector.other_holders(source):
            yield f"the role of the group {group.name} is held by {listed(others)}"
        elif not (protector.can_allow(source, gated) and protector.can_tell_of(source)):
            lacking.append(group.name)
    if lacking:
        yield f"Keycloak or its gate lacks the group {listed(lacking)}"


def what_a_run_would_add(survey: Survey) -> str | None:
    """Names what another run of set-up would improve in a realm that works."""
    gains = []
    if _has_outdated_gate(survey):
        gains.append("the gate would take security keys, passkeys and recovery codes")
    if any(each.groups is None for each in survey.holders.values()):
        gains.append("a renamed group that keeps its access would be noticed")
    return f"After another run of saml-operator setup-keycloak, {', and '.join(gains)}" if gains else None


def _has_outdated_gate(survey: Survey) -> bool:
    return any(flow.gate and flow.gate.is_outdated for flow in survey.flows.values())
