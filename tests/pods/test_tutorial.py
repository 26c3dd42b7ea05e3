"""Runs the commands of docs/tutorial.md as they are written, in one shell."""

import os
import re
import shlex
import shutil
import signal
import subprocess

import pytest

from devtools.control_plane import ROOT
from tests.support.tools import need
from tests.support.wiki import log_in, words_of

_DONE = "the block has ended"


class Shell:
    """The first command that fails ends it."""

    def __init__(self, environment, folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        options = {"env": environment, "cwd": folder, "text": True, "start_new_session": True}
        self._block = folder / "block.sh"
        self.process = subprocess.Popen(["bash", "-euo", "pipefail"], **pipes, **options)

    def run(self, commands):
        # From a file, so that no command takes the next ones for its input.
        self._block.write_text(commands)
        print(
            f"source {shlex.quote(str(self._block))} </dev/null; echo; echo {_DONE}",
            file=self.process.stdin,
            flush=True,
        )
        output = ""
        for line in self.process.stdout:
            if line.strip() == _DONE:
                return output
            output += line
        pytest.fail(f"{commands}\nfailed:\n{output}")


@pytest.fixture
def shell(cluster, tmp_path):
    for program in ("curl", "jq", "openssl"):
        need(program)
    for folder in ("helm", "manifests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    made = Shell(cluster.environment, tmp_path)
    with made.process:
        yield made
        os.killpg(made.process.pid, signal.SIGKILL)


def shown_by(page, text):
    """Whether the page has each line of the tutorial's text, in which an ellipsis stands for any word."""
    patterns = [re.escape(" ".join(line.split())).replace("…", r"\S+") for line in text.splitlines()]
    return all(re.search(pattern, words_of(page)) for pattern in patterns)


def test_one_user_gets_in_and_one_is_refused(cluster, keycloak, shell):
    (_, settings), *blocks = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text())
    own = {
        "KEYCLOAK_URL": keycloak.url,
        "KEYCLOAK_IS_HTTP": "true",
        "KEYCLOAK_ADMIN": "admin",
        "KEYCLOAK_ADMIN_PASSWORD": keycloak.password,
        "IMAGE": cluster.image,
        "WIKI_IMAGE": cluster.wiki_image,
    }
    assert re.findall(r"(?m)^export (\w+)=", settings) == list(own)
    shell.run(settings + "".join(f"{name}={shlex.quote(value)}\n" for name, value in own.items()))

    output, users = "", ["alice", "bob"]
    for language, text in blocks:
        if language == "sh":
            output += shell.run(text)
            continue
        password = re.search(r"password of alice and of bob is (\w+)", output)[1]
        page = log_in(cluster, users.pop(0), password)
        assert shown_by(page, text), words_of(page)
    assert users == []
    assert "warning" not in output.lower()
    assert cluster.in_the_way() == []
