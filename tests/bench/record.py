"""What the ownership record adds to the start with thousands of registrations."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import psutil

from devtools.control_plane import ROOT, wait_for
from tests.bench.calls import are_ready, declare_all, event_count
from tests.bench.many import MANY, many_bodies, seconds_on
from tests.bench.measure import peak_mb, table
from tests.support.pods import earlier_release
from tests.support.web import Origin

# The last commit with no record.
_WITHOUT = "cee4c4c"
_RUNS = 3


def one_start(bench, origin, source, held):
    def start():
        box.operator(environment={"PYTHONPATH": str(source / "operator")})
        wait_for(lambda: event_count(box) >= MANY, "all", 900, 0.2)

    with bench.cluster() as box:
        box.record_owner(box.other, [f"https://retired-{number}.example.org/saml" for number in range(held)])
        declare_all(box, many_bodies(box, origin))
        seconds, of_servers = seconds_on(box, start)
        assert are_ready(box)
        process = psutil.Process(box.processes[0].popen.pid)
        return seconds, of_servers, sum(process.cpu_times()[:2]), peak_mb(process.pid)


def beside_none(bench):
    with Origin() as origin, tempfile.TemporaryDirectory() as folder:
        start = partial(one_start, bench, origin)
        cases = {
            "None": partial(start, earlier_release(_WITHOUT, Path(folder)), 0),
            "Empty": partial(start, ROOT, 0),
            "50,000 other entityIDs": partial(start, ROOT, 50_000),
        }
        runs = [{name: case() for name, case in cases.items()} for _ in range(_RUNS)]
    medians = {name: list(map(statistics.median, zip(*(run[name] for run in runs), strict=True))) for name in cases}
    table(
        (
            "The record",
            "Each run's seconds",
            "Their median",
            "Servers' processor seconds",
            "Its own",
            "Peak MB",
            "Adds",
        ),
        *(
            (
                name,
                ", ".join(f"{run[name][0]:.1f}" for run in runs),
                *(f"{each:.1f}" for each in median[:3]),
                f"{median[3]:.0f}",
                f"{median[0] / medians['None'][0] - 1:.1%}",
            )
            for name, median in medians.items()
        ),
    )
