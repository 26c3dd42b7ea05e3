"""The tests of each source kind once more, with every `resolve` run from the image.

It runs under a user id that the image does not know, as on OpenShift.
"""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.sources.test_git import (
    repository,
    test_branches_tags_and_commits,
    test_https_with_a_token,
    test_ssh_needs_the_right_host_key,
)
from tests.sources.test_http import test_a_client_certificate, test_mdq_requests, test_rest
from tests.sources.test_local import test_config_maps, test_the_directory_and_json_of_cas
from tests.sources.test_stores import rows, s3, test_mariadb, test_mongodb, test_postgresql, test_redis, test_s3
from tests.support import resolving
from tests.support.saml import entity

__all__ = [
    "repository",
    "rows",
    "s3",
    "test_a_client_certificate",
    "test_branches_tags_and_commits",
    "test_config_maps",
    "test_https_with_a_token",
    "test_mariadb",
    "test_mdq_requests",
    "test_mongodb",
    "test_postgresql",
    "test_redis",
    "test_rest",
    "test_s3",
    "test_ssh_needs_the_right_host_key",
    "test_the_directory_and_json_of_cas",
]


@pytest.fixture(autouse=True)
def from_the_image(image, monkeypatch, tmp_path_factory):
    """The operator keeps its scratch files in its cache volume. `resolve` has none, and is given a TMPDIR."""
    calls = []

    def cli(*arguments, stdin=None):
        words = [part for argument in map(str, arguments) for part in argument.split("=")]
        out = words[words.index("--out") + 1]
        mounts = {word: word for word in words if word.startswith("/") and Path(word).is_dir()}
        mounts["/scratch"] = tmp_path_factory.mktemp("scratch")
        for folder in (Path(out), mounts["/scratch"]):
            folder.chmod(0o777)
        environment = {
            name: value for name, value in os.environ.items() if name.startswith("AWS_") and "CA" not in name
        }
        command = image.command(
            arguments, mounts, {out, "/scratch"}, environment | {"TMPDIR": "/scratch"}, user="1000680000:0"
        )
        done = subprocess.run(command, input=stdin, capture_output=True, text=True)
        assert "Traceback" not in done.stderr, done.stderr
        calls.append(done)
        return SimpleNamespace(exit_code=done.returncode, stdout=done.stdout, output=done.stdout + done.stderr)

    monkeypatch.setattr(resolving, "cli", cli)
    yield
    assert calls, "nothing was run from the image"


def test_a_file_a_script_and_generated_metadata(tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "sp.xml").write_text(entity())
    (tmp_path / "print").write_text(f"#!/bin/sh\ncat {tmp_path}/sp.xml\n")
    (tmp_path / "print").chmod(0o755)
    flags = [f"--file-root={tmp_path}", f"--script-root={tmp_path}"]
    for source in (
        {"file": "sp.xml"},
        {"script": {"name": "print"}},
        {"generate": {"assertionConsumerServiceURL": "https://sp.example.org/acs"}},
    ):
        assert resolving.resolve(source, flags=flags).reason == "Published"
