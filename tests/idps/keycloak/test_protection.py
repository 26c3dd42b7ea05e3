"""What a survey assures in cases that take a plug-in, which no test server has."""

import pytest

from saml_operator.api.identity_provider import Mfa
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import ALTERNATIVE, Step
from saml_operator.idps.keycloak.gating.factors import Proof, proof_in
from saml_operator.idps.keycloak.gating.protection import Protector
from saml_operator.idps.keycloak.gating.recognising import Gate
from saml_operator.idps.keycloak.gating.survey import SeenFlow, Survey

PASSWORD = Step("auth-username-password-form")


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
    flows = {"duo": SeenFlow(proof=Proof.PLUG_IN), gate.BROWSER_FLOW_WITH_MFA: SeenFlow(Gate(frozenset(), None))}
    survey = Survey({alias: alias for alias in flows}, frozenset({gate.ANYONE, gate.MFA}), True, flows=flows)
    protector, login = Protector(survey, Mfa()), GrantedLogin(mfa=True, mfa_provider="duo")
    protection = protector.protection_for(login)
    assert (protection.flow, protection.assurance.failure) == ("duo", None)
    assert "cannot judge" in protection.assurance.warning
    survey.ways = {"the identity provider partner": "duo"}
    assert protector.protection_for(login).assurance.failure.reason == "MfaBypassable"
