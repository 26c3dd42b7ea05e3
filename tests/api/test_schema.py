"""The API server and `resolve` must agree on what a valid spec is."""

import json

import pytest

from saml_operator.api.crd import custom_resource_definition
from saml_operator.api.source import Source
from tests.support.resolving import cli, resolve_all
from tests.support.saml import SP, entity, identity_provider, registration

INLINE, HTTPS = {"inline": entity()}, "https://127.0.0.1:1/m"
INVALID = {
    "both selectors": {"entityID": SP, "entityIDPattern": ".+"},
    "no selector": {"entityID": None},
    "blank entityID": {"entityID": " "},
    "look-ahead": {"entityIDPattern": "(?=a)b"},
    "bad filter pattern": {"filter": {"exclude": {"entityIDPattern": "("}}},
    "no sources": {"sources": []},
    "17 sources": {"sources": [INLINE] * 17},
    "no kind": {"sources": [{"allowUnsigned": True}]},
    "two kinds": {"sources": [INLINE | {"file": "a"}]},
    "undecided trust": {"sources": [{"url": HTTPS}]},
    "undecided mdq": {"sources": [{"mdq": {"baseURL": HTTPS}, "allowUnsigned": False}]},
    "misspelt verify": {"sources": [{"url": HTTPS, "allowUnsigned": True, "verfy": {}}]},
    "unsigned http": {"sources": [{"url": "http://127.0.0.1:1", "allowUnsigned": True}]},
    "unsigned http mirror": {"sources": [{"url": HTTPS, "mirrors": ["http://127.0.0.1:1"], "allowUnsigned": True}]},
    "other scheme": {"sources": [{"url": "file:///etc/hosts", "allowInsecure": True}]},
    "mirrors alone": {"sources": [INLINE | {"mirrors": [HTTPS]}]},
    "no certificates": {"sources": [INLINE | {"verify": {"certificates": []}}]},
    "empty certificate": {"sources": [INLINE | {"verify": {"certificates": [{}]}}]},
    "short fingerprint": {"sources": [INLINE | {"verify": {"certificates": [{"fingerprint": "ab" * 20}]}}]},
    "header with a line break": {"sources": [INLINE | {"headers": {"A": "b\r\nC: d"}}]},
    "reference to another namespace": {"sources": [INLINE | {"secretRef": {"name": "a", "namespace": "b"}}]},
    "path in a name": {"sources": [{"configMap": {"name": "../x"}}]},
    "sql without a secret": {"sources": [{"sql": {}}]},
    "sql in a table name": {"sources": [{"sql": {"table": 'a"; drop'}, "secretRef": {"name": "a"}}]},
    "option as a git ref": {"sources": [{"git": {"url": HTTPS, "ref": "--upload-pack=x"}}]},
    "generate for a pattern": {
        "entityIDPattern": ".+",
        "sources": [{"generate": {"assertionConsumerServiceURL": HTTPS}}],
    },
    "bare number": {"refreshInterval": "90"},
    "empty ISO duration": {"refreshInterval": "PT"},
    "text for a flag": {"suspend": "true"},
    "over 100 percent": {"maxShrinkPercent": 101},
    "unknown role": {"filter": {"roles": ["SP"]}},
    "bad target": {"target": {"name": "A_b"}},
    "bad label key": {"target": {"labels": {"a b": "c"}}},
    "bad annotation key": {"target": {"annotations": {"a/b/c": "c"}}},
} | {
    f"{name} as a group's role": {"login": {"roles": {"attribute": "role", "groups": {"staff": value}}}}
    for name, value in {
        "a number": 7,
        "true": True,
        "a map": {"a": "b"},
        "empty text": "",
        "an empty list": [],
        "a number in a list": ["a", 7],
        "a line break in a list": ["a\nb"],
        "33 values": list(map(str, range(33))),
    }.items()
}


def dry_run(plane, body):
    with plane.client() as api:
        path = "/apis/saml-operator.io/v1/namespaces/default/samlserviceproviders"
        return api.post(path, json=body, params={"dryRun": "All", "fieldValidation": "Strict"})


@pytest.mark.parametrize("spec", INVALID.values(), ids=INVALID)
def test_both_reject(plane, spec):
    body = registration(**{"sources": [INLINE]} | spec)
    assert dry_run(plane, body).status_code in (400, 422)
    assert resolve_all(body)[0].reason == "InvalidSpec"


def test_both_accept_and_defaults_do_not_change_a_source(plane):
    source = {"url": HTTPS, "verify": {"certificates": [{"fingerprint": ":".join(["AB"] * 32)}]}, "timeout": "PT5S"}
    body = registration(
        sources=[source], cas={"id": 2**63 - 1, "service": {"a": [{"b": 1}]}}, target={"labels": {"a.b/c": "d"}}
    )
    stored = dry_run(plane, body).raise_for_status().json()
    assert stored["status"] == {"observedGeneration": -1}
    assert stored["spec"]["cas"] == body["spec"]["cas"]
    assert Source.model_validate(stored["spec"]["sources"][0]).id == Source.model_validate(source).id
    assert resolve_all(stored)[0].reason == "SourceNotAllowed"


def test_both_accept_text_or_a_list_as_a_groups_role(plane):
    roles = {"attribute": "role", "groups": {"staff": "a", "admins": ["b", "c"]}}
    stored = dry_run(plane, registration(sources=[INLINE], login={"roles": roles})).raise_for_status().json()
    assert (stored["spec"]["login"]["roles"], resolve_all(stored, identity_provider())[0].reason) == (
        roles,
        "Published",
    )


@pytest.mark.parametrize(
    ("attribute", "words"),
    [({"keycloakScope": "saml-operator-anyone"}, "are the gate's"), ({"keycloakScope": "a", "from": "b"}, "only one")],
)
def test_both_reject_a_keycloak_scope(plane, attribute, words):
    body = identity_provider(product="Keycloak", attributes=[{"name": "it"} | attribute])
    with plane.client() as api:
        path = "/apis/saml-operator.io/v1/namespaces/default/samlidentityproviders"
        reply = api.post(path, json=body | {"metadata": {"name": "a"}}, params={"dryRun": "All"})
    assert (reply.status_code, words in reply.text) == (422, True)
    assert words in cli("resolve", "-", stdin=json.dumps(body)).stderr


def test_every_field_is_documented(plane):
    def undocumented(schema):
        for name, field in schema.get("properties", {}).items():
            yield from [] if field.get("description") else [name]
            yield from undocumented(field.get("items", field))

    parts = custom_resource_definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]
    assert [*undocumented(parts["spec"]), *undocumented(parts["status"])] == []
    assert "Accept SHA-1" in plane.kubectl("explain", "samlsp.spec.sources.verify")
