"""What only Keycloak can compute: an administrator's scopes, a client's own mappers, and several values for a group."""

import json

import pytest
import yaml

from devtools.control_plane import ROOT, wait_for
from saml_operator.idps.keycloak import gate
from tests.support.clients_by_hand import by_hand, mapper
from tests.support.keycloak import ACS, in_step
from tests.support.saml import CATEGORY, MAIL, SP, condition, entity, group, tags
from tests.support.told import Visitor, values_in
from tests.support.ways_in import ADMINISTRATOR, FOR_MEMBERS, GROUPS, declare, realm_says, says, set_up

pytestmark = pytest.mark.xdist_group("gate")
EXAMPLES = ROOT / "manifests" / "examples"
IS_ADMIN = mapper("hardcode-attribute", "isAdmin", attribute_value="true")


def sent(realm, name, entity_id=SP):
    return values_in(Visitor(realm, name).told(entity_id))


def test_the_university_example_releases_its_attributes_to_the_federation(box, realm):
    for file in sorted((EXAMPLES / "university").glob("*.json")):
        realm.call("POST", "/client-scopes", json.loads(file.read_text()))
    profile = realm.call("GET", "/users/profile")
    profile["attributes"].append({"name": "eduPersonPrincipalName", "permissions": {"edit": ["admin"]}})
    realm.call("PUT", "/users/profile", profile)
    for name, values in (("staff", ["staff", "member"]), ("cloud-admins", ["employee", "member"])):
        found = realm.call("GET", f"/group-by-path/{name}")
        affiliations = {"affiliation": [f"{each}@example.org" for each in values]}
        realm.call("PUT", f"/groups/{found['id']}", found | {"attributes": affiliations})
    person = realm.person("staff", "cloud-admins")
    path = f"/users/{realm.user_id(person)}"
    realm.call("PUT", path, realm.call("GET", path) | {"attributes": {"eduPersonPrincipalName": ["a@example.org"]}})

    provider = yaml.safe_load((EXAMPLES / "university" / "identity-provider.yaml").read_text())["spec"]
    federation = yaml.safe_load((EXAMPLES / "federation.yaml").read_text())["spec"]
    [category] = federation["filter"]["include"]["entityAttributes"][CATEGORY]
    box.realm(attributes=provider["attributes"])
    feed = group(entity(head=tags(category)), entity("urn:commercial"))
    box.declare(feed, namespace=box.home, **{name: each for name, each in federation.items() if name != "sources"})
    status = in_step(box, namespace=box.home)
    assert (status.get("findings"), realm.client("urn:commercial")) == (None, None)
    assert sent(realm, person) == {
        "urn:oid:1.3.6.1.4.1.5923.1.1.1.6": ["a@example.org"],
        "urn:oid:1.3.6.1.4.1.5923.1.1.1.9": [f"{each}@example.org" for each in ("employee", "member", "staff")],
        "urn:oid:1.3.6.1.4.1.25178.1.2.9": ["example.org"],
        MAIL: [f"{person}@example.org"],
        "urn:oid:2.5.4.42": ["A"],
        "urn:oid:2.5.4.4": ["B"],
    }


def test_a_tenant_gets_a_scope_only_by_a_grant_and_is_told_what_it_sends(box, realm, is_lowest):
    limited = realm.add_scope("for-auditors", IS_ADMIN, role="auditor")
    salary = realm.add_scope("salary", mapper("hardcode-attribute", "salary", attribute_value="9"))
    realm.add_scope("all-roles", mapper("role-list", "Role", single="true"))
    set_up(box)
    scopes = {"isAdmin": "for-auditors", "Role": "all-roles", "ghost": "absent"}
    attributes = [{"name": name, "keycloakScope": scope, "selfService": True} for name, scope in scopes.items()]
    box.realm(attributes=[*attributes, {"name": "pay", "uri": "salary", "keycloakScope": "salary"}])
    outsider, member = realm.person(), realm.person("staff")

    # By the realm's name for it, by the scope's own, as the NameID, and by the names of the gate's.
    prying = ["isAdmin", "ghost", "pay", "salary", gate.ANYONE]
    declare(box, attributes=prying, nameID={"format": "unspecified", "attribute": "pay"}, allow={"groups": ["staff"]})
    box.until(lambda status: status.get("delivery", {}).get("computed"))
    assert "pay" in says(box, "AttributeNotGranted")
    assert (sent(realm, "alice"), sent(realm, member)) == ({"isAdmin": ["true"]}, {})
    assert (realm.ways_open_to(outsider), realm.ways_open_to(member)) == ([], FOR_MEMBERS)
    assert (
        "ghost" in next(each for each in box.status()["findings"] if each["code"] == "AttributeHasNoSource")["message"]
    )
    shown = box.report_in_this_process("show", SP, "-o", "json").stdout
    assert "the constant true, by the client scope for-auditors, for holders of the role auditor" in shown
    listed = {name: SP in box.report_in_this_process("list", "--attribute", name).stdout for name in prying[:3]}
    assert listed == {"isAdmin": True, "ghost": False, "pay": False}
    explained = box.command("explain", f"{box.apps}/sp", "--user", member, "-o", "json", env=ADMINISTRATOR)
    # With no preview it cannot tell whether this user is sent it, and says what the scope does.
    assert "isAdmin" in json.dumps(json.loads(explained.stdout)["points" if is_lowest else "notSent"])

    realm.call("PUT", f"/clients/{realm.client(SP)['id']}/default-client-scopes/{salary.rpartition('/')[2]}")
    box.annotate()
    wait_for(lambda: "the client scope salary" in dict(box.events()).get("RemovedFromClient", ""), "the Event")
    assert sent(realm, member) == {}
    box.edit(login={"attributes": ["pay"], "nameID": None})
    box.until(lambda status: status.get("pending"))
    assert box.approve("--yes").returncode == 0
    in_step(box)
    assert sent(realm, "alice") == {"salary": ["9"]}

    box.edit(login={"attributes": ["isAdmin", "Role"], "roles": {"attribute": "team", "groups": {"staff": "editor"}}})
    message = says(box, "NotEnforceable")
    assert ("its role auditor would be sent" in message, "could change what is sent" in message) == (True, True)
    assert sent(realm, "alice") == {"team": ["editor"]}
    box.edit(login={"attributes": ["isAdmin"], "roles": None})
    in_step(box)
    realm.call("DELETE", limited)
    box.annotate()
    box.until(lambda status: status.get("attributesWithoutSource") == ["isAdmin"])


def test_a_client_that_keeps_its_mappers_is_gated_and_stays_its_namespaces(box, realm):
    realm.add_scope("for-auditors", IS_ADMIN, role="auditor")
    paths = mapper("group-membership", "paths", single="true", full_path="true")
    realm.call("POST", "/clients", by_hand(SP, "email", [paths], defaultClientScopes=["for-auditors"]))
    before = Visitor(realm, "alice").told(SP, acs=ACS)
    assert values_in(before) == {"isAdmin": ["true"], "paths": ["/staff"]}
    set_up(box)
    box.realm(keycloak={"adopt": [SP], "keepMappers": [SP], "prune": True})
    login = {"allow": {"groups": ["staff"]}, "attributes": ["givenName"]}
    box.declare(entity(), namespace=box.home, login=login)
    assert "is not sent urn:oid:2.5.4.42" in json.dumps(in_step(box, namespace=box.home)["findings"])
    assert Visitor(realm, "alice").told(SP) == before
    ways = [way for way in FOR_MEMBERS if way != "link"]
    assert [realm.ways_open_to(each, ways=ways) for each in (realm.person("staff"), realm.person())] == [ways, []]
    shown = box.report_in_this_process("show", SP).stdout
    assert ("keepMappers" in shown, "for holders of the role auditor" in shown, "givenName as" in shown) == (
        True,
        True,
        False,
    )
    listed = [
        SP in box.report_in_this_process("list", "--attribute", name).stdout
        for name in ("mail", "isMemberOf", "givenName")
    ]
    assert listed == [True, True, False]

    box.edit(namespace=box.home, login={"mfa": True, "roles": {"attribute": "team", "groups": {"staff": "editor"}}})
    status = box.reaches("NotEnforceable", namespace=box.home, kind="LoginReady")
    assert "login.roles would clash" in condition(status, "LoginReady")["message"]
    assert realm.log_in_to(SP, "alice")[0] == "code"

    box.delete(namespace=box.home)
    wait_for(lambda: not realm.client(SP)["enabled"], "the client to be disabled, and not pruned")
    box.free(SP)
    box.declare(entity(acs="https://tenant.example.org/acs"))
    assert "another namespace's" in says(box, "DeliveryConflict")
    assert realm.log_in_to(SP, "alice")[0] == "refused"


def test_a_group_is_sent_each_of_its_values_once_set_up_has_made_room(box, realm):
    untouched = realm.export()["roles"]
    set_up(box)
    box.realm(groups=[*GROUPS, {"name": "employees", "from": "/staff", "selfService": True}])
    pairs = [f"arn:aws:iam::{account}:role/A,arn:aws:iam::{account}:saml-provider/B" for account in (1111, 4444)]
    declare(box, roles={"attribute": "Role", "groups": {"staff": pairs, "employees": "reader"}})
    assert "setup-keycloak" in says(box, "NotEnforceable")
    assert "more values for the group" in realm_says(box, "SetupDue")
    assert set(sent(realm, "alice")["Role"]) < {*pairs, "reader"}
    set_up(box)
    says(box, "Ready")
    told = Visitor(realm, "alice").told(SP)
    assert [values for *_, values in told["attributes"]] == [[*pairs, "reader"]]
    assert sent(realm, realm.person("staff-alumni", "cloud-admins")) == {}

    box.edit(login={"roles": {"groups": {"staff": pairs[1], "employees": None}}})
    in_step(box)
    assert sent(realm, "alice") == {"Role": [pairs[1]]}
    box.edit(login={"roles": {"groups": {"staff": pairs}}})
    in_step(box)
    second = realm.call("GET", f"/roles/{gate.member_role(gate.slot(gate.group_id('staff'), 2))}")
    realm.call(
        "POST", f"/groups/{realm.call('GET', '/group-by-path/staff-alumni')['id']}/role-mappings/realm", [second]
    )
    says(box, "NotEnforceable")
    assert sent(realm, realm.person("staff-alumni")) == {}

    box.delete()
    wait_for(lambda: not realm.client(SP)["enabled"], "the client to be disabled")
    realm.call("DELETE", f"/clients/{realm.client(SP)['id']}")
    set_up(box, "--undo")
    assert realm.export()["roles"]["realm"] == untouched["realm"]
