"""What Keycloak cannot use of an entity. In each case the condition must agree with a real login."""

import pytest

from devtools.control_plane import wait_for
from devtools.keys import KeyPair
from saml_operator.api.login import PERSISTENT
from tests.support.keycloak import ACS, USER, WITH_IDP, in_step
from tests.support.saml import SP, condition, entity, key_descriptor, keys, logout_service, name_id_format, with_parts

pytestmark = pytest.mark.xdist_group("keycloak")
CURRENT, ELLIPTIC = KeyPair.new("current", starts_in_days=-60), KeyPair.new("elliptic", elliptic=True)
FUTURE, EXPIRED = KeyPair.new("future", starts_in_days=20), KeyPair.new("expired", days=-1)


def settled(box, name="sp"):
    return box.until(lambda status: "not in step yet" not in status["message"] and "digest" in status["delivery"], name)


def test_the_certificate_is_one_that_keycloak_can_use(box, realm, attempt, tmp_path):
    box.operator()
    realm.govern(box)
    box.declare(entity(), target=WITH_IDP)
    in_step(box)
    for number, (pairs, reason) in enumerate(
        [
            ([CURRENT, FUTURE], "Ready"),
            ([CURRENT, EXPIRED], "Ready"),
            ([CURRENT, ELLIPTIC], "Ready"),
            ([EXPIRED], "NoEncryptionKey"),
            ([FUTURE], "NoEncryptionKey"),
        ]
    ):
        entity_id, key = f"urn:sp:{number}", pairs[0].write(tmp_path)
        document = with_parts(*map(key_descriptor, pairs), entity_id=entity_id, AuthnRequestsSigned="true")
        box.declare(document, name=f"sp-{number}", entityID=entity_id, login={"encrypt": True})
        assert condition(settled(box, f"sp-{number}"), "LoginReady")["reason"] == reason
        assert ("refused" in attempt(entity_id=entity_id, key=key, signs=True)) == (reason != "Ready")
    # Keycloak itself does refuse these.
    client, key = realm.client("urn:sp:0"), CURRENT.write(tmp_path)
    for use, pair in (("encryption", ELLIPTIC), ("encryption", EXPIRED), ("signing", FUTURE), ("signing", EXPIRED)):
        attributes = client["attributes"] | {f"saml.{use}.certificate": pair.base64}
        realm.call("PUT", f"/clients/{client['id']}", {"attributes": attributes})
        key = (CURRENT if pair is ELLIPTIC else pair).write(tmp_path)
        assert "refused" in attempt(entity_id="urn:sp:0", key=key, signs=True)


def test_the_next_certificate_is_taken_up_when_the_one_in_use_expires(box, realm):
    box.operator()
    realm.govern(box)
    ending = KeyPair.new("ending", days=15 / 86400)
    box.declare(with_parts(key_descriptor(ending), key_descriptor(CURRENT)), login={"encrypt": True})
    in_step(box)
    for pair in (ending, CURRENT):
        wait_for(lambda pair=pair: pair.base64 in realm.client(SP)["attributes"].values(), "the certificate")


def test_a_refused_update_keeps_persistent_name_ids(box, realm, origin, log_in):
    box.operator()
    realm.govern(box)
    box.declare(origin.source(with_parts(name_id_format(PERSISTENT))), namespace=box.home, target=WITH_IDP)
    in_step(box, namespace=box.home)

    def name_id():
        return log_in(idp=box.data("sp-idp", box.home), entity_id=SP, acs=ACS, user=USER)["nameID"]

    before = name_id()
    for document in (with_parts(name_id_format(PERSISTENT), acs=f"{ACS}#a"), entity(acs=f"{ACS}#b")):
        origin.routes["/metadata"] = document
        digest = box.status(namespace=box.home)["delivery"]["digest"]
        box.annotate(namespace=box.home)
        box.until(lambda status, digest=digest: status["delivery"]["digest"] not in ("", digest), namespace=box.home)
        assert (name_id(), before[0]) == (before, PERSISTENT)


def test_the_condition_agrees_with_the_login(box, realm, attempt):
    box.operator()
    realm.govern(box)
    box.realm(attributes=[{"name": "key", "from": "id", "selfService": True}])
    box.declare(entity(), target=WITH_IDP)
    in_step(box)
    persistent, state = {"nameID": {"format": "persistent"}}, f"{ACS}?state=1"
    cases = {
        "*": ({}, persistent, False),
        "urn:".ljust(227, "a"): ({}, persistent, True),
        "urn:".ljust(228, "b"): ({}, persistent, False),
        "grafana": ({}, {}, True),
        "urn:id": ({}, {"nameID": {"format": "unspecified", "attribute": "key"}}, False),
        "urn:state": ({"acs": state}, {}, False),
        "urn:query": ({"acs": f"{ACS}?acs"}, {}, True),
        "urn:wants": ({"WantAssertionsSigned": "true"}, {"sign": "Response"}, False),
        "urn:logout": ({"parts": [logout_service("https://a.example.org/${env.PATH}")]}, {}, True),
    }
    for number, (entity_id, (about, login, works)) in enumerate(cases.items()):
        document = with_parts(*about.pop("parts", ()), entity_id=entity_id, **about)
        box.declare(document, name=f"sp-{number}", entityID=entity_id, login=login)
        wants = ["assertion" if "WantAssertionsSigned" in about else "response"]
        is_ready = condition(settled(box, f"sp-{number}"), "LoginReady")["status"] == "True"
        answer = attempt(entity_id=entity_id, acs=about.get("acs", ACS), wants=wants)
        assert (is_ready, "refused" not in answer) == (works, works), entity_id
    assert (realm.client("*"), "env.PATH" in str(realm.client("urn:logout"))) == (None, False)


def test_an_sp_that_does_not_sign_is_not_told_that_it_must(box, realm):
    box.operator()
    realm.govern(box)
    box.declare(entity(), target=WITH_IDP)
    in_step(box)
    assert 'WantAuthnRequestsSigned="false"' in box.data("sp-idp")["metadata.xml"]
    box.edit(sources=[{"inline": with_parts(key_descriptor(keys("sp")), AuthnRequestsSigned="true")}])
    in_step(box)
    assert 'WantAuthnRequestsSigned="true"' in box.data("sp-idp")["metadata.xml"]
