"""What the parts of the benchmark share."""

import contextlib
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

from devtools.control_plane import ControlPlane
from tests.support.cluster import Sandbox
from tests.support.tools import need


class Bench:
    def __init__(self, folder, feeds, earlier_commits):
        self.folder = folder
        self.feed = feeds.feed
        self.earlier_commits = earlier_commits

    @contextlib.contextmanager
    def cluster(self):
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        with ControlPlane(folder).running(with_controllers=False) as plane:
            box = Sandbox(plane, folder)
            try:
                yield box
            finally:
                for process in box.processes:
                    process.kill()


def whole_process(command, expect, env=None, code=0):
    """Seconds, peak MB and processor seconds. A run that does not print what it should is an error, not a figure."""
    with tempfile.NamedTemporaryFile("r") as peak:
        began = time.monotonic()
        done = subprocess.run(
            [need("time"), "-f%M %U %S", "-o", peak.name, *map(str, command)],
            env=env,
            capture_output=True,
            text=True,
            check=False,
        )
        seconds = time.monotonic() - began
        assert done.returncode == code and expect in done.stdout + done.stderr, (
            done.stdout[-2000:] + done.stderr[-2000:]
        )
        kilobytes, user, system = map(float, peak.read().split()[-3:])
        return seconds, kilobytes * 1024 / 1e6, user + system


@contextlib.contextmanager
def on_one_core():
    """The processes that are started meanwhile inherit that."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def peak_mb(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def seconds_for(work):
    began = time.monotonic()
    work()
    return time.monotonic() - began


def table(*rows):
    header, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    print(header, "|" + "---|" * len(rows[0]), *body, sep="\n", flush=True)
