"""Evaluates the Flux example's health checks with no Flux. They are CEL, which the API server runs too."""

import json
import re
from functools import cache

import yaml

from devtools.control_plane import wait_for
from tests.support.argocd import schemaless_crd
from tests.support.charts import EXAMPLES

_GROUP = "tests.example.org"
_ADMISSION = "admissionregistration.k8s.io/v1"


def _verdict_in_cel():
    """Flux takes the first of the three expressions that holds, and waits if none does."""
    manifests = yaml.safe_load_all((EXAMPLES / "flux.yaml").read_text())
    cases = [
        (check["kind"], name, re.sub(r"(?<![.\w])status\.", "object.subject.status.", check[name]))
        for manifest in manifests
        for check in manifest["spec"].get("healthCheckExprs", ())
        for name in ("inProgress", "failed", "current")
        if name in check
    ]
    chain = "".join(f"object.subject.kind == '{kind}' && ({test}) ? 'is {name}' : " for kind, name, test in cases)
    return f"{chain}'is inProgress'"


def _ask(plane, body):
    question = {"apiVersion": f"{_GROUP}/v1alpha1", "kind": "Question", "metadata": {"name": "a"}, "subject": body}
    with plane.client() as api:
        return api.post(f"/apis/{_GROUP}/v1alpha1/namespaces/default/questions?dryRun=All", json=question).text


@cache
def _install(plane):
    """Has the API server refuse each Question, with the verdict as its message."""
    rule = {"apiGroups": [_GROUP], "apiVersions": ["*"], "operations": ["CREATE"], "resources": ["questions"]}
    refusal = {"expression": "false", "messageExpression": _verdict_in_cel(), "message": "no verdict"}
    specs = {
        "ValidatingAdmissionPolicy": {"matchConstraints": {"resourceRules": [rule]}, "validations": [refusal]},
        "ValidatingAdmissionPolicyBinding": {"policyName": "flux", "validationActions": ["Deny"]},
    }
    items = [
        {"apiVersion": _ADMISSION, "kind": kind, "metadata": {"name": "flux"}, "spec": specs[kind]} for kind in specs
    ]
    items.append(schemaless_crd(_GROUP, "Question"))
    plane.kubectl("apply", "-f", "-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": items}))
    wait_for(lambda: "is inProgress" in _ask(plane, {"kind": "Other"}), "the policy")


def verdict_of(plane, body):
    """Returns inProgress, failed or current."""
    if body["status"]["observedGeneration"] != body["metadata"]["generation"]:
        return "inProgress"
    _install(plane)
    reply = _ask(plane, body)
    found = re.search(r"denied request: is (\w+)", reply)
    assert found, reply
    return found[1]
