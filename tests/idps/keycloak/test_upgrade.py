"""What format versions 2 and 3 stored, in the cluster and in Keycloak, is taken up as it is."""

import contextlib

import pytest

from tests.support.cluster import Sandbox
from tests.support.keycloak import CLIENT_SECRET, VERSION_2, VERSION_3, Realm, in_step
from tests.support.resolving import secret
from tests.support.saml import condition, entity, sp

pytestmark = pytest.mark.xdist_group("keycloak")
KEPT = ("digest", "configMaps", "login", "entityDigest", "approvedDigest", "pending", "delivery")


@contextlib.contextmanager
def restored(stored, box, realm, has_realm_status=True):
    """Approvals and clients name the namespace, so the box must have the stored one."""
    for client in stored["clients"]:
        realm.call("POST", "/clients", client)
    box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
    idp = stored["identityProvider"]
    keycloak = idp["spec"]["keycloak"] | {"url": realm.url, "realm": realm.name}
    box.create(idp | {"spec": idp["spec"] | {"keycloak": keycloak}}, box.home)
    if has_realm_status:
        box.patch("SamlIdentityProvider", "default/status", {"status": at_generation_1(idp["status"])}, box.home)
    uids = {}
    for body in stored["registrations"]:
        name = body["metadata"]["name"]
        uids[name] = box.create(body)["metadata"]["uid"]
        box.patch("SamlServiceProvider", f"{name}/status", {"status": at_generation_1(body["status"])})
    for body in stored["configMaps"]:
        (owner,) = body["metadata"]["ownerReferences"]
        box.create(body | {"metadata": body["metadata"] | {"ownerReferences": [owner | {"uid": uids[owner["name"]]}]}})
    try:
        yield box
    finally:
        box.close()
        for kind in ("samlsp", "configmap"):
            box.plane.kubectl("-n", box.apps, "delete", kind, "--all")
        box.plane.kubectl("-n", box.home, "delete", "samlidp,secret", "--all")


def at_generation_1(status):
    """An object that is made anew has that generation, and in an upgrade each status is of its object's."""
    conditions = [each | {"observedGeneration": 1} for each in status["conditions"]]
    return status | {"observedGeneration": 1, "conditions": conditions}


@pytest.fixture(params=[True, False], ids=["whole", "the realm has lost its status"])
def box(plane, tmp_path, realm, request):
    with restored(VERSION_2, Sandbox(plane, tmp_path, suffix="stored"), realm, request.param) as sandbox:
        yield sandbox


def kept(status):
    """Of what waits, the digests. The words for a change are not a stored format."""
    return {field: status.get(field) for field in KEPT} | {"pending": [e["digest"] for e in status.get("pending", ())]}


def without_the_context(status):
    """Earlier releases claimed an MFA context that Keycloak did not state."""
    login = status.get("login") and {name: value for name, value in status["login"].items() if name != "mfaContext"}
    return status | {"login": login}


def test_an_upgrade_rewrites_no_config_map_approval_or_client(box, realm):
    versions = box.versions()
    box.operator()
    for body in VERSION_2["registrations"]:
        box.refresh(name := body["metadata"]["name"])
        assert kept(in_step(box, name)) == kept(without_the_context(body["status"]))
    box.settle()
    assert (box.versions(), realm.writes()) == (versions, [])

    before = box.data("approved-idp")
    box.edit("approved", contact="team@example.org")
    in_step(box, "approved")
    assert box.data("approved-idp") == before | {"active.pem": before["signing.pem"]}


def test_who_disabled_a_client_of_version_2_is_told_from_the_status(box, realm):
    ours, theirs = sp(5), sp(2)
    realm.call("PUT", f"/clients/{realm.client(theirs)['id']}", {"enabled": False})
    box.operator()
    box.reaches("DisabledAtIdentityProvider", "plain", kind="LoginReady")
    box.declare(entity(ours), name="gone", entityID=ours)
    in_step(box, "gone")
    assert [realm.client(each)["enabled"] for each in (ours, theirs)] == [True, False]


def test_an_upgrade_from_version_3_changes_nothing_and_the_same_people_get_in(plane, tmp_path, url):
    realm = Realm(url, **VERSION_3["gate"], attributes={"CreateDefaultClientScopes": "true"})
    realm.give_rights("view-realm", "view-identity-providers")

    def what_alice_meets():
        return [realm.log_in_to(sp(number), "alice")[0] for number in range(1, 9)]

    with restored(VERSION_3, Sandbox(plane, tmp_path, suffix="stored-3"), realm) as box:
        versions, before = box.versions(), what_alice_meets()
        assert before == ["in", "code", "refused", "in", "refused", "refused", "in", "in"]
        box.operator()
        for body in VERSION_3["registrations"]:
            box.refresh(name := body["metadata"]["name"])
            reason = condition(body["status"], "LoginReady")["reason"]
            assert kept(box.reaches(reason, name, kind="LoginReady")) == kept(without_the_context(body["status"]))
        box.realm_reaches("InForce")
        box.settle()
        assert (box.versions(), realm.writes(), what_alice_meets()) == (versions, [], before)
        assert "AwaitingApproval" not in dict(box.events())


def test_a_new_cluster_leaves_clients_that_have_no_mark_of_a_cluster_until_it_is_named(box, realm):
    box.delete("SamlIdentityProvider", "default", box.home)
    for body in VERSION_2["registrations"]:
        box.delete(name=body["metadata"]["name"])
    realm.govern(box, settings={"prune": True})
    box.declare(entity(sp(2)), entityID=sp(2))
    box.operator()
    cluster = box.realm_reaches("OwnedElsewhere")["cluster"]
    box.reaches("OwnedElsewhere", kind="LoginReady")
    assert realm.writes() == []
    box.realm(keycloak={"owningCluster": cluster})
    in_step(box)
    assert realm.client(sp(2))["attributes"]["saml-operator.io/cluster"] == f"{cluster}/default"
