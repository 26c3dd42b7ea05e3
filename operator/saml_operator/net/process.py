"""Child processes: no shell, a clean environment, and killed with their own children when the caller gives up."""

import asyncio
import contextlib
import os
import shutil
import signal
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path

from saml_operator.api.limits import Limits

# Bounds the memory of children. It is for each namespace, so that one team's dead stores delay no other team's.
_CHILDREN_PER_NAMESPACE = 8
_slots: weakref.WeakValueDictionary[str, asyncio.Semaphore] = weakref.WeakValueDictionary()


class Workspace:
    """A private directory that goes when the last reference to this object does."""

    def __init__(self, parent: Path) -> None:
        self.path = Path(tempfile.mkdtemp(dir=parent))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


async def run_child(
    namespace: str,
    limits: Limits,
    command: Sequence[str],
    request: bytes,
    workspace: Workspace,
    environment: Mapping[str, str] | None = None,
) -> tuple[int, Path]:
    """Returns the exit code and the file that holds its output. Its stderr may hold credentials, and is dropped."""
    home = str(workspace.path)
    clean = {"PATH": os.environ.get("PATH", os.defpath), "HOME": home, "TMPDIR": home, "LANG": "C.UTF-8"}
    async with _slots.setdefault(namespace, asyncio.Semaphore(_CHILDREN_PER_NAMESPACE)):
        output = workspace.path / "stdout"
        with tempfile.TemporaryFile(dir=home) as stdin, output.open("wb") as stdout:
            stdin.write(request)
            stdin.seek(0)
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=stdin,
                stdout=stdout,
                stderr=asyncio.subprocess.DEVNULL,
                cwd=home,
                env=clean | dict(environment or {}),
                start_new_session=True,
            )
        try:
            while process.returncode is None and output.stat().st_size <= limits.document_size:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(process.wait(), 0.1)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    if output.stat().st_size > limits.document_size:
        raise limits.too_large()
    return process.returncode or 0, output
