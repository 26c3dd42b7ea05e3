"""Runs the real command line in this process."""

import json
import tempfile
from pathlib import Path

import yaml
from click.testing import CliRunner

from saml_operator.cli.main import main
from tests.support.saml import check_invariants, condition, registration

LOOPBACK = "--allow-network=127.0.0.1/32"


def cli(*arguments, stdin=None, env=None):
    return CliRunner().invoke(main, list(map(str, arguments)), input=stdin, env=env, catch_exceptions=False)


def secret(name="login", namespace="default", **values):
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": name, "namespace": namespace},
        "stringData": values,
    }


def config_map(name, data, namespace="default", **more):
    return {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": {"name": name, "namespace": namespace},
        "data": data,
    } | more


class Resolved:
    def __init__(self, status, files, output):
        check_invariants(status)
        self.status, self.files, self.output = status, files, output
        self.reason, self.message = condition(status)["reason"], condition(status)["message"]
        self.verified = condition(status, "SignatureVerified")["status"] == "True"
        self.login = condition(status, "LoginReady")
        self.findings = {finding["code"]: finding["message"] for finding in status.get("findings", ())}
        self.xml = files.get("metadata.xml", "")
        self.skipped = {skip["entityID"]: skip["reason"] for skip in status.get("skipped", ())}

    def __repr__(self):
        return f"{self.reason}: {self.message}"


def resolve_all(*objects, flags=()):
    with tempfile.TemporaryDirectory() as out:
        done = cli("resolve", "-", "-o", "json", "--out", out, *flags, stdin=yaml.safe_dump_all(objects))
        assert done.exit_code in (0, 1), done.output
        found = []
        for item in json.loads(done.stdout)["items"]:
            folders = [
                Path(out, item["metadata"]["namespace"], entry["name"]) for entry in item["status"]["configMaps"]
            ]
            files = {file.name: file.read_text() for folder in folders for file in folder.iterdir()}
            found.append(Resolved(item["status"], files, done.output))
    assert (done.exit_code == 0) == all(each.reason == "Published" for each in found)
    return found


def resolve(source, *objects, flags=(LOOPBACK,), **spec):
    """A string is an inline source."""
    sources = source if isinstance(source, list) else [{"inline": source} if isinstance(source, str) else source]
    return resolve_all(registration(sources=sources, **spec), *objects, flags=flags)[0]


def resolve_bytes(data, *, flags=(), verify=None, **spec):
    with tempfile.TemporaryDirectory() as root:
        Path(root, "in.xml").write_bytes(data)
        return resolve(
            {"file": "in.xml"} | ({"verify": verify} if verify else {}), flags=(f"--file-root={root}", *flags), **spec
        )
