"""Which second factors pass the gate of a real Keycloak, and what the assertion then says."""

import base64
import re

import pytest

from devtools.browser import Browser
from devtools.control_plane import wait_for
from saml_operator.api.login import REFEDS_MFA
from tests.support.keycloak import in_step
from tests.support.saml import SP, condition
from tests.support.second_factors import asked_for, choices_after, one_time_code
from tests.support.ways_in import PASSWORD, declare, says, set_up, two_factor_flow

pytestmark = pytest.mark.xdist_group("gate")
CLASSES = "urn:oasis:names:tc:SAML:2.0:ac:classes:"
UNSPECIFIED, BY_PASSWORD, SMARTCARD = (
    CLASSES + each for each in ("unspecified", "PasswordProtectedTransport", "Smartcard")
)
SECRET = "a secret"


@pytest.fixture
def with_mfa(box, realm):
    declare(box, allow={"groups": ["staff"]}, mfa=True)
    return in_step(box)


def context_in(page):
    """The class that the assertion states, or else the response's most exact status."""
    response = base64.b64decode(page.fields["SAMLResponse"]).decode()
    return (re.findall(r"AuthnContextClassRef>([^<]+)<", response) or re.findall(r":status:(\w+)", response))[-1]


def context_after_a_code(realm, way="password", requested=None):
    name = realm.person("staff", otp_secret=SECRET)
    if requested:
        page = (browser := Browser()).log_in(realm.request_url(SP, requested), name, PASSWORD)
    else:
        page, browser = realm.walk(way, name), realm.browser
    return context_in(
        realm.with_new_password(browser.submit(page, otp=one_time_code(SECRET))) if "otp" in page.fields else page
    )


@pytest.mark.gated
def test_a_user_is_asked_for_what_they_have_and_only_one_with_nothing_enrols(realm, with_mfa):
    realm.disable_otp_reset()
    people = {name: realm.person("staff") for name in ("key", "passkey", "codes", "passkey and codes", "nothing")}
    keys = {name: realm.register_key(people[name], is_passkey=name != "key") for name in people if "key" in name}
    codes = {name: realm.register_recovery_codes(people[name]) for name in people if "codes" in name}
    for way in ("password", "session", "broker", "reset"):
        for kind, name in people.items():
            page = realm.walk(way, name)
            assert asked_for(page) == ("key" if kind in keys else "recovery code" if kind in codes else "enrol")
            if kind != "nothing":
                proof = keys[kind].assertion(page) if kind in keys else {"recoveryCodeInput": codes[kind].pop(0)}
                assert asked_for(realm.with_new_password(realm.browser.submit(page, **proof))) == "in"
    page = realm.walk("password", people["key"])
    assert asked_for(realm.browser.submit(page, **keys["passkey"].assertion(page))) == "refused"
    outsider = realm.person()
    key = realm.register_key(outsider)
    page = realm.walk("password", outsider)
    assert asked_for(realm.browser.submit(page, **key.assertion(page))) == "refused"


def test_a_factor_that_the_realms_own_flow_has_taken_is_not_asked_for_again(box, realm):
    realm.call("POST", "/authentication/flows/browser/copy", {"newName": "own"})
    realm.switch_step("own", "auth-recovery-authn-code-form", "ALTERNATIVE")
    settings = {"browserFlow": "own", "webAuthnPolicyPasswordlessPasskeysEnabled": True}
    realm.call("PUT", "", realm.call("GET", "") | settings)
    with_passkey, without_phone = realm.person("staff"), realm.person("staff")
    passkey, codes = realm.register_key(with_passkey, is_passkey=True), realm.register_recovery_codes(without_phone)
    realm.give_code(without_phone, SECRET)
    set_up(box)
    declare(box, mfa=True)
    in_step(box)
    page = (browser := Browser()).visit(realm.request_url(SP))
    assert asked_for(browser.submit(page, **passkey.assertion(page))) == "in"
    # The copy offers the choice after a password, and the gate after a brokered login.
    for way in ("password", "broker"):
        page = realm.walk(way, without_phone)
        choice, offered = choices_after(realm.browser, page)
        page = realm.browser.submit(choice, authenticationExecution=offered[0])
        assert (len(offered), asked_for(realm.browser.submit(page, recoveryCodeInput=codes.pop(0)))) == (2, "in")


@pytest.mark.gated
def test_the_form_for_a_passkey_is_no_way_to_become_another_user(realm, with_mfa):
    member, outsider = realm.person("staff"), realm.person()
    realm.register_key(member, is_passkey=True)
    outsiders_key = realm.register_key(outsider, is_passkey=True)

    def as_another(name, key=None):
        """Names another user in that form, and then loads it again."""
        page = realm.walk("password", member)
        first = realm.browser.submit(page, username=name, **(key.assertion(page) if key else {"userHandle": "a"}))
        return {asked_for(first), asked_for(realm.browser.visit(str(first.url)))}

    assert as_another(realm.person("staff")) == {"refused"}
    assert as_another(realm.person("staff", otp_secret=SECRET)) == {"refused"}
    assert as_another(outsider, outsiders_key) == {"refused"}


@pytest.mark.gated
def test_a_realm_in_which_nobody_can_enrol_says_so(box, realm, with_mfa):
    path = "/authentication/required-actions/CONFIGURE_TOTP"
    realm.call("PUT", path, realm.call("GET", path) | {"enabled": False})
    box.annotate()
    (finding,) = box.until(lambda status: status.get("findings"))["findings"]
    assert "Configure OTP" in finding["message"]
    assert asked_for(realm.walk("password", realm.person("staff"))) == "refused"
    assert context_after_a_code(realm) == with_mfa["login"].get("mfaContext", UNSPECIFIED)


@pytest.mark.gated
def test_the_status_claims_the_context_exactly_where_assertions_state_it(box, realm, with_mfa, is_lowest):
    stated = UNSPECIFIED if is_lowest else REFEDS_MFA
    realm.disable_otp_reset()
    assert with_mfa["login"].get("mfaContext") == (None if is_lowest else REFEDS_MFA)
    assert {context_after_a_code(realm, way) for way in ("password", "link", "broker", "reset")} == {stated}
    assert context_after_a_code(realm, requested=REFEDS_MFA) == stated
    assert context_after_a_code(realm, requested=BY_PASSWORD) == (UNSPECIFIED if is_lowest else BY_PASSWORD)
    assert context_after_a_code(realm, requested=SMARTCARD) == (UNSPECIFIED if is_lowest else "NoAuthnContext")
    if is_lowest:
        return
    box.realm(mfa={"context": "urn:example:strong", "otherContexts": [SMARTCARD]})
    box.until(lambda status: status["login"].get("mfaContext") == "urn:example:strong")
    assert [context_after_a_code(realm, requested=each) for each in (None, SMARTCARD)] == [
        "urn:example:strong",
        SMARTCARD,
    ]

    # A session that gave a second factor earlier says nothing of a login that asks for none.
    box.edit(login={"mfa": False})
    in_step(box)
    assert context_in(realm.browser.visit(realm.request_url(SP))) == UNSPECIFIED
    assert "acr.loa.map" not in realm.client(SP)["attributes"]


def test_an_application_that_logs_in_today_keeps_every_request_until_an_administrator_decides(box, realm, is_lowest):
    realm.give_rights("view-realm", "view-identity-providers")
    box.realm(mfa={"keycloakFlow": two_factor_flow(realm)})
    declare(box, mfa=True)
    box.reaches("MfaBypassable", kind="LoginReady")
    assert ("mfa.assertContext" in set_up(box).stderr) != is_lowest
    says(box, "Ready")
    assert "mfaContext" not in box.status()["login"]
    assert context_after_a_code(realm, requested=SMARTCARD) == UNSPECIFIED
    box.realm(mfa={"assertContext": True})
    if is_lowest:
        assert "takes Keycloak 26.7" in set_up(box).stderr
        return
    assert "assertContext" in condition(box.realm_reaches("SetupDue"))["message"]
    set_up(box)
    box.annotate()
    box.until(lambda status: status["login"].get("mfaContext") == REFEDS_MFA)
    assert context_after_a_code(realm) == REFEDS_MFA

    # The site's own levels would stand in the place of ours.
    realm.add_step(realm.add_sub_flow("two factors", "step up"), "conditional-level-of-authentication")
    set_up(box)
    box.annotate()
    wait_for(lambda: "mfaContext" not in box.status()["login"], "the claim to go")
    assert context_after_a_code(realm, requested=SMARTCARD) == UNSPECIFIED
