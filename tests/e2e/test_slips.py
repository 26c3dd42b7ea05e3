"""A typing slip in a protection opens nothing, whichever tool applies the manifest."""

import json

import pytest
import yaml

from devtools.control_plane import ControlPlane
from tests.support.cluster import Sandbox
from tests.support.saml import condition, entity, identity_provider, registration

REALM = {"groups": [{"name": "staff", "selfService": True}], "mfa": {"casProvider": "mfa-duo"}}
STAFF = {"groups": ["staff"]}
PROTECTED = {"allow": STAFF, "mfa": True}
EMPTY = {"empty-allow": PROTECTED | {"allow": None}, "empty-mfa": PROTECTED | {"mfa": None}}
MISSPELT = {"misspelt": {"alow": STAFF, "mfa": True}}
LEFT_OUT = {"no-allow": {"mfa": True}, "no-mfa": {"allow": STAFF}, "no-login": None}
OPENED = {"allow": {"everyone": True}, "mfa": False}
# By tool: the kubectl commands for a new object and for an edit.
KUBECTL = {
    "create": (["create"], ["replace"]),
    "apply": (["apply"],) * 2,
    "apply without validation": (["apply", "--validate=false"],) * 2,
    "server-side": (["apply", "--server-side"],) * 2,
    "merge patch": (["create"], None),
}


def manifest(box, name, login):
    spec = {} if login is None else {"login": login}
    return registration(name, box.apps, [{"inline": entity(f"urn:{name}")}], entityID=f"urn:{name}", **spec)


def apply(box, tool, body, is_edit=False):
    name = body["metadata"]["name"]
    if tool.startswith("helm"):
        (chart := box.folder / name / "templates").mkdir(parents=True, exist_ok=True)
        (chart.parent / "Chart.yaml").write_text(f"{{apiVersion: v2, name: {name}, version: 1.0.0}}")
        (chart / "sp.yaml").write_text(yaml.safe_dump(body))
        return box.plane.command(tool, "upgrade", "--install", name, str(chart.parent), "-n", box.apps)
    if command := KUBECTL[tool][is_edit]:
        return box.plane.command("kubectl", *command, "-f", "-", stdin=json.dumps(body))
    login = body["spec"].get("login")
    patch = json.dumps({"spec": {"login": login and dict.fromkeys(PROTECTED) | login}})
    return box.plane.command("kubectl", "-n", box.apps, "patch", "samlsp", name, "--type=merge", "-p", patch)


def protections(status):
    return status.get("mayLogIn"), status.get("login", {}).get("mfa", False)


@pytest.mark.parametrize("tool", [*KUBECTL, "helm@3", "helm"])
def test_a_slip_in_an_edit_opens_nothing_and_an_explicit_edit_does(box, tool):
    box.realm(**REALM)
    box.operator()
    assert apply(box, tool, manifest(box, "sp", PROTECTED)).returncode == 0
    box.reaches("Ready", kind="LoginReady")
    for slip, login in (EMPTY | MISSPELT | LEFT_OUT).items():
        done = apply(box, tool, manifest(box, "sp", login), is_edit=True)
        assert done.returncode != 0, slip
        if slip in LEFT_OUT:
            assert ("write mfa: false" if slip == "no-mfa" else "write allow: {everyone: true}") in done.stderr
    assert protections(box.refresh()) == ("staff", True)

    opened = manifest(box, "sp", OPENED | ({"allow": {"everyone": True, "groups": None}} if "patch" in tool else {}))
    assert (done := apply(box, tool, opened, is_edit=True)).returncode == 0, done.stderr
    assert protections(box.reaches("Ready", kind="LoginReady")) == ("everyone", False)
    assert apply(box, tool, manifest(box, "sp", None), is_edit=True).returncode == 0


@pytest.mark.parametrize("tool", ["create", "apply", "apply without validation", "server-side", "helm@3", "helm"])
def test_a_slip_in_a_new_object_is_refused_or_invalid(box, tool):
    box.realm(**REALM)
    box.operator()
    for name, login in (EMPTY | MISSPELT | {"empty-encrypt": {"encrypt": None}}).items():
        done = apply(box, tool, manifest(box, name, login))
        if (tool, name) == ("helm@3", "misspelt"):
            # The API server drops the key, and Helm 3 keeps no manifest on the object. Only its warning is left.
            assert 'unknown field \\"spec.login.alow\\"' in done.stderr
        elif done.returncode == 0:
            message = condition(box.reaches("InvalidSpec", name))["message"]
            assert ("spec.login.alow: unknown" if name in MISSPELT else "it is empty") in message
            assert box.data(f"{name}-metadata") is None


def test_a_slip_that_would_add_a_protection_shows_until_it_is_mended(box):
    box.realm(**REALM)
    box.operator()
    apply(box, "apply", manifest(box, "sp", {"allow": STAFF}))
    box.reaches("Ready", kind="LoginReady")
    # Only the annotation changes.
    apply(box, "apply", manifest(box, "sp", {"allow": STAFF, "mfa": None}))
    assert protections(box.reaches("InvalidSpec", kind="Refreshed")) == ("staff", False)
    apply(box, "apply", manifest(box, "sp", {"allow": STAFF}))
    box.reaches("Ready", kind="LoginReady")


def test_an_annotation_that_another_tool_has_outdated_does_not_count(box):
    box.realm(**REALM)
    box.operator()
    apply(box, "apply without validation", manifest(box, "sp", MISSPELT["misspelt"]))
    box.reaches("InvalidSpec")
    box.edit(login={"allow": STAFF})
    assert protections(box.reaches("Ready", kind="LoginReady")) == ("staff", True)


def test_an_empty_verify_is_invalid(box, origin):
    box.operator()
    box.declare(origin.source(entity()) | {"verify": None})
    assert "spec.sources[0].verify: it is empty" in condition(box.reaches("InvalidSpec"))["message"]


def test_the_crds_fit_the_lowest_kubernetes_and_guard_a_realms_defaults_there(tmp_path):
    def edit(body, **spec):
        return plane.command("kubectl", "apply", "-f", "-", stdin=json.dumps(body | {"spec": body["spec"] | spec}))

    with ControlPlane(tmp_path, api_server="kube-apiserver@lowest").running(with_controllers=False) as plane:
        box = Sandbox(plane, tmp_path)
        assert box.api.get("/version").json()["minor"] == "29"
        for body, field in (
            (identity_provider(namespace=box.home, **REALM), "defaults"),
            (manifest(box, "sp", None), "login"),
        ):
            assert edit(body, **{field: PROTECTED}).returncode == 0
            for login in (EMPTY | LEFT_OUT).values():
                assert f"this edit drops {field}." in edit(body, **({field: login} if login else {})).stderr
            for allow in ({}, {"everyone": False}, STAFF | {"everyone": True}):
                assert "set either groups, or everyone" in edit(body, **{field: PROTECTED | {"allow": allow}}).stderr
            assert (edit(body, **{field: OPENED}).returncode, edit(body).returncode) == (0, 0)
