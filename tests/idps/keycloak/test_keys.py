"""The steps of docs/keys.md, with a login by pysaml2 after each."""

import json
import re
import secrets

import pytest

from devtools.control_plane import wait_for
from tests.support.idps import eventually
from tests.support.keycloak import WITH_IDP, in_step
from tests.support.saml import SP, condition, entity, key_descriptor, keys, with_parts

pytestmark = pytest.mark.xdist_group("keycloak")
OLD, NEW = keys("keycloak"), keys("next of keycloak", 20)


def holding_only(idp, *pairs):
    """The IdP as an application knows it into which these certificates were pasted."""
    pasted = "".join(map(key_descriptor, pairs))
    bare = re.sub(r"(?s)<md:KeyDescriptor.*</md:KeyDescriptor>", "\0", idp["metadata.xml"])
    return idp | {"metadata.xml": bare.replace("\0", pasted)}


def test_the_idp_changes_its_key(box, realm, attempt):
    def seen(*states):
        token = {"metadata": {"annotations": {"saml-operator.io/refresh": secrets.token_hex(4)}}}
        box.patch("SamlIdentityProvider", "default", token, box.home)
        expected = [(f"sha256:{pair.fingerprint}", state) for pair, state in states]

        def listed():
            status = box.get("SamlIdentityProvider", "default", box.home)["status"]
            return [(each["fingerprint"], each["state"]) for each in status["certificates"]]

        wait_for(lambda: listed() == expected, "the realm's certificates")
        for name in pasted.keys() | {"follower"}:
            wait_for(lambda name=name: box.data(f"{name}-idp")["signing.pem"].count("BEGIN") == len(states), name)
        active = states[0][0].base64
        wait_for(lambda: active in box.data("follower-idp")["active.pem"].replace("\n", ""), "active.pem")

    def failing():
        idp = box.data("follower-idp")
        known = {"follower": idp} | {name: holding_only(idp, *pairs) for name, pairs in pasted.items()}
        return {name for name in known if "refused" in attempt(idp=known[name], entity_id=f"urn:{name}")}

    def predicted():
        done = box.report("rollover", "-o", "json")
        states = {each["registration"].split("/")[1]: each["state"] for each in json.loads(done.stdout)["applications"]}
        not_ready = {name for name, state in states.items() if state == "NotReady"}
        assert (done.returncode, states["silent"]) == (bool(not_ready), "Unknown")
        return not_ready

    def paste(name, *pairs):
        pasted[name] = pairs
        box.edit(name, pinnedIdPCertificates=[f"sha256:{each.fingerprint}" for each in pairs])

    def findings(name):
        return [(each["code"], each["severity"]) for each in box.status(name).get("findings", ())]

    operator, pasted = box.operator(), {}
    realm.govern(box)
    for name in ("follower", "diligent", "forgetful", "silent"):
        target = WITH_IDP if name != "silent" else {}
        box.declare(entity(f"urn:{name}"), name=name, entityID=f"urn:{name}", target=target, contact=f"{name}@x.org")
    paste("diligent", OLD), paste("forgetful", OLD)
    for name in ("follower", "diligent", "forgetful", "silent"):
        in_step(box, name)
    assert failing() == predicted() == set()

    config = {"privateKey": [NEW.key], "certificate": [NEW.certificate], "priority": ["200"], "active": ["false"]}
    provider = {"name": "next", "providerId": "rsa", "providerType": "org.keycloak.keys.KeyProvider", "config": config}
    realm.call("POST", "/components", provider)
    seen((OLD, "Active"), (NEW, "Next"))
    assert (failing(), predicted()) == (set(), {"diligent", "forgetful"})
    wait_for(lambda: findings("forgetful") == [("IdPKeyNotPinned", "warning")], "the warning")
    in_step(box, "forgetful")
    assert re.search(f'{NEW.fingerprint}".*state="Next"', operator.http.get("/metrics").text)
    (row,) = json.loads(box.report("list", "--expiring=30d", "-o", "json").stdout)
    assert (row["registration"], row["reason"]) == (f"SamlIdentityProvider {box.home}/default", "NextCertificate")

    paste("diligent", OLD, NEW)
    box.until(lambda status: "findings" not in status, "diligent")
    assert (failing(), predicted()) == (set(), {"forgetful"})
    assert re.search(r"NotReady +\S+/forgetful +forgetful@x.org", box.report("rollover").stdout)

    components = {each["name"]: each for each in realm.call("GET", "/components")}
    components["next"]["config"]["active"] = ["true"]
    realm.call("PUT", f"/components/{components['next']['id']}", components["next"])
    seen((NEW, "Active"), (OLD, "Former"))
    assert failing() == predicted() == {"forgetful"}
    status = box.reaches("IdPKeyNotPinned", "forgetful", kind="LoginReady")
    assert NEW.fingerprint in condition(status, "LoginReady")["message"]

    paste("forgetful", NEW)
    in_step(box, "forgetful")
    realm.call("DELETE", f"/components/{components['rsa']['id']}")
    seen((NEW, "Active"))
    assert failing() == predicted() == set()
    changes = [message for reason, message in box.events(box.home) if reason == "CertificatesChanged"]
    assert [re.search(r"changed: ([a-z ]+)", each)[1] for each in changes] == [
        "certificate added",
        "it now signs with sha",
        "certificate removed",
    ]


@pytest.mark.parametrize("has_mdq", [True, False], ids=["mdqURL", "no mdqURL"])
def test_an_sp_changes_its_key(box, realm, attempt, has_mdq):
    def publish(*names):
        document = with_parts(*(key_descriptor(keys(name)) for name in names), AuthnRequestsSigned="true")
        box.edit(sources=[{"inline": document}])
        return in_step(box)

    def logs_in(name):
        return attempt(key=files[name], signs=True)

    def explained(name):
        request = attempt(key=files[name], signs=True, user=None)["url"]
        return box.report("explain", "--request", request)

    files = {name: list(map(str, keys(name).write(box.folder, name))) for name in ("old", "new")}
    box.operator()
    realm.govern(box, settings={"mdqURL": box.start("serve").url} if has_mdq else {})
    box.declare(with_parts(key_descriptor(keys("old"))), target=WITH_IDP, login={"encrypt": not has_mdq})
    publish("old")
    assert ("refused" in logs_in("old"), "refused" in logs_in("new")) == (False, True)

    # The order in the metadata must not matter.
    publish("new", "old")
    assert "refused" not in logs_in("old")
    warned = [message for _, message in box.events() if keys("new").fingerprint in message and "mdqURL" in message]
    if has_mdq:
        eventually(lambda: logs_in("new"))
        assert (warned, explained("new").returncode) == ([], 0)
    else:
        done = explained("new")
        assert ("refused" in logs_in("new"), done.returncode, "keycloak.mdqURL" in done.stdout) == (True, 1, True)
        assert len(warned) == 1

    publish("new")
    assert ("refused" in logs_in("old"), "refused" in logs_in("new")) == (True, False)
    assert (explained("old").returncode, explained("new").returncode) == (1, 0)


def test_a_name_for_users_and_attributes_that_nothing_supplies(box, realm):
    box.operator()
    realm.govern(box)
    realm.give_rights("view-realm")
    box.realm(attributes=[{"name": name, "selfService": True} for name in ("mail", "cn")])
    box.declare(entity(), displayName="Staff ${handbook}", login={"attributes": ["mail", "cn"]})
    status = box.until(lambda status: status.get("attributesWithoutSource") == ["cn"])
    assert [each["code"] for each in status["findings"]] == ["AttributeHasNoSource"]
    in_step(box)
    assert realm.client(SP)["name"] == "Staff $ {handbook}"
    assert json.loads(box.report("list", "-o", "json").stdout)[0]["attributes"] == ["mail"]
    assert json.loads(box.report("list", "-o", "json", "--attribute=cn").stdout) == []
    shown = box.report("show", SP).stdout
    assert ("mail as " in shown, "cn as " in shown) == (True, False)
    box.edit(displayName=None)
    wait_for(lambda: realm.client(SP)["name"] == f"{box.apps}/sp", "the name")
    # With no NameID, no login works. That holds for all of a pattern's entities too.
    box.realm(attributes=[{"name": "staffId", "selfService": True}])
    name_id = {"format": "unspecified", "attribute": "staffId"}
    box.edit(entityID=None, entityIDPattern=".+", login={"attributes": None, "nameID": name_id})
    box.reaches("AttributeHasNoSource", kind="LoginReady")
