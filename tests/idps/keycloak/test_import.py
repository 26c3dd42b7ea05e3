"""Moving in: a real realm whose clients were made by hand."""

import json
import threading

import pytest
import yaml

from saml_operator.api.login import PERSISTENT
from saml_operator.idps.keycloak.importing import export
from tests.support.keycloak import ACS, CLIENT_SECRET, USER, Realm, in_step
from tests.support.resolving import cli, resolve_all, secret
from tests.support.saml import MAIL, SP, entity, keys
from tests.support.ways_in import OpenRealm, two_factor_flow

pytestmark = pytest.mark.xdist_group("keycloak")


def mapper(kind, name, name_format="Basic", **config):
    config = {key.replace("_", "."): value for key, value in config.items()}
    config |= {"attribute.name": name, "attribute.nameformat": name_format}
    return {"name": name, "protocol": "saml", "protocolMapper": f"saml-{kind}-mapper", "config": config}


def by_hand(client_id, name_id="username", mappers=(), attributes=None, **fields):
    settings = {"saml.client.signature": "false", "saml_name_id_format": name_id} | (attributes or {})
    client = {"clientId": client_id, "protocol": "saml", "redirectUris": [ACS], "defaultClientScopes": []}
    return client | {"attributes": settings, "protocolMappers": list(mappers)} | fields


def imported(document, *flags):
    done = cli("import-keycloak", "-", *flags, stdin=document if isinstance(document, bytes) else json.dumps(document))
    return done, list(yaml.safe_load_all(done.stdout))


def test_each_user_logs_in_as_before_and_with_no_gap(box, realm, log_in, tmp_path):
    email = mapper("user-property", "email", user_attribute="email")
    realm.call("POST", "/client-scopes", {"name": "contact", "protocol": "saml", "protocolMappers": [email]})
    secure = {f"saml.{use}.certificate": keys("sp").base64 for use in ("signing", "encryption")}
    secure |= dict.fromkeys(("saml.client.signature", "saml.encrypt", "saml.assertion.signature"), "true")
    secure["saml.signing.private.key"] = private = "".join(keys("sp").key.splitlines()[1:-1])
    secure["saml.encryption.keyAlgorithm"] = "http://www.w3.org/2001/04/xmlenc#rsa-oaep-mgf1p"
    secure["saml.encryption.digestMethod"] = "http://www.w3.org/2000/09/xmldsig#sha1"
    own_name_id = mapper("user-attribute-nameid", "id", user_attribute="lastName", mapper_nameid_format=PERSISTENT)
    clients = [
        by_hand(SP, "persistent", defaultClientScopes=["contact"]),
        by_hand(
            "grafana",
            mappers=[
                mapper("user-property", MAIL, "URI Reference", user_attribute="email", friendly_name="mail"),
                mapper("user-attribute", "first name", user_attribute="firstName"),
                mapper("user-property", "login", user_attribute="email"),
                mapper("group-membership", "teams", single="true", full_path="false"),
                mapper("hardcode-attribute", "plan", attribute_value="${gold}"),
            ],
            rootUrl="https://sp.example.org",
            redirectUris=["/acs", "/other", "/*"],
        ),
        by_hand("urn:mail", "email", [mapper("user-property", "urn:key", "Unspecified", user_attribute="id")], secure),
        by_hand("urn:named", "persistent", [own_name_id]),
        by_hand("urn:paths", mappers=[mapper("group-membership", "paths", single="true", full_path="true")]),
    ]
    for client in clients:
        realm.call("POST", "/clients", client)
    descriptor = f"{realm.url}/realms/{realm.name}/protocol/saml"
    idp = {"entity-id": descriptor.removesuffix("/protocol/saml"), "sso-url": descriptor}
    idp["metadata.xml"], key = realm.descriptor(), keys("sp").write(tmp_path)

    def told(client_id):
        answer = log_in(idp=idp, entity_id=client_id, acs=ACS, user=USER, key=key, signs=client_id == "urn:mail")
        return answer | {"xml": None, "id": realm.client(client_id)["id"]}

    before = {each["clientId"]: told(each["clientId"]) for each in clients}
    assert not any("refused" in each for each in before.values())
    exported = realm.call("POST", "/partial-export", exportClients=True, exportGroupsAndRoles=True)
    next(each for each in exported["clients"] if each["clientId"] == "urn:mail")["attributes"] |= secure
    done, (provider, *registrations) = imported(exported, "--url", realm.url, "--operator-namespace", box.home)
    assert (done.exit_code, private[100:140] in done.output, CLIENT_SECRET in done.output) == (0, False, False)
    assert "grafana: the redirect URI https://sp.example.org/*" in done.stderr and "full path" in done.stderr
    assert before.keys() - provider["spec"]["keycloak"]["adopt"] == {"urn:paths"}

    box.operator()
    box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
    threading.Thread(target=box.plane.kubectl, args=("apply", "-f", "-"), kwargs={"stdin": done.stdout}).start()
    while "saml-operator.io/owner" not in realm.client(SP)["attributes"]:
        assert told(SP)["nameID"] == before[SP]["nameID"]
    for each in registrations:
        reason = "DeliveryConflict" if each["spec"]["entityID"] == "urn:paths" else "Ready"
        box.reaches(reason, each["metadata"]["name"], box.home, "LoginReady")
    assert {client_id: told(client_id) for client_id in before} == before
    again = imported(realm.call("POST", "/partial-export", exportClients=True))[1]
    assert [each["spec"]["entityID"] for each in again[1:]] == ["urn:paths"]


def test_an_import_lets_nobody_new_in(box, url, log_in):
    realm = OpenRealm(Realm(url), log_in)
    realm.mailbox.shutdown()
    two_factor_flow(realm)
    flows = {each["alias"]: {"browser": each["id"]} for each in realm.call("GET", "/authentication/flows")}
    for client in (
        by_hand("urn:mfa", authenticationFlowBindingOverrides=flows["two factors"]),
        by_hand("urn:flow", authenticationFlowBindingOverrides=flows["direct grant"]),
        by_hand("urn:off", enabled=False),
        by_hand("urn:no-flow", standardFlowEnabled=False),
        by_hand("urn:anywhere", redirectUris=["*"]),
    ):
        realm.call("POST", "/clients", client)
    done, (provider, *registrations) = imported(realm.call("POST", "/partial-export", exportClients=True))
    specs = {each["spec"]["entityID"]: each["spec"] for each in registrations}
    assert (done.exit_code, "urn:anywhere: NOT IMPORTED" in done.stderr) == (1, True)
    assert "urn:theirs: the user's roles are no longer sent as Role" in done.stderr
    assert {name for name, spec in specs.items() if spec.get("suspend")} == {"urn:flow", "urn:off", "urn:no-flow"}
    assert sorted(provider["spec"]["keycloak"]["adopt"]) == ["urn:mfa", "urn:theirs"]
    assert (specs["urn:mfa"]["login"]["mfa"], provider["spec"]["mfa"]) == (True, {"keycloakFlow": "two factors"})
    assert not any(each.get("selfService") for each in provider["spec"]["attributes"])
    assert sum(bool(each.files) for each in resolve_all(provider, *registrations)) == 2


def test_a_tenant_adopts_only_a_listed_client_and_only_with_an_approval(box, realm):
    realm.call("POST", "/clients", by_hand(SP))
    before = realm.client(SP)
    box.operator()
    realm.govern(box)
    box.declare(entity(acs="https://tenant.example.org/acs"))
    box.reaches("DeliveryConflict", kind="LoginReady")
    box.realm(keycloak={"adopt": [SP]})
    box.until(lambda status: status.get("pending"))
    box.settle()
    assert realm.client(SP) == before
    assert box.approve("--yes").returncode == 0
    in_step(box)
    assert (realm.client(SP)["id"], realm.client(SP)["redirectUris"]) == (
        before["id"],
        ["https://tenant.example.org/acs"],
    )


GOOD = {"realm": "staff", "clients": [by_hand(SP, secret="hunter2")]}


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (b"", "empty"),
        (json.dumps(GOOD).encode()[:-9], "cut off"),
        (b"```json\n{}\n```", "Markdown fence"),
        (b'{"realm": "staff",}', "a comma"),
        (b"[" * 100_000, "nested"),
        (b" " * 200_001, "larger than"),
        (GOOD["clients"][0], "not a realm export"),
        ({"realm": "staff"}, "clients included"),
        (GOOD | {"clientScopes": "hunter2"}, "clientScopes has a value of the wrong kind"),
        (GOOD | {"clients": []}, "no SAML client"),
        ([GOOD, GOOD | {"realm": "students"}], "--keycloak-realm"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_export_is_refused(document, words, monkeypatch):
    monkeypatch.setattr(export, "LARGEST_EXPORT", 200_000)
    done, printed = imported(document)
    assert (done.exit_code, printed, words in done.stderr, "hunter2" in done.output) == (2, [], True, False)


def test_a_damaged_client_costs_no_other_in_an_export_from_windows():
    realms = [GOOD | {"realm": "master"}, GOOD | {"clients": [by_hand("a\nb", redirectUris=7), *GOOD["clients"]]}]
    done, (provider, only) = imported(json.dumps(realms, indent=1).replace("\n", "\r\n").encode("utf-16"))
    assert (done.exit_code, provider["spec"]["keycloak"]["realm"], only["spec"]["entityID"]) == (1, "staff", SP)
    assert "a\\nb: NOT IMPORTED: it is damaged: redirectUris" in done.stderr
