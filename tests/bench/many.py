"""The operator with thousands of registrations."""

import statistics
import time
from functools import partial

import psutil

from devtools.control_plane import wait_for
from tests.bench.calls import (
    are_ready,
    call_all,
    call_counts,
    declare_all,
    event_count,
    server_seconds,
    write_count,
)
from tests.bench.measure import peak_mb, seconds_for, table
from tests.support.saml import entity, file_of, keys, registration, sp
from tests.support.web import Origin, hang

MANY = 5000
IDLE_SECONDS = 60


def small_sp(number, acs="https://sp.example.org/acs"):
    return entity(sp(number), acs=acs, certificate=keys().base64, padding=2900)


def many_bodies(box, origin, count=MANY):
    return [
        registration(f"sp-{n}", box.apps, [origin.source(small_sp(n), f"/{n}")], entityID=sp(n)) for n in range(count)
    ]


def writes_for(box, number, status, event):
    """The operator's three writes for one registration: its ConfigMap, its status and its Event."""
    data = dict.fromkeys((file_of(sp(number)), "metadata.xml"), small_sp(number))
    about = event["involvedObject"] | {"namespace": box.apps}
    return [
        ("POST", box.path("ConfigMap"), {"metadata": {"name": f"sp-{number}"}, "data": data}),
        ("PATCH", box.path("SamlServiceProvider", f"sp-{number}") + "/status", {"status": status}),
        ("POST", box.path("Event"), event | {"metadata": {"generateName": "sp-"}, "involvedObject": about}),
    ]


def make_all_ready(box, count=MANY):
    """Starts the operator on those that are declared, and waits for it."""
    box.operator()
    wait_for(lambda: event_count(box) >= count, "all", 900, 0.5)


def status_and_event(box):
    """What the operator wrote for one, for a bare client to write."""
    return box.status("sp-0"), box.api.get(box.path("Event"), params={"limit": 1}).json()["items"][0]


def seconds_on(box, work):
    """The seconds that the work takes, and the processor seconds of the API server and etcd."""
    before = server_seconds(box)
    return seconds_for(work), server_seconds(box) - before


def one_start(bench, origin):
    """The bare client has a control plane of its own, with the same objects and no watch."""
    with bench.cluster() as box:
        declare_all(box, many_bodies(box, origin))
        before = call_counts(box)
        ours = seconds_on(box, partial(make_all_ready, box))
        used, calls = sum(psutil.Process(box.processes[0].popen.pid).cpu_times()[:2]), call_counts(box) - before
        assert are_ready(box)
        written = status_and_event(box)
    with bench.cluster() as box:
        declare_all(box, many_bodies(box, origin))
        bare = seconds_on(box, partial(call_all, box, [writes_for(box, n, *written) for n in range(MANY)]))
    # The benchmark itself lists Events.
    del calls["LIST", "events"]
    return (*bare, *ours, used, calls.total() / MANY, ours[0] / bare[0])


def beside_a_bare_client(bench):
    with Origin() as origin:
        runs = [one_start(bench, origin) for _ in range(3)]
    named = {**dict(enumerate(runs, 1)), "Median": list(map(statistics.median, zip(*runs, strict=True)))}
    table(
        (
            "Run",
            *("The bare client's seconds", "Its servers' processor seconds"),
            *("The operator's seconds", "Its servers' processor seconds", "Its own"),
            *("Its calls for each", "Times as long"),
        ),
        *(
            (name, *(f"{each:.0f}" for each in run[:5]), f"{run[5]:.2f}", f"{run[6]:.2f}")
            for name, run in named.items()
        ),
    )


def list_seconds(box):
    began, done = time.monotonic(), box.command("list")
    assert len(done.stdout.splitlines()) == MANY + 1, done.stderr
    return time.monotonic() - began


def many_registrations(bench):
    with Origin() as origin, bench.cluster() as box:
        declare_all(box, many_bodies(box, origin))
        make_all_ready(box)
        assert are_ready(box)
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
