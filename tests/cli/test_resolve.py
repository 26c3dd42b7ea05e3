import json
import os
import pty
import subprocess
import sys
import time

import click
import pytest
import yaml

from devtools.control_plane import ROOT
from saml_operator.cli.main import main
from tests.support.resolving import LOOPBACK, cli
from tests.support.saml import SP, entity, file_of, group, registration, sp

GOOD = yaml.safe_dump(registration(sources=[{"inline": entity(acs="https://é")}]), allow_unicode=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_folders_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "in" / "deep").mkdir(parents=True)
    (tmp_path / "in" / "deep" / "sp.YML").write_bytes(f"---\n{GOOD}---\n".replace("\n", "\r\n").encode(encoding))
    (tmp_path / "in" / "other.yaml").write_text("kind: Deployment\n---\n- a list\n")
    assert cli("resolve", tmp_path / "in", "--out", tmp_path / "out").exit_code == 0
    assert "https://é" in (tmp_path / "out" / "default" / "sp-metadata" / file_of(SP)).read_text()


def test_an_encrypted_secret_is_an_error_only_where_it_is_needed():
    encrypted = "\n---\n{apiVersion: v1, kind: Secret, metadata: {name: login}, data: {token: 'ENC[AES256_GCM]'}}"
    assert cli("resolve", "-", stdin=GOOD + encrypted).exit_code == 0
    needing = json.dumps(registration(sources=[{"sql": {}, "secretRef": {"name": "login"}}]))
    assert "its data is not base64" in cli("resolve", "-", stdin=needing + encrypted).stderr


def test_its_own_output_reads_back():
    listing = cli("resolve", "-", "-o", "json", stdin=GOOD).stdout
    assert json.loads(listing)["kind"] == "List"
    assert cli("resolve", "-", stdin=listing).exit_code == 0


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("a: [hunter2", 2, "not valid YAML"),
        ("kind: Deployment", 2, "no SamlServiceProvider"),
        (GOOD + "kind: Again", 2, "given twice"),
        (f"{GOOD}---\n{GOOD}", 2, "given twice"),
        (GOOD.replace("/v1", "/v2"), 2, "is unknown"),
        (GOOD.replace("namespace: default", "namespace: ../x"), 2, "name or namespace"),
        (GOOD.replace("namespace: default", "annotations: {a: 1}"), 2, "in quotes"),
        (GOOD + "sepc: {}", 1, "sepc: unknown field"),
        (GOOD + "  entityId: a", 1, "spec.entityId: unknown field"),
    ],
    ids=range(9),
)
def test_bad_input(text, code, words):
    done = cli("resolve", "-", stdin=text)
    assert (done.exit_code, words in done.output, "hunter2" in done.output) == (code, True, False), done.output


@pytest.mark.parametrize(
    "arguments", [["absent.yaml"], ["-", "--now=soon"], ["-", "--allow-network=x"], ["-", "--max-entity-size=2MB"], []]
)
def test_bad_usage(arguments):
    assert cli("resolve", *arguments, stdin=GOOD).exit_code == 2


def test_every_flag_is_an_environment_variable(origin):
    for command in main.commands.values():
        for option in (p for p in command.params if isinstance(p, click.Option)):
            assert option.envvar == f"SAML_OPERATOR_{option.name.upper()}"
    source = origin.source(entity(), "/a,b") | {"url": "${BASE}/${PATH}"}
    environment = {
        "SAML_OPERATOR_ALLOW_NETWORK": "::1, 127.0.0.1",
        "SAML_OPERATOR_VARIABLE": f"PATH=a,b,BASE={origin.url}",
    }
    assert cli("resolve", "-", stdin=json.dumps(registration(sources=[source])), env=environment).exit_code == 0


def test_a_second_run_leaves_nothing_stale(tmp_path):
    for document in (group(*(entity(sp(n), padding=400_000) for n in range(3))), entity()):
        cli(
            "resolve",
            "-",
            "--out",
            tmp_path,
            stdin=json.dumps(registration(sources=[{"inline": document}], entityIDPattern=".+")),
        )
    assert [str(path.relative_to(tmp_path)) for path in tmp_path.glob("*/*/*")] == [
        f"default/sp-metadata/{file_of(SP)}"
    ]


def test_progress_shows_only_on_a_terminal(origin):
    given = json.dumps(
        registration(sources=[origin.source(lambda r: (time.sleep(1.5), r.reply(200, entity().encode())))])
    )
    command = [sys.executable, "-m", "saml_operator", "resolve", "-", LOOPBACK]
    screen, terminal = pty.openpty()
    subprocess.run(command, input=given, text=True, stdout=subprocess.DEVNULL, stderr=terminal, check=True)
    os.close(terminal)
    assert b"fetching" in os.read(screen, 4096)
    assert subprocess.run(command, input=given, text=True, capture_output=True, check=True).stderr == ""


def test_run_with_no_cluster_says_so():
    done = subprocess.run([sys.executable, "-m", "saml_operator", "run"], capture_output=True, text=True, check=False)
    assert (done.returncode, "KUBECONFIG" in done.stderr, "Traceback" in done.stderr) == (1, True, False)


def test_the_table_says_why_an_application_gets_no_config_map():
    example = (ROOT / "manifests" / "examples" / "login.yaml").read_text()
    assert "ReferenceNotFound" not in cli("resolve", "-", stdin=example).stdout
    assert "ReferenceNotFound" in cli("resolve", "-", stdin=example + "  target: {identityProvider: true}\n").stdout
