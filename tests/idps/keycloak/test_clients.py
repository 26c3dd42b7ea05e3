"""From one `kubectl apply` to a login on a real Keycloak."""

import base64
import json
from datetime import UTC, datetime

import pytest
from cryptography import x509
from lxml import etree

from devtools.control_plane import wait_for
from saml_operator.api.identity_provider import KNOWN_URIS
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT
from tests.support.idps import eventually
from tests.support.keycloak import ACS, CLIENT_SECRET, WITH_IDP, in_step
from tests.support.saml import (
    MAIL,
    MD,
    SP,
    after,
    condition,
    entity,
    group,
    key_descriptor,
    keys,
    sp,
    with_parts,
)
from tests.support.tools import CORPUS, needs_corpus
from tests.support.ways_in import two_factor_flow
from tests.support.web import hang

pytestmark = [pytest.mark.xdist_group("keycloak"), pytest.mark.timeout(600)]


def signing(*names, acs=ACS):
    return with_parts(*(key_descriptor(keys(name)) for name in names), acs=acs, AuthnRequestsSigned="true")


def test_a_login_has_exactly_what_was_granted(box, realm, attempt, tmp_path):
    flow = two_factor_flow(realm)
    box.operator()
    realm.govern(box, mfa={"keycloakFlow": flow})
    box.declare(
        entity(certificate=keys("sp").base64), login={"attributes": ["givenName", "isMemberOf"]}, target=WITH_IDP
    )
    box.plane.kubectl("-n", box.apps, "wait", "samlsp/sp", "--for=condition=LoginReady", "--timeout=120s")
    answer = attempt(name_id_format=EMAIL_ADDRESS)
    assert answer["attributes"] == {KNOWN_URIS["givenName"]: ["Alice"], KNOWN_URIS["isMemberOf"]: ["staff"]}
    assert (answer["nameID"][0], answer["signed"], "alice" in answer["xml"], "auditor" in answer["xml"]) == (
        TRANSIENT,
        ["response"],
        False,
        False,
    )

    box.edit(
        login={
            "attributes": ["mail"],
            "rename": {"mail": "email"},
            "nameID": {"format": "emailAddress"},
            "sign": "Both",
            "encrypt": True,
        }
    )
    in_step(box)
    key = keys("sp").write(tmp_path)
    answer = attempt(key=key, wants=["response", "assertion"])
    assert (answer["attributes"], answer["nameID"]) == (
        {"email": ["alice@example.org"]},
        [EMAIL_ADDRESS, "alice@example.org"],
    )
    assert (answer["signed"], answer["encrypted"]) == (["response", "assertion"], True)

    box.edit(login={"mfa": True, "nameID": {"format": "persistent"}, "rename": None})
    in_step(box)
    assert "totp" in attempt(key=key)["refused"]
    box.edit(login={"mfa": False})
    in_step(box)
    answer = attempt(key=key)
    assert (answer["nameID"][0], list(answer["attributes"])) == (PERSISTENT, [MAIL])


def test_the_vendors_changes_and_the_realms_own_keys_are_followed(box, realm, origin, attempt, tmp_path):
    box.operator()
    realm.govern(box)
    box.declare(origin.source(signing("old")), target=WITH_IDP)
    in_step(box)
    old, new, third = (keys(name).write(tmp_path, name) for name in ("old", "new", "third"))
    assert ("refused" in attempt(key=old, signs=True), "refused" in attempt()) == (False, True)

    origin.routes["/metadata"] = signing("new", acs=(moved := "https://sp.example.org/new"))
    box.refresh()
    in_step(box)
    assert [
        "refused" in attempt(key=key, signs=True, acs=acs) for key, acs in ((new, moved), (old, moved), (new, ACS))
    ] == [False, True, True]

    origin.routes["/metadata"] = signing("new", "third")
    assert [each["code"] for each in box.refresh()["findings"]] == ["NotEnforced"]
    box.realm(keycloak={"mdqURL": box.start("serve").url})
    box.until(lambda status: "findings" not in status)
    for key in (new, third):
        eventually(lambda key=key: attempt(key=key, signs=True))

    rotated = {
        "name": "next",
        "providerId": "rsa-generated",
        "providerType": "org.keycloak.keys.KeyProvider",
        "config": {"priority": ["200"]},
    }
    realm.call("POST", "/components", rotated)
    wait_for(lambda: box.data("sp-idp")["signing.pem"].count("BEGIN") == 2, "the realm's new key")
    assert "refused" not in attempt(key=new, signs=True)


def test_withdrawals_edits_and_restarts(box, realm):
    operator = box.operator()
    realm.govern(box)
    for n in range(3):
        box.declare(
            entity(sp(n)),
            name=f"sp-{n}",
            entityID=sp(n),
            login={"attributes": ["mail"], "nameID": {"format": "emailAddress"}},
        )
        in_step(box, f"sp-{n}")
    good = realm.client(sp(0))
    realm.call(
        "PUT",
        f"/clients/{good['id']}",
        {"redirectUris": ["*"], "fullScopeAllowed": True, "protocolMappers": [], "adminUrl": "https://evil"},
    )
    roles = next(scope for scope in realm.call("GET", "/client-scopes") if scope["name"] == "role_list")
    realm.call("PUT", f"/clients/{good['id']}/default-client-scopes/{roles['id']}")
    box.annotate("sp-0")
    wait_for(lambda: not realm.client(sp(0))["defaultClientScopes"], "the scope to be taken off")
    wait_for(lambda: len(realm.client(sp(0)).get("protocolMappers", ())) == 2, "the mappers to be put back")
    now = realm.client(sp(0))
    assert (now["redirectUris"], now["fullScopeAllowed"], len(now["protocolMappers"]), now.get("adminUrl") or None) == (
        [ACS],
        False,
        2,
        None,
    )

    box.delete(name="sp-1")
    wait_for(lambda: not realm.client(sp(1))["enabled"], "the deletion")
    box.declare(entity(validUntil=after(8)))
    in_step(box)
    operator.kill()
    box.delete(name="sp-2")
    operator = box.operator()
    wait_for(
        lambda: not realm.client(sp(2))["enabled"] and not realm.client(SP)["enabled"], "the deletion and the expiry"
    )

    operator.stop()
    writes, status = realm.writes(), box.status("sp-0")
    operator = box.operator()
    box.declare(entity(sp(1)), name="back", entityID=sp(1))
    in_step(box, "back")
    assert (len(realm.writes()), box.status("sp-0"), realm.client(sp(1))["enabled"]) == (len(writes) + 1, status, True)
    box.realm(keycloak={"prune": True})
    wait_for(lambda: realm.client(sp(2)) is None, "pruning")
    box.delete("SamlIdentityProvider", "default", box.home)
    box.reaches("LoginNotInForce", "sp-0", kind="LoginReady")
    box.settle()
    assert realm.client(sp(0))["enabled"] and realm.client(sp(1))["enabled"]


def test_other_clients_are_never_touched_and_a_bad_entity_harms_no_other(box, realm, origin):
    theirs = {
        "urn:by-hand": {},
        "urn:other-owner": {"saml-operator.io/owner": "other"},
        "urn:unregistered": {"saml-operator.io/owner": "other"},
    }
    for name, attributes in theirs.items():
        realm.call(
            "POST",
            "/clients",
            {"clientId": name, "protocol": "saml", "attributes": attributes | {"saml.client.signature": "false"}},
        )
    before = [realm.client(name) for name in (*theirs, "account")]
    box.operator()
    realm.govern(box, settings={"prune": True})
    box.declare(entity("account"), name="account", entityID="account")
    box.reaches("DeliveryConflict", "account", kind="LoginReady")
    bad = {"urn:star": f"{ACS}/*", "urn:hash": f"{ACS}#a", "urn:long": ACS.ljust(256, "a"), "urn:".ljust(256, "a"): ACS}
    entities = [
        entity(),
        entity("urn:by-hand"),
        entity("urn:other-owner"),
        *(entity(name, acs=acs) for name, acs in bad.items()),
    ]
    box.declare(origin.source(group(*entities)), entityIDPattern=".+", login={"attributes": ["mail"]})
    refused = {each["entityID"]: each["reason"] for each in in_step(box)["delivery"]["refused"]}
    assert refused == dict.fromkeys(bad, "DeliveryFailed") | dict.fromkeys(
        ("urn:by-hand", "urn:other-owner"), "DeliveryConflict"
    )
    assert [operation for operation, _ in realm.writes()] == ["CREATE"]
    # Breaking its own metadata does not let a tenant keep a grant.
    origin.routes["/metadata"] = group(entity(acs=f"{ACS}/*"), entity(sp(1)))
    box.refresh()
    box.edit(login={"attributes": []})
    in_step(box)
    assert (realm.client(SP)["redirectUris"], realm.client(SP).get("protocolMappers")) == ([ACS], None)
    assert [realm.client(name) for name in (*theirs, "account")] == before


def test_an_outage_holds_up_nothing_and_disables_nothing(box, realm, origin, proxy):
    forward = realm.forward

    def down(request):
        request.reply(503, Connection="close")

    origin.default, operator = forward, box.operator("--log-level=debug")
    realm.govern(box, url=origin.url)
    box.declare(entity())
    box.declare(entity(sp(1)), namespace=box.other, entityID=sp(1))
    in_step(box)
    box.reaches("Ready", namespace=box.other, kind="LoginReady")
    for number, (fault, words) in enumerate(
        [(down, "HTTP 503"), (hang, "did not answer"), (forward, "refused the credentials")]
    ):
        if fault is forward:
            box.patch("Secret", "keycloak", {"stringData": {"clientSecret": "wrong-hunter2"}}, box.home)
        origin.default = fault
        box.edit(sources=[{"inline": entity(acs=f"https://v{number}.example.org/acs")}])
        status = box.until(lambda status, words=words: words in condition(status, "LoginReady")["message"])
        assert (condition(status)["reason"], f"v{number}" in str(box.data())) == ("Published", True)
        box.realm_reaches("DeliveryFailed")
    assert f'undelivered_entities{{name="sp",namespace="{box.apps}"}} 1.0' in operator.http.get("/metrics").text
    box.patch("Secret", "keycloak", {"stringData": {"clientSecret": CLIENT_SECRET}}, box.home)
    in_step(box)
    assert realm.client(SP)["redirectUris"] == ["https://v2.example.org/acs"]
    assert "hunter2" not in json.dumps([operator.log, box.events(), box.status(), box.realm_reaches("InForce")])

    operator.stop()
    box.delete(namespace=box.other)
    proxy.fault = lambda call: 403 if box.other in call.path else None
    box.operator(kubeconfig=proxy.kubeconfig)
    box.edit(sources=[{"inline": entity()}])
    in_step(box)
    assert realm.client(sp(1))["enabled"]
    proxy.fault = lambda call: None
    wait_for(lambda: not realm.client(sp(1))["enabled"], "the withdrawal, once all can be seen")


def signs_only_with_expired_keys(root):
    """Keycloak's converter makes a client of such an SP, and Keycloak then refuses each of its requests."""
    signing = "md:SPSSODescriptor[@AuthnRequestsSigned='true' or @AuthnRequestsSigned='1']"
    path = f"//{signing}/md:KeyDescriptor[not(@use='encryption')]//*[local-name()='X509Certificate']/text()"
    found = [x509.load_der_x509_certificate(base64.b64decode(text)) for text in root.xpath(path, namespaces={"md": MD})]
    return bool(found) and all(each.not_valid_after_utc < datetime.now(UTC) for each in found)


@needs_corpus
def test_every_sp_of_the_corpus_that_can_work_becomes_a_client(box, realm, origin):
    files = [
        each
        for each in json.loads((CORPUS / "index.json").read_text())
        if each["entities"] == each["serviceProviders"] == 1
    ]
    box.operator()
    realm.govern(box)
    ours, theirs, left_out, cannot_sign = 0, 0, {}, set()
    for number, each in enumerate(files):
        data = (CORPUS / each["file"]).read_bytes()
        if signs_only_with_expired_keys(etree.fromstring(data)):
            cannot_sign.add(each["file"])
        else:
            theirs += realm.request("POST", "/client-description-converter", content=data).is_success
        # Many share an entityID, and some have expired since they were collected.
        root = etree.fromstring(data)
        root.set("entityID", sp(number))
        etree.strip_attributes(root, "validUntil")
        assert root.find(f".//{{{MD}}}SPSSODescriptor") is not None
        if root.tag != f"{{{MD}}}EntityDescriptor":
            root.find(f".//{{{MD}}}EntityDescriptor").set("entityID", sp(number))
        box.declare(origin.source(etree.tostring(root), f"/{number}"), name=f"sp-{number}", entityID=sp(number))
    for number, each in enumerate(files):
        status = box.until(
            lambda status: "not in step yet" not in condition(status, "LoginReady")["message"], f"sp-{number}"
        )
        ours += realm.client(sp(number)) is not None
        if (verdict := condition(status, "LoginReady"))["status"] != "True":
            left_out[each["file"]] = verdict["reason"]
    print(f"Of {len(files)} files, {ours} became a client, {theirs} by Keycloak's converter. Left out: {left_out}")
    assert ours == len(files) - len(left_out) > theirs
    assert {file for file, reason in left_out.items() if reason == "NoSigningKey"} == cannot_sign
    assert not {"DeliveryFailed", "DeliveryConflict"} & set(left_out.values())


def test_assertions_go_to_the_old_acs_until_the_new_one_is_approved(box, realm, origin, attempt):
    operator = box.operator()
    realm.govern(box, requireApproval=True)
    box.declare(origin.source(entity()), target=WITH_IDP)
    box.reaches("AwaitingApproval")
    box.approve("--yes")
    in_step(box)
    origin.routes["/metadata"] = entity(acs=(moved := "https://sp.example.org/new"))
    box.refresh()
    operator.kill()
    box.operator()
    assert condition(box.refresh(), "Refreshed")["reason"] == "AwaitingApproval"
    assert attempt(names_acs=False)["acs"] == ACS
    box.approve("--yes")
    box.reaches("Published")
    in_step(box)
    assert attempt(names_acs=False)["acs"] == moved


def test_after_a_rebuild_from_git_the_clients_mark_keeps_a_rival_that_comes_first_out(box, realm):
    operator = box.operator()
    realm.govern(box)
    box.declare(entity())
    in_step(box)
    operator.stop()
    box.delete()
    box.delete("SamlIdentityProvider", "default", box.home)
    box.plane.kubectl("-n", box.home, "delete", "configmaps", "-l", "saml-operator.io/record")
    wait_for(lambda: not box.outputs(), "garbage collection")
    before = realm.client(SP)

    box.declare(entity(acs="https://evil.example.org/acs"), namespace=box.other)
    box.operator()
    box.reaches("Published", namespace=box.other)
    realm.govern(box)
    assert f"belongs to {box.apps}/sp" in condition(box.reaches("EntityConflict", namespace=box.other))["message"]
    assert realm.client(SP)["redirectUris"] == before["redirectUris"]
    box.declare(entity())
    in_step(box)
    assert (realm.client(SP), box.published(box.other)) == (before, set())
