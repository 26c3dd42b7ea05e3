"""The settings of a client that the import knows, and what it makes of each. Any other is named."""

import re

from saml_operator.api.model import Json
from saml_operator.idps.keycloak.clients import CIPHERS, NEWER_TRANSPORT, OLDER_TRANSPORT, XMLENC
from saml_operator.idps.keycloak.importing.export import Client, Export
from saml_operator.idps.keycloak.importing.files import PLACEHOLDER
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.metadata import xml

# Keycloak's value where each is absent, and the one that a client of ours has.
_FIXED = {
    "saml.authnstatement": ("false", "true"),
    "saml.force.post.binding": ("false", "true"),
    "saml_force_name_id_format": ("false", "true"),
    "saml.signature.algorithm": ("RSA_SHA256", "RSA_SHA256"),
}
# These go into the registration, or hold the client back.
_READ = re.compile(
    r"saml\.((client|server|assertion)\.signature|encrypt|(signing|encryption)\.certificate|artifact\.binding"
    r"|encryption\.(algorithm|keyAlgorithm|digestMethod)|allow\.ecp\.flow|useMetadataDescriptorUrl)|minimum\.acr\.value"
    r"|saml_(name_id_format|artifact_binding_url|(assertion_consumer|single_logout_service)_url_[a-z]+)"
)
# An adoption leaves these, and a client made anew would lack them.
_STAYING = ("saml.assertion.lifespan", "saml.onetimeuse.condition", "saml_idp_initiated_sso_url_name", "login_theme")
# It leaves these too. They are details of form, or only OpenID Connect reads them.
_OF_NO_CONCERN = re.compile(
    r"saml\.(\w+\.private\.key|server\.signature\.keyinfo\..*|artifact\.binding\.identifier|multivalued\.roles"
    r"|encryption\.maskGenerationFunction|metadataDescriptorUrl|descriptor\.cache\.seconds)|acr\.loa\.map|realm_client"
    r"|saml_(signature_canonicalization_method|idp_initiated_sso_relay_state|artifact_resolution_service_url)"
    r"|(logo|policy|tos)Uri|(display\.on\.)?consent\.screen.*|(back|front)channel\.logout\..*|post\.logout\..*"
    r"|(oauth2|oidc|pkce|dpop|tls|token|access\.token|id\.token|use|exclude|require\.pushed|client_credentials)\..*"
    r"|client\.(secret|session|offline|use|introspection)\..*|standard\.token\..*|logout\.confirmation\.enabled"
)
_FIELDS_OF_NO_CONCERN = {
    "id", "protocol", "description", "baseUrl", "fullScopeAllowed", "webOrigins", "notBefore", "access", "origin",
    "secret", "clientAuthenticatorType", "publicClient", "implicitFlowEnabled", "directAccessGrantsEnabled",
    "serviceAccountsEnabled", "authorizationServicesEnabled", "surrogateAuthRequired", "alwaysDisplayInConsole",
    "nodeReRegistrationTimeout", "registeredNodes", "useTemplateConfig", "useTemplateScope", "useTemplateMappers",
}  # fmt: skip


def check_settings(client: Client, export: Export, remarks: Remarks) -> None:
    attributes = client.attributes
    read = {name: value for name, value in attributes.items() if name in _FIXED or _READ.fullmatch(name)}
    addresses = {
        "rootUrl": client.root_url,
        "adminUrl": client.admin_url,
        "redirectUris": " ".join(client.redirect_uris),
    }
    for name, value in ({"clientId": client.client_id} | addresses | read).items():
        if placeholder := PLACEHOLDER.search(value):
            # What follows :- is a default, which may be a secret.
            remarks.suspend(f"its {name} has the placeholder {placeholder[0].partition(':-')[0]}; put in the value")
    for name, (default, ours) in _FIXED.items():
        if attributes.get(name, default) != ours:
            remarks.kept.append(f"{name} = {attributes.get(name, default)[:40]}")
    unknown = [name for name in attributes.keys() - {*read, *_STAYING} if not _OF_NO_CONCERN.fullmatch(name)]
    if unknown := sorted([*unknown, *(client.model_extra or {}).keys() - _FIELDS_OF_NO_CONCERN]):
        remarks.kept.append(f"what its setting {', '.join(unknown)} does")
    staying = [name for name in _STAYING if attributes.get(name, "false") != "false"]
    if staying := staying + ["consentRequired"] * client.consent_required:
        remarks.notes.append(f"its {', '.join(staying)} stays on the adopted client, but is not in the registration")
    _check_who_gets_in(client, export, remarks)


def _check_who_gets_in(client: Client, export: Export, remarks: Remarks) -> None:
    if not (client.enabled and client.standard_flow_enabled) or client.bearer_only:
        remarks.suspend("it is disabled, or takes no login")
    for scope in sorted(
        export.scopes_that_flows_ask_for & {*export.scopes_of(client), *(client.optional_client_scopes or ())}
    ):
        remarks.suspend(f"a flow asks for its client scope {scope}, which may keep people out; see login.allow")
    if client.attributes.get("minimum.acr.value"):
        remarks.suspend("it demands a minimum ACR; say that with login.mfa")
    if client.is_on("saml.allow.ecp.flow"):
        remarks.hold_back("it may log in by ECP, which would be turned off")


def signing_and_encryption(client: Client, remarks: Remarks) -> Json:
    response = client.is_on("saml.server.signature")
    assertion = client.is_on("saml.assertion.signature")
    if not (response or assertion):
        remarks.notes.append("nothing that it is sent is signed, and the response will be")
    login: Json = {"sign": "Response" if not assertion else "Both" if response else "Assertion"}
    if not client.is_on("saml.encrypt"):
        return login
    cipher, transport = encryption_methods(client)
    digest = client.attributes.get("saml.encryption.digestMethod", f"{XMLENC}sha256")
    ours = (NEWER_TRANSPORT, f"{XMLENC}sha256"), (OLDER_TRANSPORT, f"{xml.DS}sha1")
    if cipher not in CIPHERS or (transport, digest) not in ours:
        used = ", ".join(each.rpartition("#")[2][:40] for each in (cipher, transport, digest))
        remarks.kept.append(f"its cipher, key transport and digest ({used})")
    return login | {"encrypt": True}


def encryption_methods(client: Client) -> tuple[str, str]:
    """The cipher, and the key transport."""
    get = client.attributes.get
    return get("saml.encryption.algorithm", CIPHERS[0]), get("saml.encryption.keyAlgorithm", NEWER_TRANSPORT)
