"""What `serve` and `sync` do while they cannot tell whether an entity is gone."""

from devtools.control_plane import wait_for
from tests.support.saml import SP, entity, file_of, group, sp

ABSENT = {"configMap": {"name": "absent"}}


def test_serve_denies_nothing_until_it_has_every_config_map(box, look_up):
    operator = box.operator()
    box.declare(group(entity(), entity(sp(1))), entityIDPattern=".+")
    box.declare(entity(sp(2)), name="other", entityID=sp(2))
    box.reaches("Published", "other")
    listed = box.reaches("Published")["configMaps"]
    server = box.start("serve")
    look_up(server, SP)
    operator.kill()
    # As when a status is read before the last of its ConfigMaps.
    late = listed[0] | {"name": "sp-metadata-late", "digest": f"sha256:{'0' * 64}"}
    box.patch("SamlServiceProvider", "sp/status", {"status": {"configMaps": [*listed, late]}})
    look_up(server, sp(9), lambda reply: reply.status_code == 503)
    assert (server.probe("/entities"), server.look_up(SP).status_code) == (503, 200)
    box.patch("SamlServiceProvider", "sp/status", {"status": {"configMaps": listed}})
    look_up(server, sp(9), lambda reply: reply.status_code == 404)
    assert server.probe("/entities") == 200


def test_a_failing_neighbour_keeps_no_file_of_a_deleted_registration(box, tmp_path):
    box.operator()
    box.start("sync", tmp_path)
    box.declare(entity())
    box.declare(ABSENT, name="neighbour", entityIDPattern=".+")
    box.reaches("ReferenceNotFound", "neighbour")
    wait_for((file := tmp_path / "metadata" / file_of(SP)).exists, "the file")
    box.delete()
    wait_for(lambda: not file.exists(), "its withdrawal")


def test_a_file_waits_for_a_successor_only_while_it_gives_no_more(box, tmp_path):
    box.operator()
    box.realm(product="CAS", groups=[{"name": "staff"}])
    sidecar = box.start("sync", tmp_path)
    box.declare(entity())
    wait_for((file := tmp_path / "metadata" / file_of(SP)).exists, "the file")
    box.declare(ABSENT, name="successor")
    box.delete()
    box.reaches("ReferenceNotFound", "successor")
    realm = wait_for(lambda: (status := box.realm_reaches("InForce")).get("leftovers") and status, "its name")
    assert [(each["entityID"], "until" in each) for each in realm["leftovers"]] == [(SP, True)]
    sidecar.stop()
    box.start("sync", tmp_path)
    box.settle()
    assert file.exists()
    box.edit("successor", login={"allow": {"groups": ["staff"]}})
    wait_for(lambda: not file.exists(), "its withdrawal")
