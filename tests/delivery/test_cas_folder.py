"""What `sync` withholds from CAS, and what it never does to the folder."""

import hashlib
import json

import pytest

from devtools.control_plane import wait_for
from saml_operator.api.login import PERSISTENT, TRANSIENT
from saml_operator.idps.cas.fields import SERVICE_CLASS
from tests.support.saml import SP, entity, file_of, group, name_id_format, sp, with_parts


def definitions_in(folder):
    return {
        each["name"]: each for each in map(json.loads, map(type(folder).read_text, folder.glob("services/*-*.json")))
    }


def salts_in(folder):
    providers = {name: each["usernameAttributeProvider"] for name, each in definitions_in(folder).items()}
    return {name: each.get("persistentIdGenerator", {}).get("salt") for name, each in providers.items()}


def test_a_lasting_opaque_name_id_needs_a_salt(box, tmp_path):
    box.realm()
    box.operator()
    feed = [with_parts(name_id_format(uri), entity_id=sp(n)) for n, uri in enumerate((PERSISTENT, TRANSIENT))]
    box.declare(group(*feed), name="feed", namespace=box.home, entityIDPattern=".+")
    box.declare(entity(), name="lasting", login={"nameID": {"format": "persistent"}})
    box.declare(entity(sp(5)), name="transient", entityID=sp(5))
    for name, namespace in (("feed", box.home), ("lasting", None), ("transient", None)):
        box.reaches("Published", name, namespace)
    sidecar = box.start("sync", tmp_path / "none")
    assert salts_in(tmp_path / "none") == {"feed": None, "transient": None}
    assert [f"sp-{n}" in definitions_in(tmp_path / "none")["feed"]["serviceId"] for n in (0, 1)] == [False, True]
    assert "saml_operator_sync_entities_without_salt 2.0" in sidecar.http.get("/metrics").text
    assert f"{box.apps}/lasting: CAS is given no definition for {SP}" in sidecar.log
    assert len(list((tmp_path / "none" / "metadata").iterdir())) == 4

    (tmp_path / "salt").write_text("secret\n")
    secret, with_file = hashlib.sha256(b"secret").hexdigest(), f"--cas-salt-file={tmp_path}/salt"
    for number, (flags, lasting, transient) in enumerate(
        [
            ([with_file], secret, secret),
            (["--cas-legacy-salt"], "saml-operator", None),
            ([with_file, "--cas-legacy-salt"], "saml-operator", secret),
        ]
    ):
        box.sync_once(tmp_path / str(number), *flags)
        assert salts_in(tmp_path / str(number)) == {"feed": lasting, "lasting": lasting, "transient": transient}


def catch_all(folder, location, **fields):
    (folder / "services").mkdir(parents=True, exist_ok=True)
    service = {"@class": SERVICE_CLASS, "serviceId": ".+", "metadataLocation": str(location)} | fields
    (folder / "services" / "all.json").write_text(json.dumps(service))


def test_a_definition_that_matches_everything_keeps_its_sps_from_tenants(box, tmp_path):
    folder, metadata = tmp_path / "idp", tmp_path / "idp" / "metadata"
    (tmp_path / "feed.xml").write_text(group(entity(sp(1))))
    catch_all(folder, tmp_path / "feed.xml", evaluationOrder=-3)
    box.operator()
    sidecar = box.start("sync", folder)
    box.declare(entity(sp(1)), name="taker", entityID=sp(1))
    box.declare(entity(sp(2)), name="undefined", entityID=sp(2), cas={"service": {}})
    box.declare(entity(), name="honest", evaluationOrder=99)
    for name in ("taker", "undefined", "honest"):
        box.reaches("Published", name)
    wait_for(lambda: "honest" in definitions_in(folder) and "is not delivered" in sidecar.log, "the definition")
    wait_for(lambda: [each.name for each in metadata.iterdir()] == [file_of(SP)], "only its metadata")
    # After the hand-kept one, the tenant's SP would get that one's attributes.
    assert definitions_in(folder)["honest"]["evaluationOrder"] == -4

    catch_all(folder, "https://mdq.example.org/entities/{0}")
    wait_for(lambda: "no tenant's new entity is delivered" in sidecar.log, "the warning")
    box.declare(entity(sp(3)), name="late", entityID=sp(3))
    box.declare(entity(sp(4)), name="trusted", namespace=box.home, entityID=sp(4))
    wait_for(lambda: f"{sp(3)} is not delivered" in sidecar.log and (metadata / file_of(sp(4))).exists(), "both")
    assert {each.name for each in metadata.iterdir()} == {file_of(SP), file_of(sp(4))}


def test_no_hand_kept_file_ends_sync(box, tmp_path):
    services = tmp_path / "idp" / "services"
    services.mkdir(parents=True)
    saml = f'"@class": "{SERVICE_CLASS}", "metadataLocation": "/a.xml"'
    odd = {
        "literal.json": f'{{{saml}, "serviceId": "{sp(1)}", "matchingStrategy": "a.LiteralStrategy"}}',
        "deep.json": f'{{{saml}, "serviceId": "{sp(2)}", "properties": {"[" * 5000}{"]" * 5000}}}',
        "deep.yaml": "[" * 5000,
        "list.json": f'{{{saml}, "serviceId": ["a"], "matchingStrategy": [1], "evaluationOrder": {{}}}}',
        "binary.json": "\0\udcff",
    }
    for name, text in odd.items():
        (services / name).write_text(text, errors="surrogateescape")
    (services / "loop").symlink_to(services)
    (services / "gone.json").symlink_to(tmp_path / "nowhere")
    box.operator()
    box.declare(group(entity(), entity(sp(1)), entity(sp(2))), entityIDPattern=".+")
    box.reaches("Published")
    box.sync_once(tmp_path / "idp")
    assert [each.name for each in (tmp_path / "idp" / "metadata").iterdir()] == [file_of(SP)]


@pytest.mark.parametrize(
    "damage", ["", '{"files": ["metadata/a', "[]", '{"files": "a"}', '{"files": [], "logins": {"a": 1}}']
)
def test_a_damaged_ledger_is_not_read_as_empty(box, tmp_path, damage):
    (tmp_path / "idp").mkdir()
    (ledger := tmp_path / "idp" / ".saml-operator-files.json").write_text(damage)
    process = box.start("sync", tmp_path / "idp", "--once", wait=False)
    assert (process.popen.wait(60), f"{ledger} is damaged" in process.log, ledger.read_text()) == (1, True, damage)


def test_the_scripts_are_where_cas_can_see_them(box, tmp_path):
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    for flags, seen_at, scripts in (
        ([], f"file://{tmp_path}/idp", "scripts"),
        (["--cas-metadata-location=file:/mnt/saml/metadata"], "file:/mnt/saml", "metadata/.scripts"),
    ):
        box.sync_once(tmp_path / "idp", *flags)
        location = definitions_in(tmp_path / "idp")["sp"]["accessStrategy"]["strategies"][1][0]["groovyScript"]
        assert location.startswith(f"{seen_at}/{scripts}/")
        assert f"{seen_at}/metadata'" in (tmp_path / "idp" / location.removeprefix(f"{seen_at}/")).read_text()


def test_a_script_stays_while_cas_may_still_have_a_definition_that_names_it(box, tmp_path):
    box.realm()
    box.operator()
    box.declare(entity())
    found = []
    for login in (None, {"nameID": {"format": "emailAddress"}}):
        box.edit(login=login)
        box.reaches("Published")
        box.sync_once(tmp_path / "idp")
        found.append(set((tmp_path / "idp" / "scripts").iterdir()))
    assert found[0] < found[1]
    box.delete()
    box.sync_once(tmp_path / "idp")
    assert list((tmp_path / "idp" / "scripts").iterdir()) == []
