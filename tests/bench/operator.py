"""The operator on the real API server."""

import asyncio
import json
import re
import ssl
import statistics
import time
from functools import partial

import aiohttp
import psutil

from devtools.control_plane import wait_for
from tests.bench import resolving
from tests.bench.measure import peak_mb, seconds_for, table
from tests.support.saml import condition, entity, file_of, keys, registration, sp
from tests.support.web import Origin, hang

MANY = 5000
IDLE_SECONDS = 60


def feed_source(origin, bench):
    feed = bench.feed()
    return origin.source(feed.path.read_bytes(), verify={"certificates": [{"pem": feed.signer.read_text()}]})


def call_all(box, jobs):
    """Each job is a list of (method, path, body), done in order. Eight run at once."""

    async def run():
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=box.plane.ca))
        async with aiohttp.ClientSession(
            box.plane.url, connector=connector, headers={"Authorization": f"Bearer {box.plane.token}"}
        ) as session:

            async def work():
                for job in pending:
                    for method, path, body in job:
                        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
                        async with session.request(
                            method, path, json=body, headers={"Content-Type": kind}, raise_for_status=True
                        ) as reply:
                            await reply.read()

            await asyncio.gather(*(work() for _ in range(8)))

    pending = iter(jobs)
    asyncio.run(run())


def declare_all(box, bodies):
    call_all(box, ([("POST", box.path("SamlServiceProvider"), body)] for body in bodies))


def event_count(box):
    """Each registration posts one when it is published. Counting them costs the API server less than a list."""
    page = box.api.get(box.path("Event"), params={"limit": 1}).json()
    return len(page["items"]) + page["metadata"].get("remainingItemCount", 0)


def assert_all_ready(box):
    assert all(
        condition(item["status"]).get("status") == "True"
        for item in box.api.get(box.path("SamlServiceProvider")).json()["items"]
    )


def write_count(box):
    lines = re.findall(r"(?m)^apiserver_request_total\{(.*)\} (\d+)", box.api.get("/metrics").text)
    ours = r'resource="(configmaps|events|samlserviceproviders)".*verb="(POST|PUT|PATCH|DELETE|APPLY)"'
    return sum(int(count) for labels, count in lines if re.search(ours, labels))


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
        before = event_count(box)
        named = published[:: len(published) // 200][:200]
        bodies = [registration(f"sp-{n}", box.apps, [source], entityID=each) for n, each in enumerate(named)]
        shared = seconds_for(
            lambda: (declare_all(box, bodies), wait_for(lambda: event_count(box) >= before + 200, "all", pause=0.2))
        )
        assert_all_ready(box)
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


def small_sp(number, acs="https://sp.example.org/acs"):
    return entity(sp(number), acs=acs, certificate=keys().base64, padding=2900)


def many_bodies(box, origin):
    return [
        registration(f"sp-{n}", box.apps, [origin.source(small_sp(n), f"/{n}")], entityID=sp(n)) for n in range(MANY)
    ]


def bare_client_seconds(bench, origin, status, event):
    """On a control plane of its own, with the same objects and no watch."""
    with bench.cluster() as box:
        declare_all(box, many_bodies(box, origin))
        about = event["involvedObject"] | {"namespace": box.apps}

        def writes(n):
            data = dict.fromkeys((file_of(sp(n)), "metadata.xml"), small_sp(n))
            yield "POST", box.path("ConfigMap"), {"metadata": {"name": f"sp-{n}"}, "data": data}
            yield "PATCH", box.path("SamlServiceProvider", f"sp-{n}") + "/status", {"status": status}
            yield "POST", box.path("Event"), event | {"metadata": {"generateName": "sp-"}, "involvedObject": about}

        return seconds_for(lambda: call_all(box, map(writes, range(MANY))))


def make_all_ready(box, origin):
    """The seconds, and a status and an Event for the bare client to write."""
    declare_all(box, many_bodies(box, origin))
    seconds = seconds_for(lambda: (box.operator(), wait_for(lambda: event_count(box) >= MANY, "all", 900, 0.5)))
    assert_all_ready(box)
    return seconds, box.status("sp-1"), box.api.get(box.path("Event"), params={"limit": 1}).json()["items"][0]


def beside_a_bare_client(bench):
    rounds = []
    with Origin() as origin:
        for _ in range(3):
            with bench.cluster() as box:
                ours, status, event = make_all_ready(box, origin)
                used = sum(psutil.Process(box.processes[0].popen.pid).cpu_times()[:2])
            rounds.append((bare_client_seconds(bench, origin, status, event), ours, used))
    rows = [(*(f"{each:.0f}" for each in found), f"{found[1] / found[0]:.1f}") for found in rounds]
    table(("The bare client's seconds", "The operator's", "Its processor seconds", "Times as long"), *rows)


def list_seconds(box):
    began, done = time.monotonic(), box.command("list")
    assert len(done.stdout.splitlines()) == MANY + 1, done.stderr
    return time.monotonic() - began


def many_registrations(bench):
    with Origin() as origin, bench.cluster() as box:
        make_all_ready(box, origin)
        process = psutil.Process(box.processes[0].popen.pid)
        time.sleep(5)
        writes, used = write_count(box), sum(process.cpu_times()[:2])
        time.sleep(IDLE_SECONDS)
        share, writes = (sum(process.cpu_times()[:2]) - used) / IDLE_SECONDS, write_count(box) - writes
        listing = statistics.median(list_seconds(box) for _ in range(3))
        kubectl = statistics.median(seconds_for(lambda: box.plane.kubectl("get", "samlsp", "-A")) for _ in range(3))
        latencies = [annotation_to_config_map(box, origin, n) for n in range(0, MANY, 50)]
        peak, beside_hanging = peak_mb(process.pid), publish_beside_hanging(box, origin)
        for n in range(100):
            box.delete(name=f"hangs-{n}")
        box.processes[0].stop()
        restart = seconds_for(lambda: wait_for_log(box.operator("--leader-elect"), "working on"))
        take_over = take_over_seconds(box)
    table(
        ("Work", "Result"),
        ("Peak memory", f"{peak:.0f} MB"),
        (f"Idle for {IDLE_SECONDS} s", f"{writes} API writes, {share:.1%} of a core"),
        ("`saml-operator list`, the median of 3", f"{listing:.1f} s (`kubectl get samlsp -A`: {kubectl:.1f} s)"),
        ("Annotation to new ConfigMap, p95 of 100", f"{statistics.quantiles(latencies, n=20)[-1] * 1000:.0f} ms"),
        ("A new registration is Ready, applied right after 100 whose sources hang", f"{beside_hanging:.1f} s"),
        ("A restart, until it is at work", f"{restart:.1f} s"),
        ("SIGTERM to the leader, until a standby has handled an annotation", f"{take_over:.1f} s"),
    )


def wait_for_log(process, words):
    wait_for(lambda: words in process.log, words, 300)


def take_over_seconds(box):
    leader = box.processes[-1]
    wait_for_log(box.operator("--leader-elect"), "standing by")
    time.sleep(5)

    def hand_over():
        leader.stop()
        box.refresh(f"sp-{MANY - 1}")

    return seconds_for(hand_over)


def annotation_to_config_map(box, origin, n):
    origin.routes[f"/{n}"] = small_sp(n, "https://moved")
    began = time.monotonic()
    box.annotate(f"sp-{n}")
    wait_for(lambda: "https://moved" in box.data(f"sp-{n}-metadata")["metadata.xml"], "the change", pause=0.005)
    return time.monotonic() - began


def publish_beside_hanging(box, origin):
    declare_all(
        box,
        (
            registration(f"hangs-{n}", box.apps, [origin.source(hang, f"/hangs-{n}")], entityID=f"urn:{n}")
            for n in range(100)
        ),
    )
    return seconds_for(lambda: (box.declare(origin.source(entity())), box.reaches("Published")))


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
