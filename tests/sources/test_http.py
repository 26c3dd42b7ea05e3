import base64
import gzip
import json

import pytest

from devtools.control_plane import free_port
from devtools.keys import KeyPair
from saml_operator.api.times import parse_instant
from saml_operator.net import egress
from tests.support.resolving import LOOPBACK, resolve, secret
from tests.support.saml import SP, entity, group, keys, sha1, sign, sp, verify
from tests.support.web import Origin, cut_off, drip, hang, redirect

DOCUMENT = entity().encode()
LOGIN = {"secretRef": {"name": "login"}}


@pytest.fixture
def secure(tmp_path):
    with Origin(tls=keys("server").write(tmp_path)) as server:
        yield server


def trusting():
    return {"ca": {"pem": keys("server").certificate}}


@pytest.mark.parametrize(
    ("route", "reason", "words"),
    [
        (hang, "FetchFailed", "timed out"),
        (drip, "FetchFailed", "timed out"),
        (cut_off, "FetchFailed", "cut off"),
        (redirect("/metadata"), "FetchFailed", "redirects more than"),
        (redirect("ftp://127.0.0.1/"), "FetchFailed", "not an http"),
        (304, "FetchFailed", "304"),
        (500, "FetchFailed", "500"),
        (gzip.compress(DOCUMENT)[:-9], "FetchFailed", "cut off"),
        ("<!DOCTYPE html><title>hunter2</title>", "InvalidMetadata", "HTML page"),
        ('{"error": "hunter2"}', "InvalidMetadata", "not XML"),
        ("<hunter2/>", "InvalidMetadata", "root"),
        (entity(head="<hunter2>"), "InvalidMetadata", "well-formed"),
        ("", "InvalidMetadata", "empty"),
        (group(), "InvalidMetadata", "no entities"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_misbehaviour_is_named_without_the_body_or_a_credential(origin, route, reason, words):
    source = origin.source(route, timeout="1s" if route in (hang, drip) else None)
    source["url"] = source["url"].replace("//", "//user:hunter2@") + "?token=hunter2"
    found = resolve(source)
    assert (found.reason, words in found.message) == (reason, True), found
    assert "hunter2" not in json.dumps(found.status)


@pytest.mark.parametrize("headers", [{"Content_Encoding": "gzip"}, {"Content_Type": "text/html"}])
def test_a_reply_is_judged_by_its_bytes(origin, headers):
    assert (
        resolve(origin.source(lambda request: request.reply(200, gzip.compress(DOCUMENT), **headers))).reason
        == "Published"
    )
    assert origin.seen[0].headers["Accept-Encoding"] == "gzip"
    assert origin.seen[0].headers["User-Agent"].startswith("saml-operator/")


def test_mirrors_are_tried_in_order_whatever_is_wrong(origin):
    origin.routes |= {
        "/hangs": hang,
        "/tampered": sign(entity()).replace("/acs", "/x"),
        "/good": sign(entity()),
        "/spare": 500,
    }
    mirrors = [origin.url + path for path in origin.routes]
    assert resolve(
        {"url": f"http://127.0.0.1:{free_port()}", "mirrors": mirrors, "verify": verify(), "timeout": "2s"}
    ).verified
    assert [seen.path for seen in origin.seen] == ["/hangs", "/tampered", "/good"]


def test_retry_after(origin):
    status = resolve(origin.source(lambda request: request.reply(429, Retry_After=120))).status
    assert 120 <= parse_instant(status["nextRefreshTime"]) - parse_instant(status["lastFetchTime"]) <= 122


@pytest.mark.parametrize(
    ("values", "header"),
    [
        ({"token": "abc\n"}, "Bearer abc"),
        ({"username": "é", "password": "p:w\r\n"}, "Basic " + base64.b64encode("é:p:w".encode()).decode()),
    ],
)
def test_credentials_stay_with_their_origin(origin, values, header):
    with Origin() as elsewhere:
        origin.routes["/next"] = redirect(elsewhere.source(DOCUMENT)["url"], 307)
        assert (
            resolve(origin.source(redirect("/next"), headers={"X-Key": "k"}, **LOGIN), secret(**values)).reason
            == "Published"
        )
    assert [(seen.headers["Authorization"], seen.headers["X-Key"]) for seen in origin.seen + elsewhere.seen] == [
        (header, "k")
    ] * 2 + [(None, None)]


def test_references_stay_in_their_namespace(origin):
    assert resolve(origin.source(DOCUMENT, **LOGIN), secret(namespace="other", token="a")).reason == "ReferenceNotFound"
    assert "none of the keys" in resolve(origin.source(DOCUMENT, **LOGIN), secret(tokn="a")).message


def test_tls_is_checked_and_never_downgraded(secure, origin):
    assert "certificate is not trusted" in resolve(secure.source(DOCUMENT)).message
    assert resolve(secure.source(DOCUMENT, **trusting())).reason == "Published"
    assert "to plain http" in resolve(secure.source(redirect(origin.url), **trusting())).message
    assert origin.seen == []


def test_a_client_certificate(tmp_path):
    client = keys("client")
    with Origin(tls=keys("server").write(tmp_path), client_ca=client.certificate) as server:
        assert resolve(server.source(DOCUMENT, **trusting())).reason == "FetchFailed"
        login = secret(**{"tls.crt": client.certificate, "tls.key": client.key})
        assert resolve(server.source(DOCUMENT, **trusting(), **LOGIN), login).reason == "Published"


def test_a_proxy_tunnels_https(origin, secure):
    source = secure.source(DOCUMENT, proxy=origin.url, **trusting(), **LOGIN)
    assert resolve(source, secret(proxyUsername="a", proxyPassword="b/")).reason == "Published"
    assert [(seen.method, seen.headers["Proxy-Authorization"]) for seen in origin.seen] == [
        ("CONNECT", "Basic YTpiLw==")
    ]


def test_the_operators_own_proxy_is_allowed(origin, monkeypatch):
    with Origin("127.0.0.2") as proxy:
        monkeypatch.setattr(egress, "_environment_proxies", lambda: {"http": proxy.url})
        proxy.default = DOCUMENT
        assert resolve(origin.source(500)).reason == "Published"
        assert resolve(origin.source(500), flags=[]).reason == "SourceNotAllowed"
    assert [seen.path for seen in proxy.seen] == [f"{origin.url}/metadata"]


def test_require_signature(origin):
    flags = [LOOPBACK, "--require-signature"]
    assert resolve(origin.source(DOCUMENT), flags=flags).reason == "SourceNotAllowed"
    assert resolve(origin.source(sign(entity()), verify=verify()), flags=flags).verified
    assert resolve(entity(), flags=flags).reason == "Published"


@pytest.mark.parametrize(
    "written", ["${BASE}", "${#environmentVariables['BASE']}", "${#env['BASE']}", "${#systemProperties['BASE']}"]
)
def test_placeholders_come_only_from_the_administrator(origin, monkeypatch, written):
    monkeypatch.setenv("BASE", origin.url)
    source, flags = (
        origin.source(DOCUMENT) | {"url": f"{written}/metadata"},
        [LOOPBACK, f"--variable=BASE={origin.url}"],
    )
    assert resolve(source, flags=flags).reason == "Published"
    unset = resolve(source)
    assert (unset.reason, "BASE" in unset.message) == ("InvalidSpec", True)
    assert resolve({"url": source["url"], "allowUnsigned": True}, flags=flags).reason == "InvalidSpec"


def test_other_expressions_are_refused_by_name():
    found = resolve({"url": "${T(java.lang.System).exit(1)}", "allowInsecure": True})
    assert (found.reason, "T(java.lang.System)" in found.message) == ("InvalidSpec", True)


@pytest.mark.parametrize(
    ("by_hash", "path"), [(False, "urn%3Aa%20b%2Bc%2F"), (True, f"%7Bsha1%7D{sha1('urn:a b+c/')}")]
)
def test_mdq_requests(origin, by_hash, path):
    origin.routes[f"/base/entities/{path}"] = entity("urn:a b+c/")
    source = {"mdq": {"baseURL": f"{origin.url}/base/", "sha1": by_hash}, "allowInsecure": True}
    assert resolve(source, entityID="urn:a b+c/").reason == "Published"
    assert origin.seen[0].headers["Accept"] == "application/samlmetadata+xml"
    assert resolve(source).reason == "EntityNotFound"
    origin.default = entity(sp(1))
    assert "another entity" in resolve(source).message


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("encode", [str, lambda text: base64.b64encode(text.encode()).decode()])
def test_rest(origin, method, encode):
    source = {"rest": {"url": f"{origin.url}/rest", "method": method}}
    document = {"id": 1, "name": "sp", "value": encode(sign(entity())), "signature": keys().certificate}
    origin.routes["/rest"] = "// relaxed\n" + json.dumps(document)
    found = resolve(source)
    assert (found.reason, found.verified) == ("Published", False)
    assert resolve(source | {"verify": verify()}).verified
    seen = origin.seen[0]
    assert (seen.method, seen.headers["Content-Type"]) == (method, "application/xml")
    assert seen.path == "/rest?entityId=" + SP.replace(":", "%3A").replace("/", "%2F")
    origin.routes["/rest"] = json.dumps(document | {"signature": keys("other").certificate})
    assert resolve(source).reason == "SignatureInvalid"


def test_a_cookie_comes_back_on_a_redirect_and_goes_to_no_other_host(origin):
    def gate(request):
        if request.headers["Cookie"] == "a=1":
            return request.reply(302, Location=elsewhere.source(DOCUMENT)["url"])
        return request.reply(302, Location="/metadata", Set_Cookie="a=1; Path=/")

    with Origin("127.0.0.2") as elsewhere:
        assert resolve(origin.source(gate), flags=["--allow-network=127.0.0.0/30"]).reason == "Published"
    assert [seen.headers["Cookie"] for seen in elsewhere.seen] == [None]


def test_an_mdq_404_after_a_redirect_withdraws_nothing(origin):
    origin.default, origin.routes["/maintenance"] = redirect("/maintenance"), 404
    assert resolve({"mdq": {"baseURL": origin.url}, "allowInsecure": True}).reason == "FetchFailed"


def test_tls_errors_say_what_helps(origin, tmp_path):
    root = KeyPair.new("root", is_authority=True)
    middle = KeyPair.new("middle", issuer=root, is_authority=True)

    def said(pair, ca, host="127.0.0.1"):
        with Origin(host, tls=pair.write(tmp_path)) as server:
            return resolve(
                server.source(DOCUMENT, ca={"pem": ca.certificate}), flags=["--allow-network=127.0.0.0/30"]
            ).message

    leaf = KeyPair.new("leaf", issuer=middle)
    assert "Published" in said(leaf, middle)
    assert "must send its intermediate" in said(leaf, root)
    assert "for another name" in said(leaf, middle, "127.0.0.2")
    assert "has expired; its operator" in said(KeyPair.new("old", -1, issuer=root), root)
    assert "does not speak TLS" in resolve({"url": origin.url.replace("http", "https"), "allowUnsigned": True}).message


def test_ca_counts_for_an_https_proxy(origin, secure):
    secure.default = DOCUMENT
    assert resolve(origin.source(500, "/elsewhere", proxy=secure.url, **trusting())).reason == "Published"
