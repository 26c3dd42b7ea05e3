"""What an administrator may do in Keycloak that goes round the gate. The conditions must agree with real logins."""

import pytest

from devtools.browser import Browser
from devtools.control_plane import wait_for
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.gating.factors import is_plug_in
from saml_operator.idps.keycloak.server import Server
from tests.support.idps import eventually
from tests.support.keycloak import ACS, Realm, gate_of_version_3, in_step
from tests.support.saml import MAIL, SP, condition, entity
from tests.support.second_factors import asked_for
from tests.support.ways_in import GROUPS, PASSWORD, declare, realm_says, says, set_up, setup_keycloak, two_factor_flow

pytestmark = pytest.mark.xdist_group("gate")
STAFF_ROLE = gate.member_role(gate.group_id("staff"))
ONLY_STAFF = {"groups": ["staff"]}


def meets(realm, *people, way="password"):
    return [asked_for(realm.walk(way, each)) for each in people]


@pytest.mark.gated
def test_a_role_counts_only_while_its_own_group_alone_holds_it(box, realm):
    declare(box, allow=ONLY_STAFF, roles={"attribute": "role", "groups": {"staff": "editor"}})
    in_step(box)
    former = realm.person("staff")
    group = realm.call("GET", "/group-by-path/staff")
    realm.call("PUT", f"/groups/{group['id']}", group | {"name": "former-staff"})
    realm.call("POST", "/groups", {"name": "staff"})
    member, other = realm.person("staff"), realm.person()
    assert "former-staff" not in says(box, "GroupNotFound")
    assert "/former-staff" in realm_says(box, "SetupDue")
    assert meets(realm, former, member) == ["refused", "refused"]
    assert "from the group /former-staff" in set_up(box).stderr
    says(box, "Ready")
    assert meets(realm, former, member) == ["refused", "in"]

    role = realm.call("GET", f"/roles/{STAFF_ROLE}")
    realm.call("POST", f"/roles/default-roles-{realm.name}/composites", [role])
    says(box, "GroupNotFound")
    assert meets(realm, other) == ["refused"]
    # The operator may not read users, so only set-up finds this one.
    realm.call("POST", f"/users/{realm.user_id(other)}/role-mappings/realm", [role])
    set_up(box)
    says(box, "Ready")
    assert meets(realm, former, member, other) == ["refused", "in", "refused"]
    box.realm_reaches("InForce")


def test_a_step_that_is_not_known_as_a_second_factor_does_not_count_as_one(box, realm):
    realm.give_rights("view-realm", "view-identity-providers")
    realm.call("PUT", "", {"registrationAllowed": False, "resetPasswordAllowed": False})
    limited = realm.add_flow("limited", "auth-username-password-form", "user-session-limits")
    realm.bind_provider("partner", realm.add_flow("limit alone", "user-session-limits"))
    box.realm(mfa={"keycloakFlow": limited})
    declare(box, mfa=True)
    message = says(box, "MfaBypassable")
    assert "a password" in message and "partner" in message
    user = realm.person()
    assert meets(realm, user) + meets(realm, user, way="broker") == ["in", "in"]
    # With only mfa too, the copy with the gate now takes the place of that flow.
    set_up(box)
    says(box, "Ready")
    assert meets(realm, user) + meets(realm, user, way="broker") == ["enrol", "enrol"]


def test_no_step_of_this_keycloak_is_taken_for_a_plug_in(upstream):
    info = upstream.server_info()
    assert len(steps := Server.of(info).steps) > 30
    assert sorted(filter(is_plug_in, steps)) == []


def by_the_tile(realm, name):
    return asked_for(Browser().log_in(realm.tile("saml"), name, PASSWORD))


def by_another_providers_state(realm, name):
    """Begins a login with one provider, and ends it with another."""
    link = (browser := Browser()).visit(realm.request_url(SP))
    if "password" not in link.fields:
        return "refused"
    there = str(browser.visit(link.link("/broker/partner/")).url)
    return asked_for(browser.log_in(there.replace("%2Fpartner%2F", "%2Flate%2F"), name, PASSWORD))


@pytest.mark.parametrize("switches", [{"linkOnly": True}, {"enabled": False}], ids=["linking only", "disabled"])
@pytest.mark.gated
def test_a_provider_that_is_off_is_a_way_in_unless_keycloak_is_known_to_obey_that(box, realm, is_lowest, switches):
    declare(box, allow=ONLY_STAFF)
    in_step(box)
    member, other = realm.person("staff"), realm.person()
    box.processes[0].stop()
    realm.add_saml_provider("saml", SP, **switches)
    realm.add_provider("late", **switches)
    for name in (member, other):
        realm.link(name, "saml", "late")
    ways = (by_the_tile, by_another_providers_state)
    assert [way(realm, other) for way in ways] == ["in" if is_lowest else "refused"] * 2
    box.operator()
    assert "the identity provider late" in realm_says(box, "SetupDue")
    says(box, "NotEnforceable" if is_lowest else "Ready")
    assert [way(realm, other) for way in ways] == ["refused"] * 2
    set_up(box)
    says(box, "Ready")
    assert [way(realm, other) for way in ways] + meets(realm, member) == ["refused", "refused", "in"]


def test_a_brokered_login_finds_no_client_that_is_disabled(box, realm):
    realm.add_saml_provider("saml", SP)
    set_up(box)
    declare(box, allow=ONLY_STAFF)
    in_step(box)
    member = realm.person("staff")
    realm.link(member, "saml")
    path = f"/clients/{realm.client(SP)['id']}"
    assert by_the_tile(realm, member) == "in"
    for switch, reason, met in (
        (lambda: box.realm(blocked=[{"entityID": SP}]), "Blocked", "refused"),
        (lambda: box.realm(blocked=[]), "Ready", "in"),
        (lambda: realm.call("PUT", path, {"enabled": False}), "DisabledAtIdentityProvider", "refused"),
        (lambda: realm.call("PUT", path, {"enabled": True}), "Ready", "in"),
    ):
        switch()
        says(box, reason)
        wait_for(lambda met=met: realm.client(SP)["enabled"] == (met == "in"), "the client")
        assert by_the_tile(realm, member) == met


@pytest.mark.gated
def test_a_reset_without_its_otp_part_works_for_every_client_and_enrols_no_second_code(box, realm):
    declare(box, mfa=True)
    in_step(box)
    name = realm.person(otp_secret="a secret")
    assert asked_for(realm.walk("reset", name, "urn:theirs")) == "enrol"
    realm.disable_otp_reset()
    assert [asked_for(realm.walk("reset", name, each)) for each in ("urn:theirs", SP)] == ["in", "code"]
    assert "no changes" in set_up(box).stderr
    says(box, "Ready")


@pytest.mark.gated
def test_a_copy_of_a_browser_flow_that_has_changed_is_reported(box, realm):
    declare(box, allow=ONLY_STAFF)
    in_step(box)
    member = realm.person("staff")
    realm.call("PUT", "", {"browserFlow": two_factor_flow(realm)})
    box.annotate()
    (finding,) = box.until(lambda status: status.get("findings"))["findings"]
    assert "two factors has changed" in finding["message"]
    assert "two factors has changed" in realm_says(box, "SetupDue")
    assert meets(realm, member) == ["in"]
    set_up(box)
    box.annotate()
    box.until(lambda status: not status.get("findings"))
    box.realm_reaches("InForce")
    assert meets(realm, member) == ["enrol"]


def test_roles_that_an_adopted_client_would_send_besides_are_reported(box, realm):
    body = {"clientId": SP, "protocol": "saml", "redirectUris": [ACS], "attributes": {"saml.client.signature": "false"}}
    realm.call("POST", "/clients", body)
    path, name = f"/clients/{realm.client(SP)['id']}", realm.person()
    realm.call("POST", f"{path}/roles", {"name": "admin"})
    own, auditor = realm.call("GET", f"{path}/roles"), [realm.call("GET", "/roles/auditor")]
    realm.call("POST", f"/users/{realm.user_id(name)}/role-mappings{path}", own)
    realm.call("POST", f"/users/{realm.user_id(name)}/role-mappings/realm", auditor)
    realm.call("POST", f"{path}/scope-mappings/realm", auditor)
    box.realm(keycloak={"adopt": [SP]})
    set_up(box)
    box.declare(entity(), namespace=box.home, login={"roles": {"attribute": "role", "groups": {"staff": "editor"}}})

    def reported_and_sent(reason):
        box.annotate(namespace=box.home)
        message = condition(box.reaches(reason, namespace=box.home, kind="LoginReady"), "LoginReady")["message"]
        response = realm.log_in_to(SP, name)[1].decode()
        return [(role in message, f">{role}<" in response) for role in ("admin", "auditor")]

    assert reported_and_sent("NotEnforceable") == [(True, True)] * 2
    realm.call("DELETE", f"{path}/roles/admin")
    realm.call("DELETE", f"{path}/scope-mappings/realm", auditor)
    assert reported_and_sent("Ready") == [(False, False)] * 2


def test_a_service_account_without_full_scope_has_its_rights(box, realm):
    executor = {"executor": "full-scope-disabled", "configuration": {"auto-configure": True}}
    realm.call("PUT", "/client-policies/profiles", {"profiles": [{"name": "strict", "executors": [executor]}]})
    policy = {"name": "all", "enabled": True, "conditions": [{"condition": "any-client", "configuration": {}}]}
    realm.call("PUT", "/client-policies/policies", {"policies": [policy | {"profiles": ["strict"]}]})
    realm.call("PUT", f"/clients/{realm.client('saml-operator')['id']}", {"description": "as the policy leaves it"})
    assert realm.client("saml-operator")["fullScopeAllowed"] is False
    set_up(box)
    declare(box, allow=ONLY_STAFF)
    in_step(box)
    assert meets(realm, realm.person("staff"), realm.person()) == ["in", "refused"]


def test_a_step_whose_plug_in_is_gone_is_named_and_shuts_nobody_out(box, url):
    stored = gate_of_version_3()
    forms = next(each for each in stored["authenticationFlows"] if each["alias"].endswith(" forms"))
    forms["authenticationExecutions"].append({"authenticator": "duo-gone", "requirement": "DISABLED", "priority": 99})
    realm = Realm(url, **stored)
    realm.give_rights("view-realm", "view-identity-providers")
    box.operator()
    realm.govern(box, groups=GROUPS)
    declare(box, allow=ONLY_STAFF)
    assert "plug-in is gone" in says(box, "NotEnforceable")
    assert "plug-in is gone" in realm_says(box, "SetupDue")
    assert realm.log_in_to(SP, "alice")[0] == "in"
    box.edit(login={"allow": {"groups": ["admins"]}})
    wait_for(lambda: realm.log_in_to(SP, "alice")[0] == "refused", "the narrower rule")
    before, done = realm.changes(), setup_keycloak(box)
    assert (done.exit_code, "the step duo-gone" in done.output, realm.changes()) == (1, True, before)


def test_a_name_that_a_user_has_typed_is_not_sent_as_their_address_without_an_approval(box, realm):
    name = realm.person()
    path = f"/users/{realm.user_id(name)}"
    realm.call("PUT", path, realm.call("GET", path) | {"firstName": "rector@example.org"})
    as_address = {"format": "emailAddress", "attribute": "givenName"}
    declare(box, attributes=["givenName"], rename={"givenName": MAIL}, nameID=as_address, constants={"User.Email": "a"})
    assert f"the name {MAIL} for givenName" in says(box, "AttributeNotGranted")

    def sent():
        answer = eventually(lambda: realm.sp(user={"username": name, "password": PASSWORD}))
        return sorted(answer["attributes"]), answer["nameID"][1] == "rector@example.org"

    assert sent() == (["urn:oid:2.5.4.42"], False)
    assert box.approve("--yes").returncode == 0
    in_step(box)
    assert sent() == (["User.Email", MAIL], True)
