"""`make fuzz`: feeds our own parsers with atheris. A finding belongs in the tests of the code that it was found in."""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["saml_operator", "hjson"]):
    from saml_operator.api.failure import Failure
    from saml_operator.api.registration import Key, Registration
    from saml_operator.api.relaxed_json import load_relaxed_json
    from saml_operator.api.times import format_instant, parse_duration, parse_instant
    from saml_operator.cli.manifests import BadInput, Manifests, to_yaml
    from saml_operator.explaining.answer import Application
    from saml_operator.explaining.message import Unreadable, read_message
    from saml_operator.explaining.request import judge_request
    from saml_operator.explaining.response import judge_response
    from saml_operator.idps.cas.importer import Import
    from saml_operator.idps.keycloak.importing.export import read_export
    from saml_operator.idps.keycloak.importing.files import realms_in
    from saml_operator.idps.keycloak.importing.realm import RealmImport
    from saml_operator.metadata import xml
    from saml_operator.metadata.certificates import expiries_in, load_public_keys
    from saml_operator.metadata.entity import Published
    from saml_operator.metadata.extract import Extraction, Inherited, complete
    from saml_operator.metadata.reader import read_document
    from saml_operator.metadata.signature import Trust
    from saml_operator.metadata.spool import MemorySpool
    from saml_operator.metadata.stream import Limits
    from saml_operator.net.labels import label_of
    from saml_operator.sources.stores.redis_values import decode_value
    from saml_operator.sources.support.placeholders import expand

import lz4.block

from tests.support.messages import request_from, request_xml
from tests.support.saml import entity, group, keys, registration, role, sign, tags

SECONDS = 60
TRUST = Trust(tuple(load_public_keys(keys().certificate.encode())), require_signed_root=False)
SERVICE = {
    "name": "a",
    "id": 1,
    "serviceId": "^a.*",
    "metadataLocation": "https://a,file:${#env['A']}",
    "metadataCriteriaPattern": "a",
}
SERVICE |= {
    "matchingStrategy": {"@class": "Literal"},
    "metadataCriteriaEntityAttributes": {"a": ["java.util.ArrayList", ["b"]]},
}

CLIENT = {
    "clientId": "a",
    "protocol": "saml",
    "redirectUris": ["https://a/b", "/*"],
    "attributes": {"saml_name_id_format": "email"},
    "protocolMappers": [
        {"protocolMapper": "saml-user-property-mapper", "config": {"user.attribute": "email", "attribute.name": "a"}}
    ],
}
APPLICATION = Application(
    Registration.from_json(registration(sources=[{"inline": "a"}])),
    xml.parse(entity(roles=role(certificate=keys().base64, AuthnRequestsSigned="true")).encode()),
    xml.parse(entity(roles=role("IDPSSODescriptor", certificate=keys().base64)).encode()),
)
RESPONSE = (
    '<p:Response xmlns:p="urn:oasis:names:tc:SAML:2.0:protocol" xmlns="urn:oasis:names:tc:SAML:2.0:assertion" ID="a">'
    '<p:Status><p:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></p:Status><Assertion><Subject>'
    '<NameID>a</NameID></Subject><Conditions NotBefore="2030-01-01T00:00:00Z"/><AttributeStatement>'
    '<Attribute Name="a"><AttributeValue>b</AttributeValue></Attribute></AttributeStatement></Assertion></p:Response>'
)


def documents(data):
    for trust in (None, TRUST):
        with contextlib.suppress(Failure):
            for found in read_document(io.BytesIO(data), MemorySpool(), trust, Limits(), 0).entities:
                found = complete(found, 10**6) if found.is_deferred else found
                if found.roles:
                    form = Published(found.body(found.tag_spans), found.valid_until, found.cache_duration)
                    expiries_in(form.body)
                    again = Extraction(xml.parse(form.render()), Inherited()).store(MemorySpool(), "", "", 10**6)
                    assert Published.split(form.render()).body == form.body == again.body()
                    assert (again.entity_id, again.tag_spans) == (found.entity_id, ())


def scalars(data):
    text = data.decode(errors="replace")
    label_of(text)
    for parse in (parse_duration, lambda t: format_instant(parse_instant(t)), lambda t: expand(t, {"A": "b"})):
        with contextlib.suppress(ValueError, Failure):
            parse(text)


def values(data):
    for parse in (load_public_keys, lambda stored: decode_value(stored, 10**6)):
        with contextlib.suppress(ValueError):
            parse(data)


def services(data):
    try:
        imported = Import(load_relaxed_json(data), "a", None)
    except ValueError:
        return
    to_yaml(imported.resource, imported.notes).encode()


def exports(data):
    try:
        first = next(iter(realms_in(io.BytesIO(data))), {})
        realm = RealmImport(read_export({"realm": "a"} | first), Key("a", "b"), "c", 0, set())
        clients = list(realm.registrations())
        provider = realm.identity_provider("https://a.example.org", "keycloak")
    except ValueError:
        return
    to_yaml([provider, *(each.resource for each in clients)]).encode()


def manifests(data):
    Path("in.yaml").write_bytes(data)
    with contextlib.suppress(BadInput):
        Manifests("default").read(["in.yaml"])


def messages(data):
    with contextlib.suppress(Unreadable):
        message = read_message(data)
        for judge in (judge_request, judge_response):
            judge(message, APPLICATION, 0)


def seeds():
    whole = entity(
        head=tags("a", "b"),
        roles=role(certificate=keys().base64) + role("IDPSSODescriptor"),
        validUntil="2030-01-01T00:00:00Z",
    )
    nested = group(tags("c"), group(whole, cacheDuration="PT1H"), "<!-- a --><?b?>", ID="a")
    stored = json.dumps({"value": "<a/>"}).encode()
    secret = "---\n{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {a: YQ==}}"
    return {
        documents: [whole, nested, sign(whole), sign(nested, uri="#a")],
        scalars: ["1h30m", "P1DT2H", "2030-01-01T00:00:00.1+01:00", "https://a:b@c/${#env['A']}?d"],
        values: [
            keys().certificate,
            stored,
            len(stored).to_bytes(4) + lz4.block.compress(stored, store_size=False),
            b"\xac\xed\x00\x05t\x00\x01a",
        ],
        services: [json.dumps(SERVICE)],
        exports: [json.dumps({"realm": "a", "clients": [CLIENT]}), to_yaml(CLIENT)],
        messages: [
            f"{request_from()}&SigAlg=http://www.w3.org/2001/04/xmldsig-more%23rsa-sha256&Signature=YQ",
            sign(request_xml(attributes='AssertionConsumerServiceURL="https://a" ProtocolBinding="b"')),
            sign(RESPONSE),
        ],
        manifests: [to_yaml(registration(sources=[{"inline": "a"}], cas={"service": {"a": 1}})) + secret],
    }


if __name__ == "__main__":
    targets = {target.__name__: (target, examples) for target, examples in seeds().items()}
    if len(sys.argv) == 1:
        sys.exit(
            max(subprocess.run([sys.executable, "-m", "tests.fuzz", name], check=False).returncode for name in targets)
        )
    target, examples = targets[sys.argv[1]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("corpus").mkdir()
        for number, example in enumerate(examples):
            Path("corpus", str(number)).write_bytes(example if isinstance(example, bytes) else example.encode())
        atheris.Setup(
            [
                sys.argv[0],
                "corpus",
                f"-max_total_time={SECONDS}",
                "-timeout=10",
                "-verbosity=0",
                "-print_final_stats=1",
            ],
            target,
        )
        atheris.Fuzz()
