import os
import re
import shutil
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


def test_the_dockerfiles_install_steps(tmp_path):
    """Runs the build stage's own COPY and RUN lines, with no engine."""
    _, build, final = re.split(r"(?m)^FROM .*$", (ROOT / "Dockerfile").read_text())
    prefix, source = tmp_path / "prefix", tmp_path / "src"
    environment = os.environ | {"PREFIX": str(prefix), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for instruction, rest in re.findall(r"(?m)^(COPY|RUN) (.*)$", build):
        if instruction == "RUN":
            run("sh", "-c", rest, cwd=source, env=environment)
            continue
        *names, target = rest.split()
        (source / target).mkdir(parents=True, exist_ok=True)
        for name in names:
            assert f"!{name}\n" in (ROOT / ".dockerignore").read_text()
            if (ROOT / name).is_dir():
                shutil.copytree(
                    ROOT / name, source / target, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__")
                )
            else:
                shutil.copy(ROOT / name, source / target)
    shutil.rmtree(source)
    assert "Published" in run(prefix / "bin" / "saml-operator", "resolve", EXAMPLE)
    imports = "import boto3, pg8000, pymysql, pymongo, redis, javaobj, lz4, saml_operator.controller.operator"
    loaded = subprocess.run(
        [prefix / "bin" / "python", "-B", "-v", "-c", imports], capture_output=True, text=True, check=True
    ).stderr
    assert re.findall(rf"code object from {prefix}\S+\.py$", loaded, re.MULTILINE) == []
    assert re.search(r"(?m)^USER [1-9]\d*", final)


def test_the_pull_request_check():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert "Published" in run(EXAMPLE.with_name("pull-request-check.sh"), EXAMPLE, env=environment)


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
        )
    )
    assert "attacker" not in output
    left = [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get("TMPDIR") == str(tmp_path)]
    assert (left, list(tmp_path.iterdir())) == ([], [])


def test_the_lock_names_no_host():
    assert not [path for path in (ROOT / "requirements").iterdir() if "://" in path.read_text()]
