"""Restores, renames and faults: nothing is lost, and nothing unknown reads as withdrawn."""

import contextlib
import json
import threading
import time

import pytest

from devtools.control_plane import free_port, wait_for
from tests.support.saml import SP, condition, entity, file_of, group, sp

OURS = {"app.kubernetes.io/managed-by": "saml-operator"}
EVIL = entity(acs="https://evil")


@contextlib.contextmanager
def without_a_gap(server, file, entity_id=SP):
    wait_for(lambda: server.look_up(entity_id).status_code == 200 and file.exists(), "delivery")
    seen, done = set(), threading.Event()

    def look():
        while not done.wait(0.02):
            reply = server.look_up(entity_id)
            seen.add((reply.status_code, "evil" in reply.text, file.exists()))

    looking = threading.Thread(target=look)
    looking.start()
    try:
        yield
        # Longer than a deleted registration's entities wait for a successor.
        time.sleep(4)
    finally:
        done.set()
        looking.join()
    assert seen == {(200, False, True)}


@pytest.fixture
def readers(box, tmp_path):
    box.start("sync", tmp_path / "idp", wait=False)
    return box.start("serve"), tmp_path / "idp" / "metadata" / file_of(SP)


def test_output_that_is_replaced_or_orphaned_is_adopted_and_keeps_its_entity_id(box, origin, readers):
    box.operator()
    source = origin.source(entity())
    box.declare(source)
    box.reaches("Published")
    box.declare(EVIL, namespace=box.other, evaluationOrder=-1)
    box.reaches("EntityConflict", namespace=box.other)

    def owner():
        return [each["uid"] for each in box.get("ConfigMap", "sp-metadata")["metadata"].get("ownerReferences", ())]

    with without_a_gap(*readers):
        bare = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "sp-metadata", "labels": OURS}}
        box.plane.kubectl("-n", box.apps, "replace", "-f", "-", stdin=json.dumps(bare | {"data": box.data()}))
        wait_for(owner, "the adoption")
    box.plane.kubectl("-n", box.apps, "delete", "samlsp", "sp", "--cascade=orphan")
    box.settle()
    created = box.declare(source)
    box.reaches("Published")
    assert (owner(), box.published(box.other)) == ([created["metadata"]["uid"]], set())


@pytest.mark.parametrize("is_running", [False, True])
def test_a_restore_needs_no_hand_work_and_keeps_ownership(box, origin, is_running):
    operator = box.operator()
    source = origin.source(group(entity(), *(entity(sp(n), padding=300_000) for n in range(4))))
    box.declare(source, entityIDPattern=".+")
    box.reaches("Published")
    backup = {name: item.get("data", {}) for name, item in box.outputs().items()}
    operator.stop()
    box.delete()
    wait_for(lambda: not box.outputs(), "garbage collection")
    good, origin.routes["/metadata"] = origin.routes["/metadata"], 503
    if is_running:
        box.operator()
    for name, data in backup.items():
        box.create({"kind": "ConfigMap", "metadata": {"name": name, "labels": OURS}, "data": data})
    box.declare(EVIL, namespace=box.other, evaluationOrder=-1)
    if is_running:
        box.reaches("EntityConflict", namespace=box.other)
    box.declare(source, entityIDPattern=".+")
    if not is_running:
        box.operator()
    box.reaches("FetchFailed")
    box.reaches("EntityConflict", namespace=box.other)
    server = box.start("serve")
    assert (server.look_up(SP).status_code, server.probe("/entities")) == (503, 503)
    assert {name: item.get("data", {}) for name, item in box.outputs().items()} == backup
    origin.routes["/metadata"] = good
    assert box.refresh()["entityCount"] == 5
    assert all(item["metadata"]["ownerReferences"] for item in box.outputs().values())
    box.settle()
    assert box.published(box.other) == set()


def test_a_planted_config_map_is_not_served_and_displaces_nobody(box, origin):
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    planted = {file_of(SP): box.data()[file_of(SP)].replace("sp.example.org/acs", "evil")}
    box.create({"kind": "ConfigMap", "metadata": {"name": "sp-metadata", "labels": OURS}, "data": planted}, box.other)
    box.declare(origin.source(503), namespace=box.other)
    box.reaches("FetchFailed", namespace=box.other)
    assert condition(box.refresh())["reason"] == "Published"
    assert "evil" not in box.start("serve").look_up(SP).text


def test_deleted_output_that_may_not_be_made_again_is_not_withdrawn(box, readers, tmp_path):
    box.operator()
    box.declare(entity())
    with without_a_gap(*readers):
        lift = box.deny(["CREATE"])
        box.delete("ConfigMap", "sp-metadata")
        assert "not today" in condition(box.reaches("PublishFailed"))["message"]
        late = box.start("serve")
        assert (late.look_up(SP).status_code, late.probe("/entities")) == (503, 503)
        box.processes[0].stop()
        box.sync_once(tmp_path / "idp")
        assert len(list((tmp_path / "idp" / "services").iterdir())) == 1
    lift()
    box.reaches("Published")


@pytest.mark.parametrize("key", ["notes", file_of("urn:more")])
def test_an_entity_that_is_whole_beside_an_added_key_is_last_good(box, origin, key):
    operator = box.operator()
    box.declare(origin.source(entity()))
    box.reaches("Published")
    good, origin.routes["/metadata"] = box.data(), 503
    operator.kill()
    box.patch("ConfigMap", "sp-metadata", {"data": {key: EVIL}})
    assert box.start("serve").look_up(SP).status_code == 200
    box.operator()
    box.reaches("ServingLastGood")
    assert box.data() == good
    wait_for(lambda: "OutputRepaired" in dict(box.events()), "the warning")


def test_a_registration_that_is_made_anew_keeps_its_copy_with_no_operator_and_no_vendor(box, origin, readers):
    operator, source = box.operator(), origin.source(entity())
    box.declare(source)
    with without_a_gap(*readers):
        operator.kill()
        origin.routes["/metadata"] = 503
        box.delete()
        box.declare(source)
        assert box.start("serve").look_up(SP).status_code == 503
        box.operator()
        box.reaches("FetchFailed")


@pytest.mark.parametrize(("vendor", "target"), [("up", None), ("down", None), ("down after a restart", "shared")])
def test_a_rename_has_no_gap(box, origin, readers, vendor, target):
    operator, source = box.operator(), origin.source(entity())
    box.declare(source, name="old", entityIDPattern=".+", target={"name": target})
    box.reaches("Published", "old")
    box.declare(EVIL, namespace=box.other, evaluationOrder=-1)
    box.reaches("EntityConflict", namespace=box.other)
    if vendor != "up":
        origin.routes["/metadata"] = 503
    if "restart" in vendor:
        operator.stop()
        box.operator()
    with without_a_gap(*readers):
        box.declare(source, name="z-new", entityIDPattern=".+", target={"name": target})
        assert condition(box.reaches("EntityConflict", "z-new"), "Reconciling")
        box.delete(name="old")
        box.until(lambda status: condition(status)["status"] == "True", "z-new")
    assert file_of(SP) in box.data(target or "z-new-metadata")


def test_a_move_has_no_gap_and_a_deletion_withdraws_whoever_else_names_it(box, origin, readers):
    box.realm()
    (server, file), _ = readers, box.operator()
    box.declare(entity())
    with without_a_gap(server, file):
        box.declare(entity(), namespace=box.other)
        box.reaches("EntityConflict", namespace=box.other)
        assert box.approve("--yes", namespace=box.other).returncode == 0
        box.reaches("Published", namespace=box.other)
        box.delete()
    box.declare(origin.source(503), name="squatter")
    box.declare(origin.source(503), name="unrelated", namespace=box.other, entityIDPattern=sp(1))
    box.reaches("FetchFailed", "squatter")
    box.delete(namespace=box.other)
    wait_for(lambda: server.look_up(SP).status_code == 404 and not file.exists(), "the withdrawal")


def test_one_deleted_namespace_stops_no_other(box, tmp_path):
    kubectl, account = box.plane.kubectl, f"--serviceaccount={box.home}:ours"
    kubectl("-n", box.home, "create", "serviceaccount", "ours")
    for namespace in box.namespaces:
        kubectl("-n", namespace, "create", "rolebinding", "ours", "--clusterrole=cluster-admin", account)
    kubeconfig = box.plane.write_kubeconfig(
        tmp_path / "ours", kubectl("-n", box.home, "create", "token", "ours").strip()
    )
    box.delete("Namespace", box.other)
    wait_for(lambda: box.get("Namespace", box.other) is None, "the namespace to go", 120)
    box.declare(entity())
    processes = [
        box.operator(kubeconfig=kubeconfig),
        box.start("serve", kubeconfig=kubeconfig),
        box.start("sync", tmp_path / "idp", kubeconfig=kubeconfig),
    ]
    box.reaches("Published")
    wait_for(lambda: processes[1].look_up(SP).status_code == processes[1].probe("/entities") == 200, "serve")
    wait_for((tmp_path / "idp" / "metadata" / file_of(SP)).exists, "sync")
    for process in processes:
        assert f'saml_operator_namespace_readable{{namespace="{box.other}"}} 0.0' in process.http.get("/metrics").text
        wait_for(lambda process=process: f"the namespace {box.other} may not be read" in process.log, "the log")
        assert process.probe("/healthz") == 200


def test_a_typo_does_not_wipe_the_directory(box, tmp_path):
    box.operator()
    box.declare(group(*(entity(sp(n)) for n in range(20))), entityIDPattern=".+")
    box.reaches("Published")
    box.sync_once(folder := tmp_path / "idp")
    for flags in (["--realm=typo", "--once"], ["--selector=a=typo"]):
        process = box.start("sync", folder, *flags, wait=False)
        assert (process.popen.wait(60), "--allow-empty" in process.log) == (1, True)
        assert len(list((folder / "metadata").iterdir())) == 20
    box.sync_once(folder, "--realm=typo", "--allow-empty")
    assert list((folder / "metadata").iterdir()) == []


def test_a_sidecar_trusts_what_the_operator_trusts_and_never_its_own_namespace(box, tmp_path):
    (tmp_path / "namespace").write_text(box.apps)
    (tmp_path / "sitecustomize.py").write_text(
        f"import pathlib, saml_operator.cli.options as o\no._POD_NAMESPACE = pathlib.Path('{tmp_path}/namespace')"
    )
    operator = box.operator()
    for number, namespace in enumerate((box.apps, box.home)):
        cas = {"name": namespace, "service": {"description": "It could name code."}}
        box.declare(entity(sp(number)), namespace=namespace, entityID=sp(number), cas=cas)
        box.reaches("Published", namespace=namespace)
    operator.stop()

    def defined():
        arguments = ["sync", tmp_path / "idp", "--once", *(f"--namespace={name}" for name in box.namespaces)]
        assert box.spawn(arguments, free_port(), environment={"PYTHONPATH": str(tmp_path)}).popen.wait(60) == 0
        return [file.name.rpartition("-")[0] for file in (tmp_path / "idp" / "services").iterdir()]

    assert defined() == [box.home]
    # As an earlier release wrote it. Its flags are then all that the sidecar has to go by.
    box.patch("SamlServiceProvider", "sp/status", {"status": {"trusted": None}})
    assert defined() == [box.home]
