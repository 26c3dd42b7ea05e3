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
from tests.simulation import documents, model, steps
from tests.simulation.planted import PLANTED
from tests.simulation.site import ADMINS, FIRST, WIKI
from tests.simulation.world import run_history

# These only say how to reach Keycloak, which the simulation replaces.
_OF_THE_CONNECTION = {"realm", "secretRef", "ca", "allowInsecure"}
# `World.name_this_cluster` sets these.
_OF_A_RESTORE = {"owningCluster", "formerOwnerIDs"}
_APPROVAL = "edit_realm", "requireApproval", True
_ON_CAS = "edit_realm", "product", "CAS"
# By planted fault: what the checks say, and the steps that bring it out.
_SHOWN_BY = {
    "mfa_is_held": ["no second factor", _APPROVAL, ("edit", "wiki", "login.mfa", True)],
    "realm_misses_a_held_login": [
        "in no group that may",
        _APPROVAL,
        ("edit", "wiki", "login.allow", None),
        ("edit_realm", "groups", [ADMINS]),
    ],
    "any_failing_neighbour_is_a_successor": ["could be its successor", ("create", "failing"), ("delete", "wiki")],
    "failed_block_is_only_logged": [
        "the realm is Ready",
        ("fail_keycloak", 90, 1000, "refused", "writes"),
        ("edit_realm", "blocked", [{"entityID": WIKI}]),
    ],
    "what_was_seen_outlives_a_failed_write": [
        "is sent of sam",
        ("fail_keycloak", 8, 1, "crash", "writes"),
        ("edit_and_revert", "wiki", "login.attributes", ["mail", "givenName"]),
    ],
    "a_moved_acs_never_arrives": ["does not have the published ACS", ("set_vendor", "wiki", "moved")],
    "any_approval_grants": ["is sent of sam", ("approve_in_git", "wiki"), ("edit", "wiki", "login.attributes", ["sn"])],
    "a_tenant_takes_a_hand_made_client": [
        "was made by hand",
        ("make_client_by_hand", WIKI),
        ("edit_realm", "keycloak.adopt", [WIKI]),
    ],
    "other_holders_of_a_role_are_ignored": ["ada gets in", ("move_role", "too"), *[("wait",)] * 7],
    "a_failed_write_leaves_the_old_group_in": [
        "ada gets in",
        ("fail_keycloak", 90, 1000, "refused", "writes of scopes", 400),
        ("edit", "mail", "login.allow", {"groups": ["staff"]}),
    ],
    "a_tenant_takes_anothers_entity": ["has passed from apps/wiki to other", ("create", "rival"), ("delete", "wiki")],
    "a_feed_takes_a_protected_entity": [
        "has passed from other/squatter",
        ("create", "squatter"),
        ("create", "federation"),
    ],
    "a_wider_pattern_follows_a_deletion": ["where ada gets in", ("create", "sibling"), ("delete", "wiki")],
    "a_deleted_realm_is_given_up": [
        "invalid or gone",
        _ON_CAS,
        ("edit_realm", "blocked", [{"entityID": FIRST}]),
        ("delete_realm",),
    ],
    "marks_are_not_heeded": [
        "written for other",
        ("create", "rival"),
        ("rebuild_from_git",),
        ("name_this_cluster",),
    ],
    "a_group_matches_a_longer_name_on_cas": ["ned gets in", _ON_CAS],
    "a_changed_entity_is_not_held": ["nobody has approved", _APPROVAL, ("set_vendor", "wiki", "new key")],
    "sync_removes_nothing": ["is blocked", _ON_CAS, ("edit_realm", "blocked", [{"entityID": WIKI}])],
    "a_write_is_not_read_back": [
        "is sent of sam",
        ("fail_keycloak", 8, 1, "ignored", "writes"),
        ("edit", "wiki", "login.attributes", []),
    ],
}


def simulation(*options):
    """It has a process of its own, since the order of a set must be the same at each run."""
    command = [sys.executable, "-m", "tests.simulation", "--no-shrink", *map(str, options)]
    environment = os.environ | {"PYTHONHASHSEED": "0", "PYTHONPATH": "hack"}
    # Measuring coverage would double its time.
    environment.pop("COVERAGE_PROCESS_CONFIG", None)
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_random_histories(seed):
    done = simulation("--seed", seed, "--histories", 50)
    assert done.stdout.startswith("50 histories passed"), done.stdout + done.stderr


@pytest.mark.parametrize("fault", PLANTED)
def test_a_planted_fault_fails_the_checks(fault):
    """`python -m tests.simulation --plant` shows how soon a random history finds it."""
    words, *steps_taken = _SHOWN_BY[fault]
    history = [(step, 5) for step in steps_taken]
    run_history(history)
    with PLANTED[fault](), pytest.raises(AssertionError, match=words):
        run_history(history)


def names_of(kind):
    return {field.alias for field in kind.model_fields.values()}


def test_each_field_has_a_step():
    assert names_of(Login) == steps.LOGIN.keys()
    assert names_of(Spec) == steps.REGISTRATION.keys()
    of_keycloak = {f"keycloak.{name}" for name in names_of(Keycloak) - _OF_THE_CONNECTION - _OF_A_RESTORE}
    assert (names_of(IdentityProviderSpec) - {"keycloak"}) | of_keycloak == steps.REALM.keys()


@pytest.mark.parametrize("module", [model, documents])
def test_the_model_shares_no_code_with_the_product(module):
    nodes = list(ast.walk(ast.parse(Path(module.__file__).read_text())))
    imported = {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {name.partition(".")[0] for name in imported} <= sys.stdlib_module_names
