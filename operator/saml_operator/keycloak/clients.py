"""An entity and its login as a Keycloak client. Pure functions.

Keycloak's own converter loses keys and endpoints, makes a * a wildcard and releases every role, so it is not used.
"""

import base64
import re
from typing import NamedTuple
from urllib.parse import quote

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED, format_uri
from saml_operator.api.model import Json, fingerprint
from saml_operator.api.registration import Key
from saml_operator.api.status import GrantedAttribute, GrantedLogin
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import start_of
from saml_operator.metadata.facts import Certificate, certificates_for, saml2_roles
from saml_operator.metadata.repairs import is_absolute
from saml_operator.metadata.xml import Element

OWNER, REALM, REGISTRATION = (f"saml-operator.io/{name}" for name in ("owner", "realm", "registration"))
_LONGEST = 255
_XMLENC, _XMLENC_11 = "http://www.w3.org/2001/04/xmlenc#", "http://www.w3.org/2009/xmlenc11#"
_CIPHERS = [f"{_XMLENC_11}aes{bits}-gcm" for bits in (256, 192, 128)] + [
    f"{_XMLENC}aes{bits}-cbc" for bits in (256, 192, 128)
]
_FORMATS = {TRANSIENT: "transient", PERSISTENT: "persistent", EMAIL_ADDRESS: "email", UNSPECIFIED: "username"}
_USER_PROPERTIES = ("email", "firstName", "lastName", "username", "id")
_LOGOUTS = {"HTTP-POST": "post", "HTTP-Redirect": "redirect", "HTTP-Artifact": "artifact", "SOAP": "soap"}
_MISREAD = re.compile(r'[*#\s<>"{}|\\^`]')

# All that we set. An empty value removes it, and what is not here is left to Keycloak and its administrators.
_FIELDS: Json = {
    "enabled": True,
    "protocol": "saml",
    "standardFlowEnabled": True,
    "bearerOnly": False,
    "fullScopeAllowed": False,
    "frontchannelLogout": False,
    # Keycloak would send responses to these too.
    "rootUrl": "",
    "adminUrl": "",
}
_ATTRIBUTES = dict.fromkeys(
    [
        OWNER, REALM, REGISTRATION, "saml.allow.ecp.flow", "saml.artifact.binding", "saml.assertion.signature",
        "saml.authnstatement", "saml.client.signature", "saml.encrypt", "saml.encryption.algorithm",
        "saml.encryption.certificate", "saml.encryption.digestMethod", "saml.encryption.keyAlgorithm",
        "saml.force.post.binding", "saml.metadataDescriptorUrl", "saml.server.signature", "saml.signature.algorithm",
        "saml.signing.certificate", "saml.useMetadataDescriptorUrl", "saml_artifact_binding_url",
        "saml_assertion_consumer_url_post", "saml_assertion_consumer_url_redirect", "saml_force_name_id_format",
        "saml_name_id_format", *(f"saml_single_logout_service_url_{name}" for name in _LOGOUTS.values()),
    ],
    "",
)  # fmt: skip


class Terms(NamedTuple):
    """All besides the entity that a client is made from."""

    keycloak: Keycloak
    realm: str
    registration: Key
    login: GrantedLogin
    # The id of the flow that `login.mfa` asks for.
    flow: str = ""


def client_for(entity: Element, terms: Terms) -> Json:
    """Raises Failure for what Keycloak would misread or fail on."""
    entity_id, roles, login = entity.get("entityID", ""), saml2_roles(entity), terms.login
    if len(entity_id) > _LONGEST:
        raise _refused(f"its entityID has over {_LONGEST} characters")
    if not roles:
        raise _refused("it has no SPSSODescriptor for SAML 2.0")
    role = roles[0]
    by_post, by_artifact = (_consumers(roles, binding) for binding in ("HTTP-POST", "HTTP-Artifact"))
    if not by_post and not by_artifact:
        raise _refused("it has no AssertionConsumerService with HTTP-POST or HTTP-Artifact")
    logouts = {
        f"saml_single_logout_service_url_{_LOGOUTS[binding]}": node.get("Location", "").strip()
        for node in reversed(role.findall(f"{{{xml.MD}}}SingleLogoutService"))
        if (binding := node.get("Binding", "").strip().removeprefix(xml.BINDINGS)) in _LOGOUTS and is_absolute(node)
    }
    release = release_for(terms, [(node.text or "").strip() for node in role.iterchildren(f"{{{xml.MD}}}NameIDFormat")])
    attributes = {
        OWNER: terms.keycloak.owner_id,
        REALM: terms.realm,
        REGISTRATION: str(terms.registration),
        # It takes a password with no browser, and so no second factor.
        "saml.allow.ecp.flow": "false",
        "saml.authnstatement": "true",
        "saml.signature.algorithm": "RSA_SHA256",
        "saml.server.signature": _word(login.sign != "Assertion"),
        "saml.assertion.signature": _word(
            login.sign != "Response" if login.sign else xml.is_true(role, "WantAssertionsSigned")
        ),
        "saml.force.post.binding": "true",
        "saml.artifact.binding": _word(not by_post),
        "saml_assertion_consumer_url_post": next(iter(by_post), ""),
        "saml_artifact_binding_url": next(iter(by_artifact), ""),
    }
    attributes |= logouts | _signing(role, entity_id, terms.keycloak) | (_encryption(role) if login.encrypt else {})
    return (
        _FIELDS
        | release
        | {
            "clientId": entity_id,
            "name": str(terms.registration)[:_LONGEST],
            "description": "Kept by saml-operator, which puts edits back.",
            "frontchannelLogout": bool(logouts),
            "redirectUris": sorted({*by_post, *by_artifact}),
            "webOrigins": [],
            "attributes": _ATTRIBUTES | attributes | release["attributes"],
        }
    )


def release_for(terms: Terms, offered_formats: list[str]) -> Json:
    """The part that says what is released, and to whom. It is applied even while an entity's new metadata is
    refused."""
    login = terms.login
    mappers = list(map(_mapper, login.attributes or ()))
    uri = next((each for each in offered_formats if each in (TRANSIENT, PERSISTENT)), TRANSIENT)
    if login.name_id and login.name_id.source:
        uri = format_uri(login.name_id.format)
        uri = uri if uri in _FORMATS else UNSPECIFIED
        config = {"user.attribute": login.name_id.source, "mapper.nameid.format": uri}
        mappers.append(_named_mapper("NameID", "saml-user-attribute-nameid-mapper", config))
    elif login.name_id:
        # Any other format would carry the login name.
        uri = TRANSIENT if format_uri(login.name_id.format) == TRANSIENT else PERSISTENT
    return {
        "protocolMappers": mappers,
        # The realm's default scope would release every role of the user.
        "fullScopeAllowed": False,
        "defaultClientScopes": [],
        "optionalClientScopes": [],
        "authenticationFlowBindingOverrides": {"browser": terms.flow},
        # Unless it is forced, any SP can ask for the e-mail address.
        "attributes": {
            "saml_name_id_format": _FORMATS[uri],
            "saml_force_name_id_format": "true",
            "saml.encrypt": _word(bool(login.encrypt)),
        },
    }


def digest_of(client: Json) -> str:
    """Equal for what we want and what Keycloak has, when they agree in all that we set."""
    attributes, mappers = client.get("attributes") or {}, client.get("protocolMappers") or ()
    return fingerprint(
        [client.get(name) or None for name in _FIELDS],
        [attributes.get(name) or None for name in _ATTRIBUTES],
        [sorted(client.get(name) or ()) for name in ("redirectUris", "defaultClientScopes", "optionalClientScopes")],
        {each["name"]: (each["protocolMapper"], each.get("config")) for each in mappers},
        (client.get("authenticationFlowBindingOverrides") or {}).get("browser") or None,
    )


def _refused(problem: str) -> Failure:
    return Failure(Reason.DELIVERY_FAILED, f"Keycloak cannot take it: {problem}")


def _word(value: bool) -> str:
    return str(value).lower()


def _consumers(roles: list[Element], binding: str) -> list[str]:
    """The default first, as SAML picks it."""
    nodes = [
        node
        for role in roles
        for node in role.iterchildren(xml.CONSUMER)
        if node.get("Binding", "").strip() == xml.BINDINGS + binding and is_absolute(node)
    ]
    nodes.sort(key=lambda node: 0 if xml.is_true(node, "isDefault") else 2 if node.get("isDefault") else 1)
    locations = [node.get("Location", "").strip() for node in nodes]
    for location in locations:
        if len(location) > _LONGEST:
            raise _refused(f"an AssertionConsumerService's Location has over {_LONGEST} characters")
        if found := _MISREAD.search(location):
            raise _refused(f"an AssertionConsumerService's Location has {found[0]!r} in it; percent-encode that")
    return locations


def _newest(certificates: list[Certificate]) -> str:
    return base64.b64encode(max(certificates, key=lambda each: (start_of(each.der) or 0, each.not_after)).der).decode()


def _signing(role: Element, entity_id: str, keycloak: Keycloak) -> dict[str, str]:
    certificates, signs = certificates_for(role, "signing"), xml.is_true(role, "AuthnRequestsSigned")
    if signs and not certificates:
        raise _refused("it signs its requests, and has no signing certificate that can be read")
    attributes = {
        "saml.client.signature": _word(signs),
        "saml.signing.certificate": _newest(certificates) if certificates else "",
    }
    # That puts `serve` on the path of a login, so only for as long as it is needed.
    if signs and len(certificates) > 1 and keycloak.mdq_url:
        address = f"{keycloak.mdq_url.rstrip('/').removesuffix('/entities')}/entities/{quote(entity_id, safe='')}"
        attributes |= {"saml.useMetadataDescriptorUrl": "true", "saml.metadataDescriptorUrl": address}
    return attributes


def _encryption(role: Element) -> dict[str, str]:
    certificates = certificates_for(role, "encryption")
    if not certificates:
        raise _refused("assertions are to be encrypted, and it has no certificate for that")
    offered = {node.get("Algorithm", "").strip() for node in role.iter(f"{{{xml.MD}}}EncryptionMethod")}
    # Keycloak's default key transport is the newer RSA-OAEP, which much SP software cannot read.
    needs_newer = f"{_XMLENC_11}rsa-oaep" in offered and f"{_XMLENC}rsa-oaep-mgf1p" not in offered
    older = {
        "saml.encryption.keyAlgorithm": f"{_XMLENC}rsa-oaep-mgf1p",
        "saml.encryption.digestMethod": f"{xml.DS}sha1",
    }
    cipher = next((each for each in _CIPHERS if each in offered), _CIPHERS[0])
    return {"saml.encryption.certificate": _newest(certificates), "saml.encryption.algorithm": cipher} | (
        {} if needs_newer else older
    )


def _mapper(attribute: GrantedAttribute) -> Json:
    name_format = "URI Reference" if ":" in attribute.sent_as else "Basic"
    config = {
        "attribute.name": attribute.sent_as,
        "attribute.nameformat": name_format,
        "friendly.name": attribute.rename or attribute.name,
    }
    if attribute.source == "groups":
        return _named_mapper(
            attribute.name, "saml-group-membership-mapper", config | {"single": "true", "full.path": "false"}
        )
    kind = "saml-user-property-mapper" if attribute.source in _USER_PROPERTIES else "saml-user-attribute-mapper"
    return _named_mapper(attribute.name, kind, config | {"user.attribute": attribute.source})


def _named_mapper(name: str, kind: str, config: dict[str, str]) -> Json:
    # An update matches mappers by name, so one of another kind must have another.
    return {"name": f"{name} ({kind})", "protocol": "saml", "protocolMapper": kind, "config": config}
