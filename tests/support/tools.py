"""Other people's programs and data that tests depend on."""

import json
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

from devtools.control_plane import ROOT

SHARED = Path(os.environ.get("SAML_OPERATOR_SHARED", ROOT.parent / "shared"))
CORPUS = SHARED / "corpus"
needs_corpus = pytest.mark.skipif(not CORPUS.is_dir(), reason=f"the corpus of real metadata is not at {CORPUS}")


def corpus_index(signature):
    index = CORPUS / "index.json"
    entries = (
        [entry for entry in json.loads(index.read_text()) if entry["signature"] == signature] if index.exists() else []
    )
    return pytest.mark.parametrize("entry", entries or [None], ids=lambda entry: entry and entry["file"])


def need(name):
    """A program's or a file's path. Without it the test skips, or in CI fails."""
    places = [os.environ["PATH"], "/usr/sbin", *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
    found = name if os.path.isabs(name) and os.path.exists(name) else shutil.which(name, path=os.pathsep.join(places))
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed; see hack/system-packages.sh")
    return found


@cache
def peer(name):
    """The bin folder of pyff's or pysaml2's own environment."""
    return Path(subprocess.check_output([ROOT / "hack" / "peer.sh", name], text=True).strip())


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command[0]} failed:\n{done.stdout}\n{done.stderr}"
    return done.stdout
