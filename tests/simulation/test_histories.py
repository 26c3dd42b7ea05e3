"""Histories in which two things go wrong at once, each with what the manual promises of it.

The checks of `checks.py` run beside these, at every step.
"""

import asyncio
import functools
import time
from unittest import mock

import pytest

from saml_operator.controller.realms.delivery import ClientDelivery
from tests.simulation import keycloak
from tests.simulation.api_server import REALMS
from tests.simulation.checks import condition
from tests.simulation.model import TRUSTED
from tests.simulation.site import ADMINS, CHAT, FIRST, WIKI
from tests.simulation.vendors import EXPIRES_AFTER
from tests.simulation.world import run_history, simulate

DAY = 86400
INVALID = {"mail": "x", "sn": "x"}


def story(test):
    """Runs a test in a world where `wiki` is for the staff, of which sam is a member, and `chat` is for all."""

    @functools.wraps(test)
    def run(world, **parameters):
        simulate(functools.partial(test, **parameters))

    return run


@pytest.fixture
def world():
    """Stands in for the one that `story` makes."""


async def do(world, *steps, then=5):
    for step in steps[:-1]:
        await world.take(step, 5)
    await world.take(steps[-1], then)


def said(world, slot="wiki"):
    return condition(world.status_of(slot), "LoginReady")


def realm_says(world):
    return condition(world.realm_status, "Ready")


def admitted(world, entity_id=WIKI):
    """By user who gets in: whether it takes a second factor."""
    return {name: got.after_second_factor for name, got in world.keycloak.logins(entity_id).items() if got}


@story
async def test_a_second_factor_is_never_held(world):
    await do(world, ("edit_realm", "requireApproval", True), ("edit", "wiki", "login.mfa", True))
    assert (admitted(world), said(world)["status"]) == ({"sam": True}, "True")
    await do(world, ("edit", "wiki", "login.mfa", None))
    assert admitted(world) == {"sam": True}
    await do(world, ("approve", "wiki"))
    assert admitted(world) == {"sam": False}


@pytest.mark.parametrize(
    ("field", "value", "meanwhile", "afterwards"),
    [("allow", {"groups": ["admins"]}, set(), {"ada"}), ("encrypt", True, {"sam"}, {"sam"})],
)
@story
async def test_what_waits_for_approval_is_named(world, field, value, meanwhile, afterwards):
    await do(world, ("edit_realm", "requireApproval", True), ("edit", "wiki", f"login.{field}", value))
    assert (admitted(world).keys(), said(world)["reason"]) == (meanwhile, "LoginNotInForce")
    assert f"login.{field}" in said(world)["message"]
    assert "saml-operator approve apps/wiki" in said(world)["message"]
    await do(world, ("approve", "wiki"))
    assert (admitted(world).keys(), said(world)["status"]) == (afterwards, "True")


STATES = {
    "held": [("edit_realm", "requireApproval", True), ("edit", "wiki", "login.allow", None)],
    "invalid": [("edit", "wiki", "login.rename", INVALID)],
    "suspended": [("edit", "wiki", "suspend", True)],
    "with a bound that does not compile": [("set_bound", "apps", "(")],
    "last good": [("set_vendor", "wiki", "down")],
    "with its output lost": [("set_vendor", "wiki", "down"), ("damage_output", "wiki", "delete")],
    "left to a failing successor": [("rename", "wiki", "gone")],
}


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize(
    "demand",
    [("defaults.mfa", True), ("groups", [ADMINS]), ("blocked", [{"entityID": WIKI}])],
    ids=lambda each: each[0],
)
@story
async def test_the_realm_has_the_last_word(world, state, demand):
    await do(world, *STATES[state])
    assert admitted(world) == {"sam": False}
    await do(world, ("edit_realm", *demand))
    assert admitted(world) in ([{}, {"sam": True}] if demand[0] == "defaults.mfa" else [{}])


@story
async def test_less_access_acts_while_the_realm_is_invalid(world):
    await do(world, ("edit_realm", "defaults.rename", INVALID))
    assert (admitted(world), said(world)["reason"]) == ({"sam": False}, "LoginNotInForce")
    await do(world, ("edit", "chat", "login.allow", {"groups": ["staff"]}), ("edit", "wiki", "login.mfa", True))
    assert (admitted(world, CHAT), admitted(world)) == ({"sam": False}, {"sam": True})
    await do(world, ("edit_realm", "blocked", [{"entityID": WIKI}]))
    assert admitted(world) == {}


@pytest.mark.parametrize("neighbour", [("create", "failing"), ("edit", "chat", "login.rename", INVALID)])
@story
async def test_a_failing_neighbour_keeps_no_deleted_registrations_client(world, neighbour):
    await do(world, neighbour, ("delete", "wiki"))
    assert admitted(world) == {}


@pytest.mark.parametrize("before", [[], [("set_vendor", "wiki", "down"), ("restart", 20)]])
@story
async def test_a_client_waits_a_day_for_a_failing_successor_and_is_named_meanwhile(world, before):
    await do(world, *before, ("rename", "wiki", "gone"), then=60)
    assert [each["entityID"] for each in world.realm_status["leftovers"]] == [WIKI]
    assert admitted(world) == {"sam": False}
    asyncio.get_running_loop().elapsed += DAY - 200
    await do(world, ("restart",), then=60)
    assert admitted(world) == {"sam": False}
    await asyncio.sleep(200)
    assert (admitted(world), world.realm_status.get("leftovers")) == ({}, None)


@story
async def test_a_successor_that_waits_for_approval_comes_to_rest(world):
    await do(world, ("create", "failing"), ("edit", "wiki", "sources", ["gone"]))
    await do(world, ("edit_realm", "requireApproval", True))
    since = world.status_of("failing")["pendingSince"]
    await world.pass_time(100)
    assert world.status_of("failing")["pendingSince"] == since


@story
async def test_a_successor_waits_for_no_approval_that_its_predecessor_has_got(world):
    await do(world, ("edit_realm", "requireApproval", True))
    await do(world, ("create", "failing"), ("edit", "wiki", "login.allow", None), ("edit", "wiki", "sources", ["gone"]))
    await world.pass_time(250)
    assert world.status_of("failing")["pendingCount"] == 1
    await do(world, ("approve", "wiki"), then=1)
    assert "pendingCount" not in world.status_of("failing")


@story
async def test_a_leftover_that_has_lost_a_part_of_its_gate_is_disabled(world):
    await do(world, ("restore_cluster", True), ("meddle", "delete a scope"), ("delete", "wiki"), ("meddle", "mend"))
    await do(world, ("name_this_cluster",))
    assert (admitted(world), said(world, "mail")["status"]) == ({}, "True")


@pytest.mark.parametrize(
    "withdrawal",
    [("edit_realm", "reservedEntityIDs", WIKI), ("set_bound", "apps", CHAT), ("edit", "wiki", "realm", "elsewhere")],
)
@story
async def test_a_withdrawal_needs_no_write_of_a_config_map(world, withdrawal):
    await do(world, ("fail_api", 90, 1000, "refused", "configmaps", 403), withdrawal)
    assert admitted(world) == {}


@story
async def test_output_that_is_lost_while_its_source_hangs_is_named(world):
    await do(world, ("set_vendor", "feed", "hangs"), ("edit", "feed", "login.mfa", True))
    await do(world, ("damage_output", "feed", "delete"))
    assert [each["registration"] for each in world.realm_status["leftovers"]] == ["other/feed"] * 2


@story
async def test_what_expired_while_it_was_blocked_is_fetched_again_when_the_block_ends(world):
    await do(world, ("edit_realm", "blocked", [{"entityID": WIKI}]), ("set_vendor", "wiki", "expiring"), then=70)
    world.vendors.mend()
    await do(world, ("edit_realm", "blocked", None), then=10)
    assert admitted(world) == {"sam": False}


@story
async def test_a_block_that_did_not_take_shows(world):
    await do(world, ("fail_keycloak", 20, 1000, "refused", "writes"), ("edit_realm", "blocked", [{"entityID": WIKI}]))
    assert admitted(world) == {"sam": False}
    for ready in (said(world), realm_says(world)):
        assert (ready["reason"], "could not be disabled" in ready["message"]) == ("DeliveryFailed", True)
    await world.pass_time(15)
    assert (admitted(world), said(world)["reason"], realm_says(world)["status"]) == ({}, "Blocked", "True")


@story
async def test_a_write_whose_reply_is_lost_is_taken_back(world):
    await do(world, ("fail_keycloak", 3, 1, "crash", "writes"), then=0)
    await do(world, ("edit", "wiki", "login.attributes", ["mail", "givenName"]), then=1)
    assert "Sam" in world.keycloak.logins(WIKI)["sam"].facts
    await do(world, ("edit", "wiki", "login.attributes", ["mail"]), then=1)
    assert said(world)["status"] == "False"
    await world.pass_time(4)
    assert ("Sam" in world.keycloak.logins(WIKI)["sam"].facts, said(world)["status"]) == (False, "True")


@pytest.mark.parametrize("outage", [0, 40])
@story
async def test_keycloak_comes_back_from_an_older_backup(world, outage):
    await do(world, ("edit_realm", "blocked", [{"entityID": WIKI}]), ("edit", "chat", "login.mfa", True))
    await do(world, ("restore_keycloak", outage), then=outage + 3 if outage else 31)
    assert (admitted(world), all(admitted(world, CHAT).values())) == ({}, True)


@story
async def test_one_server_error_costs_seconds(world):
    await do(world, ("fail_keycloak", 60, 1, "refused", "writes"), ("edit", "wiki", "login.allow", None), then=3)
    assert (len(admitted(world)), said(world)["status"]) == (3, "True")


@story
async def test_a_second_cluster_changes_no_client_and_says_why(world):
    await world.pass_time(10)
    clients, staging = dict(world.keycloak.clients), await world.start_staging()
    assert condition(staging.get(REALMS, TRUSTED, "default")["status"], "Ready")["reason"] == "OwnedElsewhere"
    assert world.keycloak.clients == clients


@story
async def test_a_restore_into_a_new_cluster_takes_one_step(world):
    await do(world, ("restore_cluster", True))
    assert (realm_says(world)["reason"], admitted(world)) == ("OwnedElsewhere", {"sam": False})
    assert f'keycloak.owningCluster to "{world.realm_status["cluster"]}"' in realm_says(world)["message"]
    await do(world, ("edit_realm", "keycloak.owningCluster", world.realm_status["cluster"]))
    assert (said(world)["status"], admitted(world)) == ("True", {"sam": False})


@story
async def test_a_new_owner_id_takes_no_step(world):
    await do(world, ("edit_realm", "keycloak.ownerID", "production"))
    assert {each["attributes"]["saml-operator.io/owner"] for each in world.keycloak.clients.values()} == {"production"}
    assert (said(world)["status"], admitted(world)) == ("True", {"sam": False})


@story
async def test_the_client_of_another_realm_is_not_said_to_be_in_the_way(world):
    world.api.apply(REALMS, TRUSTED, "elsewhere", spec=world.realm)
    await do(world, ("create", "rival"), ("edit", "rival", "realm", "elsewhere"))
    assert (said(world, "rival")["reason"], admitted(world)) == ("DeliveryConflict", {"sam": False})
    assert "apps/wiki in the realm default" in said(world, "rival")["message"]
    assert "delete" not in said(world, "rival")["message"]


@story
async def test_a_restore_that_brings_the_realm_first_disables_no_client(world):
    await do(world, ("set_vendor", "wiki", "down"))
    world.checks.writes.clear()
    await do(world, ("restore_cluster", False), then=60)
    assert admitted(world) == {"sam": False}
    assert not [each for each in world.checks.writes if "/clients" in each.partition(" {")[0]]


@story
async def test_a_clock_that_was_ahead_stops_no_refresh(world):
    await do(world, ("edit", "wiki", "refreshInterval", "1m"), ("skew_clock", 3 * 3600), ("skew_clock", 0))
    world.vendors.set("wiki", "moved")
    await world.pass_time(90)
    assert "acs-1" in world.keycloak.client(WIKI)["redirectUris"][0]


@story
async def test_a_late_reply_about_the_realm_lifts_no_block(world):
    await do(world, ("fail_over",))
    world.fail_api(3, 1, "late", "reads")
    await do(world, ("fail_over",), then=1)
    await do(world, ("edit_realm", "blocked", [{"entityID": WIKI}]), then=30)
    assert (admitted(world), said(world)["reason"]) == ({}, "Blocked")


@story
async def test_a_crash_in_a_realms_task_shows_and_ends_no_block(world):
    fail = mock.patch.object(ClientDelivery, "_record_what_was_seen", side_effect=ZeroDivisionError)
    with fail, mock.patch("saml_operator.controller.realms.keeper.log"):
        world.edit("chat", "login.mfa", True)
        await asyncio.sleep(3)
        assert "ZeroDivisionError" in realm_says(world)["message"]
        assert said(world)["status"] == "False"
        deadline = time.monotonic() + 20
        while not world.operator.liveness_problem():
            assert time.monotonic() < deadline
            await asyncio.sleep(1)
    world.edit_realm("blocked", [{"entityID": WIKI}])
    await asyncio.sleep(5)
    assert (admitted(world), said(world, "chat")["status"]) == ({}, "True")


@story
async def test_a_setting_in_the_gate_that_is_edited_is_noticed_within_ten_minutes(world):
    await world.pass_time(45)
    edited = {alias: each | {"negate": "true"} for alias, each in keycloak.CONFIGS.items() if "condUserRole" in each}
    with mock.patch.dict(keycloak.CONFIGS, edited):
        await asyncio.sleep(600)
        assert (said(world, "wiki")["reason"], admitted(world)) == ("NotEnforceable", {})
        assert condition(world.realm_status, "Ready")["reason"] == "SetupDue"
    # What set-up mends is new, and so is read at once. This is the same setting, put back by hand.
    await asyncio.sleep(600)
    assert (said(world, "wiki")["status"], list(admitted(world))) == ("True", ["sam"])


@pytest.mark.parametrize(
    "hindrance",
    [("fail_keycloak", 90, 1000, "refused", "writes of scopes", 400), ("rename", "wiki", "gone")],
    ids=["its write is refused", "it waits for a successor"],
)
@story
async def test_a_client_that_cannot_be_rid_of_a_group_whose_role_others_hold_is_disabled(world, hindrance):
    await do(world, hindrance, ("move_role", "too"), then=50)
    assert admitted(world) == {}


@story
async def test_a_deleted_registrations_client_is_not_given_to_the_rival_that_waits(world):
    await do(world, ("create", "rival"), ("delete", "wiki"), ("restart",), then=60)
    assert (admitted(world), said(world, "rival")["reason"]) == ({}, "EntityConflict")
    await do(world, ("hand_over", "rival"))
    assert len(admitted(world)) == 3


@story
async def test_a_vendor_joins_the_feed_and_its_own_copy_expires(world):
    await do(world, ("create", "federation"), ("join_federation", WIKI, "acs"))
    assert (admitted(world), said(world)["status"]) == ({"sam": False}, "True")
    await do(world, ("let_expire", "wiki"))
    assert admitted(world) == {}


@story
async def test_after_a_rebuild_from_git_the_marks_on_the_clients_name_the_owners(world):
    await do(world, ("create", "rival"), ("rebuild_from_git",), ("name_this_cluster",), then=40)
    assert (said(world)["status"], said(world, "rival")["reason"]) == ("True", "EntityConflict")
    assert admitted(world) == {"sam": False}


@pytest.mark.parametrize("restart", [[], [("restart",)]])
@story
async def test_a_deleted_realm_keeps_its_block_and_its_clients_and_less_access_still_acts(world, restart):
    await do(world, ("set_vendor", "chat", "expiring"), ("set_vendor", "chat", "down"))
    await do(world, ("edit_realm", "blocked", [{"entityID": FIRST}]), ("delete_realm",), *restart)
    assert (admitted(world, FIRST), admitted(world)) == ({}, {"sam": False})
    await do(world, ("edit", "wiki", "login.allow", None), ("edit", "chat", "login.allow", {"groups": ["staff"]}))
    assert (admitted(world), admitted(world, CHAT)) == ({"sam": False}, {"sam": False})
    await do(world, ("delete", "wiki"), then=EXPIRES_AFTER)
    assert (admitted(world), admitted(world, CHAT)) == ({}, {})


@pytest.mark.parametrize(
    "steps",
    [
        [("delete_realm",), ("edit", "chat", "login.attributes", None)],
        [("edit_realm", "product", "CAS"), ("delete_realm",), ("edit", "mail", "login.mfa", True)],
        [("create", "rival"), ("rebuild_from_git",), ("restore_cluster", True)],
        [("create", "sibling"), ("rebuild_from_git",), ("edit_realm", "groups", [ADMINS]), ("delete", "wiki")],
        [("fail_keycloak", 90, 1000, "ignored", "writes"), ("create", "federation")],
    ],
    ids=[
        "a field is dropped with the realm gone",
        "mfa cannot be enforced with the realm gone",
        "a rival is restored before the marks are read",
        "a mark has a group that is no longer listed",
        "a new client is acknowledged and not made",
    ],
)
def test_the_checks_hold_when(steps):
    run_history([(step, 12) for step in steps])
