"""The changelog's upgrade from 0.1.0 on CAS, with that release's own operator and sidecar."""

import json
import os
import re

import pytest

from devtools.control_plane import ROOT, tool
from saml_operator.api.login import PERSISTENT, TRANSIENT
from saml_operator.idps.cas.jackson import untyped
from tests.support.idps import SERVICES
from tests.support.pods import earlier_release
from tests.support.saml import SP, condition, entity, name_id_format, sp, with_parts
from tests.support.tools import need, run

RELEASE = {"attributeReleasePolicy": {"@class": f"{SERVICES}ReturnAllAttributeReleasePolicy"}}
USERNAME = {"usernameAttributeProvider": {"@class": f"{SERVICES}DefaultRegisteredServiceUsernameProvider"}}
# By name: whether it is trusted, its metadata's first format, and the rest of its spec.
SITE = {
    "leaking": (True, PERSISTENT, {}),
    "mended": (True, PERSISTENT, {}),
    "passing": (True, TRANSIENT, {}),
    "imported": (True, PERSISTENT, {"cas": {"id": 7, "service": RELEASE}}),
    "both": (True, PERSISTENT, {"cas": {"service": RELEASE}, "login": {"attributes": ["mail"]}}),
    "both-ids": (True, TRANSIENT, {"cas": {"service": USERNAME}, "login": {"nameID": {"format": "emailAddress"}}}),
    "opaque": (False, PERSISTENT, {"login": {"nameID": {"format": "persistent"}}}),
    "by-mail": (False, PERSISTENT, {"login": {"nameID": {"format": "emailAddress"}}}),
}


def definitions_in(folder):
    return {
        each["name"]: untyped(each) for each in (json.loads(file.read_text()) for file in folder.glob("services/*"))
    }


def name_ids_in(folder):
    keys = ("id", "usernameAttributeProvider", "requiredNameIdFormat")
    return {name: [each.get(key) for key in keys] for name, each in definitions_in(folder).items()}


def run_the_changelogs_commands(box):
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "CHANGELOG.md").read_text().partition("## 0.2.0")[2])
    need("jq")
    environment = box.plane.environment() | {"PATH": f"{os.path.dirname(tool('kubectl'))}:{os.environ['PATH']}"}
    for block in blocks:
        printed = run(
            "bash", "-c", block.replace('TRUSTED="saml-operator"', f'TRUSTED="x {box.home}"'), env=environment
        )
        yield sorted(line.partition("/")[2] for line in printed.splitlines())


@pytest.fixture
def box(empty_cluster):
    """The changelog's commands read every registration of the cluster."""
    empty_cluster.plane.apply_crds()
    return empty_cluster


@pytest.fixture
def earlier(tmp_path):
    """The options that start a command of 0.1.0."""
    if not (old := earlier_release("deaa62d", tmp_path)):
        pytest.skip("this checkout lacks the commit deaa62d: run git fetch --unshallow")
    return {"environment": {"PYTHONPATH": str(old / "operator")}}


def test_no_name_id_changes_but_those_that_the_changelog_lists(box, earlier, tmp_path):
    folder = tmp_path / "idp"
    box.realm()
    operator = box.operator(**earlier)
    places = {name: box.home if is_trusted else box.apps for name, (is_trusted, _, _) in SITE.items()}
    for name, (_, first, spec) in SITE.items():
        document = with_parts(name_id_format(first), entity_id=f"urn:{name}")
        box.declare(document, name=name, namespace=places[name], entityID=f"urn:{name}", **spec)
        assert "trusted" not in box.reaches("Published", name, places[name])
    box.start("sync", folder, **earlier).stop()
    before = name_ids_in(folder)

    _, changing, to_mend = run_the_changelogs_commands(box)
    assert (changing, to_mend) == (["leaking urn:leaking", "mended urn:mended"], ["both attributes", "both-ids nameID"])
    box.edit("mended", box.home, cas={})
    box.reaches("Published", "mended", box.home)
    versions = box.versions()
    # A sidecar that is upgraded out of turn reads the earlier status.
    box.sync_once(tmp_path / "early", "--cas-legacy-salt")

    operator.stop()
    box.operator()
    statuses = {name: box.until(lambda status: "trusted" in status, name, places[name]) for name in SITE}
    box.sync_once(folder, "--cas-legacy-salt")
    for after in (name_ids_in(folder), name_ids_in(tmp_path / "early")):
        # The format of `passing` is transient, which CAS makes anew whatever it is given.
        assert {name for name in SITE if after[name] != before[name]} == {"leaking", "passing"}
    assert definitions_in(folder)["both"]["attributeReleasePolicy"] == RELEASE["attributeReleasePolicy"]
    reasons = {name: condition(status)["reason"] for name, status in statuses.items()}
    assert {name for name, reason in reasons.items() if reason == "NotEnforceable"} == {"both", "both-ids"}
    assert (box.versions(), [each["entityCount"] for each in statuses.values()]) == (versions, [1] * len(SITE))


def test_todays_owners_are_recorded_and_what_a_feed_has_taken_can_be_given_back(box, earlier):
    box.realm(groups=[{"name": "staff"}])
    operator = box.operator(**earlier)
    box.declare(entity(), login={"allow": {"groups": ["staff"]}})
    box.declare(entity(sp(1)), name="retired", entityID=sp(1))
    box.reaches("Published", "retired")
    box.declare(entity(sp(1)), namespace=box.other, entityID=sp(1))
    box.declare(entity(), name="feed", namespace=box.home, entityIDPattern=".+")
    box.reaches("EntityConflict")
    (displaced,), *_ = run_the_changelogs_commands(box)
    assert displaced.startswith(f"sp {SP}: it belongs to {box.home}/feed")

    operator.stop()
    box.operator()
    box.until(lambda status: status.get("pendingCount") == 1)
    assert box.refresh("feed", box.home)["entityCount"] == 1
    assert box.approve("--yes").returncode == 0
    assert box.reaches("Ready", kind="LoginReady")["mayLogIn"] == "staff"
    box.reaches("EntityConflict", "feed", box.home)
    box.delete(name="retired")
    assert condition(box.refresh(namespace=box.other))["reason"] == "EntityConflict"
