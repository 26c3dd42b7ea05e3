import json
import re

import yaml

from devtools.control_plane import ROOT
from tests.support.saml import entity, sp
from tests.support.tools import need, run

FILES = ROOT / "helm" / "saml-operator" / "files"


def test_the_alerts():
    assert "SUCCESS" in run(need("promtool"), "test", "rules", ROOT / "tests" / "install" / "alerts_test.yaml")


def test_the_dashboard_alerts_and_docs_use_metrics_that_exist(box, tmp_path):
    exposed = box.operator().http.get("/metrics").text + box.start("serve").http.get("/metrics").text
    exposed += box.start("sync", tmp_path / "idp").http.get("/metrics").text
    texts = [
        path.read_text() for path in (FILES / "dashboard.json", FILES / "alerts.yaml", ROOT / "docs" / "operations.md")
    ]
    used = {name.removesuffix("_bucket") for name in re.findall(r"saml_operator_\w+", "".join(texts))}
    assert used == {
        name for name in re.findall(r"# TYPE (saml_operator_\w+)", exposed) if not name.endswith("_created")
    }
    queries = [
        {"record": "query", "expr": t["expr"], "labels": {"id": str(p["id"])}}
        for p in json.loads(texts[0])["panels"]
        for t in p["targets"]
    ]
    (tmp_path / "queries.yaml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": queries}]}))
    run(need("promtool"), "check", "rules", tmp_path / "queries.yaml")


def as_lua(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"[ {as_lua(key)} ]={as_lua(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",".join(map(as_lua, value)) + "}"
    return f"[====[{value}]====]" if isinstance(value, str) else json.dumps(value)


def test_argo_cds_health_check_on_real_statuses(box, origin):
    (script,) = yaml.safe_load((ROOT / "manifests/examples/argocd/argocd-cm-patch.yaml").read_text())["data"].values()

    def health(name="sp"):
        program = f"obj = {as_lua(box.get('SamlServiceProvider', name))}\nio.write((function() {script} end)().status)"
        return run(need("lua5.4"), "-", input=program)

    box.declare(origin.source(entity()))
    box.declare(entity(), name="wrong", entityID=sp(1))
    assert health() == "Progressing"
    operator = box.operator()
    box.reaches("Published")
    box.reaches("EntityNotFound", "wrong")
    assert (health(), health("wrong")) == ("Healthy", "Degraded")
    origin.routes["/metadata"] = 500
    box.refresh()
    assert health() == "Healthy"
    box.edit(suspend=True)
    box.until(bool)
    assert health() == "Suspended"
    operator.stop()
    box.edit(suspend=False)
    assert health() == "Progressing"
