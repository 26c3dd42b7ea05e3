import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from devtools.control_plane import ROOT
from tests.support.saml import entity
from tests.support.tools import run

UV, EXAMPLE = ROOT / "hack" / "uv.sh", ROOT / "manifests" / "examples" / "generated.yaml"
pytestmark = pytest.mark.timeout(900)


@pytest.mark.parametrize("form", ["wheel", "git"])
def test_an_install_outside_the_checkout_resolves_and_runs(box, tmp_path, form):
    if form == "wheel":
        run(UV, "build", "-q", "--wheel", "-o", tmp_path / "dist", ROOT)
    package = next((tmp_path / "dist").glob("*.whl")) if form == "wheel" else f"git+file://{ROOT}"
    run(UV, "venv", "-q", "--python", sys.executable, tmp_path / "venv")
    run(UV, "pip", "install", "-q", "--python", tmp_path / "venv", "-c", ROOT / "requirements" / "runtime.txt", package)
    command = tmp_path / "venv" / "bin" / "saml-operator"
    assert "Published" in run(command, "resolve", EXAMPLE, cwd=tmp_path)
    arguments = [command, "run", f"--namespace={box.apps}", "--metrics-address=off"]
    with subprocess.Popen(arguments, env=box.plane.environment(), cwd=tmp_path) as operator:
        try:
            box.declare(entity())
            box.reaches("Published")
        finally:
            operator.terminate()


def test_the_pull_request_check():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert "Published" in run(EXAMPLE.with_name("pull-request-check.sh"), EXAMPLE, env=environment)


def test_the_pull_request_check_says_what_changes_and_fails_when_nobody_may_log_in(tmp_path):
    def check(old, new):
        file.write_text(example.replace(old, new))
        script = EXAMPLE.with_name("pull-request-check.sh")
        done = subprocess.run([script, "sps/"], cwd=tmp_path, env=environment, capture_output=True, check=False)
        return done.returncode, summary.read_text()

    example, summary = EXAMPLE.with_name("keycloak.yaml").read_text(), tmp_path / "summary.md"
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    environment |= {"BASE": "HEAD", "SUMMARY": str(summary)}
    (file := tmp_path / "sps" / "all.yaml").parent.mkdir()
    file.write_text(example)
    for arguments in (["init"], ["add", "."], ["-c", "user.name=a", "-c", "user.email=a@example.org", "commit", "-ma"]):
        run("git", *arguments, cwd=tmp_path)
    assert check("", "") == (0, "")
    code, text = check("allow: {groups: [staff]}", "")
    assert (code, "may log in: everyone (was staff)" in text) == (0, True)
    code, text = check("[staff]", "[staf]")
    assert (code, "may log in: nobody (was staff)" in text) == (1, True)


def test_the_demo_runs_and_leaves_nothing_behind(tmp_path):
    output = run("make", "-s", "demo", cwd=ROOT, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert all(
        words in output
        for words in (
            "Published 2 entities",
            "endpoint added",
            "last good copy of",
            "/entities/",
            "employeeNumber: not granted",
            "Keycloak refuses him",
            "alice@example.org",
            "role: editor",
        )
    )
    assert "attacker" not in output
    left = [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get("TMPDIR") == str(tmp_path)]
    assert (left, list(tmp_path.iterdir())) == ([], [])


def test_the_lock_names_no_host():
    assert not [path for path in (ROOT / "requirements").iterdir() if "://" in path.read_text()]
