"""Only loopback is ever connected to. The verdict on any other address is tested as a pure function."""

from ipaddress import ip_network

import pytest

from saml_operator.net import egress
from saml_operator.net.egress import Guard
from tests.support.resolving import LOOPBACK, resolve, secret
from tests.support.saml import entity
from tests.support.web import Origin, redirect

NEVER = [
    "127.0.0.1",
    "0.0.0.0",
    "169.254.169.254",
    "100.100.100.200",
    "168.63.129.16",
    "192.0.0.192",
    "198.18.0.1",
    "224.0.0.1",
    "255.255.255.255",
    "::1",
    "::",
    "fe80::1%eth0",
    "fd00:ec2::254",
    "fec0::1",
    "ff0e::1",
    "::ffff:127.0.0.1",
    "::127.0.0.1",
    "::ffff:169.254.169.254",
    "64:ff9b::a9fe:a9fe",
    "2002:7f00:1::",
    "2001::1",
]
PRIVATE = ["10.0.0.1", "172.31.255.255", "192.168.1.1", "::ffff:10.0.0.1"]
PUBLIC = ["93.184.216.34", "172.32.0.1", "2606:2800:220:1::1", "64:ff9b::5db8:d822"]


@pytest.mark.parametrize("address", NEVER + PRIVATE + PUBLIC)
def test_verdicts(address):
    assert Guard().permits(address) == (address in PUBLIC)
    assert Guard(trusted=True).permits(address) == (address not in NEVER)


def test_no_proxy_takes_names_and_ranges(monkeypatch):
    monkeypatch.setattr(egress, "_environment_proxies", lambda: {"https": "proxy:3128", "no": ".svc, 10.96.0.0/12"})
    urls = ["https://a.svc/", "https://10.96.0.1:443", "http://example.org", "https://example.org"]
    assert list(map(egress.operator_proxy, urls)) == [None, None, None, "http://proxy:3128"]


def test_deny_overrides_allow_and_trust():
    guard = Guard(
        (ip_network("10.0.0.0/8"), ip_network("fd00::/8")), (ip_network("10.1.0.0/16"), ip_network("93.0.0.0/8")), True
    )
    addresses = ["10.2.0.1", "fd00::1", "10.1.0.1", "::ffff:10.1.0.1", "93.184.216.34"]
    assert guard.choose("host", addresses) == addresses[:2]


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]"])
@pytest.mark.parametrize("flags", [[], ["--trusted-namespace=default"], [LOOPBACK, "--deny-network=127.0.0.0/8"]])
def test_loopback_is_refused_however_it_is_spelt(origin, host, flags):
    found = resolve({"url": f"http://{host}:{origin.server_port}/", "allowInsecure": True}, flags=flags)
    assert (found.reason, origin.seen) == ("SourceNotAllowed", [])


@pytest.fixture
def refused():
    """On a loopback address that LOOPBACK does not cover."""
    with Origin("127.0.0.2") as server:
        server.default = entity()
        yield server
        assert server.seen == []


def test_a_redirect_is_checked(origin, refused):
    assert resolve(origin.source(redirect(refused.url))).reason == "SourceNotAllowed"


def test_a_tenants_proxy_and_its_target_are_both_checked(origin, refused):
    assert resolve(origin.source(entity(), proxy=refused.url)).reason == "SourceNotAllowed"
    assert resolve(refused.source(entity(), proxy=origin.url)).reason == "SourceNotAllowed"
    assert origin.seen == []


def test_every_network_kind_is_guarded(refused):
    address = refused.url.removeprefix("http://")
    stores = {"sql": "postgresql", "mongodb": "mongodb", "redis": "redis"}
    sources = [
        {"mdq": {"baseURL": refused.url}, "allowInsecure": True},
        {"rest": {"url": refused.url}},
        {"git": {"url": f"{refused.url}/a.git"}},
        {"git": {"url": f"ssh://git@{address}/a.git"}},
        {"s3": {"bucket": "bucket", "endpoint": refused.url}},
        {"sql": {}, "secretRef": {"name": "mysql"}},
        *({kind: {}, "secretRef": {"name": scheme}} for kind, scheme in stores.items()),
    ]
    secrets = [secret(scheme, url=f"{scheme}://{address}/0") for scheme in ("mysql", *stores.values())]
    found = resolve(sources, *secrets)
    assert [state["reason"] for state in found.status["sources"]] == ["SourceNotAllowed"] * len(sources)


def test_git_follows_no_redirect(origin, refused):
    origin.default = redirect(f"{refused.url}/a.git/info/refs?service=git-upload-pack")
    assert "redirects" in resolve({"git": {"url": f"{origin.url}/a.git"}}).message
