"""A real Git repository, served over HTTP or ssh."""

import contextlib
import gzip
import os
import subprocess
from pathlib import Path

from devtools.control_plane import free_port
from tests.support.servers import server
from tests.support.tools import need, run


class Repository:
    def __init__(self, path):
        self.path = path
        run(need("git"), "init", "-q", "-b", "main", path)

    def git(self, *arguments):
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
        return run("git", "-C", self.path, *identity, *arguments).strip()

    def commit(self, files):
        for name, content in files.items():
            (self.path / name).parent.mkdir(exist_ok=True)
            (self.path / name).symlink_to(content) if isinstance(content, Path) else (self.path / name).write_text(
                content
            )
        self.git("add", ".")
        self.git("commit", "-qm", "change")
        return self.git("rev-parse", "HEAD")

    def backend(self, request):
        """git's own smart HTTP, as CGI."""
        path, _, query = request.path.partition("?")
        body = gzip.decompress(request.body) if request.headers["Content-Encoding"] else request.body
        self.bodies.append(body)
        environment = {
            "GIT_PROJECT_ROOT": str(self.path),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": request.headers["Git-Protocol"] or "",
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "REQUEST_METHOD": request.command,
            "CONTENT_TYPE": request.headers["Content-Type"] or "",
        }
        output = subprocess.run(
            ["git", "http-backend"], input=body, env=os.environ | environment, capture_output=True
        ).stdout
        head, _, content = output.partition(b"\r\n\r\n")
        request.reply(200, content, **dict(line.split(": ", 1) for line in head.decode().splitlines()))


@contextlib.contextmanager
def ssh_server(folder, host):
    """Yields its port. Its key is `host` in the folder, and it lets in only the key `user`."""
    for name in ("host", "user"):
        run(need("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", folder / name)
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    port = free_port()
    options = [f"AuthorizedKeysFile={folder}/user.pub", "AuthenticationMethods=publickey", "StrictModes=no"]
    options += ["PidFile=none", f"ListenAddress={host}:{port}"]
    command = [need("sshd"), "-D", "-e", "-f", os.devnull, "-h", folder / "host", *(f"-o{each}" for each in options)]
    with server(command, port, host=host):
        yield port
