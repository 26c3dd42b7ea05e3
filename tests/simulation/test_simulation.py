"""The seeded histories pass, and the simulation is fit to find a fault."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

from devtools.control_plane import ROOT
from saml_operator.api.identity_provider import IdentityProviderSpec, Keycloak
from saml_operator.api.login import Login
from saml_operator.api.spec import Spec
from tests.simulation import model, steps
from tests.simulation.old_faults import OLD_FAULTS

# These only say how to reach Keycloak, which the simulation replaces.
_OF_THE_CONNECTION = {"realm", "secretRef", "ca", "allowInsecure"}
# `World.name_this_cluster` sets these.
_OF_A_RESTORE = {"owningCluster", "formerOwnerIDs"}


def simulation(*options):
    """It has a process of its own, since the order of a set must be the same at each run."""
    command = [sys.executable, "-m", "tests.simulation", "--no-shrink", *map(str, options)]
    environment = os.environ | {"PYTHONHASHSEED": "0", "PYTHONPATH": "hack"}
    # Measuring coverage would double its time.
    environment.pop("COVERAGE_PROCESS_CONFIG", None)
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_random_histories(seed):
    done = simulation("--seed", seed, "--histories", 125)
    assert done.stdout.startswith("125 histories passed"), done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("fault", OLD_FAULTS)
def test_a_fault_that_is_put_back_is_found(fault):
    done = simulation("--seed", 1, "--histories", 500, "--put-back", fault)
    assert "failed, with --seed" in done.stdout, done.stdout + done.stderr
    assert "AssertionError" in done.stdout
    assert "logged an error" not in done.stdout


def names_of(kind):
    return {field.alias for field in kind.model_fields.values()}


def test_each_field_has_a_step():
    assert names_of(Login) == steps.LOGIN.keys()
    assert names_of(Spec) == steps.REGISTRATION.keys()
    of_keycloak = {f"keycloak.{name}" for name in names_of(Keycloak) - _OF_THE_CONNECTION - _OF_A_RESTORE}
    assert (names_of(IdentityProviderSpec) - {"keycloak"}) | of_keycloak == steps.REALM.keys()


def test_the_model_shares_no_code_with_the_product():
    nodes = list(ast.walk(ast.parse(Path(model.__file__).read_text())))
    imported = {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert imported <= sys.stdlib_module_names
