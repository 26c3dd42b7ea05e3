"""Real servers on loopback, as child processes."""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from devtools.control_plane import own_environment, wait_for
from tests.support.tools import need, run

# PostgreSQL and MariaDB refuse to run as root.
UNPRIVILEGED = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}


def is_listening(port, host="127.0.0.1"):
    with contextlib.suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False


@contextlib.contextmanager
def server(command, port, env=None, host="127.0.0.1", **options):
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=log,
            stderr=log,
            start_new_session=True,
            env=own_environment() | (env or {}),
            **options,
        )
        try:
            # CAS and Keycloak take minutes to start on a busy machine. One that fails ends the wait by exiting.
            wait_for(lambda: process.poll() is not None or is_listening(port, host), command[0], 480, 0.1)
            assert process.poll() is None, os.pread(log.fileno(), 9000, 0).decode()
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                process.send_signal(signal.SIGINT)
                process.wait(2)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def install_mariadb(folder, port):
    """Makes an empty server in `folder`, and returns the command that starts it."""
    # A server that starts deletes all temporary tables in its tmpdir, another server's too.
    common = ["--no-defaults", f"--datadir={folder}/data", f"--tmpdir={folder}", "--innodb-log-file-size=4M"]
    run(need("mariadb-install-db"), *common, "--auth-root-authentication-method=normal", **UNPRIVILEGED)
    return [need("mariadbd"), *common, f"--port={port}", "--bind-address=127.0.0.1", f"--socket={folder}/socket"]


@contextlib.contextmanager
def open_folder():
    """One that an unprivileged server can write to."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        os.chmod(folder, 0o777)
        yield Path(folder)
