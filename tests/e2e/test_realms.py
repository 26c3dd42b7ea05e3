import re

import pytest

from devtools.control_plane import wait_for
from saml_operator.api.times import parse_instant
from tests.support.saml import MAIL, SP, after, condition, entity, group, idp_metadata, keys, sp, tags

ONLY_DISPLAY_NAME = [{"name": "mail"}, {"name": "displayName", "selfService": True}]


@pytest.mark.parametrize("product", ["CAS", "Shibboleth"])
def test_a_grant_is_taken_back_with_no_download_and_only_what_it_changes_is_written(box, origin, proxy, product):
    box.realm(product=product)
    operator = box.operator()
    for name, attribute in (("sp", "mail"), ("other", "displayName")):
        document = entity(name, head=tags("a") if name == "other" else "", certificate=keys().base64)
        box.declare(origin.source(document, f"/{name}"), name=name, entityID=name, login={"attributes": [attribute]})
        box.reaches("Ready", name, kind="LoginReady")
    before = box.data()
    operator.stop()
    origin.seen.clear()
    box.operator(kubeconfig=proxy.kubeconfig)
    attributes = box.get("SamlIdentityProvider", "default", box.home)["spec"]["attributes"]
    box.realm(attributes=ONLY_DISPLAY_NAME)
    assert box.reaches("AttributeNotGranted", kind="LoginReady")["login"]["attributes"] == []
    assert (MAIL in str(box.data()), "releaseAllValues" in str(box.data())) == (False, False)
    box.realm(attributes=attributes)
    box.reaches("Ready", kind="LoginReady")
    box.settle()
    assert (box.data(), origin.seen) == (before, [])
    assert not [call for call in proxy.calls if call.method != "GET" and "/other" in call.path]


def test_after_a_restart_an_approval_grants_an_attribute_with_no_download(box, origin):
    box.realm(attributes=ONLY_DISPLAY_NAME)
    operator = box.operator()
    box.declare(origin.source(entity()), login={"attributes": ["mail"]})
    digest = box.reaches("AttributeNotGranted", kind="LoginReady")["pending"][0]["digest"]
    operator.stop()
    origin.seen.clear()
    box.operator()
    box.realm(approvals=[{"entityID": SP, "digest": digest}])
    assert "pending" not in box.reaches("Ready", kind="LoginReady")
    box.settle()
    assert (MAIL in str(box.data()), origin.seen) == (True, [])


def test_after_a_restart_a_feed_is_downloaded_only_for_an_entity_that_the_realm_may_now_let_in(box, origin):
    expired = entity(sp(1), validUntil=after(-60))
    box.realm()
    operator = box.operator()
    box.declare(origin.source(group(entity(sp(0)), expired, entity(sp(2)))), entityIDPattern=".+")
    assert box.reaches("Published")["skippedCount"] == 1
    operator.stop()
    origin.seen.clear()
    box.operator()
    box.realm(reservedEntityIDs=re.escape(sp(2)))
    box.until(lambda status: status["entityCount"] == 1)
    box.settle()
    assert origin.seen == []
    box.realm(reservedEntityIDs=None)
    box.until(lambda status: status["entityCount"] == 2)
    assert len(origin.seen) == 1


def test_what_is_published_stays_when_the_realm_goes_or_the_login_cannot_be_enforced(box, origin):
    box.operator()
    box.declare(origin.source(entity()), login={"attributes": ["mail"]})
    box.reaches("ReferenceNotFound")
    box.realm()
    login, before = box.reaches("Published")["login"], box.data()
    origin.routes["/metadata"] = entity(acs="https://new")
    box.edit(login={"mfa": True})
    status = box.reaches("NotEnforceable")
    assert (status["login"]["attributes"], status["mayLogIn"], box.data()) == (login["attributes"], "nobody", before)
    box.realm(attributes=ONLY_DISPLAY_NAME)
    box.until(lambda status: status["login"]["attributes"] == [])
    box.delete("SamlIdentityProvider", "default", box.home)
    box.reaches("ReferenceNotFound", kind="Refreshed")
    box.edit(login={"mfa": False})
    box.edit(login=None)
    assert (box.reaches("ReferenceNotFound", kind="Refreshed")["mayLogIn"], "https://new" in str(box.data())) == (
        "nobody",
        False,
    )


def test_a_realm_that_cannot_be_read_is_not_an_absent_one(box, origin, proxy):
    box.realm(defaults={"attributes": ["mail"]})
    operator = box.operator()
    box.declare(origin.source(entity()))
    login, before = box.reaches("Published")["login"], box.data()
    operator.stop()
    proxy.fault = lambda call: 403 if "samlidentityproviders" in call.path else None
    operator = box.operator(kubeconfig=proxy.kubeconfig)
    origin.routes["/metadata"] = entity(acs="https://new")
    box.declare(entity(), name="elsewhere", realm="plain")
    box.declare(entity(sp(1)), name="late", entityID=sp(1))
    box.reaches("Published", "elsewhere")
    box.reaches("ReferenceNotFound", "late")
    status = box.refresh()
    assert (condition(status)["reason"], status["login"], box.data(), operator.probe("/healthz")) == (
        "ServingLastGood",
        login,
        before,
        200,
    )
    proxy.fault = lambda call: None
    box.reaches("Published", "late")
    wait_for(lambda: "https://new" in str(box.data()), "the change")


def test_a_last_good_copy_does_not_carry_its_grant_into_another_realm(box):
    box.realm()
    box.realm("strict", product="SATOSA", attributes=[], defaults={"mfa": True})
    box.operator()
    box.declare(entity(), login={"attributes": ["mail"]})
    box.reaches("Published")
    box.edit(realm="strict")
    assert box.reaches("NotEnforceable")["entityCount"] == 0
    assert box.start("serve", "--realm=strict").look_up(SP).status_code != 200


def test_the_applications_config_map_follows_the_idp_and_keeps_its_last_good_content(box, origin):
    operator = box.operator()
    box.realm(metadata=origin.source(idp_metadata("old")))
    box.declare(entity(), target={"identityProvider": True})
    box.reaches("Ready", kind="LoginReady")
    data = box.data("sp-idp")
    assert (set(data), data["entity-id"], data["sso-url"]) == (
        {"metadata.xml", "entity-id", "sso-url", "signing.pem", "active.pem"},
        "urn:idp",
        "https://idp.example.org/sso",
    )
    origin.routes["/metadata"] = idp_metadata("old", "new")
    box.patch("SamlIdentityProvider", "default", {"metadata": {"annotations": {"a": "1"}}}, box.home)
    wait_for(lambda: box.data("sp-idp")["signing.pem"].count("BEGIN") == 2, "the rollover")
    wait_for(lambda: keys("new").base64 in box.realm_reaches("InForce")["metadata"], "the realm's status")
    good, origin.routes["/metadata"] = box.data("sp-idp"), "<html>"
    operator.stop()
    box.delete("ConfigMap", "sp-idp")
    box.operator()
    box.realm_reaches("ServingLastGood")
    wait_for(lambda: box.data("sp-idp") == good, "the repair")
    box.edit(target={"identityProvider": False})
    wait_for(lambda: box.data("sp-idp") is None, "its removal")
    box.create({"kind": "ConfigMap", "metadata": {"name": "sp-idp"}, "data": {"theirs": "1"}})
    box.edit(target={"identityProvider": True})
    assert condition(box.reaches("TargetConflict", kind="LoginReady"))["status"] == "True"
    assert box.data("sp-idp") == {"theirs": "1"}


def test_an_application_that_is_starting_is_asked_again_soon(box, origin):
    def wait(name):
        for _ in range(6):
            status = box.refresh(name)
        return parse_instant(status["nextRefreshTime"]) - parse_instant(status["lastFetchTime"])

    box.operator()
    absent = {"url": f"{origin.url}/absent", "allowInsecure": True}
    box.declare(absent, target={"identityProvider": True})
    box.declare(absent, name="vendor", entityID="urn:vendor")
    assert wait("sp") <= 6 < 50 <= wait("vendor")


def test_a_protection_that_is_only_in_unwritten_metadata_is_not_in_force(box):
    box.realm(product="Shibboleth")
    box.operator()
    box.declare(entity(), login={"encrypt": False})
    box.reaches("Ready", kind="LoginReady")
    allow_writes = box.deny()
    box.edit(login={"mfa": True})
    status = box.reaches("PublishFailed", kind="Refreshed")
    assert condition(status, "LoginReady")["status"] == "False"
    allow_writes()
    wait_for(lambda: box.refresh()["login"].get("mfa") and "mfa" in str(box.data()), "the second factor")
    box.reaches("Ready", kind="LoginReady")
