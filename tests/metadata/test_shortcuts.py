"""Each fast path gives what its slow path gives, on seeded random entities.

`test_outline.py` does the same for rewriting, and `test_batches.py` for reading.
"""

import base64
import random
import re
import time
from collections import Counter
from functools import cache

import pytest
from cryptography.hazmat.primitives import serialization

from devtools.keys import KeyPair
from saml_operator.api import text
from saml_operator.api.findings import Code
from saml_operator.metadata import addresses, extract, repairs, xml
from saml_operator.metadata.addresses import origins_of
from saml_operator.metadata.certificates import certificates_in
from saml_operator.metadata.checks import inspect, problems_in
from saml_operator.metadata.facts import certificates_of
from saml_operator.metadata.spool import MemorySpool
from saml_operator.resolution.findings import FINDINGS_SHOWN
from tests.support.resolving import resolve_bytes
from tests.support.saml import DS, MD, SP, entity, group, keys, logout_service, role, sp

ENTITIES = 6000
CHARACTERS = [
    *map(chr, range(0x20, 0x80)),
    *"\t\n\u00a0\u00ad\u00e9\u200b\u2013\u2018\u201c\u201e\u2026\u2028\u202e\u3002\ufeff\uff0f\U0001d11e",
]
ADDRESSES = [
    "https://sp.example.org/saml/acs?a=b",
    "http://sp.example.org/",
    "https://sp.example.org:99999/",
    "https://sp.example.org/*",
    "https://sp.example.org/%7Btenant%7D",
    "https://https://sp.example.org/",
    "https://10.0.0.1/",
    "https://sp.local/",
    "https://sp.LOCAL/",
    "https://sp.localhost./",
    "javascript:alert(1)",
    "/acs",
    "",
]
ROLE_ATTRIBUTES = [
    ' AuthnRequestsSigned="false"',
    *(f' AuthnRequestsSigned="{value}"' for value in ("true", "1", " true")),
    ' xmlns:ds="urn:other"',
    ' xmlns:md="urn:other"',
    f' x:protocolSupportEnumeration="{xml.SAML2_PROTOCOL}"',
]
PROTOCOLS = [xml.SAML2_PROTOCOL, f"urn:a {xml.SAML2_PROTOCOL}", f"{xml.SAML2_PROTOCOL}x", f"x{xml.SAML2_PROTOCOL}", ""]
WRAPPERS = ["{}", "<md:Extensions>{}</md:Extensions>", "<x:Other>{}</x:Other>", ""]
STRAYS = [
    "<md:KeyDescriptor/>",
    "<x:KeyDescriptor/>",
    f'<m:KeyDescriptor xmlns:m="{MD}"></m:KeyDescriptor>',
    "<md:Extensions/>",
    "<md:Extensions><md:Extensions></md:Extensions></md:Extensions>",
    "KeyDescriptor",
    "X509Certificate",
    "a-----END PRIVATE KEY-----",
    logout_service("http://sp.example.org/logout"),
    logout_service(SP, ResponseLocation="https://localhost/"),
    role(),
    role(AuthnRequestsSigned="true"),
]


@cache
def certificate_texts():
    good, weak = keys("sp").base64, KeyPair.new("weak", bits=1024).base64
    key = serialization.load_pem_private_key(keys("sp").key.encode(), None).public_key()
    strong = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    # Its signature has the bytes of a strong key.
    disguised = base64.b64encode(base64.b64decode(weak)[:-100] + strong[:100]).decode()
    private = "".join(keys("sp").key.splitlines()[1:-1])
    return [
        *(good, weak, disguised, keys("soon", 5).base64, keys("over", -1).base64, good[:400], good * 2, ""),
        *(keys("sp").certificate, private, good + private, re.sub("(.{64})", r"\1&#13;\n", good)),
    ]


class Maker:
    """Makes entities that are ordinary, but for a few of their parts."""

    def __init__(self, prefix):
        self._chance, self._prefix = random.Random(prefix), prefix

    def _pick(self, values):
        return values[0] if self._chance.random() < 0.93 else self._chance.choice(values)

    def _with_a_stray_character(self, value):
        at = self._chance.randrange(len(value) + 1)
        character = self._pick(["", *[f"&#{ord(self._chance.choice(CHARACTERS))};"] * 9])
        return value if "&" in value else value[:at] + character + value[at + self._pick([0, 1]) :]

    def _some(self, make, least, most):
        return "".join(self._pick(WRAPPERS).format(make()) for _ in range(self._chance.randint(least, most)))

    def _key(self):
        use = self._chance.choice(["", ' use="signing"', ' use="encryption"'])
        namespace = self._pick([f' xmlns:ds="{DS}"', "", ' xmlns:ds="urn:other"'])
        content = self._with_a_stray_character(self._pick(certificate_texts()))
        data = f"<ds:X509Data><ds:X509Certificate>{content}</ds:X509Certificate></ds:X509Data>"
        data = self._pick([data, data * 2, "<ds:KeyValue/>", "<ds:KeyName>a</ds:KeyName>"])
        return f"<md:KeyDescriptor{use}><ds:KeyInfo{namespace}>{data}</ds:KeyInfo></md:KeyDescriptor>"

    def _consumer(self):
        name = self._pick(["md:AssertionConsumerService", "x:AssertionConsumerService", "md:SingleLogoutService"])
        binding = self._pick(["Binding", "x:Binding", 'xmlns:md="urn:other" Binding'])
        kind = self._pick(["HTTP-POST", "HTTP-Redirect", "HTTP-POSTx", "HTTP-Artifact"])
        location = self._pick(["Location", "x:Location", "ResponseLocation"])
        address = self._with_a_stray_character(self._pick(ADDRESSES))
        return f'<{name} {binding}="{xml.BINDINGS}{kind}" {location}="{address}"/>'

    def _role(self):
        attributes = f'protocolSupportEnumeration="{self._pick(PROTOCOLS)}"{self._pick(ROLE_ATTRIBUTES)}'
        content = self._some(self._key, 0, 2) + self._some(self._consumer, 1, 2)
        return f"<md:SPSSODescriptor {attributes}>{content}</md:SPSSODescriptor>"

    def body(self):
        namespaces = {"xmlns:x": "urn:other", "xmlns:ds": self._chance.choice([DS, "urn:other"])}
        document = entity(roles=self._some(self._role, 1, 1), **namespaces)
        at = self._chance.choice(list(re.finditer(">", document))[:-1]).end()
        document = document[:at] + self._chance.choice([*STRAYS, *[""] * 60]) + document[at:]
        document = document.replace("md:", self._prefix).replace("xmlns:md", f"xmlns:{self._prefix}".rstrip(":"))
        return xml.serialise(xml.parse(document.encode()))


def stored(body):
    return extract.Extraction(xml.parse(body), extract.Inherited()).store(MemorySpool(), "", "", 10**6)


@pytest.fixture(scope="module", params=["md:", ""])
def bodies(request):
    maker = Maker(request.param)
    return [maker.body() for _ in range(ENTITIES)]


def test_a_status_shows_the_first_of_all_findings_and_counts_them_all(bodies):
    """Only a few entities' faults are put into words."""
    chance, met = random.Random(0), set()
    for size in (3, 20, 60, 200, 1000):
        documents = [each.decode().replace(SP, sp(n), 1) for n, each in enumerate(chance.sample(bodies, size))]
        published = resolve_bytes(group(*documents).encode(), entityIDPattern=".+")
        everything = sorted(
            (problem.severity, element.get("entityID"), problem.code, problem.message)
            for element in (xml.parse(each.encode()) for each in published.files.values())
            for problem in problems_in(element, time.time())
        )
        listed = published.status.get("findings", [])
        shown = [(each["severity"], each["entityID"], each["code"], each["message"]) for each in listed]
        shown = [each for each in shown if each[2] != Code.REPAIRED]
        assert shown == everything[: len(shown)]
        assert len(listed) == min(published.status["findingCount"], FINDINGS_SHOWN)
        counts = published.status.get("findingsByCode", {})
        assert {code: n for code, n in counts.items() if code != Code.REPAIRED} == Counter(
            each[2] for each in everything
        )
        met |= counts.keys()
    assert len(met) == 11, "each of the ten findings is met, and a repair"


def test_the_certificates_in_an_entity_s_bytes_are_those_of_its_tree(bodies):
    for body in (stored(each).body() for each in bodies):
        readable = {each.der for each in certificates_of(xml.parse(body)) if each.not_after}
        assert readable <= set(certificates_in(body)), body


def test_the_beginning_of_an_address_has_the_origin_of_the_whole():
    chance, hosts = random.Random(0), set()
    pieces = ["https:", "http://", "//", "/", "\t", "a.local", "10.0.0.1", "[::1]", "[", "@", ":", "80", "?", "#", "b"]
    for _ in range(20_000):
        location = "".join(chance.choices(pieces, k=chance.randrange(8)))
        origin = origins_of([location])[location]
        assert origin == addresses._read_origin(location), location
        hosts.add(origin.host)
    assert {"a.local", "10.0.0.1", "::1"} <= hosts


def test_an_entity_that_is_stored_as_it_came_has_nothing_to_mend(bodies, monkeypatch):
    fast = [(each.flaws, each.body()) for each in map(stored, bodies)]
    monkeypatch.setattr(extract, "may_have_unsafe_endpoint", lambda _: True)
    for module in (extract, repairs):
        monkeypatch.setattr(module, "is_one_plain_certificate", lambda _: False)
    for body, outcome in zip(bodies, fast, strict=True):
        slow = stored(body)
        assert outcome == (slow.flaws, slow.body()), body
    assert {flaw for flaws, _ in fast for flaw in flaws} >= {"armour", "unsafe", "PrivateKey"}


def test_a_plain_text_has_no_odd_character(monkeypatch):
    chance = random.Random(0)
    texts = ["".join(chance.choices(CHARACTERS, k=2)) for _ in range(5000)]
    fast = list(map(text.odd_character_in, texts))
    monkeypatch.setattr(text, "_PLAIN", re.compile(""))
    assert fast == list(map(text.odd_character_in, texts))


@pytest.mark.parametrize("pasted", ["\u201d", "\u2013", "\u200b"])
def test_a_pasted_character_in_an_acs_is_found(pasted):
    body = xml.serialise(xml.parse(entity(acs=f"https://sp.example.org/a{pasted}b").encode()))
    assert [each.code for each in inspect(body, 0).faults] == [Code.NOT_AN_ADDRESS]
