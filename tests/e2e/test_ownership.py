"""A namespace keeps its entityIDs, whatever becomes of its registration or of the operator."""

import json

import pytest

from devtools.control_plane import wait_for
from tests.support.saml import SP, condition, entity, file_of, group, registration, sp

EVIL = entity(acs="https://evil.example.org/acs")
FOR_STAFF = {"allow": {"groups": ["staff"]}}
GROUPS = [{"name": "staff", "selfService": True}]


def with_a_rival(box, **spec):
    box.declare(entity(), **spec)
    box.reaches("Published")
    box.declare(EVIL, namespace=box.other, evaluationOrder=-1)
    box.reaches("EntityConflict", namespace=box.other)


def assert_the_rival_is_refused(box):
    assert f"belongs to {box.apps}/sp" in condition(box.refresh(namespace=box.other))["message"]
    assert box.published(box.other) == set()


@pytest.mark.parametrize("spec", [{}, {"entityIDPattern": ".+"}], ids=["named", "pattern"])
def test_through_a_deletion_a_restart_and_a_failover(box, spec):
    first = box.operator("--leader-elect")
    with_a_rival(box, **spec)
    standby = box.operator("--leader-elect")
    box.delete()
    wait_for(lambda: not box.outputs(), "garbage collection")
    assert_the_rival_is_refused(box)
    first.stop()
    assert_the_rival_is_refused(box)
    standby.stop()
    box.operator()
    assert_the_rival_is_refused(box)
    box.declare(entity(), name="again")
    box.reaches("Published", "again")


def test_through_a_forced_replacement_and_a_deletion_while_the_operator_is_down(box, origin):
    operator = box.operator()
    with_a_rival(box)
    manifest = json.dumps(registration(namespace=box.apps, sources=[origin.source(503)]))
    box.plane.kubectl("replace", "--force", "-f", "-", stdin=manifest)
    box.reaches("FetchFailed", kind="Refreshed")
    assert_the_rival_is_refused(box)
    operator.kill()
    box.delete()
    wait_for(lambda: not box.outputs(), "garbage collection")
    box.operator()
    assert_the_rival_is_refused(box)


def test_through_a_restore_that_brings_the_rival_first(box):
    operator = box.operator()
    with_a_rival(box)
    operator.stop()
    backup = box.ownership_record()
    for namespace in (box.apps, box.other):
        box.delete(namespace=namespace)
    for name in backup:
        box.delete("ConfigMap", name, box.home)
    wait_for(lambda: not box.outputs(), "garbage collection")
    for name, body in backup.items():
        metadata = {"name": name, "labels": body["metadata"]["labels"]}
        box.create({"kind": "ConfigMap", "metadata": metadata, "data": body["data"]}, box.home)
    box.declare(EVIL, namespace=box.other)
    box.operator()
    assert_the_rival_is_refused(box)
    box.declare(entity())
    box.reaches("Published")


def test_a_record_that_is_deleted_is_written_again(box):
    operator = box.operator()
    with_a_rival(box)
    box.delete()
    box.delete("ConfigMap", *box.ownership_record(), box.home)
    wait_for(box.ownership_record, "the record")
    operator.stop()
    box.operator()
    assert_the_rival_is_refused(box)


def test_an_approval_moves_it_and_list_shows_what_free_can_free(box):
    box.realm()
    box.operator()
    with_a_rival(box)
    refused = box.command("free", SP, "--yes")
    assert (refused.returncode, f"{box.apps}/sp publishes" in refused.stderr) == (1, True)
    approval = box.approve("--yes", namespace=box.other)
    assert f"TAKES the entityID from {box.apps}/sp" in approval.stdout
    box.reaches("Published", namespace=box.other)
    box.reaches("EntityConflict")

    box.delete(namespace=box.other)
    assert f"Held with no registration in the realm default: {SP}, last by {box.other}/sp" in box.report("list").stdout
    assert "nobody holds" in box.command("free", SP, "--realm=typo").stderr
    assert box.command("free", SP, stdin="n\n").returncode == 1
    assert condition(box.refresh())["reason"] == "EntityConflict"
    assert box.command("free", f"--held-by={box.other}", stdin="y\n").stdout.endswith("Freed 1.\n")
    box.reaches("Published")
    assert "Held" not in box.report("list").stdout
    # The approval is still listed, and it was for one hand-over.
    box.declare(EVIL, namespace=box.other)
    box.reaches("EntityConflict", namespace=box.other)


def test_a_vendor_joins_the_feed_and_then_its_own_copy_goes(box, origin):
    box.realm(groups=GROUPS)
    box.operator()
    serve = box.start("serve")
    box.declare(entity(), login=FOR_STAFF)
    box.declare(origin.source(entity(sp(1))), name="feed", namespace=box.home, entityIDPattern=".+")
    box.reaches("Published", "feed", box.home)
    origin.routes["/metadata"] = group(entity(sp(1)), entity())
    assert f"belongs to {box.apps}/sp" in box.refresh("feed", box.home)["skipped"][0]["message"]
    status = box.until(lambda status: "Contested" in str(status.get("findings")))
    assert (condition(status, "LoginReady")["status"], status["mayLogIn"]) == ("True", "staff")

    origin.routes["/metadata"] = group(entity(sp(1)), entity(acs="https://sp.example.org/elsewhere"))
    box.refresh("feed", box.home)
    assert "does not list the ACS https://sp.example.org/acs" in condition(box.reaches("EntityConflict"))["message"]
    wait_for(lambda: serve.look_up(SP).status_code == 404, "nobody to publish it")
    box.delete()
    assert box.refresh("feed", box.home)["entityCount"] == 1


def test_nothing_new_is_published_while_the_record_cannot_be_written_and_a_block_acts(box):
    box.realm()
    operator = box.operator()
    box.declare(entity())
    box.reaches("Published")
    allow = box.deny(namespace=box.home)
    box.declare(entity(sp(1)), name="new", entityID=sp(1))
    assert "ownership record" in condition(box.reaches("PublishFailed", "new"))["message"]
    assert "saml_operator_ownership_record_writable 0.0" in operator.http.get("/metrics").text
    box.realm(blocked=[{"entityID": SP}])
    box.reaches("Blocked")
    assert box.published() == set()
    allow()
    box.reaches("Published", "new")


def test_a_damaged_record_is_not_an_empty_one(box):
    operator = box.operator()
    with_a_rival(box)
    box.declare(entity(sp(1)), name="kept", entityID=sp(1))
    box.reaches("Published", "kept")
    operator.stop()
    box.delete()
    ((name, whole),) = box.ownership_record().items()
    box.patch("ConfigMap", name, {"data": {"owners.jsonl": whole["data"]["owners.jsonl"][:-5]}}, box.home)
    box.operator()
    assert f"{name} is damaged (line 2" in condition(box.refresh(namespace=box.other))["message"]
    assert condition(box.refresh("kept"))["reason"] == "Published"
    box.patch("ConfigMap", name, {"data": whole["data"]}, box.home)
    box.reaches("EntityConflict", namespace=box.other)


def test_the_record_holds_50000_and_a_tenant_only_its_share(box):
    box.record_owner(box.apps, [sp(n) for n in range(50_000)])
    box.operator()
    box.declare(group(entity(sp(0)), entity(sp(49_999)), entity()), namespace=box.other, entityIDPattern=".+")
    assert box.reaches("Published", namespace=box.other)["skippedCount"] == 2
    box.declare(group(entity(sp(7)), entity("urn:one-more")), entityIDPattern=".+")
    assert "20,000 entityIDs" in box.reaches("Published")["skipped"][0]["message"]
    assert (box.published(), len(box.ownership_record())) == ({file_of(sp(7))}, 51)
    assert box.command("free", f"--held-by={box.apps}/feed", "--yes").stdout.endswith("Freed 49999.\n")
    box.until(lambda status: status["entityCount"] == 3, namespace=box.other)
