"""What an earlier release stored must open whole. Add a file to `stored/` for each new format, and never edit one.

Versions 2 to 4 need Keycloak, so their tests are in `tests/idps/keycloak/test_upgrade.py`.
"""

import json
from pathlib import Path

from devtools.control_plane import wait_for
from tests.support.saml import condition, entity, file_of, sha1, sp


def test_version_1_is_served_kept_as_last_good_and_proves_ownership(box):
    stored = json.loads((Path(__file__).with_name("stored") / "version-1.json").read_text())
    created = box.create(stored["registration"])
    box.patch("SamlServiceProvider", "sp/status", {"status": stored["registration"]["status"]})
    stored["configMap"]["metadata"]["ownerReferences"][0]["uid"] = created["metadata"]["uid"]
    box.create(stored["configMap"])
    versions = box.versions()
    assert box.start("serve").probe(f"/entities/{{sha1}}{sha1(sp(1))}") == 200
    box.declare(entity(sp(1)), namespace=box.other, entityID=sp(1), evaluationOrder=-1)
    # The ConfigMaps that were its sources are not there.
    box.operator()
    status = box.refresh()
    assert (condition(status)["reason"], status["digest"]) == (
        "ServingLastGood",
        stored["registration"]["status"]["digest"],
    )
    assert (box.versions(), box.published()) == (versions, {file_of(sp(n)) for n in (1, 2, 3)})
    box.reaches("EntityConflict", namespace=box.other)
    # The upgrade has recorded the owner.
    box.delete()
    wait_for(lambda: not box.outputs(), "garbage collection")
    assert condition(box.refresh(namespace=box.other))["reason"] == "EntityConflict"
    assert f"{sp(3)}, last by {box.apps}/sp" in box.report("list").stdout
