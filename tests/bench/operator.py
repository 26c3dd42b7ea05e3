"""The operator on the real API server."""

import json
import statistics
import time
from functools import partial

from devtools.control_plane import wait_for
from tests.bench import resolving
from tests.bench.calls import are_ready, declare_all
from tests.bench.measure import peak_mb, seconds_for, table
from tests.support.saml import entity, registration
from tests.support.web import Origin


def feed_source(origin, bench):
    feed = bench.feed()
    return origin.source(feed.path.read_bytes(), verify={"certificates": [{"pem": feed.signer.read_text()}]})


def one_feed(bench):
    with bench.cluster() as box, Origin() as origin:
        published = bench.feed().published
        alone = statistics.median(resolving.ours(bench, bench.feed())[0] for _ in range(3))
        source, operator = feed_source(origin, bench), box.operator()
        whole = seconds_for(lambda: (box.declare(source, entityIDPattern=".+"), box.reaches("Published")))
        again, shards = statistics.median(seconds_for(box.refresh) for _ in range(3)), len(box.status()["configMaps"])
        peak = peak_mb(operator.popen.pid)
        box.delete()
        operator.stop()
        origin.seen.clear()
        operator = box.operator()
        named = published[:: len(published) // 200][:200]
        bodies = [registration(f"sp-{n}", box.apps, [source], entityID=each) for n, each in enumerate(named)]
        shared = seconds_for(lambda: (declare_all(box, bodies), wait_for(partial(are_ready, box), "all", pause=0.3)))
        table(
            ("Work", "Result"),
            ("`resolve --out`, the median of 3", f"{alone:.1f} s"),
            (
                f"Publish all {len(published):,} SPs, in {shards} ConfigMaps",
                f"{whole:.1f} s ({whole / alone:.1f} times)",
            ),
            (
                "Invalidate it: the download is the same bytes, the median of 3",
                f"{again:.1f} s ({again / alone:.2f} times)",
            ),
            ("Peak memory over both", f"{peak:.0f} MB"),
            (
                "200 registrations, each one entity of it",
                f"{len(origin.seen)} download, {shared:.1f} s, {peak_mb(operator.popen.pid):.0f} MB",
            ),
        )


def watch_until_published(box, count, token=None):
    """Polling a federation's status takes much of a core."""
    with box.api.stream(
        "GET", box.path("SamlServiceProvider"), params={"watch": 1, "resourceVersion": 0}, timeout=120
    ) as reply:
        for line in reply.iter_lines():
            status = json.loads(line)["object"].get("status", {})
            is_done = status.get("entityCount") == count and "pendingConfigMaps" not in status
            if is_done and status.get("lastHandledRefresh") == token:
                return
    raise AssertionError("the watch ended")


def hourly_refresh(bench):
    """Each round has a new operator, and a realm whose login is written into every entity."""
    later, count, rounds = bench.feed(revision=1).path.read_bytes(), len(bench.feed().published), []
    for _ in range(5):
        with bench.cluster() as box, Origin() as origin:
            box.realm()
            source, _ = feed_source(origin, bench), box.operator()
            declare = partial(box.declare, source, entityIDPattern=".+", login=resolving.LOGIN)
            first = seconds_for(lambda box=box, declare=declare: (declare(), watch_until_published(box, count)))
            before, origin.routes["/metadata"] = box.status()["configMaps"], later
            time.sleep(3)
            again = seconds_for(lambda box=box: watch_until_published(box, count, box.annotate()))
            rounds.append((first, again, again / first, sum(each not in before for each in box.status()["configMaps"])))
    first, again, ratio, rewritten = map(statistics.median, zip(*rounds, strict=True))
    table(
        ("Work", "Result"),
        ("A first publish", f"{first:.1f} s"),
        (f"A refresh with 1% changed, which rewrites {rewritten} ConfigMaps", f"{again:.1f} s ({ratio:.2f} times)"),
    )


def failover(bench):
    rows = []
    with bench.cluster() as box:
        box.declare(entity())
        leader = box.operator("--leader-elect")
        for signal in ("SIGTERM", "SIGKILL"):
            times = []
            for _ in range(3):
                box.refresh()
                standby, began = box.operator("--leader-elect"), time.monotonic()
                leader.popen.terminate() if signal == "SIGTERM" else leader.popen.kill()
                wait_for(
                    lambda standby=standby: "saml_operator_leader 1" in standby.http.get("/metrics").text, "the Lease"
                )
                box.refresh()
                times.append(time.monotonic() - began)
                leader = standby
            rows.append((signal, f"{max(times):.1f}"))
    table(("The leader gets", "Seconds until the standby has handled an annotation, worst of 3"), *rows)
