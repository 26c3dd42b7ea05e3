import socket
import ssl
import time

import httpx
from lxml import etree

from devtools.control_plane import free_port, wait_for
from devtools.keys import KeyPair
from saml_operator.api.times import parse_instant
from tests.support.resolving import config_map, resolve
from tests.support.saml import DAY, MD, SP, after, entity, file_of, group, keys, sha1, sp, verify, xmlsec_accepts

LOOKUP = f"/entities/{{sha1}}{sha1(SP)}"
ODD_IDS = ["https://a.example/", "https://a.example/m.xml", "urn:a b", "urn:a+b c", "urn:100%25?é#x"]


def test_the_protocol(box, look_up):
    box.operator()
    server = box.start("serve", "--cache-duration=2m")
    get = server.http.get
    assert get("/entities").status_code == 404
    box.declare(group(entity(cacheDuration="PT6H"), *map(entity, ODD_IDS)), entityIDPattern=".+")
    for entity_id in ODD_IDS:
        assert etree.fromstring(look_up(server, entity_id).content).get("entityID") == entity_id
    assert b'"urn:a b"' in get("/entities/urn%3Aa+b").content
    assert b'"urn:a+b c"' in get("/entities/urn%3Aa+b%20c").content

    plain = get(LOOKUP, headers={"Accept-Encoding": "identity", "Accept": "application/samlmetadata+xml"})
    assert (plain.headers["Content-Type"], plain.headers["Cache-Control"]) == (
        "application/samlmetadata+xml",
        "max-age=120",
    )
    assert (int(plain.headers["Content-Length"]), "Content-Encoding" in plain.headers) == (len(plain.content), False)
    assert etree.fromstring(plain.content).get("cacheDuration") == "PT2M"
    packed = get(LOOKUP, headers={"Accept-Encoding": "gzip"})
    assert (packed.headers["Content-Encoding"], packed.content) == ("gzip", plain.content)
    assert "Content-Encoding" not in get(LOOKUP, headers={"Accept-Encoding": "gzip;q=0"}).headers
    for condition in (
        {"If-None-Match": f'"x", W/{plain.headers["ETag"]}'},
        {"If-Modified-Since": plain.headers["Last-Modified"]},
    ):
        assert get(LOOKUP, headers=condition).status_code == 304

    absent = get("/entities/absent")
    assert (absent.status_code, absent.headers["Cache-Control"]) == (404, "max-age=120")
    assert get("/entities/{sha1}XYZ").status_code == 400
    assert server.http.post(LOOKUP).status_code == 405
    assert get(LOOKUP, headers={"Accept": "application/json"}).status_code == 406
    with socket.create_connection(("127.0.0.1", server.http.base_url.port)) as old_client:
        old_client.sendall(b"GET /entities HTTP/1.0\r\n\r\n")
        assert b" 505 " in old_client.recv(100)

    everything = get("/entities")
    assert everything.headers["Transfer-Encoding"] == "chunked"
    assert [child.tag for child in etree.fromstring(everything.content)] == [f"{{{MD}}}EntityDescriptor"] * 6
    assert get("/entities", headers={"If-None-Match": everything.headers["ETag"]}).status_code == 304
    box.edit(entityIDPattern=SP)
    wait_for(lambda: etree.fromstring(get("/entities").content).get("entityID") == SP, "one bare entity")
    assert 'saml_operator_mdq_requests_total{code="406"} 1.0' in get("/metrics").text


def test_signed_replies(box, look_up, signing, tmp_path):
    box.operator()
    soon = after(DAY)
    box.declare(
        group(
            entity(),
            entity(sp(1), validUntil=soon),
            entity(sp(2), **{"xmlns:xsi": "xsi"}),
            entity(sp(3), '<a xmlns="a"/>'),
        ),
        entityIDPattern=".+",
    )
    first, second = box.start("serve", *signing), box.start("serve", *signing)
    replies = [look_up(server, SP) for server in (first, second)]
    assert (replies[0].content, replies[0].headers["ETag"]) == (replies[1].content, replies[1].headers["ETag"])
    assert parse_instant(etree.fromstring(replies[0].content).get("validUntil")) == time.time() // DAY * DAY + 7 * DAY
    assert etree.fromstring(look_up(first, sp(1)).content).get("validUntil") == soon
    # The second time, each comes from the cache.
    plain = [
        first.http.get(f"/entities/{{sha1}}{sha1(name)}", headers={"Accept-Encoding": ""})
        for name in (SP, sp(2), sp(3)) * 2
    ]
    for reply in (replies[0], *plain, first.http.get("/entities")):
        assert xmlsec_accepts(reply.content, keys("mdq"))
        assert not xmlsec_accepts(reply.content.replace(b"/acs", b"/x"), keys("mdq"))
    ours = {"mdq": {"baseURL": first.url, "sha1": True}, "verify": verify(keys("mdq"))}
    assert (resolve(ours).verified, len(resolve(ours, entityIDPattern=".+").files)) == (True, 4)

    renewed = KeyPair.new("renewed", elliptic=True)
    (tmp_path / "mdq.key").write_text(renewed.key)
    wait_for(lambda: "keeping the old" in first.log, "the half-written pair to be noticed")
    assert look_up(first, SP).content == replies[0].content
    renewed.write(tmp_path, "mdq")
    assert xmlsec_accepts(
        look_up(first, SP, lambda reply: reply.headers["ETag"] != replies[0].headers["ETag"]).content, renewed
    )


def test_tls_and_its_renewal(box, tmp_path):
    key, certificate = keys("server").write(tmp_path)
    port = free_port()
    server = box.start(
        "serve", f"--tls-key={key}", f"--tls-cert={certificate}", f"--metrics-address=127.0.0.1:{port}", wait=False
    )
    for pair in (keys("server"), keys("other")):
        pair.write(tmp_path)

        def answers(pair=pair):
            try:
                trust = ssl.create_default_context(cadata=pair.certificate)
                return httpx.get(f"{server.url.replace('http', 'https')}/readyz", verify=trust).is_success
            except httpx.TransportError:
                return False

        wait_for(answers, "TLS with this certificate")
    assert httpx.get(f"http://127.0.0.1:{port}/healthz").is_success


def test_only_what_status_vouches_for_is_served(box, look_up):
    operator, server = box.operator(), box.start("serve")
    box.declare(entity())
    box.declare(entity(sp(1)), name="staging", entityID=sp(1), realm="staging")
    box.declare(entity(sp(3), validUntil=after(15)), name="brief", entityID=sp(3))
    good = look_up(server, SP).content
    look_up(server, sp(3))
    box.reaches("Published", "staging")
    operator.kill()
    owner = box.get("ConfigMap", "sp-metadata")["metadata"]
    box.patch("ConfigMap", "sp-metadata", {"data": {file_of(SP): entity(acs="https://evil")}})
    forged = config_map("forged", {file_of(sp(2)): entity(sp(2))})
    box.create(
        forged
        | {"metadata": {"name": "forged", "labels": owner["labels"], "ownerReferences": owner["ownerReferences"]}}
    )
    box.edit("staging", realm="default")
    look_up(server, sp(3), lambda reply: reply.status_code == 404)
    assert server.http.get(LOOKUP).content == good
    fresh = box.start("serve")
    assert fresh.probe(LOOKUP) == 503
    assert {each.probe(f"/entities/{{sha1}}{sha1(sp(n))}") for each in (server, fresh) for n in (1, 2)} == {404}


def test_of_two_publishers_the_owner_is_served(box, look_up):
    """Operators that each watch one namespace cannot see each other's claims."""
    server = box.start("serve")
    for namespace, order in ((box.apps, 5), (box.other, 0), (box.home, 9)):
        port = free_port()
        box.spawn(["run", f"--namespace={namespace}", f"--metrics-address=127.0.0.1:{port}"], port)
        box.declare(entity(acs=f"https://{namespace}"), namespace=namespace, evaluationOrder=order)
        box.reaches("Published", namespace=namespace)
        owner = box.home if namespace == box.home else box.apps
        for each in (server, box.start("serve")):
            look_up(each, SP, lambda reply, owner=owner: owner in reply.text)


def test_a_selector(box, look_up):
    box.operator()
    server = box.start("serve", "--selector=idp=a")
    box.declare(entity())
    box.reaches("Published")
    assert server.probe(LOOKUP) == 404
    box.patch("SamlServiceProvider", "sp", {"metadata": {"labels": {"idp": "a"}}})
    look_up(server, SP)
