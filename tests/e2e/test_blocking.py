from devtools.control_plane import wait_for
from tests.support.saml import SP, condition, entity, file_of, group, sp


def test_a_block_cuts_an_entity_off_everywhere_with_its_source_down_and_nobody_else_gets_it(box, origin):
    box.realm()
    operator, serve, _ = box.operator(), box.start("serve"), box.start("sync", folder := box.folder / "idp")
    box.declare(origin.source(entity()))
    wait_for((file := folder / "metadata" / file_of(SP)).exists, "its file")
    origin.routes["/metadata"] = 503
    box.realm(blocked=[{"entityID": SP, "note": "INC-4711"}])
    assert "INC-4711" in box.reaches("Blocked")["message"]
    assert "INC-4711" in box.plane.kubectl("-n", box.apps, "get", "samlsp")
    wait_for(lambda: serve.look_up(SP).status_code == 404 and not file.exists(), "the withdrawal")
    assert box.published() == set()
    for namespace in (box.other, box.home):
        box.declare(entity(acs="https://other.example.org/acs"), namespace=namespace)
        box.reaches("Blocked", namespace=namespace)
    box.delete(namespace=box.home)
    operator.kill()
    origin.routes["/metadata"] = entity()
    box.realm(blocked=None)
    box.operator()
    box.reaches("Published")
    box.reaches("EntityConflict", namespace=box.other)
    wait_for(lambda: "sp.example.org/acs" in serve.look_up(SP).text and file.exists(), "its return")


def test_the_rest_of_a_feed_goes_on_and_a_namespace_is_blocked_whole(box, origin):
    box.realm()
    box.operator()
    box.declare(origin.source(group(*(entity(sp(n)) for n in range(3)))), entityIDPattern=".+")
    box.reaches("Published")
    box.realm(blocked=[{"entityID": sp(1)}])
    status = box.until(lambda status: status["entityCount"] == 2)
    assert [(each["entityID"], each["code"]) for each in status["findings"]] == [(sp(1), "Blocked")]
    assert (condition(status)["reason"], box.published()) == ("Published", {file_of(sp(0)), file_of(sp(2))})
    box.realm(blocked=[{"namespace": box.apps}])
    box.reaches("Blocked")
    assert box.published() == set()
    box.realm(blocked=None)
    box.until(lambda status: status.get("entityCount") == 3)


def test_it_comes_back_with_its_approval_and_a_change_made_meanwhile_waits(box, origin):
    box.realm()
    box.operator()
    box.declare(origin.source(entity()), login={"attributes": ["mail", "employeeNumber"]})
    box.reaches("AttributeNotGranted", kind="LoginReady")
    assert box.approve("--yes").returncode == 0
    login = box.reaches("Ready", kind="LoginReady")["login"]
    box.realm(requireApproval=True, blocked=[{"entityID": SP}])
    box.reaches("Blocked")
    box.realm(blocked=None)
    assert box.reaches("Published")["login"] == login

    box.realm(blocked=[{"entityID": SP}])
    box.reaches("Blocked")
    origin.routes["/metadata"] = entity(acs="https://other.example.org/acs")
    box.refresh()
    box.realm(blocked=None)
    box.reaches("AwaitingApproval", kind="Refreshed")
    assert "other.example.org" not in str(box.data())
