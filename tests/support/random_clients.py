"""Fills a real Keycloak realm with random SAML clients, and with the users, roles and scopes that tell them apart."""

from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, UNSPECIFIED
from tests.support.clients_by_hand import by_hand, mapper
from tests.support.keycloak import ACS, USER
from tests.support.saml import DS, MAIL, keys

_XMLENC = "http://www.w3.org/2001/04/xmlenc#"
_OTHER_ACS = "https://sp.example.org/other"
# Keycloak's own ready-made mappers have this, and it takes it for Basic.
_URI_IN_FULL = "urn:oasis:names:tc:SAML:2.0:attrname-format:uri"
_NAME_IDS = ("username", "email", "persistent", "transient")
# Each is a mapper's kind, and its settings.
_USUAL_MAPPERS = [
    *(("user-property", {"user_attribute": name}) for name in ("email", "firstName", "lastName", "username", "id")),
    *(("user-attribute", {"user_attribute": name}) for name in ("department", "phone", "firstName", "email")),
    ("user-attribute", {"user_attribute": "department", "aggregate_attrs": "false"}),
    ("group-membership", {"single": "true", "full_path": "false"}),
    ("hardcode-attribute", {"attribute_value": "gold & more"}),
]
_UNUSUAL_MAPPERS = [
    ("user-attribute", {"user_attribute": "department", "aggregate_attrs": "true"}),
    ("user-attribute", {"user_attribute": "groups"}),
    ("user-property", {"user_attribute": "Email"}),
    ("user-property", {"user_attribute": "emailVerified"}),
    ("user-property", {"user_attribute": ""}),
    ("group-membership", {"single": "true", "full_path": "true"}),
    ("group-membership", {"single": "false", "full_path": "false"}),
    ("group-membership", {}),
    ("hardcode-attribute", {"attribute_value": " padded "}),
    ("hardcode-attribute", {"attribute_value": "${gold}", "friendly_name": "plan"}),
    ("role-list", {"single": "true"}),
    ("role-list", {"single": "false"}),
    ("role-name", {"role": "auditor", "new_role_name": "Reader"}),
    ("hardcode-role", {"role": "guest"}),
    ("audience", {"included_custom_audience": "urn:another"}),
    ("user-session-note", {"note": "identity_provider"}),
    *(
        ("user-attribute-nameid", {"user_attribute": name, "mapper_nameid_format": uri})
        for name in ("lastName", "phone")
        for uri in (PERSISTENT, UNSPECIFIED, EMAIL_ADDRESS)
    ),
]
_SCOPES = {
    "contact": [mapper("user-property", "contact", user_attribute="email")],
    "for-auditors": [mapper("hardcode-attribute", "isAdmin", attribute_value="true")],
    "empty": [],
}
_ENCRYPTED = {"saml.encrypt": "true", "saml.encryption.certificate": keys("sp").base64}
_USUAL_SETTINGS = [
    {"saml.assertion.signature": "true"},
    {"saml.assertion.signature": "true", "saml.server.signature": "false"},
    {"saml.client.signature": "true", "saml.signing.certificate": keys("sp").base64},
    _ENCRYPTED,
    _ENCRYPTED | {"saml.encryption.algorithm": f"{_XMLENC}aes128-cbc"},
    _ENCRYPTED
    | {"saml.encryption.keyAlgorithm": f"{_XMLENC}rsa-oaep-mgf1p", "saml.encryption.digestMethod": f"{DS}sha1"},
    {"saml.assertion.lifespan": "600"},
    {"saml.onetimeuse.condition": "true"},
    {"saml_assertion_consumer_url_post": _OTHER_ACS},
    {"saml_single_logout_service_url_post": "https://sp.example.org/logout"},
]
# An empty value removes the setting.
_UNUSUAL_SETTINGS = [
    *({name: value} for value in ("false", "") for name in ("saml.authnstatement", "saml_force_name_id_format")),
    *({"saml.force.post.binding": value, "saml_assertion_consumer_url_redirect": ACS} for value in ("false", "")),
    *({"saml.signature.algorithm": value} for value in ("RSA_SHA512", "RSA_SHA256_MGF1", "")),
    {"saml.server.signature": "", "saml.assertion.signature": "true"},
    {"saml.client.signature": ""},
    {"saml_name_id_format": ""},
    {"saml.artifact.binding": "true", "saml_artifact_binding_url": ACS},
    {"saml.allow.ecp.flow": "true"},
    {"saml_assertion_consumer_url_redirect": _OTHER_ACS},
    {"some.plug-in": "on"},
    _ENCRYPTED | {"saml.encryption.digestMethod": f"{_XMLENC}sha512"},
    _ENCRYPTED | {"saml.encryption.keyAlgorithm": f"{_XMLENC}rsa-oaep-mgf1p"},
]
_UNUSUAL_FIELDS = [
    *({"defaultClientScopes": [name]} for name in (*_SCOPES, "role_list", "role_list", "saml_organization")),
    {"defaultClientScopes": ["role_list", "for-auditors"], "fullScopeAllowed": False},
    {"defaultClientScopes": None},
    {"optionalClientScopes": ["contact"]},
    {"redirectUris": ["https://sp.example.org/*"]},
    {"rootUrl": "https://sp.example.org", "redirectUris": ["/acs", "/other"]},
    {"adminUrl": ACS, "redirectUris": []},
    {"enabled": False},
]


def add_people_and_scopes(realm):
    """The user alice gets attributes of her own and of her group. The user bob has no role, group or attribute."""
    profile = realm.call("GET", "/users/profile")
    realm.call("PUT", "/users/profile", profile | {"unmanagedAttributePolicy": "ENABLED"})
    [alice] = realm.call("GET", "/users", username="alice")
    realm.call("PUT", f"/users/{alice['id']}", alice | {"attributes": {"department": ["Maths", "Art"], "phone": ["7"]}})
    staff = realm.call("GET", "/group-by-path/staff")
    realm.call("PUT", f"/groups/{staff['id']}", staff | {"attributes": {"department": ["Staff"]}})
    bob = {"username": "bob", "enabled": True, "email": "bob@example.org", "firstName": "Bob", "lastName": "Brown"}
    realm.call("POST", "/users", bob | {"credentials": [{"type": "password", "value": USER["password"]}]})
    for name, mappers in _SCOPES.items():
        realm.add_scope(name, *mappers, role="auditor" if name == "for-auditors" else None)


def add_random_client(realm, client_id, random):
    """Most have only one unusual thing, or none, since a second could hide what the first does."""
    name_format = random.choice(["Basic", "URI Reference", "Unspecified", "", _URI_IN_FULL])
    mappers = [_named(each, name_format, random) for each in random.sample(_USUAL_MAPPERS, random.randint(0, 4))]
    settings, fields = {"saml_assertion_consumer_url_post": ACS}, {}
    for each in random.sample(_USUAL_SETTINGS, random.randint(0, 2)):
        settings |= each
    for kind in random.choices(["mapper", "setting", "field"], k=random.choice([0, 1, 1, 1, 2, 3])):
        if kind == "mapper":
            mappers.append(_named(random.choice(_UNUSUAL_MAPPERS), random.choice([name_format, "Basic"]), random))
        elif kind == "setting":
            settings |= random.choice(_UNUSUAL_SETTINGS)
        else:
            fields |= random.choice(_UNUSUAL_FIELDS)
    mappers = [each | {"name": f"mapper {number}"} for number, each in enumerate(mappers)]
    client = by_hand(client_id, random.choice(_NAME_IDS), mappers, settings, name=f"App {client_id}", **fields)
    realm.call("POST", "/clients", client)
    key = realm.client(client_id)["id"]
    # Keycloak fills in what a new client lacks.
    realm.call("PUT", f"/clients/{key}", {"attributes": client["attributes"]})
    if random.random() < 0.3:
        realm.call("POST", f"/clients/{key}/roles", {"name": "editor"})
        [alice] = realm.call("GET", "/users", username="alice")
        role = realm.call("GET", f"/clients/{key}/roles/editor")
        realm.call("POST", f"/users/{alice['id']}/role-mappings/clients/{key}", [role])


def _named(kind_and_settings, name_format, random):
    kind, settings = kind_and_settings
    name = random.choice([MAIL, "email", "first name", "Role", *(f"urn:attribute:{number}" for number in range(20))])
    friendly = (
        {"friendly_name": random.choice(["", "", name, f"nice{random.randrange(30)}"])} if "user-" in kind else {}
    )
    return mapper(kind, name, name_format, **friendly | settings)
