"""What a client is given for its login, and what that assures, for each state of the gate. It needs no server."""

import json
from dataclasses import replace

import pytest

from saml_operator.api.identity_provider import Mfa
from saml_operator.api.login import REFEDS_MFA
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.clients import Assurance
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import ALTERNATIVE, Step
from saml_operator.idps.keycloak.gating.factors import Proof, proof_in
from saml_operator.idps.keycloak.gating.protection import Protection, Protector
from saml_operator.idps.keycloak.gating.recognising import Gate
from saml_operator.idps.keycloak.gating.steps import Features
from saml_operator.idps.keycloak.gating.survey import Holders, SeenFlow, Survey

PASSWORD = Step("auth-username-password-form")
OURS, WITH_MFA, SHARED = gate.BROWSER_FLOW, gate.BROWSER_FLOW_WITH_MFA, f"{gate.SHARED_FLOW}broker"
STAFF, ADMINS = gate.group_id("staff"), gate.group_id("admins")
SECOND = gate.slot(STAFF, 2)
GATED = SeenFlow(Gate(frozenset({STAFF, ADMINS}), Features(True, True, True)), copy=())
SCOPES = frozenset({gate.GATED, gate.ANYONE, gate.MFA, gate.CONTEXT, *map(gate.allow_scope, (STAFF, ADMINS))})
SCOPES |= {gate.tell_scope(each) for each in (STAFF, SECOND, ADMINS)}
HOLDERS = {STAFF: Holders(("/staff",)), SECOND: Holders(("/staff",)), ADMINS: Holders(("/admins",))}
MEND = "an administrator runs saml-operator setup-keycloak"


@pytest.mark.parametrize(
    ("steps", "proof"),
    [
        ([PASSWORD, Step("webauthn-authenticator")], Proof.KNOWN_STEP),
        ([PASSWORD, Step("duo-universal")], Proof.PLUG_IN),
        ([PASSWORD, Step("auth-x509-client-username-form"), Step("http-basic-authenticator")], Proof.NONE),
        ([Step("auth-cookie", requirement=ALTERNATIVE), Step("duo-universal", requirement=ALTERNATIVE)], Proof.NONE),
    ],
)
def test_what_proves_a_second_factor(steps, proof):
    assert proof_in(steps) is proof


def test_a_plug_in_counts_only_in_the_flow_that_the_administrator_names_and_is_warned_of():
    flows = {"duo": SeenFlow(proof=Proof.PLUG_IN), gate.BROWSER_FLOW_WITH_MFA: GATED}
    survey = Survey({alias: alias for alias in flows}, frozenset({gate.ANYONE, gate.MFA}), True, flows=flows)
    protector, login = Protector(survey, Mfa()), GrantedLogin(mfa=True, mfa_provider="duo")
    protection = protector.protection_for(login)
    assert (protection.flow, protection.assurance.failure) == ("duo", None)
    assert "cannot judge" in protection.assurance.warning
    survey.ways = {"the identity provider partner": "duo"}
    assert protector.protection_for(login).assurance.failure.reason == "MfaBypassable"


def protector(flows=None, without=(), mfa=None, **changes):
    """For a realm that set-up has run in. A flow that is None is gone, and so are the scopes `without`."""
    flows = {"browser": SeenFlow(), "own": SeenFlow(), OURS: GATED, WITH_MFA: GATED, SHARED: GATED} | (flows or {})
    flows = {alias: flow for alias, flow in flows.items() if flow}
    survey = Survey({alias: f"id of {alias}" for alias in flows}, SCOPES.difference(without), True, "browser")
    survey = replace(survey, ways={"a broker": SHARED}, flows=flows, holders=HOLDERS)
    return Protector(replace(survey, **changes), Mfa.model_validate(mfa or {}))


def login(allow=None, roles=None, **more):
    """`roles` are pairs of a group and a value."""
    groups = [{"name": name, "from": name} for name in allow or ()]
    told = [{"name": name, "from": name, "value": value} for name, value in roles or ()]
    return GrantedLogin(
        allow=None if allow is None else {"groups": groups}, roles=roles and {"attribute": "r", "groups": told}, **more
    )


def failure(protection):
    found = protection.assurance.failure
    return found and (found.reason, found.message.removesuffix(f"; {MEND}"))


def not_found(names):
    problem = "Keycloak lacks the group or its part of the gate, or others hold its role, so it counts for nobody"
    return "GroupNotFound", f"{names}: {problem}"


@pytest.mark.parametrize(
    ("wanted", "flow", "scopes"),
    [
        (login(), None, []),
        (login(roles=[("staff", "a"), ("staff", "b")]), None, [gate.tell_scope(STAFF), gate.tell_scope(SECOND)]),
        (login([]), OURS, [gate.GATED]),
        (login(["staff"], [("admins", "a")]), OURS, [gate.GATED, gate.allow_scope(STAFF), gate.tell_scope(ADMINS)]),
        (login(["staff"], mfa_provider="own"), OURS, [gate.GATED, gate.allow_scope(STAFF)]),
        (login(mfa=True), OURS, [gate.ANYONE, gate.MFA]),
        (login(mfa=True, mfa_provider="own"), WITH_MFA, [gate.ANYONE, gate.MFA]),
        (login(["staff"], mfa=True, mfa_provider="own"), WITH_MFA, [gate.GATED, gate.allow_scope(STAFF), gate.MFA]),
    ],
)
def test_the_flow_and_the_scopes_of_each_kind_of_login(wanted, flow, scopes):
    assert protector().protection_for(wanted) == Protection(f"id of {flow}" if flow else "", tuple(sorted(scopes)))


@pytest.mark.parametrize(
    ("realm", "problem"),
    [
        ({"has_rights": False}, "the service account may not see whether every way in is gated"),
        ({"flows": {SHARED: SeenFlow()}}, "anyone could get in by a broker, where Keycloak has no gate"),
        (
            {"flows": {SHARED: None, OURS: None}},
            "anyone could get in by a password or an existing session or by a broker, where Keycloak has no gate",
        ),
        ({"without": [gate.GATED]}, "the gate's client scope saml-operator-gated is gone"),
    ],
)
def test_a_client_with_allow_is_disabled_unless_every_way_in_is_gated(realm, problem):
    protection = protector(**realm).protection_for(login(["staff"]))
    assert failure(protection) == ("NotEnforceable", f"its client is disabled, because {problem}")
    assert (protection.assurance.is_open, protection.scopes) == (True, ())


@pytest.mark.parametrize(
    ("realm", "is_told_of"),
    [
        ({"holders": HOLDERS | {STAFF: Holders(("/staff", "/staff-alumni"))}}, False),
        ({"holders": HOLDERS | {STAFF: Holders(("/staff",), ("everyone",))}}, False),
        ({"holders": HOLDERS | {STAFF: Holders(("/staff/interns",))}}, False),
        ({"holders": {ADMINS: HOLDERS[ADMINS]}}, False),
        ({"without": [gate.allow_scope(STAFF)]}, True),
        ({"flows": {SHARED: GATED._replace(gate=GATED.gate._replace(groups=frozenset({ADMINS})))}}, True),
    ],
)
def test_a_group_counts_for_nobody_unless_its_part_of_the_gate_is_whole(realm, is_told_of):
    protection = protector(**realm).protection_for(login(["staff", "admins"], [("staff", "a")]))
    expected = {gate.GATED, gate.allow_scope(ADMINS)} | ({gate.tell_scope(STAFF)} if is_told_of else set())
    assert (set(protection.scopes), failure(protection)) == (expected, not_found("staff"))
    assert not protection.assurance.is_open
    assert protection.assurance.has_shared_group == bool(protector(**realm).other_holders("staff"))


@pytest.mark.parametrize("holders", [Holders(None), Holders(("/staff", "/staff/interns"))])
def test_a_role_may_be_held_by_a_subgroup_or_out_of_sight(holders):
    assert failure(protector(holders={STAFF: holders}).protection_for(login(["staff"]))) is None


def test_the_other_holders_of_a_role_are_named():
    found = protector(holders={SECOND: Holders(("/staff", "/former"), ("everyone",))})
    assert (found.other_holders("staff", SECOND), found.other_holders("staff")) == (
        ["the group /former", "the role everyone"],
        [],
    )
    assert protector(holders={}, has_rights=False).can_tell_of("staff")


@pytest.mark.parametrize("allow", [None, []])
def test_roles_are_sent_only_as_far_as_each_value_has_a_role_of_that_group_alone(allow):
    wanted = login(allow, [("staff", "a"), ("staff", "b"), ("admins", "c"), ("admins", "d")])
    protection = protector(holders=HOLDERS | {SECOND: Holders(("/staff", "/admins"))}).protection_for(wanted)
    assert set(protection.scopes) - {gate.GATED} == {gate.tell_scope(STAFF), gate.tell_scope(ADMINS)}
    problem = (
        "not all of its values in login.roles are sent. Keycloak needs a role for each, which that group alone holds"
    )
    assert failure(protection) == ("NotEnforceable", f"admins, staff: {problem}")
    protection = protector(without=map(gate.tell_scope, (STAFF, ADMINS))).protection_for(wanted)
    assert (set(protection.scopes) - {gate.GATED}, failure(protection)) == (set(), not_found("staff, admins"))


@pytest.mark.parametrize(
    ("provider", "expected"),
    [
        (None, ("NotEnforceable", "Keycloak has no gate that could demand a second factor")),
        ("typo", ("DeliveryFailed", "Keycloak has no flow typo; correct mfa.keycloakFlow")),
    ],
)
def test_mfa_with_no_flow_makes_no_client(provider, expected):
    protection = protector({OURS: None}).protection_for(login(mfa=True, mfa_provider=provider))
    assert (protection.lacks_flow, failure(protection)) == (True, expected)


BY = "a user can get in with no second factor by"


@pytest.mark.parametrize(
    ("realm", "expected"),
    [
        ({"flows": {SHARED: SeenFlow()}}, ("MfaBypassable", f"{BY} a broker")),
        ({"flows": {SHARED: SeenFlow(proof=Proof.KNOWN_STEP)}}, None),
        (
            {"flows": {OURS: SeenFlow(proof=Proof.PLUG_IN)}},
            ("MfaBypassable", f"{BY} a password or an existing session"),
        ),
        ({"without": [gate.MFA]}, ("MfaBypassable", f"{BY} a password or an existing session or by a broker")),
        (
            {"without": [gate.ANYONE]},
            ("NotEnforceable", "the gate's client scope saml-operator-anyone is gone, so nobody gets in"),
        ),
        (
            {"flows": {SHARED: GATED._replace(is_unreadable=True)}},
            (
                "NotEnforceable",
                f"Keycloak cannot show its flow {SHARED}, which has a step whose plug-in is gone, so logins may fail; "
                "put the plug-in back, and delete the step before you remove it again",
            ),
        ),
    ],
)
def test_what_stands_in_the_way_of_mfa(realm, expected):
    protection = protector(**realm).protection_for(login(mfa=True))
    assert (failure(protection), set(protection.scopes) & set(realm.get("without", ()))) == (expected, set())


STATES_CONTEXT = {"can_assert_context": True, "has_context_mapper": True}
OWN_STEP = {"own": SeenFlow(proof=Proof.KNOWN_STEP)}


@pytest.mark.parametrize(
    ("realm", "flow"),
    [
        ({"flows": OWN_STEP}, "own"),
        ({"flows": OWN_STEP} | STATES_CONTEXT, WITH_MFA),
        ({"flows": OWN_STEP | {SHARED: SeenFlow(proof=Proof.KNOWN_STEP)}} | STATES_CONTEXT, "own"),
        ({"flows": {"own": SeenFlow(proof=Proof.PLUG_IN)}} | STATES_CONTEXT, "own"),
        ({"flows": {WITH_MFA: SeenFlow()}}, "own"),
        ({"without": [gate.ANYONE]}, "own"),
    ],
)
def test_the_sites_own_flow_goes_without_the_gate_where_that_adds_nothing(realm, flow):
    protection = protector(**realm).protection_for(login(mfa=True, mfa_provider="own"))
    assert (protection.flow, gate.ANYONE in protection.scopes) == (f"id of {flow}", flow == WITH_MFA)


def test_a_client_takes_only_contexts_that_claim_no_more_than_the_one_that_it_states():
    found = protector(mfa={"context": "urn:ours", "otherContexts": ["urn:other"]}, **STATES_CONTEXT)
    protection = found.protection_for(login(mfa=True))
    assert (protection.assurance, protection.scopes) == (
        Assurance(mfa_context="urn:ours"),
        (gate.ANYONE, gate.MFA, gate.CONTEXT),
    )
    levels = json.loads(protection.contexts)
    assert ([levels[each] for each in ("urn:ours", "urn:other", REFEDS_MFA)], list(levels)) == (
        [0, -1, -1],
        sorted(levels),
    )
    assert found.protection_for(login([])) == Protection(f"id of {OURS}", (gate.GATED,))


@pytest.mark.parametrize(
    "realm",
    [
        {"mfa": {"assertContext": False}},
        {"can_assert_context": False},
        {"has_context_mapper": False},
        {"without": [gate.MFA]},
        {"flows": {SHARED: SeenFlow()}},
        {"flows": {SHARED: GATED._replace(sets_levels=True)}},
        {"flows": {OURS: GATED._replace(gate=GATED.gate._replace(features=Features(True, True, False)))}},
    ],
)
def test_a_context_is_stated_only_if_every_way_in_earns_it(realm):
    protection = protector(**STATES_CONTEXT | realm).protection_for(login(mfa=True))
    assert (protection.assurance.mfa_context, protection.contexts, gate.CONTEXT in protection.scopes) == (
        None,
        "",
        False,
    )


CHANGED = SeenFlow(shape=("another step",))
STALE = "has changed, and its logins still follow a copy from before"


@pytest.mark.parametrize(
    ("realm", "wanted", "warning"),
    [
        (
            {"has_rights": False, "can_enrol": False, "flows": {SHARED: None}},
            login(mfa=True),
            "a brokered login, a registration or a password reset may get round the second factor, and the service "
            f"account may not look; {MEND}. a user who has no second factor cannot set one up, and is refused; "
            "an administrator can enable Keycloak's required action Configure OTP",
        ),
        ({"can_enrol": False}, login([]), None),
        ({"flows": {"browser": CHANGED}}, login([]), f"Keycloak's flow browser {STALE}; {MEND}"),
        ({"flows": {"own": CHANGED}}, login(mfa=True, mfa_provider="own"), f"Keycloak's flow own {STALE}; {MEND}"),
        ({"flows": {"browser": CHANGED._replace(is_unreadable=True)}}, login([]), None),
        ({"flows": {"browser": None}}, login([]), None),
        ({"flows": {"browser": CHANGED} | OWN_STEP}, login(mfa=True, mfa_provider="own"), None),
    ],
)
def test_what_cannot_be_checked_is_warned_of(realm, wanted, warning):
    assert protector(**realm).protection_for(wanted).assurance == Assurance(warning=warning)
