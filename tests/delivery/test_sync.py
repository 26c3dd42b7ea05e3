import hashlib
import json

from devtools.control_plane import ROOT, free_port, wait_for
from tests.support.saml import SP, after, entity, file_of, group, sp
from tests.support.tools import need, run


def listing(folder):
    return {file.name for file in folder.iterdir()}


def test_the_directory_follows_the_cluster(box, origin, tmp_path):
    metadata, services = tmp_path / "idp" / "metadata", tmp_path / "idp" / "services"
    theirs = [metadata / "notes.txt", metadata / file_of(sp(9)), services / "theirs-1.json"]
    for file in theirs:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("theirs")
    origin.routes["/reload"] = 503
    operator = box.operator()
    sidecar = box.start("sync", tmp_path / "idp", f"--reload-url={origin.url}/reload")
    box.declare(group(entity(), entity(sp(1)), entity(sp(2), validUntil=after(15))), entityIDPattern=".+")
    wait_for(lambda: len(origin.seen) >= 2, "the reload to be retried")
    assert listing(metadata) == {"notes.txt", *map(file_of, (SP, sp(1), sp(2), sp(9)))}
    assert 'cacheDuration="PT1M"' in (metadata / file_of(SP)).read_text()
    operator.kill()
    wait_for(lambda: not (metadata / file_of(sp(2))).exists(), "expiry with no operator")
    sidecar.stop()

    operator, untouched = box.operator(), (metadata / file_of(SP)).stat().st_mtime_ns
    box.edit(entityIDPattern=SP)
    box.reaches("Published")
    box.sync_once(tmp_path / "idp")
    assert (listing(metadata), (metadata / file_of(SP)).stat().st_mtime_ns) == (
        {"notes.txt", file_of(SP), file_of(sp(9))},
        untouched,
    )

    # Neither an edited ConfigMap nor an API server that does not answer empties it.
    operator.kill()
    box.patch("ConfigMap", "sp-metadata", {"data": {file_of(SP): entity(acs="https://evil")}})
    box.sync_once(tmp_path / "idp")
    nowhere = box.plane.write_kubeconfig(tmp_path / "nowhere", "a", f"http://127.0.0.1:{free_port()}")
    assert (
        box.start("sync", tmp_path / "idp", "--once", "--timeout=1s", kubeconfig=nowhere, wait=False).popen.wait(60)
        == 1
    )
    assert ((metadata / file_of(SP)).stat().st_mtime_ns, len(listing(services))) == (untouched, 2)

    box.delete()
    box.sync_once(tmp_path / "idp")
    assert sorted([*metadata.iterdir(), *services.iterdir()]) == sorted(theirs)
    assert {file.read_text() for file in theirs} == {"theirs"}


def test_service_definitions(box, tmp_path):
    policy = {"accessStrategy": {"@class": "x.Strategy", "enabled": False}}
    hostile = ["urn:${T(x)}|.*", "urn:#{1}\\E(", "URN:GUARDED"]
    box.operator()
    box.declare(
        entity(),
        name="wiki",
        namespace=box.home,
        cas={"id": 42, "name": "My Wiki", "service": policy | {"serviceId": ".*"}},
    )
    box.declare(entity(sp(1)), name="z-twin", namespace=box.home, entityID=sp(1), cas={"id": 42})
    box.declare(entity("urn:guarded"), name="guarded", entityID="urn:guarded", cas={"service": policy})
    box.declare(
        group(*map(entity, hostile)),
        name="open",
        entityIDPattern=".+",
        evaluationOrder=-5,
        cas={"id": 1, "name": "../${x}"},
    )
    for name, namespace in (("wiki", box.home), ("z-twin", box.home), ("guarded", None), ("open", None)):
        box.reaches("Published", name, namespace)
    log = box.sync_once(tmp_path / "a").log
    box.sync_once(tmp_path / "b")
    assert listing(tmp_path / "a" / "services") == listing(tmp_path / "b" / "services")
    texts = {file.name: file.read_text() for file in (tmp_path / "a" / "services").iterdir()}
    found = {name: json.loads(text) for name, text in texts.items()}
    assert len({each["id"] for each in found.values()}) == len(found) == 3
    script, own = found["MyWiki-42.json"].pop("accessStrategy")["strategies"][1]
    assert (own, script["groovyScript"].startswith(f"file://{tmp_path}/a/scripts/")) == (policy["accessStrategy"], True)
    assert found.pop("MyWiki-42.json") == {
        "@class": "org.apereo.cas.support.saml.services.SamlRegisteredService",
        "id": 42,
        "name": "My Wiki",
        "serviceId": r"^(?-i:https://sp\.example\.org/saml)$",
        "evaluationOrder": 0,
        "metadataLocation": f"file://{tmp_path}/a/metadata",
        "metadataExpirationDuration": "PT1M",
        "signAssertions": "UNDEFINED",
    }
    assert f"{box.apps}/guarded: no CAS service definition" in log
    assert not any(opening in text for text in texts.values() for opening in ("${", "#{"))
    (tenant,) = (each for each in found.values() if each["name"] != "z-twin")
    derived = 2**52 + int(hashlib.sha256(f"{box.apps}/open".encode()).hexdigest(), 16) % 2**52
    assert (tenant["id"], tenant["evaluationOrder"]) == (derived, 0)
    matched = run(need("java"), ROOT / "tests/peers/Matches.java", tenant["serviceId"], *hostile, "urn:guarded", SP)
    assert matched.splitlines() == hostile
