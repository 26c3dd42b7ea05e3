"""Under admission that changes our ConfigMaps, Ready still means that `serve` delivers."""

from devtools.control_plane import wait_for
from tests.support.saml import SP, condition, entity

TRIMS = "data: object.?data.orValue({}).transformMap(key, value, value.trim())", '"probe":"probe"'
MOVED = [{"inline": entity(acs="https://sp.example.org/moved")}]


def await_served(serve, words):
    wait_for(lambda: words in serve.look_up(SP).text, f"serve to have {words}")


def test_changed_data_is_not_ready_and_recovers_by_itself(box):
    lift = box.mutate(*TRIMS)
    box.operator()
    box.declare(entity())
    status = box.reaches("PublishFailed")
    assert "an admission webhook or policy changes its key" in condition(status)["message"]
    assert condition(status, "LoginReady")["status"] == "False"
    lift()
    box.annotate()
    box.reaches("Published")
    await_served(box.start("serve"), "/acs")


def test_a_change_that_is_altered_on_its_way_is_not_ready_and_readers_keep_their_copy(box):
    box.operator()
    serve = box.start("serve")
    box.declare(entity())
    await_served(serve, "/acs")
    box.mutate(*TRIMS)
    box.edit(sources=MOVED)
    assert condition(box.reaches("PublishFailed"), "LoginReady")["status"] == "False"
    assert "sp.example.org/acs" in serve.look_up(SP).text


def test_an_added_key_and_immutability_stop_no_change(box):
    box.mutate('data: {"added": "by policy"}, immutable: true', "by policy")
    box.operator()
    serve = box.start("serve")
    box.declare(entity())
    box.reaches("Published")
    await_served(serve, "/acs")
    box.edit(sources=MOVED)
    box.reaches("Published")
    await_served(serve, "/moved")
    versions = box.versions()
    box.settle()
    assert box.versions() == versions
