import collections
import random
import resource
import threading

import psutil
import pytest

from devtools.control_plane import ControlPlane, wait_for
from tests.support.cluster import Sandbox
from tests.support.saml import SP, condition, entity, file_of, group, sha1, sp


def named(owner, prefix):
    return next(name for n in range(10**6) if sha1(name := f"urn:{owner}:{prefix}:{n}").startswith(prefix))


def document(owner, prefixes, version):
    """No three of these fit one ConfigMap, so the prefixes of their hashes decide the shards."""
    return group(*(entity(named(owner, prefix), padding=340_000, acs=f"https://{version}") for prefix in prefixes))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (["a0", "b0"], ["a0", "b0", "c0"]),
        (["a0", "a1", "b0"], ["a0", "a1", "a2", "b0"]),
        (["a0", "a1", "a2", "b0"], ["a0", "b0"]),
    ],
    ids=["split", "split-deeper", "merge"],
)
def test_a_crash_between_any_two_writes_loses_nothing(box, origin, proxy, tmp_path, old, new):
    """Registration N is let make N of its writes before the operator is killed."""
    owners = [f"after-{n}" for n in range(9)]
    both = {named(owner, prefix) for owner in owners for prefix in set(old) & set(new)}
    operator, running = box.operator(kubeconfig=proxy.kubeconfig), box.start("serve")
    for owner in owners:
        box.declare(origin.source(document(owner, old, "old"), f"/{owner}"), name=owner, entityIDPattern=".+")
    for owner in owners:
        box.reaches("Published", owner)

    def served_by(server):
        return {name for name in both if server.http.head(f"/entities/{{sha1}}{sha1(name)}").status_code == 200}

    wait_for(lambda: served_by(running) == both, "the old content")
    written, stopped, gaps, finished = collections.Counter(), set(), [], threading.Event()

    def allow(call):
        owner = next((owner for owner in owners if owner in call.path or owner in str(call.body)[:200]), None)
        if call.method == "GET" or call.path.endswith("/events") or owner is None:
            return None
        if written[owner] == owners.index(owner):
            stopped.add(owner)
            return 503
        written[owner] += 1
        return None

    def look_for_gaps():
        while not finished.wait(0.05):
            gaps.extend(both - served_by(running))

    watcher = threading.Thread(target=look_for_gaps)
    watcher.start()
    try:
        proxy.fault = allow
        for owner in owners:
            origin.routes[f"/{owner}"] = document(owner, new, "new")
            box.annotate(owner)
        wait_for(
            lambda: all(owner in stopped or "lastHandledRefresh" in box.status(owner) for owner in owners), "the cut"
        )
        assert owners[-1] not in stopped, "the last one must finish, or some gap between writes is not tried"
        operator.kill()
        good, origin.routes = origin.routes, {}
        for _ in ("with the operator dead", "with the source down"):
            assert served_by(box.start("serve")) == both
            box.sync_once(folder := tmp_path / str(len(box.processes)))
            assert {file.name for file in (folder / "metadata").iterdir()} >= set(map(file_of, both))
            if operator.popen.poll() is not None:
                operator = box.operator()
                for owner in stopped:
                    box.reaches("ServingLastGood", owner)
        origin.routes = good
        statuses = [box.refresh(owner) for owner in owners]
    finally:
        finished.set()
        watcher.join()
    assert gaps == []
    assert box.published() == {file_of(named(owner, prefix)) for owner in owners for prefix in new}
    assert set(box.outputs()) == {entry["name"] for status in statuses for entry in status["configMaps"]}
    assert "https://old" not in str(box.outputs())


def test_conflicts_and_throttling_are_retried_without_refetching(box, origin, proxy):
    box.operator(kubeconfig=proxy.kubeconfig)
    chance = random.Random(1)
    proxy.fault = lambda call: (
        None if call.method == "GET" else chance.choice([409, 429, 500, None, None, None, None, None])
    )
    for n in range(6):
        box.declare(origin.source(entity(sp(n)), f"/{n}"), name=f"sp-{n}", entityID=sp(n))
    for n in range(6):
        box.reaches("Published", f"sp-{n}")
    assert (len(box.outputs()), len(origin.seen)) == (6, 6)


def test_what_happens_while_the_watches_are_cut_and_history_is_compacted(box, proxy):
    box.operator(kubeconfig=proxy.kubeconfig)
    server = box.start("serve", kubeconfig=proxy.kubeconfig)
    box.declare(entity())
    box.declare(entity(sp(1)), name="edited", entityID=sp(1))
    box.reaches("Published")
    box.reaches("Published", "edited")
    box.declare(entity(acs="https://heir"), name="successor")
    box.reaches("EntityConflict", "successor")
    proxy.fault = lambda call: (
        410 if call.is_watch else 503 if call.path.endswith("s") and call.method == "GET" else None
    )
    proxy.cut_watches()
    box.delete()
    box.delete("ConfigMap", "edited-metadata")
    wait_for(lambda: "saml_operator_view_connected 0" in server.http.get("/metrics").text, "the cut")
    proxy.fault = lambda call: None
    box.reaches("Published", "successor")
    wait_for(lambda: box.data("edited-metadata"), "the repair")
    wait_for(lambda: "heir" in server.http.get(f"/entities/{{sha1}}{sha1(SP)}").text, "the new owner to be served")


def test_the_api_server_restarts(tmp_path):
    with ControlPlane(tmp_path).running(with_controllers=False) as plane:
        box = Sandbox(plane, tmp_path)
        try:
            operator, server = box.operator(), box.start("serve")
            box.start("sync", tmp_path / "idp")
            box.declare(entity())
            lookup, file = f"/entities/{{sha1}}{sha1(SP)}", tmp_path / "idp" / "metadata" / file_of(SP)
            wait_for(lambda: server.probe(lookup) == 200 and file.exists(), "delivery")
            plane.kill("kube-apiserver")
            late = box.start("serve", wait=False)
            assert wait_for(lambda: late.probe(lookup), "the late replica") == late.probe("/readyz") == 503
            assert [server.probe(path) for path in (lookup, "/readyz", "/healthz")] == [200] * 3
            wait_for(lambda: operator.probe("/healthz") == 503, "the operator to report its dead watches", 90, 0.5)
            assert file.exists()
            plane.start_api_server()
            wait_for(lambda: box.api.get(box.path("SamlServiceProvider", "sp")).is_success, "the CRD to be served")
            box.edit(sources=[{"inline": entity(acs="https://new")}])
            wait_for(
                lambda: all("https://new" in text for text in (file.read_text(), late.http.get(lookup).text)),
                "recovery",
            )
            wait_for(lambda: operator.probe("/healthz") == 200, "the operator to be well")
        finally:
            box.close()


def test_a_full_cache_disk_keeps_the_last_good_copy(box, origin):
    operator = box.operator()
    box.declare(origin.source(document("sp", "abc", "old")), entityIDPattern=".+")
    box.reaches("Published")
    operator.stop()
    process, versions = psutil.Process(box.operator().popen.pid), box.versions()
    # Writes beyond this fail as they do on a full disk, and it needs no mount.
    process.rlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
    origin.routes["/metadata"] = document("sp", "abc", "new")
    ready = condition(box.refresh())
    assert (ready["reason"], "cache disk is full" in ready["message"], box.versions()) == (
        "ServingLastGood",
        True,
        versions,
    )
    process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    box.reaches("Published")


def test_a_quota_that_refuses_a_shard(box, origin):
    box.operator()
    box.declare(origin.source(document("sp", "ab", "old")), entityIDPattern=".+")
    box.reaches("Published")
    box.create({"kind": "ResourceQuota", "metadata": {"name": "few"}, "spec": {"hard": {"configmaps": "2"}}})
    wait_for(lambda: box.get("ResourceQuota", "few").get("status", {}).get("used"), "the quota")
    origin.routes["/metadata"] = document("sp", "abc", "new")
    status = box.refresh()
    assert [found["reason"] for found in status["conditions"][:2]] == ["ServingLastGood", "LimitExceeded"]
    assert box.published() >= {file_of(named("sp", prefix)) for prefix in "ab"}
    assert "https://old" not in str(box.outputs())
    box.delete("ResourceQuota", "few")
    assert box.reaches("Published")["entityCount"] == len(box.published()) == 3


def test_deleted_and_recreated_during_a_fetch(box, origin):
    release = threading.Event()
    box.operator()
    box.declare(
        origin.source(lambda request: (release.wait(60), request.reply(200, entity(acs="https://old").encode())))
    )
    wait_for(lambda: origin.seen, "the fetch")
    box.delete()
    created = box.declare(entity(acs="https://new"))
    release.set()
    box.reaches("Published")
    box.settle()
    assert "https://new" in box.data()["metadata.xml"]
    assert box.outputs()["sp-metadata"]["metadata"]["ownerReferences"][0]["uid"] == created["metadata"]["uid"]
