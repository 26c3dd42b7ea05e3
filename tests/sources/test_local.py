import base64
import json
import os

import psutil
import pytest
from lxml import etree

from devtools.control_plane import wait_for
from tests.support.resolving import config_map, resolve
from tests.support.saml import SP, assert_schema_valid, entity, file_of, keys, sp
from tests.support.tools import CORPUS, need, needs_corpus


def test_config_maps():
    binary = {"binaryData": {"b.xml": base64.b64encode(entity(sp(1)).encode("utf-16")).decode()}}
    holder = config_map("sps", {"a.xml": entity(), "broken.xml": "<", "notes.txt": entity(sp(2))}, **binary)
    found = resolve({"configMap": {"name": "sps"}}, holder, entityIDPattern=".+")
    assert (set(found.files), found.skipped) == ({file_of(SP), file_of(sp(1))}, {"broken.xml": "InvalidMetadata"})
    assert resolve({"configMap": {"name": "sps", "key": "notes.txt"}}, holder, entityID=sp(2)).reason == "Published"
    assert resolve({"configMap": {"name": "sps", "key": "absent"}}, holder).reason == "ReferenceNotFound"


def test_files_are_confined(tmp_path):
    root, outside = tmp_path / "root", tmp_path / "root-2.xml"
    (root / "folder").mkdir(parents=True)
    outside.write_text(entity())
    (root / "in.xml").write_text(entity())
    (root / "link.xml").symlink_to(outside)
    (root / "folder" / file_of(SP)).symlink_to(outside)
    os.mkfifo(root / "pipe")
    reasons = {
        path: resolve({"file": path}, flags=["--file-root", root]).reason
        for path in ("../root-2.xml", str(outside), "link.xml", "folder")
    }
    assert set(reasons.values()) == {"SourceNotAllowed"}
    assert [
        resolve({"file": path}, flags=["--file-root", root]).reason
        for path in ("in.xml", str(root / "in.xml"), "pipe", "absent")
    ] == ["Published"] * 2 + ["FetchFailed"] * 2
    assert "--file-root" in resolve({"file": str(root / "in.xml")}).message


def test_a_file_whose_name_is_anothers_is_skipped(tmp_path):
    (tmp_path / file_of(SP)).write_text(entity())
    (tmp_path / file_of(sp(1))).write_text(entity(sp(2)))
    found = resolve({"file": "."}, flags=["--file-root", tmp_path], entityIDPattern=".+")
    assert (list(found.files), found.skipped) == ([file_of(SP)], {file_of(sp(1)): "InvalidMetadata"})


@needs_corpus
def test_the_directory_and_json_of_cas():
    flags = ["--file-root", CORPUS / "cas"]
    assert (
        "3494744350abe1fd8efa68c5e2696dbbdca4c33a.xml"
        in resolve({"file": "md-dir"}, flags=flags, entityID="sp1:example").files
    )
    found = resolve({"json": {"file": "saml-sp-metadata.json"}}, flags=flags, entityID="https://example.org/saml")
    assert_schema_valid(found.xml)
    assert found.status["earliestCertificateExpiry"] == "2022-12-30T11:28:01Z"


@pytest.mark.parametrize("form", ["certificate", "base64"])
def test_generated_metadata_is_schema_valid_and_text_stays_text(form):
    url = "https://sp.example.org/acs?a=1&b='&lt;x"
    given = {
        "assertionConsumerServiceURL": url,
        "certificate": getattr(keys(), form),
        "singleLogoutServiceURL": SP,
        "nameIDFormats": ["urn:a"],
    }
    found = resolve({"generate": given})
    assert_schema_valid(found.xml)
    assert etree.fromstring(found.xml.encode())[0][-1].get("Location") == url
    assert keys().base64 in found.xml
    assert resolve({"generate": given | {"certificate": "nonsense"}}).reason == "InvalidSpec"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_relaxed_json(tmp_path, encoding):
    good = f'"entityId": "{SP}"\r\n certificate: {keys().base64}\r\n "assertionConsumerServiceUrl": "https://a/é",'
    (tmp_path / "sps.json").write_bytes(
        f'{{ /* two */ "a": {{{good}}}, # next\r\n "b": {{"entityId": "b"}}, }}'.encode(encoding)
    )
    found = resolve({"json": {"file": "sps.json"}}, flags=["--file-root", tmp_path])
    assert ("https://a/é" in found.xml, found.skipped) == (True, {"b": "InvalidMetadata"})


@pytest.fixture
def script(tmp_path):
    def run(body, name="resolver", **fields):
        (tmp_path / name).write_text(body if name.endswith(".groovy") else f"#!/bin/sh\n{body}")
        (tmp_path / name).chmod(0o755)
        return resolve(
            {"script": {"name": name, "args": [str(tmp_path), "$(id); x"]}, **fields},
            flags=["--script-root", tmp_path, "--max-document-size=1MB"],
        )

    return run


def test_a_script_gets_the_registration_no_shell_and_a_clean_environment(script, tmp_path, monkeypatch):
    monkeypatch.setenv("OPERATOR_PASSWORD", "hunter2")
    assert script(f"cat >$1/stdin; env >$1/env; printf %s \"$2\" >$1/argument; echo '{entity()}'").reason == "Published"
    assert json.loads((tmp_path / "stdin").read_text())["spec"]["entityID"] == SP
    assert (tmp_path / "argument").read_text() == "$(id); x"
    assert "hunter2" not in (tmp_path / "env").read_text()


def test_a_script_and_its_children_die_at_the_deadline(script, tmp_path):
    assert "timed out" in script("sleep 600 & echo $! >$1/pid; wait", timeout="2s").message
    pid = int((tmp_path / "pid").read_text())
    wait_for(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie", "the child to die")


def test_scripts_that_fail(script, tmp_path):
    assert "status 3" in script(f"echo '{entity()}'; exit 3").message
    assert script("yes").reason == "LimitExceeded"
    assert resolve({"script": {"name": "resolver"}}).reason == "SourceNotAllowed"
    assert resolve({"script": {"name": "/bin/true"}}, flags=["--script-root", tmp_path]).reason == "SourceNotAllowed"


def test_a_groovy_script(script):
    need("groovy")
    body = "def id = new groovy.json.JsonSlurper().parse(System.in).spec.entityID\n"
    body += f"print '''{entity('ID')}'''.replace('\"ID\"', '\"' + id + '\"')"
    assert script(body, "resolver.groovy").reason == "Published"
