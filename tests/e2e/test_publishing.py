"""The operator, as a process, on the real API server."""

import json
import time

import pytest
from lxml import etree

from devtools.control_plane import wait_for
from saml_operator.api.times import parse_instant
from tests.support.resolving import config_map, secret
from tests.support.saml import (
    DAY,
    HOUR,
    MD,
    SP,
    after,
    condition,
    entity,
    file_of,
    group,
    keys,
    sign,
    sign_sha1,
    sp,
    verify,
)
from tests.support.tools import CORPUS, needs_corpus
from tests.support.web import hang


def federation(count=40, changed=0, **attributes):
    """Too large for one ConfigMap."""
    return group(*(entity(sp(n), padding=30_000, acs=f"https://{n < changed}") for n in range(count)), **attributes)


@needs_corpus
def test_a_real_signed_aggregate(box, origin):
    feed = CORPUS / "signed" / "swamid-aggregate.xml"
    box.create(config_map("signers", {"swamid.pem": feed.with_suffix(".pem").read_text()}))
    trust = {"certificates": [{"configMapKeyRef": {"name": "signers", "key": "swamid.pem"}}], "allowSHA1": True}
    box.operator()
    box.declare(origin.source(feed.read_bytes(), verify=trust), entityIDPattern=".+")
    box.plane.kubectl("-n", box.apps, "wait", "samlsp/sp", "--for=condition=Ready", "--timeout=60s")
    expected = etree.parse(feed).xpath("//md:EntityDescriptor[md:SPSSODescriptor]/@entityID", namespaces={"md": MD})
    assert box.published() == set(map(file_of, expected))
    header, row = box.plane.kubectl("-n", box.apps, "get", "samlsp").splitlines()
    assert header.split() == [
        "NAME",
        "READY",
        "LOGIN",
        "VERIFIED",
        "ENTITIES",
        "VALID-UNTIL",
        "SUSPENDED",
        "AGE",
        "MESSAGE",
    ]
    assert row.split()[:5] == ["sp", "True", "True", "True", "137"]


def test_output_is_owned_labelled_and_leaves_the_resource_alone(box):
    box.operator()
    created = box.declare(entity(), target={"name": "out", "labels": {"a": "b"}, "annotations": {"c": "d"}})
    box.reaches("Published")
    output = box.get("ConfigMap", "out")
    assert output["data"]["metadata.xml"] == output["data"][file_of(SP)]
    assert output["metadata"]["labels"] == {"a": "b", "app.kubernetes.io/managed-by": "saml-operator"}
    assert output["metadata"]["ownerReferences"][0]["uid"] == created["metadata"]["uid"]
    assert not {"finalizers", "annotations"} & box.get("SamlServiceProvider", "sp")["metadata"].keys()
    box.edit(target={"annotations": None})
    wait_for(lambda: "annotations" not in box.get("ConfigMap", "out")["metadata"], "the annotation to go")
    box.edit(target={"name": None})
    wait_for(lambda: list(box.outputs()) == ["sp-metadata"], "the new name alone")


def test_the_interval_rules_and_a_timed_refresh(box, origin):
    box.operator()
    cases = {
        "cache": ({"cacheDuration": "PT2H"}, "5m", "CacheDuration", 2 * HOUR),
        "spec": ({}, "5m", "Registration", 300),
        "default": ({}, None, "Default", HOUR),
        "expiry": ({"validUntil": after(1200)}, None, "Default", 900),
    }
    for name, (attributes, interval, policy, seconds) in cases.items():
        box.declare(entity(name, **attributes), name=name, entityID=name, refreshInterval=interval)
        status = box.reaches("Published", name)
        assert status["refreshPolicy"] == policy
        assert (
            0.85 * seconds
            <= parse_instant(status["nextRefreshTime"]) - parse_instant(status["lastFetchTime"])
            <= seconds
        )
    box.declare(origin.source(entity(cacheDuration="PT0S")))
    box.reaches("Published")
    origin.routes["/metadata"] = entity(acs="https://new")
    wait_for(lambda: "https://new" in box.data()["metadata.xml"], "the refresh")
    assert origin.seen[1].headers["If-None-Match"]


def test_events_tell_the_story_once(box, origin):
    box.operator()
    box.declare(origin.source(entity(certificate=keys().base64)))
    box.reaches("Published")
    origin.routes["/metadata"] = good = entity(acs="https://new/acs?key=hunter2", certificate=keys("other").base64)
    box.refresh()
    origin.routes["/metadata"] = 500
    box.refresh()
    box.until(lambda status: status["failureCount"] >= 2)
    origin.routes["/metadata"] = good
    box.reaches("Published")
    origin.routes["/metadata"] = entity(sp(1))
    assert condition(box.refresh())["reason"] == "EntityNotFound"
    wait_for(lambda: len(box.events()) >= 6, "the events")
    assert [reason for reason, _ in box.events()] == [
        "Published",
        "Changed",
        "FetchFailed",
        "Recovered",
        "Withdrawn",
        "EntityNotFound",
    ]
    change = box.events()[1][1]
    assert all(
        words in change for words in ("endpoint added: AssertionConsumerService https://new/acs (", "key removed")
    )
    assert box.data() == {}


def test_quiet_writes(box, origin, proxy):
    def writes_for(document):
        origin.routes["/metadata"] = sign(document)
        proxy.calls.clear()
        box.refresh()
        box.settle()
        return sorted(proxy.writes(box.apps))

    box.operator(kubeconfig=proxy.kubeconfig)
    box.declare(origin.source(sign(federation(validUntil=after(DAY))), verify=verify()), entityIDPattern=".+")
    shards = len(box.reaches("Published")["configMaps"]) - 1
    assert shards > 8
    box.settle()
    assert writes_for(federation(ID="new", validUntil=after(1.5 * DAY))) == [("PATCH", "status")]
    one_change = [("PATCH", "status"), ("PATCH", "status"), ("POST", "events"), ("PUT", "configmaps")]
    assert writes_for(federation(changed=1, validUntil=after(1.5 * DAY))) == one_change
    assert (
        writes_for(federation(changed=1, validUntil=after(4 * DAY)))
        == [("PATCH", "status")] * 2 + [("PUT", "configmaps")] * shards
    )
    box.edit(entityIDPattern=sp(1))
    box.reaches("Published")
    assert list(box.outputs()) == ["sp-metadata"]


def test_a_restart_writes_and_refetches_only_what_is_due(box, origin, proxy):
    first = box.operator()
    box.create(secret(token="a"))
    for name in ("idle", "annotated", "new-secret"):
        login = {"secretRef": {"name": "login"}} if name == "new-secret" else {}
        box.declare(origin.source(entity(name), f"/{name}", **login), name=name, entityID=name)
        box.reaches("Published", name)
    first.stop()
    token = box.annotate("annotated")
    box.patch("Secret", "login", {"stringData": {"token": "b"}})
    origin.seen.clear()
    box.operator(kubeconfig=proxy.kubeconfig)
    box.until(lambda status: status.get("lastHandledRefresh") == token, "annotated")
    wait_for(lambda: len(proxy.writes(box.apps)) == 2, "both statuses")
    box.settle()
    assert sorted(seen.path for seen in origin.seen) == ["/annotated", "/new-secret"]
    assert proxy.writes(box.apps) == [("PATCH", "status")] * 2
    assert all("PartialObjectMetadata" in call.accept for call in proxy.calls if call.path.endswith("/secrets"))


@pytest.mark.parametrize("restart", [False, True])
def test_one_annotation_reaches_all_that_share_the_feed(box, origin, restart):
    def feed(acs):
        return group(*(entity(sp(n), acs=acs) for n in range(20)))

    operator, source = box.operator(), origin.source(feed("https://old"))
    for n in range(20):
        box.declare(source, name=f"sp-{n}", entityID=sp(n))
    for n in range(20):
        box.reaches("Published", f"sp-{n}")
    assert len(origin.seen) == 1
    if restart:
        operator.stop()
        box.operator()
    for number, invalidate in enumerate(
        [
            lambda: box.patch("SamlServiceProvider", "sp-0", {"metadata": {"annotations": {"anything": "1"}}}),
            lambda: box.create(
                {"kind": "ConfigMap", "metadata": {"name": "saml-operator-cache", "annotations": {"a": "1"}}}, box.home
            ),
        ],
        start=2,
    ):
        origin.routes["/metadata"] = feed(acs := f"https://new-{number}")
        invalidate()
        wait_for(
            lambda acs=acs: all(acs in item["data"]["metadata.xml"] for item in box.outputs().values()), "all twenty"
        )
        box.settle()
        assert (len(origin.seen), origin.seen[-1].headers["If-None-Match"]) == (number, None)


def test_references_and_files_are_followed(box, tmp_path):
    (tmp_path / "root").mkdir()
    (tmp_path / "root" / file_of(sp(1))).write_text(entity(sp(1)))
    box.operator("--file-root", tmp_path / "root")
    box.declare({"configMap": {"name": "xml"}})
    box.reaches("ReferenceNotFound")
    box.create(config_map("xml", {"a.xml": entity()}))
    box.reaches("Published")
    box.patch("ConfigMap", "xml", {"data": {"a.xml": entity(acs="https://new")}})
    wait_for(lambda: "https://new" in box.data()["metadata.xml"], "the ConfigMap's change")
    box.declare({"file": "."}, name="files", entityIDPattern=".+")
    box.reaches("Published", "files")
    (tmp_path / "root" / file_of(sp(2))).write_text(entity(sp(2)))
    box.until(lambda status: status["entityCount"] == 2, "files")


def test_edited_and_deleted_output_is_put_back_from_the_cache(box, origin):
    box.operator()
    box.declare(origin.source(entity()))
    box.reaches("Published")
    good, origin.routes["/metadata"] = box.data(), 500
    for edit in (
        {"data": {"metadata.xml": "evil", "more.xml": "evil"}},
        {"binaryData": {"more.xml": "AA=="}},
        {"metadata": {"labels": None}},
        {"immutable": True, "data": {"metadata.xml": "evil"}},
        None,
    ):
        box.patch("ConfigMap", "sp-metadata", edit) if edit else box.delete("ConfigMap", "sp-metadata")
        wait_for(
            lambda: (now := box.outputs().get("sp-metadata", {})).get("data") == good and "binaryData" not in now,
            str(edit),
        )
    assert len(origin.seen) == 1


def test_someone_elses_config_map_is_never_taken_over(box):
    box.create(config_map("sp-metadata", {"theirs": "1"}))
    box.operator()
    box.declare(entity())
    assert condition(box.reaches("TargetConflict"), "Stalled")
    assert box.data() == {"theirs": "1"}
    box.delete("ConfigMap", "sp-metadata")
    box.reaches("Published")
    # What is already published is still kept right while a new name is taken.
    box.create(config_map("taken", {"theirs": "1"}))
    box.edit(target={"name": "taken"}, sources=[{"inline": entity(acs="https://new")}])
    box.reaches("TargetConflict")
    assert ("https://new" in box.data()["metadata.xml"], box.data("taken")) == (True, {"theirs": "1"})
    box.edit(entityID=sp(1))
    assert (box.reaches("TargetConflict")["entityCount"], box.data()) == (0, {})


def test_each_reason_is_reached(box, origin):
    def signed(document, **options):
        return {"inline": document, "verify": verify(**options)}

    box.operator("--max-entity-size=5kB")
    cases = {
        "FetchFailed": origin.source(503),
        "ReferenceNotFound": {"configMap": {"name": "absent"}},
        "InvalidSpec": {"inline": entity(), "verify": {"certificates": [{"pem": "nonsense"}]}},
        "SourceNotAllowed": {"file": "a.xml"},
        "InvalidMetadata": "<html></html>",
        "LimitExceeded": entity(padding=6000),
        "SignatureMissing": signed(entity()),
        "SignatureInvalid": signed(sign(entity(), keys("other"))),
        "WeakAlgorithm": signed(sign_sha1(entity())),
        "MetadataExpired": entity(validUntil=after(-1)),
        "ValidityTooLong": signed(sign(entity()), maxValidity="1d"),
        "EntityNotFound": entity(sp(1)),
    }
    for reason, source in cases.items():
        box.declare(source, name=reason.lower())
    box.declare(entity(), name="x" * 250)
    box.reaches("InvalidSpec", "x" * 250)
    for reason in cases:
        assert condition(box.reaches(reason, reason.lower()), "Refreshed")["reason"] == reason
    assert box.outputs() == {}


def test_suspend(box, origin):
    box.operator()
    box.declare(origin.source(entity()))
    box.reaches("Published")
    box.edit(suspend=True)
    assert "nextRefreshTime" not in box.reaches("Published")
    token = box.annotate()
    box.settle()
    assert (len(origin.seen), bool(box.data())) == (1, True)
    box.edit(suspend=False)
    box.until(lambda status: status.get("lastHandledRefresh") == token)


def test_a_hundred_hanging_sources_hold_up_no_other(box, origin):
    box.operator()
    for n in range(100):
        box.declare(origin.source(hang, f"/{n}", timeout="10m"), name=f"hangs-{n}", entityID=sp(n))
    wait_for(lambda: len(origin.seen) == 100, "all to be waiting")
    box.declare(origin.source(entity()))
    box.reaches("Published")
    # Nor does its own hanging fetch hold up a registration's next one.
    origin.routes["/0"] = entity(sp(0))
    assert condition(box.refresh("hangs-0"))["reason"] == "Published"


def test_no_credential_reaches_status_events_logs_or_metrics(box, origin):
    operator = box.operator("--log-level=debug", "--log-format=json")
    box.create(secret(username="user", password="hunter2", url=f"redis://:hunter2@127.0.0.1:{origin.server_port}"))
    box.create(secret("odd", token="hunter2\nx"))
    echo = origin.source(
        lambda request: request.reply(200, b"<hunter2>"), headers={"X-Key": "hunter2"}, secretRef={"name": "login"}
    )
    echo["url"] += "?key=hunter2"
    git = {"git": {"url": origin.url.replace("//", "//user:hunter2@") + "/a.git"}}
    box.declare(
        echo, git, {"redis": {}, "secretRef": {"name": "login"}, "timeout": "5s"}, echo | {"secretRef": {"name": "odd"}}
    )
    status = box.reaches("InvalidMetadata")
    wait_for(box.events, "the event")
    assert all(state["reason"] for state in status["sources"])
    assert "hunter2" not in json.dumps([status, box.events(), operator.log, operator.http.get("/metrics").text])
    assert any(json.loads(line).get("registration") == f"{box.apps}/sp" for line in operator.log.splitlines())


def test_deletion_needs_no_operator(box):
    operator = box.operator()
    box.declare(entity())
    box.declare(entity(sp(1)), namespace=box.other, entityID=sp(1))
    box.reaches("Published")
    box.reaches("Published", namespace=box.other)
    operator.stop()
    box.delete()
    box.delete("Namespace", box.other)
    wait_for(lambda: not box.outputs() and not box.outputs(box.other), "garbage collection", 120)


def test_metrics_come_and_go_with_the_registration(box):
    operator, until = box.operator(), after(DAY)
    box.declare(entity(certificate=keys().base64, validUntil=until))
    box.reaches("Published")

    def samples():
        return dict(line.rsplit(" ", 1) for line in operator.http.get("/metrics").text.splitlines() if line[0] != "#")

    labels = f'name="sp",namespace="{box.apps}"'
    wait_for(lambda: f"saml_operator_registration_entities{{{labels}}}" in samples(), "the series")
    found = samples()
    assert found[f'saml_operator_registration_condition{{{labels},type="Ready"}}'] == "1.0"
    assert float(found[f"saml_operator_registration_valid_until_timestamp_seconds{{{labels}}}"]) == parse_instant(until)
    assert float(found[f"saml_operator_registration_certificate_expiry_timestamp_seconds{{{labels}}}"]) > time.time()
    assert (found['saml_operator_fetches_total{kind="inline",result="fetched"}'], found["saml_operator_leader"]) == (
        "1.0",
        "1.0",
    )
    box.delete()
    wait_for(lambda: not any(labels in name for name in samples()), "the series to go")
