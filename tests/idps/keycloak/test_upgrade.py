"""What format version 2 stored, in the cluster and in Keycloak, is taken up as it is."""

import json

import pytest

from devtools.control_plane import ROOT
from tests.support.cluster import Sandbox
from tests.support.keycloak import CLIENT_SECRET, in_step
from tests.support.resolving import secret
from tests.support.saml import entity, sp

pytestmark = pytest.mark.xdist_group("keycloak")
STORED = json.loads((ROOT / "tests/e2e/stored/version-2.json").read_text())
KEPT = ("digest", "configMaps", "login", "entityDigest", "approvedDigest", "pending", "delivery")


@pytest.fixture
def box(plane, tmp_path, realm):
    """Approvals and clients name the namespace, so it is the stored one."""
    sandbox = Sandbox(plane, tmp_path, suffix="stored")
    for client in STORED["clients"]:
        realm.call("POST", "/clients", client)
    sandbox.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), sandbox.home)
    sandbox.create(STORED["identityProvider"], sandbox.home)
    sandbox.realm(keycloak={"url": realm.url, "realm": realm.name})
    uids = {}
    for body in STORED["registrations"]:
        name = body["metadata"]["name"]
        uids[name] = sandbox.create(body)["metadata"]["uid"]
        sandbox.patch("SamlServiceProvider", f"{name}/status", {"status": body["status"]})
    for body in STORED["configMaps"]:
        (owner,) = body["metadata"]["ownerReferences"]
        sandbox.create(
            body | {"metadata": body["metadata"] | {"ownerReferences": [owner | {"uid": uids[owner["name"]]}]}}
        )
    yield sandbox
    sandbox.close()
    for kind in ("samlsp", "configmap"):
        plane.kubectl("-n", sandbox.apps, "delete", kind, "--all")
    plane.kubectl("-n", sandbox.home, "delete", "samlidp,secret", "--all")


def test_an_upgrade_rewrites_no_config_map_approval_or_client(box, realm):
    versions = box.versions()
    box.operator()
    for body in STORED["registrations"]:
        box.refresh(name := body["metadata"]["name"])
        status = in_step(box, name)
        assert {field: status.get(field) for field in KEPT} == {field: body["status"].get(field) for field in KEPT}
    box.settle()
    assert (box.versions(), realm.writes()) == (versions, [])


def test_who_disabled_a_client_of_version_2_is_told_from_the_status(box, realm):
    ours, theirs = sp(5), sp(2)
    realm.call("PUT", f"/clients/{realm.client(theirs)['id']}", {"enabled": False})
    box.operator()
    box.reaches("DisabledAtIdentityProvider", "plain", kind="LoginReady")
    box.declare(entity(ours), name="gone", entityID=ours)
    in_step(box, "gone")
    assert [realm.client(each)["enabled"] for each in (ours, theirs)] == [True, False]
