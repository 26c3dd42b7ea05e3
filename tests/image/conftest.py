"""`make image-test` builds the image. No container runtime is needed to run it: only a mount namespace and chroot."""

import json
import os
import shlex
import shutil

import pytest

from devtools.control_plane import ROOT
from tests.support.tools import run


class Image:
    def __init__(self, root):
        self.root = root
        self.config = json.loads(run(ROOT / "hack" / "image.sh", "unpack", "localhost/saml-operator:test", root))
        root.chmod(0o755)
        shutil.copy("/etc/hosts", root / "etc")

    def command(self, arguments, mounts=None, writable=(), environment=None, entrypoint=None, user=None):
        """As the image's user unless another is given, with its environment, on a read-only root."""
        steps = [["mount", "--bind", "-o", "ro", self.root, self.root]]
        for path, folder in {"/dev": "/dev", "/proc": "/proc", **(mounts or {})}.items():
            # In the image /var/run is an absolute link, which from out here would lead to the machine's own /run.
            target = self.root / str(path).replace("/var/run/", "/run/").lstrip("/")
            target.mkdir(parents=True, exist_ok=True)
            steps.append(["mount", "--bind", "-o", "rw" if path in writable else "ro", folder, target])
        variables = [*self.config["Env"], *(f"{name}={value}" for name, value in (environment or {}).items())]
        enter = [
            "exec",
            "chroot",
            f"--userspec={user or self.config['User']}",
            "--groups=",
            self.root,
            "env",
            "-i",
            *variables,
        ]
        steps.append([*enter, *(entrypoint or self.config["Entrypoint"]), *arguments])
        return ["unshare", "--mount", "sh", "-ec", "\n".join(shlex.join(map(str, step)) for step in steps)]


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    if os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("running from the image needs root")
    root = tmp_path_factory.mktemp("image")
    yield Image(root)
    shutil.rmtree(root)
