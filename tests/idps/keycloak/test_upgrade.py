"""What format versions 2 to 4 stored, in the cluster, in Keycloak and in the folder of `sync`, opens whole."""

import contextlib
import json

import pytest

from saml_operator.api.model import fingerprint
from tests.support.cluster import Sandbox
from tests.support.keycloak import CLIENT_SECRET, VERSION_2, VERSION_3, VERSION_4, Realm, in_step
from tests.support.resolving import secret
from tests.support.saml import condition, entity, file_of, sp

pytestmark = pytest.mark.xdist_group("keycloak")
KEPT = ("digest", "configMaps", "login", "entityDigest", "approvedDigest", "pending", "delivery")
AS_STORED = ["in", "code", "refused", "in", "refused", "refused", "in", "in"]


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


def metadata_versions(box):
    return {name: version for name, version in box.versions().items() if not name.endswith("-idp")}


def clients_but_for_their_marks(realm, stored):
    marks = ("saml-operator.io/cluster", "saml-operator.io/enabled")
    clients = [realm.client(each["clientId"]) for each in stored["clients"]]
    for client in clients:
        # Keycloak fills this in at any update. It has no effect on a SAML client.
        del client["webOrigins"]
        client["attributes"] = {name: value for name, value in client["attributes"].items() if name not in marks}
        client["protocolMappers"] = sorted(client.get("protocolMappers", ()), key=lambda each: each["name"])
    return clients


def assert_only_marks_were_written(box, realm, stored, before):
    assert clients_but_for_their_marks(realm, stored) == before
    assert sorted(realm.writes()) == sorted(("UPDATE", f"clients/{each['id']}") for each in before)
    cluster = box.realm_reaches("InForce")["cluster"]
    for client in map(realm.client, (each["clientId"] for each in before)):
        marks = [client["attributes"][f"saml-operator.io/{name}"] for name in ("cluster", "enabled")]
        assert marks == [f"{cluster}/default", str(client["enabled"]).lower()]


def assert_the_statuses_stay(box, stored):
    for body in stored["registrations"]:
        box.refresh(name := body["metadata"]["name"])
        expected = kept(body["status"] if stored is VERSION_4 else without_the_context(body["status"]))
        reason = condition(body["status"], "LoginReady")["reason"]
        assert kept(box.reaches(reason, name, kind="LoginReady")) == expected
    assert "AwaitingApproval" not in dict(box.events())


def what_alice_meets(realm):
    return [realm.log_in_to(sp(number), "alice")[0] for number in range(1, 9)]


def test_version_2_keeps_its_metadata_approvals_and_clients(box, realm):
    versions, clients = metadata_versions(box), clients_but_for_their_marks(realm, VERSION_2)
    before = box.data("approved-idp")
    box.operator()
    assert_the_statuses_stay(box, VERSION_2)
    box.settle()
    assert_only_marks_were_written(box, realm, VERSION_2, clients)
    assert metadata_versions(box) == versions
    assert box.data("approved-idp") == before | {"active.pem": before["signing.pem"]}


def test_who_disabled_a_client_of_version_2_is_told_from_the_status(box, realm):
    ours, theirs = sp(5), sp(2)
    realm.call("PUT", f"/clients/{realm.client(theirs)['id']}", {"enabled": False})
    box.operator()
    box.reaches("DisabledAtIdentityProvider", "plain", kind="LoginReady")
    box.declare(entity(ours), name="gone", entityID=ours)
    in_step(box, "gone")
    assert [realm.client(each)["enabled"] for each in (ours, theirs)] == [True, False]


def test_version_3_keeps_those_too_and_the_same_people_get_in(plane, tmp_path, url):
    realm = Realm(url, **VERSION_3["gate"], attributes={"CreateDefaultClientScopes": "true"})
    realm.give_rights("view-realm", "view-identity-providers")
    with restored(VERSION_3, Sandbox(plane, tmp_path, suffix="stored-3"), realm) as box:
        versions, clients = metadata_versions(box), clients_but_for_their_marks(realm, VERSION_3)
        assert what_alice_meets(realm) == AS_STORED
        box.operator()
        assert_the_statuses_stay(box, VERSION_3)
        box.settle()
        assert_only_marks_were_written(box, realm, VERSION_3, clients)
        assert (metadata_versions(box), what_alice_meets(realm)) == (versions, AS_STORED)


def test_version_4_is_taken_up_with_no_write_and_its_gate_is_todays(plane, tmp_path, url, is_lowest):
    realm = Realm(url, **VERSION_4["gate"], attributes={"CreateDefaultClientScopes": "true"})
    realm.give_rights("view-realm", "view-identity-providers", "query-groups")
    box = Sandbox(plane, tmp_path, suffix="stored-4")
    # In an upgrade the operator's namespace keeps its uid, which the stored marks were made from.
    cluster = fingerprint(box.get("Namespace", box.home)["metadata"]["uid"])
    stored = json.loads(json.dumps(VERSION_4).replace(VERSION_4["identityProvider"]["status"]["cluster"], cluster))
    box.create(stored["otherIdentityProvider"], box.home)
    with restored(stored, box, realm):
        versions = metadata_versions(box)
        assert what_alice_meets(realm) == AS_STORED
        box.operator()
        assert_the_statuses_stay(box, VERSION_4)
        assert condition(box.realm_reaches("InForce"))["message"] == "It governs the realm default"
        box.settle()
        assert (metadata_versions(box), what_alice_meets(realm)) == (versions, AS_STORED)
        # It was stored on a Keycloak that states the MFA context. The lowest cannot, so one client loses that scope.
        with_mfa = f"clients/{realm.client(sp(2))['id']}"
        assert [path for _, path in realm.writes() if not (is_lowest and path.startswith(with_mfa))] == []
        assert_the_folder_is_taken_up(box, tmp_path)


def assert_the_folder_is_taken_up(box, tmp_path):
    """The SP that stays keeps its definition's id and its NameIDs. The files of the deleted one go."""
    folder = tmp_path / "idp"
    for name, text in VERSION_4["syncFolder"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    (definition,) = folder.glob("services/on-cas-*")
    before = json.loads(definition.read_text())
    (tmp_path / "salt").write_text("of version 4")
    box.sync_once(folder, "--realm=cas", f"--cas-salt-file={tmp_path}/salt")
    left = [[each.name for each in (folder / part).iterdir()] for part in ("metadata", "services")]
    assert left == [[file_of(sp(9))], [definition.name]]
    after = json.loads(definition.read_text())
    keys = ("id", "serviceId", "usernameAttributeProvider", "requiredNameIdFormat", "multifactorPolicy")
    assert [after[key] for key in keys] == [before[key] for key in keys]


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
