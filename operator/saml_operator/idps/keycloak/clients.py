"""An entity and its login as a Keycloak client. Pure functions.

Keycloak's own converter loses keys and endpoints, makes a * a wildcard and releases every role, so it is not used.
"""

import base64
from typing import NamedTuple
from urllib.parse import quote

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.login import TRANSIENT
from saml_operator.api.model import Json, fingerprint
from saml_operator.api.registration import Key
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.gating.protection import Protection
from saml_operator.idps.keycloak.keys import (
    ENCRYPTION_CERTIFICATE,
    SIGNING_CERTIFICATE,
    KeysInUse,
    best_certificate,
    kept_or_first,
)
from saml_operator.idps.keycloak.limits import (
    LOGOUT_BINDINGS,
    LONGEST,
    consumers,
    logout_services,
    opaque_format,
    refusals,
)
from saml_operator.idps.keycloak.links import LINK_NAME, RELAY_STATE, has_our_link
from saml_operator.idps.keycloak.mappers import NAME_ID_FORMATS, format_with_attribute, mappers_for
from saml_operator.idps.keycloak.marks import NAMED, OWNER, REALM, REGISTRATION
from saml_operator.metadata import xml
from saml_operator.metadata.entity import entity_key
from saml_operator.metadata.facts import Certificate, certificates_for, name_id_formats, saml2_roles
from saml_operator.metadata.xml import Element

CONTEXTS = "acr.loa.map"
XMLENC = "http://www.w3.org/2001/04/xmlenc#"
_XMLENC_11 = "http://www.w3.org/2009/xmlenc11#"
# The first of each is Keycloak's default.
CIPHERS = [f"{_XMLENC_11}aes{bits}-gcm" for bits in (256, 192, 128)] + [
    f"{XMLENC}aes{bits}-cbc" for bits in (256, 192, 128)
]
NEWER_TRANSPORT = f"{_XMLENC_11}rsa-oaep"
OLDER_TRANSPORT = f"{XMLENC}rsa-oaep-mgf1p"

# All that we set. An empty value removes it, and what is not here is left to Keycloak and its administrators.
_FIELDS: Json = {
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
        OWNER, REALM, REGISTRATION, NAMED, "saml.allow.ecp.flow", "saml.artifact.binding", "saml.assertion.signature",
        "saml.authnstatement", "saml.client.signature", "saml.encrypt", "saml.encryption.algorithm",
        ENCRYPTION_CERTIFICATE, "saml.encryption.digestMethod", "saml.encryption.keyAlgorithm",
        "saml.force.post.binding", "saml.metadataDescriptorUrl", "saml.server.signature", "saml.signature.algorithm",
        SIGNING_CERTIFICATE, "saml.useMetadataDescriptorUrl", "saml_artifact_binding_url",
        "saml_assertion_consumer_url_post", "saml_assertion_consumer_url_redirect", "saml_force_name_id_format",
        "saml_name_id_format", *(f"saml_single_logout_service_url_{name}" for name in LOGOUT_BINDINGS.values()),
    ],
    "",
)  # fmt: skip


class Terms(NamedTuple):
    """All besides the entity that a client is made from."""

    keycloak: Keycloak
    realm: str
    registration: Key
    login: GrantedLogin
    protection: Protection = Protection()
    display_name: str | None = None


def client_for(entity: Element, terms: Terms, now: float, in_use: KeysInUse) -> Json:
    """Makes the client of an entity. Raises Failure for what Keycloak would misread or fail on."""
    entity_id = entity.get("entityID", "")
    roles = saml2_roles(entity)
    login = terms.login
    for problem in refusals(entity, login, now):
        raise Failure(Reason.DELIVERY_FAILED, problem.message)
    role = roles[0]
    by_post = consumers(roles, "HTTP-POST")
    by_artifact = consumers(roles, "HTTP-Artifact")
    logouts = {
        f"saml_single_logout_service_url_{LOGOUT_BINDINGS[binding]}": node.get("Location", "").strip()
        for binding, node in logout_services(role).items()
    }
    keeps_mappers = entity_id in terms.keycloak.keep_mappers
    release = release_for(entity_id, terms, name_id_formats(entity))
    attributes = {
        OWNER: terms.keycloak.owner_id,
        REALM: terms.realm,
        REGISTRATION: str(terms.registration),
        NAMED: "true" if terms.display_name else "",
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
        # Its administrators may let it be answered by redirect, and Keycloak then has another default.
        "saml_assertion_consumer_url_redirect": next(iter(by_post), "") if keeps_mappers else "",
        "saml_artifact_binding_url": next(iter(by_artifact), ""),
    }
    attributes |= logouts
    attributes |= _signing(role, entity_id, terms.keycloak, now, in_use.signing)
    if login.encrypt:
        attributes |= _encryption(role, now, in_use.encryption)
    own = {
        "clientId": entity_id,
        # Keycloak would take ${...} for the key of a translation.
        "name": (terms.display_name or str(terms.registration)).replace("${", "$ {")[:LONGEST],
        "description": "Kept by saml-operator, which puts edits back.",
        # Without it Keycloak would itself post to a tenant's logout URL, which may be an internal address.
        "frontchannelLogout": bool(logouts),
        "redirectUris": sorted({*by_post, *by_artifact}),
        "webOrigins": [],
        "attributes": _ATTRIBUTES | attributes | release["attributes"],
    }
    return _FIELDS | release | own


def release_for(entity_id: str, terms: Terms, offered_formats: list[str]) -> Json:
    """Makes the part of a client that says what is released, and to whom. It needs none of the entity's endpoints."""
    login = terms.login
    name_id_format = opaque_format(offered_formats, login) or (login.name_id and format_with_attribute(login.name_id))
    start = login.idp_initiated
    return {
        "protocolMappers": mappers_for(login),
        # The realm's default scope would release every role of the user.
        "fullScopeAllowed": False,
        "defaultClientScopes": list(terms.protection.scopes),
        "optionalClientScopes": [],
        "authenticationFlowBindingOverrides": {"browser": terms.protection.flow},
        "attributes": {
            "saml_name_id_format": NAME_ID_FORMATS[name_id_format or TRANSIENT],
            # Unless it is forced, any SP can ask for the e-mail address.
            "saml_force_name_id_format": "true",
            "saml.encrypt": _word(bool(login.encrypt)),
        }
        | ({LINK_NAME: entity_key(entity_id), RELAY_STATE: start.relay_state or ""} if start else {})
        | ({CONTEXTS: terms.protection.contexts} if terms.protection.contexts else {}),
    }


def with_the_gate_of(found: Json, release: Json) -> Json:
    """Returns a release that leaves a client its flow, and what it has of the gate."""
    scopes = [*filter(gate.is_our_scope, found.get("defaultClientScopes") or ()), *release["defaultClientScopes"]]
    attributes = release["attributes"] | {CONTEXTS: found["attributes"].get(CONTEXTS, "")}
    rest = {name: value for name, value in release.items() if name != "authenticationFlowBindingOverrides"}
    return rest | {"defaultClientScopes": scopes, "attributes": attributes}


def has_our_contexts(client: Json) -> bool:
    """Whether we have listed the contexts that it may ask for. Any other list is an administrator's, and stays."""
    return gate.CONTEXT in (client.get("defaultClientScopes") or ())


def digest_of(client: Json) -> str:
    """Hashes all that we set of a client but `enabled`, alike for what we write and what Keycloak returns."""
    attributes = client.get("attributes") or {}
    mappers = client.get("protocolMappers") or ()
    return fingerprint(
        [client.get(name) or None for name in _FIELDS],
        [attributes.get(name) or None for name in _ATTRIBUTES],
        [sorted(client.get(name) or ()) for name in ("redirectUris", "defaultClientScopes", "optionalClientScopes")],
        {each["name"]: (each["protocolMapper"], each.get("config")) for each in mappers},
        (client.get("authenticationFlowBindingOverrides") or {}).get("browser") or None,
        has_our_link(client) and attributes.get(RELAY_STATE, ""),
        has_our_contexts(client) and attributes.get(CONTEXTS),
        client.get("name") if attributes.get(NAMED) else None,
    )


def _word(value: bool) -> str:
    return str(value).lower()


def _encoded(certificate: Certificate | None) -> str:
    return base64.b64encode(certificate.der).decode() if certificate else ""


def _signing(role: Element, entity_id: str, keycloak: Keycloak, now: float, in_use: str) -> dict[str, str]:
    certificates = certificates_for(role, "signing")
    signs = xml.is_true(role, "AuthnRequestsSigned")
    held = best_certificate(role, "signing", now, in_use) if signs else kept_or_first(certificates, in_use)
    attributes = {"saml.client.signature": _word(signs), SIGNING_CERTIFICATE: _encoded(held)}
    # That puts `serve` on the path of a login, so only for as long as it is needed.
    if signs and len(certificates) > 1 and keycloak.mdq_url:
        address = f"{keycloak.mdq_url.rstrip('/').removesuffix('/entities')}/entities/{quote(entity_id, safe='')}"
        attributes |= {"saml.useMetadataDescriptorUrl": "true", "saml.metadataDescriptorUrl": address}
    return attributes


def _encryption(role: Element, now: float, in_use: str) -> dict[str, str]:
    offered = {node.get("Algorithm", "").strip() for node in role.iter(f"{{{xml.MD}}}EncryptionMethod")}
    # Keycloak's default key transport is the newer RSA-OAEP, which much SP software cannot read.
    needs_newer = NEWER_TRANSPORT in offered and OLDER_TRANSPORT not in offered
    older = {
        "saml.encryption.keyAlgorithm": OLDER_TRANSPORT,
        "saml.encryption.digestMethod": f"{xml.DS}sha1",
    }
    cipher = next((each for each in CIPHERS if each in offered), CIPHERS[0])
    certificate = _encoded(best_certificate(role, "encryption", now, in_use))
    return {ENCRYPTION_CERTIFICATE: certificate, "saml.encryption.algorithm": cipher} | ({} if needs_newer else older)
