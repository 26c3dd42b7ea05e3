"""The login that an entity's metadata asks for."""

from pydantic import ValidationError

from saml_operator.api.identity_provider import KNOWN_URIS
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, Login
from saml_operator.api.model import Json
from saml_operator.metadata.checks import unwanted_transient
from saml_operator.metadata.facts import name_id_formats
from saml_operator.metadata.rewrite import REQUESTED_ATTRIBUTE
from saml_operator.metadata.xml import Element

_FORMATS = {PERSISTENT: "persistent", EMAIL_ADDRESS: "emailAddress"}
# By the last word of a name, in lower case and with letters alone.
_NAMES = {name.lower().replace("-", ""): name for name in KNOWN_URIS} | {
    "email": "mail", "emailaddress": "mail", "firstname": "givenName", "lastname": "sn", "surname": "sn",
    "username": "uid", "groups": "isMemberOf", "memberof": "isMemberOf", "eppn": "eduPersonPrincipalName",
}  # fmt: skip
_BY_URI = {uri: name for name, uri in KNOWN_URIS.items()}


def suggest_login(entity: Element) -> tuple[Json, list[str]]:
    """Also returns the requested attributes that have no well-known name."""
    asked: dict[str, list[str]] = {}
    unknown = []
    for node in entity.iter(REQUESTED_ATTRIBUTE):
        saml_name, friendly_name = node.get("Name", "").strip(), node.get("FriendlyName", "")
        if name := _BY_URI.get(saml_name) or _known_as(friendly_name) or _known_as(saml_name):
            asked.setdefault(name, []).append(saml_name)
        else:
            unknown.append((friendly_name or saml_name)[:100])
    rename = {
        name: spellings[0]
        for name, spellings in asked.items()
        if KNOWN_URIS[name] not in spellings and _may_be_renamed_to(spellings[0])
    }
    offered = name_id_formats(entity)
    lasting = [_FORMATS[each] for each in offered if each in _FORMATS]
    wants_lasting = lasting and (offered[0] in _FORMATS or any(unwanted_transient(offered)))
    login = {"attributes": list(asked), "rename": rename, "nameID": {"format": lasting[0]} if wants_lasting else None}
    return {field: value for field, value in login.items() if value}, list(dict.fromkeys(unknown))


def _known_as(name: str) -> str | None:
    last_word = name.replace("/", ":").replace(".", ":").rpartition(":")[2]
    return _NAMES.get("".join(filter(str.isalpha, last_word)).lower())


def _may_be_renamed_to(saml_name: str) -> bool:
    try:
        return bool(Login.model_validate({"rename": {"any": saml_name}}))
    except ValidationError:
        return False
