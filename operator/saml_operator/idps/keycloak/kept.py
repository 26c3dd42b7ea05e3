"""The clients in keycloak.keepMappers. What they are sent is their administrators', and only the rest is ours."""

from collections.abc import Mapping

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.api.status import Computed
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.computed import Scope, sent_by
from saml_operator.idps.keycloak.seen import LoginParts

HAS_ROLES = Failure(
    Reason.NOT_ENFORCEABLE,
    "its client is in keycloak.keepMappers, and login.roles would clash with the roles that it is sent there; "
    "take roles out, or an administrator takes the client off that list",
)
_THEIR_FIELDS = ("protocolMappers", "fullScopeAllowed")
# These shape an assertion as mappers do.
THEIR_ATTRIBUTES = (
    *("saml_name_id_format", "saml_force_name_id_format", "saml.authnstatement"),
    *("saml.signature.algorithm", "saml.force.post.binding"),
    *("saml.encryption.algorithm", "saml.encryption.keyAlgorithm", "saml.encryption.digestMethod"),
)
_SCOPES = ("defaultClientScopes", "optionalClientScopes")


def is_anothers() -> Failure:
    return Failure(
        Reason.DELIVERY_CONFLICT,
        "its client is in keycloak.keepMappers, and was another namespace's; it takes an administrator's approval",
    )


def our_part(client: Json) -> Json:
    """Returns a client, or changes to one, without what is its administrators'."""
    part = {name: value for name, value in client.items() if name not in _THEIR_FIELDS}
    if "attributes" in part:
        part["attributes"] = {name: each for name, each in part["attributes"].items() if name not in THEIR_ATTRIBUTES}
    return part | {kind: list(filter(_is_about_admission, part[kind])) for kind in _SCOPES if kind in part}


def changes_to_kept(changes: Json, found: Json) -> Json:
    """Cuts changes down to our part. The scopes that are not ours stay on the client."""
    ours = our_part(changes)
    theirs = {kind: [name for name in found.get(kind) or () if not _is_about_admission(name)] for kind in _SCOPES}
    return ours | {kind: [*ours[kind], *theirs[kind]] for kind in _SCOPES if kind in ours}


def sent_to_kept(parts: LoginParts, scopes: Mapping[str, Scope]) -> list[Computed]:
    choice = "" if parts.is_name_id_forced else ", unless a request names another format"
    word = parts.name_id_format or "username"
    its_scopes = (scopes[name] for name in sorted(parts.scopes & scopes.keys()))
    return [
        Computed(name=Computed.NAME_ID, how=word + choice, source=word if word in ("username", "email") else None),
        *sent_by(parts.mappers, parts.has_full_scope),
        *(each for scope in its_scopes for each in scope.sends(parts.has_full_scope)),
    ]


def _is_about_admission(scope: str) -> bool:
    return gate.is_our_scope(scope) and not gate.is_tell_scope(scope)
