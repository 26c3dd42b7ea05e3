"""Who gets in on a real Keycloak, by each way in."""

import pytest

from devtools.control_plane import wait_for
from saml_operator.idps.keycloak import gate
from tests.support.applications import APPLICATIONS, check_application
from tests.support.keycloak import Realm, in_step
from tests.support.saml import SP, condition
from tests.support.second_factors import one_time_code
from tests.support.ways_in import (
    FOR_MEMBERS,
    GROUPS,
    PASSWORD,
    WAYS,
    declare,
    says,
    set_up,
    setup_keycloak,
    two_factor_flow,
)

pytestmark = pytest.mark.xdist_group("gate")
STAFF = gate.group_id("staff")


def test_only_members_get_in_by_any_way_and_other_clients_are_as_before(box, realm):
    member, other, alumnus = realm.person("staff"), realm.person(), realm.person("staff-alumni")
    declare(box, allow={"groups": ["staff"]})
    assert "setup-keycloak" in says(box, "NotEnforceable")
    assert (realm.ways_open_to(member), realm.ways_open_to(other, "urn:theirs")) == ([], list(WAYS))
    set_up(box)
    says(box, "Ready")
    assert [realm.ways_open_to(each) for each in (member, other, alumnus)] == [FOR_MEMBERS, [], []]
    assert gate.REFUSAL in realm.walk("password", other).text
    assert realm.walk("link", member).fields["RelayState"] == "/home"
    assert realm.ways_open_to(other, "urn:theirs") == list(WAYS)

    box.edit(login={"allow": {"groups": ["admins", "typo"]}})
    box.until(lambda status: condition(status, "LoginReady")["reason"] == "GroupNotFound")
    wait_for(lambda: gate.allow_scope(STAFF) not in realm.client(SP)["defaultClientScopes"], "the narrower rule")
    assert (realm.ways_open_to(member), realm.ways_open_to(realm.person("cloud-admins"))) == ([], FOR_MEMBERS)
    box.drop_allow(idpInitiated=None)
    in_step(box)
    assert "SAMLResponse" in realm.walk("password", other).fields
    assert "saml_idp_initiated_sso_url_name" not in realm.client(SP)["attributes"]


@pytest.mark.gated
def test_it_fails_closed_and_setup_mends_it(box, realm):
    member, other = realm.person("staff"), realm.person()
    declare(box, allow={"groups": ["staff"]})
    in_step(box)

    def scope(name):
        return next(
            f"/client-scopes/{each['id']}" for each in realm.call("GET", "/client-scopes") if each["name"] == name
        )

    def disable_a_step():
        path = f"/authentication/flows/{realm.call('GET', '')['resetCredentialsFlow']}/executions"
        step = next(
            each for each in reversed(realm.call("GET", path)) if each.get("providerId") == "deny-access-authenticator"
        )
        realm.call("PUT", path, step | {"requirement": "DISABLED"})

    for fault, reason, words in (
        (lambda: realm.add_provider("late"), "NotEnforceable", "the identity provider late"),
        (lambda: realm.call("PUT", "", {"registrationFlow": "registration"}), "NotEnforceable", "self-registration"),
        (disable_a_step, "NotEnforceable", "Forgot password?"),
        (lambda: realm.call("DELETE", scope(gate.GATED)), "NotEnforceable", gate.GATED),
        (lambda: realm.call("DELETE", scope(gate.allow_scope(STAFF))), "GroupNotFound", "staff"),
        (lambda: realm.call("DELETE", f"/roles/{gate.member_role(STAFF)}"), "GroupNotFound", "staff"),
    ):
        fault()
        # Before the operator has seen it.
        assert "SAMLResponse" not in realm.walk("password", other).fields
        assert words in says(box, reason)
        assert (realm.ways_open_to(member), realm.client(SP)["enabled"]) == ([], reason == "GroupNotFound")
        set_up(box)
        says(box, "Ready")
        assert "SAMLResponse" in realm.walk("password", member).fields
    realm.call("DELETE", f"/groups/{realm.call('GET', '/group-by-path/staff')['id']}")
    assert (realm.ways_open_to(member), "no group /staff" in setup_keycloak(box).output) == ([], True)
    says(box, "GroupNotFound")


def test_the_condition_says_whether_the_second_factor_can_be_walked_round(box, realm):
    box.realm(mfa={"keycloakFlow": two_factor_flow(realm)})
    declare(box, mfa=True)
    assert [each["code"] for each in in_step(box)["findings"]] == ["NotEnforced"]
    realm.give_rights("view-realm", "view-identity-providers")
    message = says(box, "MfaBypassable")
    assert all(words in message for words in ("partner", "self-registration", "Forgot password?", "setup-keycloak"))
    assert (realm.ways_open_to(realm.person()), box.status().get("findings")) == (
        ["broker", "registration", "reset"],
        None,
    )
    box.realm(mfa={"keycloakFlow": "browser"})
    box.until(lambda status: "a password or an existing session" in condition(status, "LoginReady")["message"])

    for flow, allow in (("two factors", None), ("two factors", {"groups": ["staff"]}), (None, None)):
        box.realm(mfa={"keycloakFlow": flow})
        box.edit(login={"allow": allow}) if allow else box.drop_allow()
        set_up(box)
        box.until(lambda status, flow=flow: status["login"].get("mfaProvider") == flow)
        says(box, "Ready")
        assert realm.ways_open_to(realm.person("staff")) == []
        for way in ("password", "broker"):
            page = realm.walk(way, realm.person("staff", otp_secret="a secret"))
            assert "SAMLResponse" in realm.browser.submit(page, otp=one_time_code("a secret")).fields
    assert "otp" in realm.walk("reset", realm.person(otp_secret="a secret")).fields


@pytest.mark.gated
def test_roles_and_constants_are_text_and_tell_of_granted_groups_only(box, realm):
    text = '${env.PATH} #{7*7} a.b <&">'
    roles = {"attribute": "role", "groups": {"staff": text, "admins": "Admin"}}
    declare(box, roles=roles, constants={"plan": text}, nameFormat="URI")
    box.until(lambda status: status.get("delivery", {}).get("digest"))

    def sent(*groups):
        answer = realm.sp(user={"username": realm.person(*groups), "password": PASSWORD})
        assert (answer["nameFormats"], "saml-operator-" in answer["xml"]) == (["uri"], False)
        return {name: sorted(values) for name, values in answer["attributes"].items()}

    assert "the group admins in roles" in says(box, "AttributeNotGranted")
    assert (sent("staff", "cloud-admins"), sent("staff-alumni")) == ({"role": [text], "plan": [text]}, {"plan": [text]})
    assert box.approve("--yes").returncode == 0
    in_step(box)
    assert sent("staff", "cloud-admins")["role"] == [text, "Admin"]
    writes = realm.writes()
    box.refresh()
    box.settle()
    assert realm.writes() == writes


def test_it_builds_on_the_realms_own_flows(box, realm):
    realm.call("PUT", "", {"browserFlow": two_factor_flow(realm)})
    realm.bind_provider("partner", realm.add_flow("no partners", "deny-access-authenticator"))
    set_up(box)
    declare(box, allow={"groups": ["staff"]})
    in_step(box)
    member = realm.person("staff")
    assert "totp" in realm.walk("password", member).fields
    assert [realm.walk("broker", member, each).status for each in (SP, "urn:theirs")] == [401, 401]
    realm.call("PUT", "", {"browserFlow": "browser"})
    assert "copy the flow browser" in set_up(box).stderr
    assert "SAMLResponse" in realm.walk("password", member).fields


def test_each_example_gets_what_its_application_asks_for(box, url, log_in):
    realm = Realm(url)
    alice = realm.call("GET", "/users", username="alice")[0]["id"]
    realm.call("PUT", f"/users/{alice}/groups/{realm.call('GET', '/group-by-path/cloud-admins')['id']}")
    other = {"username": "bob", "enabled": True, "email": "bob@example.org", "firstName": "B", "lastName": "B"}
    realm.call(
        "POST",
        "/users",
        other | {"groups": ["/staff-alumni"], "credentials": [{"type": "password", "value": PASSWORD}]},
    )
    box.operator()
    realm.govern(box, groups=GROUPS)
    set_up(box)
    member, other = ({"username": name, "password": PASSWORD} for name in ("alice", "bob"))
    for name in APPLICATIONS:
        check_application(
            box, log_in, name, {"staff": "staff", "cloud-admins": "cloud-admins"}, member, other, "alice@example.org"
        )
