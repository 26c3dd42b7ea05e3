"""What docs/troubleshooting.md gives to a team that has `edit` in one namespace."""

import json
import re
import subprocess
import sys
from pathlib import Path

import yaml

from devtools.control_plane import ROOT, tool, wait_for
from tests.support.charts import CHART
from tests.support.messages import request_from
from tests.support.saml import SP, condition, entity

GROUPS = [{"name": "staff", "selfService": True}, {"name": "board"}]


def team_in(box):
    """Returns a kubeconfig with the chart's part of `edit`, and as much of Kubernetes' own as matters here."""
    rendered = yaml.safe_load_all(box.plane.command("helm", "template", str(CHART)).stdout)
    ours = next(
        each for each in rendered if each["kind"] == "ClusterRole" and each["metadata"]["name"].endswith("-edit")
    )
    core = {"apiGroups": [""], "resources": ["configmaps", "events"], "verbs": ["get", "list"]}
    role = ours | {"kind": "Role", "metadata": {"name": "edit"}, "rules": [*ours["rules"], core]}
    kubectl = ("-n", box.apps, "create")
    box.plane.kubectl(*kubectl, "-f", "-", stdin=yaml.safe_dump(role))
    box.plane.kubectl(*kubectl, "serviceaccount", "team")
    box.plane.kubectl(*kubectl, "rolebinding", "team", "--role=edit", f"--serviceaccount={box.apps}:team")
    return box.plane.write_kubeconfig(box.folder / "team", box.plane.kubectl(*kubectl, "token", "team").strip())


def test_each_command_works_or_names_the_missing_right(box):
    box.realm(groups=GROUPS)
    box.operator()
    box.declare(entity(), name="wiki", login={"attributes": ["mail"], "allow": {"groups": ["staff"]}})
    box.reaches("Ready", "wiki", kind="LoginReady")
    team = team_in(box)
    environment = box.plane.environment() | {"KUBECONFIG": str(team), "SAML_OPERATOR_OPERATOR_NAMESPACE": box.home}
    environment["PATH"] = f"{Path(sys.executable).parent}:{Path(tool('kubectl')).parent}:{environment['PATH']}"
    block = re.search(r"(?s)```sh\n(.*?)```", (ROOT / "docs/troubleshooting.md").read_text())[1]
    block = block.replace("apps", box.apps).replace("ENTITY-ID", SP).replace("REQUEST", f"'{request_from(SP)}'")
    outputs = []
    for line in block.splitlines():
        done = subprocess.run(["sh", "-c", line], env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0 or "the right to get samlidentityproviders" in done.stderr, (line, done.stderr)
        outputs.append(done.stdout)
    assert all("wiki" in each for each in outputs)
    assert re.search(r"(?s)MAY-LOG-IN.* staff ", outputs[0])

    for arguments, words in {
        ("list",): "list samlserviceproviders in all namespaces (HTTP 403); name your namespace with -n",
        ("show", SP, "-n", box.other): f"list samlserviceproviders in the namespace {box.other}",
        ("list", "-n", box.apps, "--expiring=1d"): f"list samlidentityproviders in the namespace {box.home}",
        ("rollover",): f"get samlidentityproviders in the namespace {box.home}",
        ("explain", f"{box.apps}/wiki", "--user=a"): f"get samlidentityproviders in the namespace {box.home}",
    }.items():
        assert f"you lack the right to {words}" in box.command(*arguments, kubeconfig=team).stderr
    for acs, code, words in (("https://sp.example.org/acs", 1, f"which is {SP}"), ("urn:a", 2, "you lack the right")):
        request = request_from("urn:unknown", f'AssertionConsumerServiceURL="{acs}"')
        done = box.command("explain", "-n", box.apps, "--request", request, kubeconfig=team)
        assert (done.returncode, words in done.stdout) == (code, True), done.stdout
    config = json.loads(team.read_text())
    config["contexts"][0]["context"]["namespace"] = box.apps
    team.write_text(json.dumps(config))
    done = box.command("show", SP, kubeconfig=team)
    assert (done.returncode, f"so only {box.apps} is read" in done.stderr) == (0, True)


def test_a_refusal_names_the_offer_and_an_event_says_who_may_now_log_in(box):
    box.realm(groups=GROUPS)
    box.operator()
    box.declare(entity(), login={"attributes": ["employeeNumber"], "allow": {"groups": ["staf"]}})
    offer = "On offer for self-service: attributes: mail, displayName; groups: staff"
    assert offer in condition(box.reaches("GroupNotFound", kind="LoginReady"), "LoginReady")["message"]
    box.edit(login={"allow": {"groups": ["staff"]}})
    assert offer in condition(box.reaches("AttributeNotGranted", kind="LoginReady"), "LoginReady")["message"]
    box.drop_allow()
    assert box.until(lambda status: "allow" not in status["login"])["mayLogIn"] == "everyone"
    assert box.approve("--yes").returncode == 0
    for words in ("may log in: everyone (was staff)", "now sent: employeeNumber (from empno) as "):
        wait_for(lambda words=words: any(words in message for _, message in box.events()), words)
