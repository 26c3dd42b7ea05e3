"""What `import-keycloak` makes of a client. `test_moving_in.py` shows on real logins that this loses nothing."""

import json

import pytest
import yaml

from saml_operator.api.login import PERSISTENT
from saml_operator.idps.keycloak.importing import files
from tests.support.clients_by_hand import PLAIN, by_hand, imported, mapper
from tests.support.keycloak import ACS
from tests.support.resolving import cli, resolve_all
from tests.support.saml import MAIL, SP, keys

EMAIL = mapper("user-property", "email", user_attribute="email")
GOOD = {"realm": "staff", "clients": [by_hand(SP, mappers=[EMAIL], secret="hunter2")]}
SCOPES = [{"name": "admin", "protocol": "saml", "protocolMappers": [mapper("hardcode-attribute", "isAdmin")]}]
WITHOUT_SCOPES = {name: value for name, value in by_hand(SP).items() if name != "defaultClientScopes"}
RSA_15 = {"saml.encrypt": "true", "saml.encryption.certificate": keys("sp").base64}
RSA_15["saml.encryption.keyAlgorithm"] = "http://www.w3.org/2001/04/xmlenc#rsa-1_5"


def without(setting):
    return by_hand(SP) | {"attributes": {name: value for name, value in PLAIN.items() if name != setting}}


def with_mapper(kind, **config):
    return by_hand(SP, mappers=[mapper(kind, "it", **config)])


# Each is a client, what becomes of it, and words of the notes about it.
OUTCOMES = {
    "plain": (by_hand(SP, mappers=[EMAIL]), "whole", None),
    "no word on signed requests": (without("saml.client.signature"), "whole", None),
    "a mapper that sends nothing": (with_mapper("user-property"), "whole", None),
    "an optional scope": (by_hand(SP, optionalClientScopes=["admin"]), "whole", None),
    "a wildcard above its ACS": (by_hand(SP, redirectUris=[ACS, "https://sp.example.org/*"]), "whole", "asks only"),
    "nothing signed": (without("saml.server.signature"), "whole", "the response will be"),
    "no word on the AuthnStatement": (without("saml.authnstatement"), "kept", "saml.authnstatement = false"),
    "a NameID of its choice": (without("saml_force_name_id_format"), "kept", "saml_force_name_id_format = false"),
    "a scope": (by_hand(SP, defaultClientScopes=["admin"]), "kept", "its client scope admin"),
    "a scope that the file lacks": (by_hand(SP, defaultClientScopes=["role_list"]), "kept", "scope role_list"),
    "the realm's default scopes": (WITHOUT_SCOPES, "kept", "its client scope admin"),
    "roles": (with_mapper("role-list"), "kept", "a saml-role-list-mapper"),
    "a plug-in's mapper": (with_mapper("pairwise"), "kept", "a saml-pairwise-mapper"),
    "a mapper's unknown setting": (with_mapper("user-attribute", user_attribute="a", new="1"), "kept", "setting new"),
    "group paths": (with_mapper("group-membership", single="true", full_path="true"), "kept", "full.path"),
    "a constant that is not text": (with_mapper("hardcode-attribute", attribute_value=True), "kept", "its mapper it"),
    "a placeholder in a mapper": (with_mapper("hardcode-attribute", attribute_value="${A}"), "kept", "a placeholder"),
    "an unknown setting": (by_hand(SP, attributes={"new": "1"}), "kept", "its setting new"),
    "an old key transport": (by_hand(SP, attributes=RSA_15), "kept", "rsa-1_5"),
    "ECP": (by_hand(SP, attributes={"saml.allow.ecp.flow": "true"}), "held back", "ECP"),
    "no key to check with": (by_hand(SP, attributes={"saml.client.signature": "true"}), "held back", "signs"),
    "only an adminUrl": (by_hand(SP, adminUrl=ACS, redirectUris=["https://b.example.org/*"]), "held back", "wildcard"),
    "only a wildcard": (by_hand(SP, redirectUris=["https://sp.example.org/*"]), "suspended", "put its ACS in"),
    "disabled": (by_hand(SP, enabled=False), "suspended", "disabled"),
    "a minimum ACR": (by_hand(SP, attributes={"minimum.acr.value": "2"}), "suspended", "minimum ACR"),
    "a damaged field": (by_hand(SP, redirectUris=7), "suspended", "its redirectUris is"),
    "a placeholder for the NameID": (by_hand(SP, "$(env:FORMAT)"), "suspended", "placeholder $(env:FORMAT)"),
    "a placeholder for the host": (by_hand(SP, redirectUris=["https://{{ host }}/acs"]), "suspended", "{{ host }}"),
    "a placeholder with a default": (by_hand(SP, rootUrl="${ROOT:-hunter2}"), "suspended", "placeholder ${ROOT"),
}


@pytest.mark.parametrize(("client", "outcome", "words"), OUTCOMES.values(), ids=OUTCOMES)
def test_only_what_is_understood_is_translated(client, outcome, words):
    realm = {"realm": "staff", "clients": [client], "clientScopes": SCOPES, "defaultDefaultClientScopes": ["admin"]}
    done, (provider, only) = imported(realm, "--url", "https://login.example.org")
    settings = provider["spec"]["keycloak"]
    adopted = "kept" if SP in settings.get("keepMappers", ()) else "whole"
    left = "suspended" if only["spec"].get("suspend") else "held back"
    assert (done.exit_code, adopted if SP in settings["adopt"] else left) == (0, outcome)
    assert words in done.stderr if words else done.stderr == ""
    assert ("hunter2" in done.output, "constants" in only["spec"]["login"]) == (False, False)
    assert resolve_all(provider, only)[0].reason == ("Suspended" if outcome == "suspended" else "Published")


def test_a_client_becomes_a_login_and_no_secret_comes_along():
    private = "".join(keys("sp").key.splitlines()[1:-1])
    signs = {"saml.client.signature": "true", "saml.signing.certificate": keys("sp").base64}
    mappers = [
        mapper("user-property", MAIL, "URI Reference", user_attribute="email", friendly_name="mail"),
        mapper("group-membership", "teams", single="true", full_path="false"),
        mapper("hardcode-attribute", "plan", attribute_value="012"),
        mapper("user-attribute-nameid", "id", user_attribute="lastName", mapper_nameid_format=PERSISTENT),
    ]
    client = by_hand(SP, "persistent", mappers, signs | {"saml.signing.private.key": private}, name="Wiki")
    done, (provider, only) = imported({"realm": "staff", "clients": [client]})
    assert only["spec"]["login"] == {
        "attributes": ["mail", "isMemberOf"],
        "nameID": {"format": "persistent", "attribute": "sn"},
        "rename": {"isMemberOf": "teams"},
        "constants": {"plan": "012"},
        "sign": "Response",
    }
    assert provider["spec"]["attributes"] == [{"name": "mail"}, {"name": "isMemberOf"}, {"name": "sn"}]
    assert (only["spec"]["displayName"], private[100:140] in done.output) == ("Wiki", False)
    assert only["spec"]["sources"][0]["generate"]["authnRequestsSigned"]


def test_resolve_does_not_take_the_login_for_what_a_kept_client_is_sent():
    done, _ = imported({"realm": "staff", "clients": [with_mapper("role-list"), by_hand("urn:b", "transient")]})
    said = cli("resolve", "-", stdin=done.stdout).stdout
    assert ("sp-example-org-saml: released: what its client's own" in said, "urn-b: released: nothing" in said) == (
        True,
        True,
    )


def test_a_registration_that_a_person_must_finish_has_its_attributes():
    _, (_, only) = imported(by_hand(SP, mappers=[EMAIL], redirectUris=["*"]))
    assert (only["spec"]["suspend"], only["spec"]["login"]["rename"]) == (True, {"mail": "email"})


AS_JSON, AS_YAML = json.dumps(GOOD, indent=2), yaml.safe_dump(GOOD)
FORMS = {
    "YAML": AS_YAML,
    "YAML with no quotes round true": AS_YAML.replace("'true'", "true"),
    "a list of realms": json.dumps([{"realm": "master", "clients": []}, GOOD]),
    "one client": json.dumps(GOOD["clients"][0]),
    "a list of clients": json.dumps(GOOD["clients"]),
    "a KeycloakRealmImport": yaml.safe_dump({"kind": "KeycloakRealmImport", "spec": {"realm": GOOD}}),
    "a ConfigMap": yaml.safe_dump_all([{"kind": "Service"}, {"kind": "ConfigMap", "data": {"realm.json": AS_JSON}}]),
    "JSON with a bare placeholder": AS_JSON.replace('"hunter2"', "${SECRET}"),
    "YAML with a bare placeholder": AS_YAML.replace("hunter2", "{{ .Values.secret }}"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_same_also_from_windows(text, encoding):
    saved = text if encoding == "utf-8" else text.replace("\n", "\r\n")
    assert imported(saved.encode(encoding), "--keycloak-realm", "staff")[1] == imported(GOOD)[1]


def test_each_realm_of_a_folder_gets_an_identity_provider(tmp_path):
    (tmp_path / "staff.json").write_text(AS_JSON)
    (tmp_path / "students.yaml").write_text(AS_YAML.replace("realm: staff", "realm: students"))
    resources = list(yaml.safe_load_all(cli("import-keycloak", tmp_path).stdout))
    assert [each["spec"]["keycloak"]["realm"] for each in resources[::2]] == ["staff", "students"]
    found = resolve_all(*resources)
    assert [(each.reason, each.status["realm"]) for each in found] == [
        ("Published", "staff"),
        ("Published", "students"),
    ]
    assert cli("import-keycloak", tmp_path, "--keycloak-realm", "students").stdout.count("kind:") == 2


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (b"", "empty"),
        (json.dumps(GOOD).encode()[:-9], "cut off"),
        (b"```json\n{}\n```", "Markdown fence"),
        (b'{"realm": "staff",}', "a comma"),
        (b"[" * 100_000, "nested"),
        (b" " * 200_001, "larger than"),
        (b"\x1f\x8b", "compressed"),
        (b"realm: [hunter2", "not valid YAML"),
        (b"clients:\n{{- range .Values.clients }}\n", "render it first"),
        (b'{"clients": [\n<%_ if (saml) { _%>\n', "render it first"),
        ({"realm": "staff"}, "clients included"),
        (GOOD | {"clientScopes": "hunter2"}, "clientScopes is missing, or has a value of the wrong kind"),
        (GOOD | {"clients": []}, "no SAML client"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_export_is_refused(document, words, monkeypatch):
    monkeypatch.setattr(files, "LARGEST_EXPORT", 200_000)
    done, printed = imported(document)
    assert (done.exit_code, printed, words in done.stderr, "hunter2" in done.output) == (2, [], True, False)


def test_a_client_that_cannot_be_named_costs_no_other():
    done, (_, only) = imported(GOOD | {"clients": [{"protocol": "saml"}, *GOOD["clients"]]})
    assert (done.exit_code, only["spec"]["entityID"]) == (1, SP)
    assert "NOT IMPORTED: it has no clientId" in done.stderr
