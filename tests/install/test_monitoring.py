import json
import re

import yaml

from devtools.control_plane import ROOT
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
