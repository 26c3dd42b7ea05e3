import base64
import textwrap
import tracemalloc
from urllib.parse import quote, urlencode

import pytest

from saml_operator.explaining.message import POST, REDIRECT, child_text, read_message
from tests.support.messages import SSO, compressed, request_from, request_xml
from tests.support.resolving import cli

ISSUER = "https://sp.example.org/café"
XML, URL = request_xml(ISSUER), request_from(ISSUER) + "&RelayState=%2Fa"
POSTED = base64.b64encode(XML.encode()).decode()
LAUGHS = f'<!DOCTYPE a [<!ENTITY a "a"><!ENTITY b SYSTEM "file:absent">]>{request_xml("&a;&b;")}'


@pytest.mark.parametrize(
    ("data", "binding", "address"),
    [
        (URL, REDIRECT, SSO),
        (f"<{URL}>\r\n", REDIRECT, SSO),
        (f'"{URL}#top"', REDIRECT, SSO),
        (f"GET {URL} HTTP/1.1", REDIRECT, SSO),
        ("\n  ".join(textwrap.wrap(URL, 72)), REDIRECT, SSO),
        (URL.replace("?", "?tenant=a&amp;"), REDIRECT, SSO),
        (URL.removeprefix(SSO), REDIRECT, None),
        (URL.encode("utf-16"), REDIRECT, SSO),
        (urlencode({"RelayState": "/?a", "SAMLRequest": POSTED}), POST, None),
        (f"RelayState=/?a&SAMLRequest={POSTED}", POST, None),
        (base64.encodebytes(XML.encode()), POST, None),
        (quote(POSTED, safe=""), POST, None),
        (POSTED.rstrip("="), POST, None),
        (compressed(XML.encode()), None, None),
        (f"\n{XML}", None, None),
        (XML.encode("utf-8-sig"), None, None),
        (f'<?xml version="1.0" encoding="UTF-16"?>{XML}'.encode("utf-16"), None, None),
        (f'<?xml version="1.0" encoding="ISO-8859-1"?>{XML}'.encode("latin-1"), None, None),
    ],
    ids=lambda value: "",
)
def test_each_form_gives_the_same_message(data, binding, address):
    message = read_message(data if isinstance(data, bytes) else data.encode())
    assert (child_text(message.root, "Issuer"), message.binding, message.address) == (ISSUER, binding, address)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (LAUGHS, "it has a DTD"),
        (LAUGHS.encode("utf-16"), "it has a DTD"),
        (f"{SSO}?SAMLRequest={quote(compressed(LAUGHS.encode('utf-16-be')))}", "it has a DTD"),
        (b'<?xml version="1.0" encoding="UTF-7"?>+ADw-!DOCTYPE a+AD4-<a/>', "not well-formed"),
        (compressed(b"<" + b" " * 200_000_000), "it inflates to over 512,000 bytes"),
        ("A" * 3_000_000, "over 1,000,000 bytes"),
        (request_xml("a" * 600_000), "over 512,000 bytes"),
        (request_xml(content="<a>" * 5000 + "</a>" * 5000), "not well-formed"),
        (request_xml(attributes=" ".join(f'a{n}=""' for n in range(30_000))), "over 64 attributes"),
        (URL[:150], "cut off"),
        (POSTED[:100], "not well-formed"),
        (f"{SSO}?execution=1", "has no SAMLRequest"),
        ("absent.txt", "no URL, form body, XML or file that exists"),
        ("", "it is empty"),
        (f"{SSO}?SAMLRequest=…", "its SAMLRequest is not base64"),
        (XML.replace("AuthnRequest", "Response"), "give it to --response"),
        (XML.replace("AuthnRequest", "LogoutRequest"), "it holds a LogoutRequest"),
        ("<a xmlns='\x9b2J'><\x1b[2J/a>", "not well-formed"),
    ],
    ids=lambda value: "",
)
def test_what_is_no_message_is_refused_with_little_memory_and_no_cluster(data, words):
    cli("explain", "--request", "")
    tracemalloc.start()
    done = cli("explain", "--request", "-", stdin=data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (done.exit_code, words in done.stderr, done.stderr.strip().isprintable()) == (2, True, True), done.stderr
    assert peak < 20_000_000


@pytest.mark.parametrize("arguments", [[], ["--user=a"], ["a/b", "--user=a", f"--request={URL}"]])
def test_one_thing_is_asked_at_a_time(arguments):
    done = cli("explain", *arguments)
    assert (done.exit_code, "Usage:" in done.stderr) == (2, True)
