"""What `setup-keycloak` changes in a real Keycloak, what it leaves alone, and its undoing."""

import json

import pytest
import yaml

from devtools.control_plane import wait_for
from devtools.keys import KeyPair
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin
from tests.support.keycloak import CLIENT_SECRET, gate_of_version_3, in_step
from tests.support.resolving import config_map
from tests.support.saml import SP, condition
from tests.support.second_factors import asked_for
from tests.support.ways_in import (
    FOR_MEMBERS,
    GROUPS,
    WAYS,
    OpenRealm,
    declare,
    logging_in_meanwhile,
    realm_says,
    run_setup,
    says,
    set_up,
    setup_keycloak,
    two_factor_flow,
)
from tests.support.web import Origin

pytestmark = pytest.mark.xdist_group("gate")
ALUMNI = {"name": "alumni", "from": "staff-alumni"}


def gates_of(realm):
    flows = (each for each in realm.call("GET", "/authentication/flows") if gate.is_our_flow(each["alias"]))
    return {step["flowAlias"] for flow in flows for step in flow["authenticationExecutions"]}


def test_a_dry_run_and_a_second_run_change_nothing_and_an_interrupted_one_can_be_repeated(box, realm, monkeypatch):
    declare(box, allow={"groups": ["staff"]})
    box.reaches("NotEnforceable", kind="LoginReady")
    realm.call("DELETE", f"/clients/{realm.client('saml-operator')['id']}")
    untouched, before, planned = realm.export(), realm.changes(), setup_keycloak(box, "--dry-run")
    assert (planned.exit_code, planned.stdout, realm.changes()) == (0, "", before)
    assert "would make the service account" in planned.stderr and "would put the gate" in planned.stderr
    write, calls = Admin.write, []

    async def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == limit:
            raise KeyboardInterrupt
        return await write(*arguments)

    monkeypatch.setattr(Admin, "write", interrupted)
    # The long runs get through a gate's first making, and the short ones stop at each write after it.
    for limit in (2, 9, 16, 23, 110, *range(20, 2, -3), *range(4, 200, 5)):  # noqa: B007
        calls.clear()
        if (done := setup_keycloak(box, "-o", "json")).exit_code == 0:
            break
        assert "SAMLResponse" in realm.walk("registration", None, "urn:theirs").fields
    monkeypatch.undo()
    before, again = realm.changes(), set_up(box)
    assert (realm.changes(), "no changes" in again.stderr) == (before, True)
    assert yaml.safe_load(again.stdout) == json.loads(done.stdout)
    assert CLIENT_SECRET not in again.stdout
    box.plane.kubectl("apply", "-f", "-", stdin=again.stdout)
    says(box, "Ready")
    assert [realm.ways_open_to(realm.person(group)) for group in ("staff", "staff-alumni")] == [FOR_MEMBERS, []]
    wrong_password = {"KEYCLOAK_ADMIN": "admin", "KEYCLOAK_ADMIN_PASSWORD": "x"}
    assert "refused admin" in setup_keycloak(box, env=wrong_password).output
    box.drop_allow()
    in_step(box)
    set_up(box, "--undo")
    assert realm.export()["authenticationFlows"] == untouched["authenticationFlows"]


def test_one_group_is_added_and_removed_while_people_log_in(box, realm):
    set_up(box)
    declare(box, allow={"groups": ["staff"]})
    in_step(box)
    member, alumnus, gates = realm.person("staff"), realm.person("staff-alumni"), gates_of(realm)
    box.realm(groups=[*GROUPS, ALUMNI])
    assert "lacks the group alumni" in realm_says(box, "SetupDue")
    before = realm.changes()
    with logging_in_meanwhile(realm, member, alumnus) as met:
        set_up(box)
    assert met == {member: {"in"}, alumnus: {"refused"}}
    assert (gates_of(realm), realm.changes() - before <= 30) == (gates, True)
    box.edit(login={"allow": {"groups": ["staff", "alumni"]}})
    in_step(box)
    assert realm.ways_open_to(alumnus) == FOR_MEMBERS

    assert f"stays while {SP} has it" in realm.set_up(groups=GROUPS).stderr
    box.edit(login={"allow": {"groups": ["staff"]}})
    box.realm(groups=GROUPS)
    in_step(box)
    with logging_in_meanwhile(realm, member, alumnus) as met:
        set_up(box)
    assert met == {member: {"in"}, alumnus: {"refused"}}
    assert (gates_of(realm), gate.group_id("staff-alumni") in json.dumps(realm.export())) == (gates, False)
    says(box, "Ready")


def test_a_group_stays_while_another_cluster_lists_it(bare_realm):
    def has_its_role():
        return bare_realm.request("GET", f"/roles/{gate.member_role(gate.group_id('staff-alumni'))}").is_success

    seen = []
    for owner, groups in (("a", [ALUMNI]), ("b", []), ("b", [ALUMNI]), ("a", []), ("b", [])):
        bare_realm.set_up(groups=groups, settings={"ownerID": owner})
        seen.append(has_its_role())
    assert seen == [True, True, True, True, False]


def test_the_gate_of_version_3_works_until_a_run_replaces_it_and_nobody_notices(box, upstream, log_in):
    realm = OpenRealm(upstream, log_in, **gate_of_version_3())
    realm.box = box
    realm.give_rights("view-realm", "view-identity-providers")
    member, other = realm.person("staff"), realm.person()
    realm.call("DELETE", "/identity-provider/instances/partner")
    box.operator()
    realm.govern(box, groups=GROUPS)
    declare(box, allow={"groups": ["staff"]})
    in_step(box)
    assert "would take security keys" in realm_says(box, "InForce")
    writes = realm.writes()
    with logging_in_meanwhile(realm, member, other) as met:
        set_up(box)
    box.annotate()
    wait_for(lambda: "another run" not in condition(box.realm_reaches("InForce"))["message"], "the advice to go")
    assert (met, realm.writes()) == ({member: {"in"}, other: {"refused"}}, writes)
    assert [asked_for(realm.walk("reset", each)) for each in (member, other)] == ["in", "refused"]


def test_it_changes_no_other_setting_and_undo_leaves_the_realm_as_it_was(bare_realm):
    realm = bare_realm
    timing = {"cibaExpiresIn": "300", "cibaInterval": "9", "parRequestUriLifespan": "200"}
    realm.call("PUT", "", {"attributes": realm.call("GET", "")["attributes"] | timing})
    realm.add_provider("late")
    realm.bind_provider("late", realm.add_flow("limit", "user-session-limits"))
    spec = {"groups": GROUPS, "mfa": {"keycloakFlow": two_factor_flow(realm)}}
    settings, before = realm.call("GET", ""), realm.export()
    for account in ("saml-operator", "made-by-set-up"):
        realm.set_up(f"--client-id={account}", **spec)
        changed = {name for name, value in realm.call("GET", "").items() if settings[name] != value}
        assert changed == {"registrationFlow", "resetCredentialsFlow"}
        changes, planned = realm.changes(), realm.set_up("--undo", "--dry-run", **spec)
        assert (realm.changes(), "would delete the flow saml-operator browser" in planned.stderr) == (changes, True)
        assert realm.set_up("--undo", f"--client-id={account}", **spec).stdout == ""
        assert realm.export() == before
    assert "no changes" in realm.set_up("--undo", **spec).stderr


def test_undo_is_refused_while_a_client_relies_on_the_gate_and_keeps_what_was_edited(box, realm):
    set_up(box)
    realm.disable_otp_reset()
    declare(box, allow={"groups": ["staff"]})
    in_step(box)
    for is_enabled in (False, True):
        realm.call("PUT", f"/clients/{realm.client(SP)['id']}", {"enabled": is_enabled})
        before, refused = realm.changes(), setup_keycloak(box, "--undo")
        assert (refused.exit_code, f"still needed by {SP}" in refused.output) == (1, True)
        assert realm.changes() == before
    box.drop_allow()
    in_step(box)
    assert "as reset credentials as edited" in set_up(box, "--undo").stderr
    assert [realm.ways_open_to(realm.person(), each) for each in (SP, "urn:theirs")] == [list(WAYS)] * 2
    assert asked_for(realm.walk("reset", realm.person(otp_secret="a secret"))) == "in"
    assert gate.GATE_ALIAS not in json.dumps(realm.export())


def test_a_ca_has_to_be_in_the_file(bare_realm, tmp_path):
    pair = KeyPair.new("keycloak")
    ca = config_map("ca", {"ca.crt": pair.certificate}, "saml-operator")
    with Origin(tls=pair.write(tmp_path)) as proxy:
        proxy.default = bare_realm.forward
        settings = {"url": proxy.url, "ca": {"configMapKeyRef": {"name": "ca", "key": "ca.crt"}}}
        idp = bare_realm.identity_provider(settings)
        assert "put that ConfigMap into the file" in run_setup([idp], "--dry-run").output
        assert "would put the gate" in run_setup([idp, ca], "--dry-run").output
