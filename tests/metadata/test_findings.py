import base64
import gzip

import pytest
import yaml
from cryptography.hazmat.primitives import serialization
from lxml import etree

from devtools.keys import KeyPair
from tests.support.resolving import cli, resolve, resolve_bytes
from tests.support.saml import DS, MD, SP, entity, file_of, group, keys, registration, role, sign, sp, verify

SIGNS = {"AuthnRequestsSigned": "true"}


def certificates(document):
    return ["".join(node.text.split()) for node in etree.fromstring(document.encode()).iter(f"{{{DS}}}X509Certificate")]


@pytest.mark.parametrize(
    ("document", "codes", "login"),
    [
        (lambda: entity(roles=role(certificate=keys().base64, **SIGNS)), [], "Ready"),
        (lambda: entity().replace("2.0:protocol", "1.1:protocol"), ["NoSaml2Role"], "NoSaml2Role"),
        (lambda: entity().replace("HTTP-POST", "HTTP-Redirect"), ["NoUsableBinding"], "NoUsableBinding"),
        (lambda: entity().replace("HTTP-POST", "HTTP-Artifact"), [], "Ready"),
        (lambda: entity(roles=role(**SIGNS)), ["NoSigningKey"], "NoSigningKey"),
        (
            lambda: entity(roles=role(certificate=keys().base64[:400], **SIGNS)),
            ["NoSigningKey", "UnreadableKey"],
            "NoSigningKey",
        ),
        (
            lambda: entity(roles=role(certificate=keys().base64, **SIGNS)).replace(
                "KeyDescriptor>", 'KeyDescriptor use="encryption">', 1
            ),
            ["NoSigningKey"],
            "NoSigningKey",
        ),
        (lambda: entity(certificate="TODO"), ["UnreadableKey"], "Ready"),
        (lambda: entity(certificate=KeyPair.new("weak", bits=1024).base64), ["WeakKey"], "Ready"),
        (lambda: entity(certificate=KeyPair.new("curve", elliptic=True).base64), [], "Ready"),
        (lambda: entity(certificate=keys("old", -1).base64), ["CertificateExpired"], "Ready"),
        (lambda: entity(certificate=keys("soon", 20).base64), ["CertificateExpiring"], "Ready"),
        (lambda: entity(acs="http://sp.example.org/acs"), ["InsecureEndpoint"], "Ready"),
        *(
            (lambda host=host: entity(acs=f"https://{host}/acs"), ["LocalEndpoint"], "Ready")
            for host in ("localhost:8443", "[::1]", "10.1.2.3", "a.local", "A.LOCALHOST")
        ),
        (lambda: entity(certificate=keys().certificate), ["Repaired"], "Ready"),
    ],
)
def test_each_finding(document, codes, login):
    found = resolve(document())
    assert (found.reason, list(found.findings), found.login["reason"]) == ("Published", codes, login)
    assert found.status["findingCount"] == len(codes)


def test_with_a_pattern_errors_come_first_and_do_not_count_against_the_rest():
    insecure = (entity(sp(n), acs="http://sp.example.org/acs") for n in range(25))
    found = resolve(group(*insecure, entity("z", roles=role(**SIGNS))), entityIDPattern=".+")
    assert (found.login["status"], found.status["findingCount"], len(found.status["findings"])) == ("True", 26, 20)
    assert found.status["findings"][0].items() >= {"entityID": "z", "severity": "error"}.items()
    assert found.status["findingsByCode"] == {"NoSigningKey": 1, "InsecureEndpoint": 25}


def test_strict():
    manifest = yaml.safe_dump(registration(sources=[{"inline": entity(roles=role(**SIGNS))}]))
    lenient, strict = (cli("resolve", "-", *flags, stdin=manifest) for flags in ([], ["--strict"]))
    assert (lenient.exit_code, strict.exit_code, "error NoSigningKey" in lenient.stdout) == (0, 1, True)


@pytest.mark.parametrize("acs", ["", "/acs", "sp.example.org/acs", "https://"])
def test_an_sp_with_no_consumer_is_unusable_and_a_later_source_is_used(acs):
    assert resolve(entity(acs=acs)).reason == "NoAssertionConsumer"
    found = resolve([{"inline": entity(acs=acs)}, {"inline": entity(acs="https://good")}])
    assert ("https://good" in found.xml, found.skipped, found.findings) == (True, {SP: "NoAssertionConsumer"}, {})


def private_keys():
    key = serialization.load_pem_private_key(keys().key.encode(), None)
    traditional = key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    )
    bare = ["".join(pair.key.splitlines()[1:-1]) for pair in (keys(), KeyPair.new("curve", elliptic=True))]
    return [
        keys().key,
        keys().certificate + keys().key,
        keys().base64 + bare[0],
        *bare,
        base64.b64encode(traditional).decode(),
    ]


@pytest.mark.parametrize("number", range(6))
def test_a_private_key_is_never_published(number):
    found = resolve(entity(certificate=private_keys()[number]))
    assert (found.reason, found.files) == ("PrivateKey", {})


@pytest.mark.parametrize("armour", ["PRIVATE KEY", "PRIVATE<!-- --> KEY"])
def test_a_private_key_anywhere_else(armour):
    key = keys().key.replace("PRIVATE KEY", armour)
    assert resolve(entity(head=f"<md:Extensions><a>{key}</a></md:Extensions>")).reason == "PrivateKey"


@pytest.mark.parametrize(
    "form",
    [
        "Bag Attributes\n  friendlyName: My MID key\nsubject=/CN=sp\n{pem}",
        "{pem}# renewed in May",
        "Certificate: {bare}",
        '"{bare}"',
        "{escaped}",
        "{pem}{pem}",
    ],
)
def test_one_certificate_is_left_whatever_stood_around_it(form):
    text = form.format(pem=keys().certificate, bare=keys().base64, escaped=keys().certificate.replace("\n", "\\n"))
    found = resolve(entity(certificate=text))
    assert (certificates(found.xml), list(found.findings)) == ([keys().base64], ["Repaired"])


def test_of_several_certificates_issuers_are_left_out():
    authority = KeyPair.new("authority", is_authority=True)
    leaf = KeyPair.new("leaf", issuer=authority)
    found = resolve(entity(certificate=authority.certificate + leaf.certificate + keys().certificate))
    assert (certificates(found.xml), found.xml.count("<md:KeyDescriptor")) == ([leaf.base64, keys().base64], 2)


@pytest.mark.parametrize(
    ("written", "published"), [("P1W", "PT168H"), ("PT1.5H", "PT1H30M"), ("1 day", None), ("P1DT0.5S", "P1DT0.5S")]
)
def test_a_cache_duration_is_an_xs_duration(written, published):
    found = resolve(group(entity(), cacheDuration=written))
    assert etree.fromstring(found.xml.encode()).get("cacheDuration") == published
    assert ("Repaired" in found.findings) == (written != published)


@pytest.mark.parametrize("binding", ["POST", "http-post", "HTTP_POST", "urn:oasis:names:tc:SAML:2.0:bindings:POST"])
def test_a_generated_binding_exists(binding):
    def generated(binding):
        return resolve({"generate": {"assertionConsumerServiceURL": "https://sp.example.org/acs", "binding": binding}})

    assert 'bindings:HTTP-POST"' in generated(binding).xml
    assert generated(binding + "S").reason == "InvalidSpec"


def test_a_later_source_that_differs():
    same = entity().replace("md:", "").replace("xmlns:md", "xmlns").replace("\n", "\n  ")
    assert resolve([{"inline": entity()}, {"inline": same}]).findings == {}
    assert (
        "sources[1]"
        in resolve([{"inline": entity()}, {"inline": entity(acs="https://other")}]).findings["ShadowedCopy"]
    )


def test_an_expired_signer():
    found = resolve({"inline": sign(entity(), keys("old", -1)), "verify": verify(keys("old", -1))})
    assert (found.verified, list(found.findings)) == (True, ["SignerExpired"])


def test_gzip_is_read_within_the_size_limit():
    packed = gzip.compress(sign(entity(padding=50_000)).encode())
    assert resolve_bytes(packed, verify=verify()).verified
    assert resolve_bytes(packed, flags=["--max-document-size=20kB"]).reason == "LimitExceeded"
    assert "cut off" in resolve_bytes(packed[:-20]).message
    assert "compressed" in resolve_bytes(b"PK\x03\x04rest").message


@pytest.mark.parametrize("name", ["urn:a ", "a b", "http://example.org/\u00fc", "C:\\schemas\\a.xsd", "{x}"])
def test_a_namespace_name_that_is_no_uri(name):
    declared = f'xmlns:odd="{name}" xmlns:md='
    found = resolve(group(entity(), entity(sp(1)).replace("xmlns:md=", declared)), entityIDPattern=".+")
    assert etree.fromstring(found.files[file_of(sp(1))].encode()).tag == f"{{{MD}}}EntityDescriptor"
    assert [finding["entityID"] for finding in found.status["findings"]] == [sp(1)]
    assert resolve({"inline": sign(entity()).replace("xmlns:md=", declared), "verify": verify()}).verified


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (entity(acs="https://a/?b=1&c=2"), "&amp;"),
        (entity(head="<a>b & c</a>"), "&amp;"),
        (entity(head="<a>&nbsp;</a>"), "the character itself"),
        (entity(head="<a>\x01</a>"), "control character"),
        (entity(head="<x:a/>"), "prefix is not declared"),
        (entity(head="<a b=\u201cc\u201d/>"), "straight quotes"),
        (entity(head="<a>"), "end tag does not match"),
        (entity() + entity(), "follows the root"),
        (entity()[:-22], "cut off"),
        ("<!-- a --><?xml version='1.0'?>" + entity(), "declaration"),
    ],
)
def test_an_xml_error_says_how_to_mend_it(document, words):
    assert words in resolve_bytes(document.encode()).message
