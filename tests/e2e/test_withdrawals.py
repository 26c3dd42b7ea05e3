"""Taking away depends on nothing else: not on a tenant's objects, on another write, or on a disk."""

import contextlib
import json
import resource

import psutil
import pytest

from devtools.control_plane import wait_for
from tests.support.saml import SP, after, condition, entity, file_of, idp_metadata, sp

GROUPS = [{"name": name, "selfService": True} for name in ("staff", "admins")]
BLOCK = [{"entityID": SP}]
STUCK = {"immutable": True, "metadata": {"finalizers": ["example.org/hold"]}}


class Readers:
    def __init__(self, box):
        self.folder = box.folder / "idp"
        self.serve, self.sync = box.start("serve"), box.start("sync", self.folder)

    def definitions(self):
        """By the registration's name. One may be removed while they are read."""
        found = {}
        for file in (self.folder / "services").glob("*.json"):
            with contextlib.suppress(FileNotFoundError):
                definition = json.loads(file.read_text())
                found[definition["name"]] = definition
        return found

    def await_entity(self, is_there=True):
        def is_so():
            has_file = (self.folder / "metadata" / file_of(SP)).exists()
            found = self.serve.look_up(SP).status_code == 200, has_file, "sp" in self.definitions()
            return found == (is_there,) * 3

        wait_for(is_so, f"serve and sync to {'have' if is_there else 'drop'} it")


@pytest.mark.parametrize("stuck", ["sp-idp", "sp-metadata"])
@pytest.mark.parametrize("cause", ["block", "expiry"])
def test_a_config_map_that_cannot_be_replaced_holds_up_nothing(box, stuck, cause):
    box.realm(metadata={"inline": idp_metadata("idp")})
    box.operator()
    readers = Readers(box)
    box.declare(entity(validUntil=after(12 if cause == "expiry" else 3600)), target={"identityProvider": True})
    box.reaches("Ready", kind="LoginReady")
    readers.await_entity()
    box.patch("ConfigMap", stuck, STUCK | ({"data": {"entity-id": "changed"}} if stuck == "sp-idp" else {}))
    if cause == "block":
        box.realm(blocked=BLOCK)
    status = box.until(lambda status: condition(status)["status"] == "False")
    assert ("Blocked" if cause == "block" else "MetadataExpired") in str(status)
    readers.await_entity(False)
    box.patch("ConfigMap", stuck, {"metadata": {"finalizers": None}})


def test_a_block_reaches_serve_and_sync_with_no_operator(box):
    box.realm()
    operator, readers = box.operator(), Readers(box)
    box.declare(entity())
    readers.await_entity()
    operator.kill()
    box.realm(blocked=[{"namespace": box.apps}])
    readers.await_entity(False)
    box.realm(blocked=None)
    readers.await_entity()


def test_a_registration_that_is_too_large_for_its_status_is_still_withdrawn(box):
    box.realm()
    box.operator()
    box.declare(entity(), cas={"service": {"filler": ""}})
    box.reaches("Published")
    size, step = 0, 2**20
    while step:
        patch = json.dumps({"spec": {"cas": {"service": {"filler": "x" * (size + step)}}}})
        headers = {"Content-Type": "application/merge-patch+json"}
        if box.api.patch(box.path("SamlServiceProvider", "sp"), content=patch, headers=headers).is_success:
            size += step
        step //= 2
    box.realm(blocked=[{"entityID": SP, "note": "n" * 200}])
    wait_for(lambda: condition(box.status())["reason"] in ("Blocked", "LimitExceeded"), "the withdrawal")
    assert not box.status().get("configMaps")


def test_sync_takes_away_while_its_disk_is_full_and_says_so(box):
    box.realm(groups=GROUPS)
    box.operator()
    readers = Readers(box)
    box.declare(entity())
    box.declare(entity("urn:narrowed"), name="narrowed", entityID="urn:narrowed")
    box.declare(entity("urn:moved"), name="moved", entityID="urn:moved")
    wait_for(lambda: len(readers.definitions()) == 3, "the definitions")
    process, unlimited = psutil.Process(readers.sync.popen.pid), resource.RLIM_INFINITY
    process.rlimit(resource.RLIMIT_FSIZE, (0, unlimited))
    box.declare(entity("urn:new"), name="new", entityID="urn:new")
    box.edit("narrowed", login={"allow": {"groups": ["staff"]}})
    box.edit("moved", sources=[{"inline": entity("urn:moved", acs="https://sp.example.org/moved")}])
    box.realm(blocked=BLOCK)

    def files():
        return {each.name for each in (readers.folder / "metadata").glob("*.xml")}

    # What only misses a change keeps its last good copy. What would stay open goes.
    wait_for(lambda: files() == {file_of("urn:moved")} and "narrowed" not in readers.definitions(), "the removals")
    assert "saml_operator_sync_unwritten_files 0.0" not in readers.sync.http.get("/metrics").text
    process.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
    # The operator may publish it only now.
    wait_for(lambda: file_of("urn:new") in files(), "the new entity")
    wait_for(lambda: "saml_operator_sync_unwritten_files 0.0" in readers.sync.http.get("/metrics").text, "all writes")
    assert (len(files()), "staff" in str(readers.definitions()["narrowed"])) == (3, True)


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_deleted_realm_lifts_nothing_until_it_is_given_up(box, is_restarted):
    box.realm(groups=GROUPS, defaults={"allow": {"groups": ["staff"]}}, blocked=[{"entityID": sp(1)}])
    operator, readers = box.operator(), Readers(box)
    for number, name in ((1, "blocked"), (2, "deleted")):
        box.declare(entity(sp(number)), name=name, entityID=sp(number))
    box.declare(entity())
    login = box.reaches("Ready", kind="LoginReady")["login"]
    box.reaches("Blocked", "blocked")
    box.reaches("Published", "deleted")
    wait_for(lambda: box.data("saml-operator-realm-default", box.home), "the realm to be noted")
    if is_restarted:
        operator.stop()
    box.delete("SamlIdentityProvider", "default", box.home)
    if is_restarted:
        box.operator()

    status = box.until(lambda status: condition(status, "LoginReady")["status"] == "False")
    assert (status["login"], status["entityCount"]) == (login, 1)
    box.declare(entity(sp(3)), name="new", entityID=sp(3))
    give_up = condition(box.until(bool, "new"))["message"].partition("kubectl ")[2].split()
    box.delete(name="deleted")
    box.refresh("blocked")
    wait_for(lambda: [readers.serve.look_up(sp(n)).status_code == 200 for n in (1, 2, 3)] == [False] * 3, "deletion")
    readers.await_entity()
    assert (box.data("blocked-metadata") or {}, box.data("new-metadata")) == ({}, None)

    box.plane.kubectl(*give_up)
    for name in ("blocked", "new"):
        box.reaches("Published", name)
    wait_for(lambda: readers.serve.look_up(sp(1)).status_code == 200, "the block to end")
