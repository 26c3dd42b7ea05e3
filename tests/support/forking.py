"""Starts the product's commands as forks of a process that has imported it. That saves a second of each start.

The image's tests, the pods and the benchmarks start Python anew, and so does any command with its own PYTHONPATH.
"""

import contextlib
import multiprocessing
import multiprocessing.forkserver
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from devtools.control_plane import ROOT

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])
# conftest.py sets it.
is_on = False


class _Fork:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, environment, streams):
        self.args = command
        # The fork server is told no sys.path until it has done its imports.
        with mock.patch.dict(os.environ, PYTHONPATH=str(ROOT)):
            multiprocessing.forkserver.ensure_running()
        from tests.support.preloaded import run

        self._process = _CONTEXT.Process(target=run, args=(command[3:], environment, streams))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def start(command, environment, stdin, stdout, stderr):
    """Starts any command. The last three are paths, and output is appended."""
    is_ours = command[:3] == [sys.executable, "-m", "saml_operator"]
    if is_on and is_ours and "PYTHONPATH" not in environment:
        Path(stdout).touch()
        return _Fork(command, environment, (stdin, stdout, stderr))
    with open(stdin, "rb") as given, open(stdout, "ab") as output, open(stderr, "ab") as errors:
        return subprocess.Popen(command, env=environment, stdin=given, stdout=output, stderr=errors)


def run(command, environment, text):
    """As `subprocess.run`, with `text` as its input."""
    with tempfile.TemporaryDirectory() as folder:
        stdin, stdout, stderr = (Path(folder, name) for name in ("in", "out", "errors"))
        stdin.write_text(text)
        code = start(command, environment, stdin, stdout, stderr).wait()
        return subprocess.CompletedProcess(command, code, stdout.read_text(), stderr.read_text())
