import base64
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from devtools.browser import Browser
from devtools.control_plane import wait_for
from saml_operator.idps.keycloak import gate
from tests.support.keycloak import in_step
from tests.support.saml import MAIL, SP
from tests.support.ways_in import ADMINISTRATOR, PASSWORD, declare, set_up

pytestmark = pytest.mark.xdist_group("gate")
NAMES = {MAIL: "mail", "urn:oid:2.5.4.42": "givenName", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1": "isMemberOf"}


def explain(box, name, *flags):
    return box.command("explain", f"{box.apps}/sp", "--user", name, *flags, env=ADMINISTRATOR)


def real_login(realm, name):
    """What pysaml2 is told, or None."""
    response = Browser().log_in(realm.request_url(SP), name, PASSWORD).fields.get("SAMLResponse", "")
    return realm.sp(response=response) if b"Assertion" in base64.b64decode(response) else None


def assert_equals_real_logins(box, realm, expected, has_preview):
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda name: explain(box, name, "-o", "json"), expected))
    for (name, words), done in zip(expected.items(), runs, strict=True):
        told = real_login(realm, name)
        assert done.returncode == (0 if told else 1), (words, done.stdout, done.stderr)
        answer = json.loads(done.stdout)
        assert words in json.dumps(answer)
        if told:
            sent = {NAMES.get(each, each): sorted(values) for each, values in told["attributes"].items() if any(values)}
            assert {each: sorted(values) for each, values in answer["sent"].items()} == sent
            assert told["nameID"][0].endswith(answer["nameID"]["format"])
            assert answer["nameID"]["value"] in (told["nameID"][1], None if has_preview else "opaque")
            assert ("no preview" not in done.stdout) == has_preview


def test_the_verdict_and_what_is_sent_equal_real_logins(box, realm, is_lowest):
    def changed(name, **fields):
        path = f"/users/{realm.user_id(name)}"
        realm.call("PUT", path, realm.call("GET", path) | fields)
        return name

    staff = next(each for each in realm.call("GET", "/groups") if each["name"] == "staff")
    realm.call("POST", f"/groups/{staff['id']}/children", {"name": "it"})
    realm.call("PUT", "/authentication/required-actions/VERIFY_PROFILE", {"alias": "VERIFY_PROFILE", "enabled": False})
    set_up(box)
    declare(
        box,
        attributes=["mail", "givenName", "isMemberOf"],
        nameID={"format": "persistent"},
        allow={"groups": ["staff"]},
        roles={"attribute": "Role", "groups": {"staff": "editor"}},
        constants={"quota": "5G"},
    )
    in_step(box)
    no_mail = changed(realm.person("staff"), email="")
    by_role = realm.person()
    role = realm.call("GET", f"/roles/{gate.member_role(gate.group_id('staff'))}")
    realm.call("POST", f"/users/{realm.user_id(by_role)}/role-mappings/realm", [role])
    # The lock must outlast the test, and Keycloak's default is a minute.
    long_lock = {"waitIncrementSeconds": 3600, "maxFailureWaitSeconds": 3600}
    realm.call("PUT", "", {"bruteForceProtected": True, "failureFactor": 1} | long_lock)
    Browser().log_in(realm.request_url(SP), locked := realm.person("staff"), "wrong")
    attacks = f"/attack-detection/brute-force/users/{realm.user_id(locked)}"
    wait_for(lambda: realm.call("GET", attacks)["disabled"], "the lock")
    people = {
        "alice": "a member of staff",
        f"{realm.person('staff')}@example.org": "a member of staff",
        realm.person("staff/it"): "a member of staff, by its subgroup /staff/it",
        realm.person("staff-alumni"): "is in none of the groups that may: staff",
        realm.person(): "is in none of the groups",
        changed(realm.person("staff"), enabled=False): "is disabled in Keycloak",
        no_mail: f'"mail": "{no_mail} has no value"',
        by_role: "no member of staff, but given its role",
        locked: "is locked out",
        "nobody": "Keycloak has no user nobody",
    }
    assert_equals_real_logins(box, realm, people, not is_lowest)
    lines = explain(box, no_mail).stdout.splitlines()
    assert (lines[0], lines[-1]) == (
        "May log in   yes: a member of staff",
        f"Not sent     mail: {no_mail} has no value",
    )

    box.drop_allow(nameID={"format": "emailAddress"})
    in_step(box)
    stranger = realm.person()
    people = {stranger: "open to everyone", no_mail: "has no value for mail, of which the NameID is made"}
    assert_equals_real_logins(box, realm, people, not is_lowest)

    box.edit(login={"mfa": True})
    in_step(box)
    done = explain(box, stranger)
    assert (realm.log_in_to(SP, stranger)[0], done.returncode, "asked to set one up" in done.stdout) == (
        "code",
        0,
        True,
    )
    box.edit(login={"mfa": False})
    in_step(box)

    realm.call("PUT", f"/clients/{realm.client(SP)['id']}", {"enabled": False})
    assert_equals_real_logins(box, realm, {"alice": "is disabled in Keycloak"}, not is_lowest)
    realm.call("PUT", f"/clients/{realm.client(SP)['id']}", {"enabled": True})
    box.realm(blocked=[{"entityID": SP, "note": "ticket 7"}])
    box.reaches("Blocked")
    wait_for(lambda: not realm.client(SP)["enabled"], "the block")
    assert_equals_real_logins(box, realm, {"alice": "ticket 7"}, not is_lowest)

    box.processes[0].stop()
    realm.call("PUT", f"/clients/{realm.client(SP)['id']}", {"enabled": True})
    done = explain(box, "alice")
    assert (realm.log_in_to(SP, "alice")[0], done.returncode, "ticket 7" in done.stdout) == ("in", 0, True)


def test_unused_rests_on_the_realms_events(box, realm):
    def unused(duration):
        return box.report("list", "--unused", duration, "-o", "json", env=ADMINISTRATOR)

    declare(box)
    generated = {"generate": {"assertionConsumerServiceURL": "https://idle.example.org/acs"}}
    box.declare(generated, name="idle", entityID="urn:idle", contact="idle@example.org")
    in_step(box), in_step(box, "idle")
    done = unused("365d")
    assert (done.returncode, done.stdout, "turn on Save events" in done.stderr) == (1, "", True)
    assert explain(box, "alice", "--admin-realm=absent").returncode == 2
    realm.call("PUT", "/events/config", {"eventsEnabled": True})
    assert realm.log_in_to(SP, "alice")[0] == "in"
    done = unused("365d")
    assert [(row["contact"], row["lastLogin"]) for row in json.loads(done.stdout)] == [("idle@example.org", None)]
    assert "only, so any of these may have been used before" in done.stderr
    done = wait_for(lambda: len(json.loads((done := unused("1s")).stdout)) == 2 and done, "a second to pass")
    assert json.loads(done.stdout)[0]["lastLogin"] in done.stderr
