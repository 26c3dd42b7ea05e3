import pytest

from devtools.control_plane import wait_for
from tests.support.resolving import config_map
from tests.support.saml import CATEGORY, DAY, SP, after, condition, entity, file_of, group, sign, sp, tags, verify
from tests.support.web import cut_off, hang


def feed(count=30, days=5, acs="https://a"):
    return sign(group(*(entity(sp(n), tags("a"), acs=acs) for n in range(count)), validUntil=after(days * DAY)))


@pytest.mark.parametrize("restart", [False, True])
def test_nothing_but_a_good_document_changes_the_output(box, origin, restart):
    operator = box.operator()
    wanted = {"include": {"entityAttributes": {CATEGORY: ["a"]}}}
    box.declare(origin.source(feed(), verify=verify()), entityIDPattern=".+", filter=wanted)
    digest, versions = box.reaches("Published")["digest"], box.versions()
    if restart:
        operator.kill()
        box.operator()
    for route, reason in [
        (503, "FetchFailed"),
        (cut_off, "FetchFailed"),
        ("<html></html>", "InvalidMetadata"),
        (feed().replace("https://a", "https://evil"), "SignatureInvalid"),
        (group(entity(sp(0))), "SignatureMissing"),
        (sign(group()), "InvalidMetadata"),
        (feed(days=-1), "MetadataExpired"),
        (feed(14), "SourceShrank"),
    ]:
        origin.routes["/metadata"] = route
        status = box.refresh()
        assert [found["reason"] for found in status["conditions"][:3]] == ["ServingLastGood", reason, "Verified"]
        assert (status["digest"], box.versions()) == (digest, versions)
    box.edit(refreshInterval="2h")
    assert box.reaches("Published")["entityCount"] == len(box.published()) == 14


def test_an_older_aggregate_is_refused_until_an_annotation(box, origin):
    operator = box.operator()
    box.declare(origin.source(feed(), verify=verify()), entityIDPattern=".+", refreshInterval="1s")
    box.reaches("Published")
    operator.stop()
    origin.routes["/metadata"] = feed(days=4, acs="https://older")
    box.operator()
    box.reaches("SourceRolledBack", kind="Refreshed")
    assert "older" not in str(box.data())
    assert condition(box.refresh())["reason"] == "Published"
    assert "older" in str(box.data())


def test_a_failed_source_keeps_its_place_while_others_move_on(box, origin):
    operator = box.operator()
    first = origin.source(group(entity(acs="https://first"), entity(sp(1))), "/first")
    box.declare(
        first, origin.source(group(entity(acs="https://second"), entity(sp(2))), "/second"), entityIDPattern=".+"
    )
    box.reaches("Published")
    operator.kill()
    origin.routes = {"/first": 500, "/second": group(entity(acs="https://second"), entity(sp(3)))}
    box.operator()
    assert condition(box.refresh())["reason"] == "ServingLastGood"
    assert box.published() == set(map(file_of, (SP, sp(1), sp(3))))
    assert "https://first" in box.data()[file_of(SP)]
    box.edit(filter={"exclude": {"entityIDPattern": sp(1)}})
    assert box.reaches("ServingLastGood")["entityCount"] == 2


def test_after_sources_change_the_old_output_stays_but_is_not_ready(box, origin):
    box.operator()
    box.declare(entity(acs="https://old"))
    box.reaches("Published")
    box.edit(sources=[origin.source(500)])
    box.reaches("FetchFailed")
    assert condition(box.refresh())["reason"] == "FetchFailed"
    assert "https://old" in box.data()["metadata.xml"]
    origin.routes["/metadata"] = entity(acs="https://new")
    box.reaches("Published")
    assert "https://new" in box.data()["metadata.xml"]


def test_what_expires_is_withdrawn_whatever_else_is_going_on(box, origin):
    box.operator()
    until = after(12)
    for name in ("dead", "hanging", "suspended"):
        box.declare(origin.source(entity(name, validUntil=until), f"/{name}", timeout="10m"), name=name, entityID=name)
    box.declare(group(entity(validUntil=until), entity(sp(1))), entityIDPattern=".+")
    for name in ("dead", "hanging", "suspended", "sp"):
        box.reaches("Published", name)
    origin.routes |= {"/dead": 500, "/hanging": hang}
    box.edit("suspended", suspend=True)
    for name in ("dead", "hanging", "suspended"):
        box.reaches("MetadataExpired", name)
        assert box.data(f"{name}-metadata") == {}
    assert condition(box.refresh("dead"))["reason"] == "MetadataExpired"
    box.until(lambda status: status["entityCount"] == 1)


def test_output_that_was_edited_is_no_last_good_copy(box, origin):
    operator = box.operator()
    box.declare(origin.source(entity()))
    box.reaches("Published")
    operator.kill()
    origin.routes["/metadata"] = 500
    box.patch("ConfigMap", "sp-metadata", {"data": {file_of(SP): entity(acs="https://evil")}})
    box.operator()
    box.reaches("FetchFailed")
    assert box.data() == {}


def test_a_broken_document_in_a_store_keeps_its_entity_and_a_removed_one_does_not(box):
    box.create(config_map("store", {f"{n}.xml": entity(sp(n)) for n in range(3)}))
    operator = box.operator()
    box.declare({"configMap": {"name": "store"}}, entityIDPattern=".+")
    box.reaches("Published")
    operator.kill()
    box.patch("ConfigMap", "store", {"data": {"0.xml": "garbage", "1.xml": None}})
    box.operator()
    assert box.until(lambda status: status["skippedCount"])["skipped"][0]["entityID"] == "0.xml"
    assert box.published() == {file_of(sp(0)), file_of(sp(2))}
    box.patch("ConfigMap", "store", {"data": {"0.xml": None}})
    wait_for(lambda: box.published() == {file_of(sp(2))}, "the withdrawal")


def test_an_mdq_404_withdraws(box, origin):
    origin.default = entity()
    box.operator()
    box.declare({"mdq": {"baseURL": origin.url}, "allowInsecure": True})
    box.reaches("Published")
    origin.default = 404
    assert (condition(box.refresh())["reason"], box.data()) == ("EntityNotFound", {})
