"""Runs commands, and shows them as a user would type them."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from devtools.control_plane import ControlPlane

_PROGRESS_SECONDS = 5


def say(text: str) -> None:
    print(f"\n== {text}", flush=True)


def kubectl(plane: ControlPlane, *arguments: str, stdin: str | None = None) -> None:
    print(f"$ kubectl {shlex.join(arguments)}\n{plane.kubectl(*arguments, stdin=stdin).rstrip()}", flush=True)


def saml_operator(*arguments: str) -> list[str]:
    print(f"$ saml-operator {shlex.join(arguments)}", flush=True)
    return [sys.executable, "-m", "saml_operator", *arguments]


@contextlib.contextmanager
def in_background(
    command: Sequence[str | Path], environment: Mapping[str, str], log: Path
) -> Iterator["subprocess.Popen[bytes]"]:
    """It ends with the block, and so does all that it has started."""
    with log.open("wb") as output:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output, start_new_session=True)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_aloud(is_done: Callable[[], object], what: str, process: "subprocess.Popen[bytes]", log: Path) -> None:
    """Ends the demo, with the process's last words, if that fails first."""
    began = told = time.monotonic()
    while not is_done():
        if process.poll():
            sys.exit(f"{what} failed:\n{log.read_text()[-3000:]}")
        if time.monotonic() - told >= _PROGRESS_SECONDS:
            told = time.monotonic()
            print(f"  {told - began:.0f} s: still {what}", flush=True)
        time.sleep(0.2)
