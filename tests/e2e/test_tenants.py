import pytest

from devtools.control_plane import wait_for
from tests.support.resolving import secret
from tests.support.saml import SP, after, condition, entity, file_of, group, sp, tags

EVIL = entity(acs="https://evil")


@pytest.mark.parametrize("restart", [False, True])
def test_a_namespace_cannot_take_anothers_entity_id_and_gets_it_once_it_is_freed(box, restart):
    operator = box.operator()
    box.declare(entity(sp(1)), name="older", namespace=box.other, entityID=sp(1), evaluationOrder=-9)
    box.reaches("Published", "older", box.other)
    box.declare(entity(), entityIDPattern=".+")
    box.reaches("Published")
    if restart:
        operator.kill()
    box.patch("ConfigMap", "older-metadata", {"data": {file_of(SP): EVIL}}, box.other)
    box.edit("older", box.other, entityID=SP, sources=[{"inline": EVIL}])
    box.declare(EVIL, name="new", namespace=box.other, evaluationOrder=-1)
    box.declare(
        group(EVIL, entity(sp(2))), name="pattern", namespace=box.other, entityIDPattern=".+", evaluationOrder=-1
    )
    if restart:
        operator = box.operator()
    for name in ("older", "new"):
        assert f"{box.apps}/sp" in condition(box.reaches("EntityConflict", name, box.other))["message"]
    assert box.reaches("Published", "pattern", box.other)["skipped"][0]["reason"] == "EntityConflict"
    assert (box.published(), box.published(box.other)) == ({file_of(SP)}, {file_of(sp(2))})
    if restart:
        operator.kill()
    box.delete()
    if restart:
        box.operator()
    box.free(SP)
    box.reaches("Published", "older", box.other)
    wait_for(
        lambda: sum(file_of(SP) in item.get("data", ()) for item in box.outputs(box.other).values()) == 1,
        "one publisher",
    )


def test_a_race_has_one_winner(box):
    for n in range(15):
        for namespace in (box.apps, box.other):
            box.declare(entity(sp(n)), name=f"sp-{n}", namespace=namespace, entityID=sp(n))
    box.operator()
    for n in range(15):
        reasons = {condition(box.until(bool, f"sp-{n}", namespace))["reason"] for namespace in (box.apps, box.other)}
        assert reasons == {"Published", "EntityConflict"}
    assert len(box.outputs()) + len(box.outputs(box.other)) == 15


def test_naming_an_entity_id_keeps_it_but_does_not_win_it(box, origin):
    operator = box.operator()
    box.declare(origin.source(500), name="squatter", namespace=box.other)
    box.reaches("FetchFailed", "squatter", box.other)
    box.declare(entity(validUntil=after(6)))
    box.reaches("Published")
    box.reaches("MetadataExpired")
    operator.kill()
    box.operator()
    box.edit("squatter", box.other, sources=[{"inline": EVIL}])
    box.reaches("EntityConflict", "squatter", box.other)
    box.edit(entityID=sp(1))
    box.free(SP)
    box.reaches("Published", "squatter", box.other)


def test_a_trusted_namespace_wins_and_only_it_keeps_its_tags(box):
    box.operator()
    box.declare(entity(head=tags("research")))
    assert "stripped" in condition(box.reaches("Published"))["message"]
    assert "research" not in box.data()["metadata.xml"]
    box.declare(entity(head=tags("research")), namespace=box.home, evaluationOrder=9)
    box.reaches("EntityConflict")
    box.reaches("Published", namespace=box.home)
    assert (box.data(), "research" in box.data(namespace=box.home)["metadata.xml"]) == ({}, True)
    box.edit(namespace=box.home, realm="staging")
    box.free(SP)
    box.reaches("Published")


def test_bounds_apply_at_once_and_a_typo_in_them_withdraws_nothing(box):
    def bound(pattern):
        box.patch(
            "Namespace", box.apps, {"metadata": {"annotations": {"saml-operator.io/allowed-entity-ids": pattern}}}
        )

    box.operator()
    box.declare(entity())
    box.reaches("Published")
    bound("(")
    box.reaches("EntityNotAllowed")
    assert box.data()
    bound("https://other.*")
    wait_for(lambda: box.data() == {}, "the withdrawal")
    bound(None)
    box.reaches("Published")


def test_another_namespaces_secret_and_cached_feed_are_out_of_reach(box, origin):
    source = origin.source(lambda r: r.reply(200, entity().encode()) if r.headers["Authorization"] else r.reply(401))
    box.create(secret(token="a"))
    box.operator()
    box.declare(source | {"secretRef": {"name": "login"}})
    box.reaches("Published")
    box.declare(source | {"secretRef": {"name": "login"}}, namespace=box.other, realm="other")
    box.reaches("ReferenceNotFound", namespace=box.other)
    box.edit(namespace=box.other, sources=[source])
    box.reaches("FetchFailed", namespace=box.other)
    assert box.outputs(box.other) == {}
