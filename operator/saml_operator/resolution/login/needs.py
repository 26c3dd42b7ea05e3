"""Sets what an entity's own metadata asks for against the login that it is granted."""

from collections.abc import Iterator

from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import TRANSIENT
from saml_operator.api.status import GrantedAttribute, GrantedLogin
from saml_operator.metadata import xml
from saml_operator.metadata.checks import unwanted_transient
from saml_operator.metadata.facts import lacks_encryption_key, name_id_formats, saml2_roles
from saml_operator.metadata.rewrite import REQUESTED_ATTRIBUTE, Rewrite
from saml_operator.metadata.xml import Element

# The rewrite removes what these are about, so they cannot be found again in a last good copy.
ABOUT_THE_ORIGINAL = (
    Code.NAME_ID_MISMATCH,
    Code.ASSERTION_NOT_SIGNED,
    Code.REQUIRED_ATTRIBUTE_WITHHELD,
    Code.ENDPOINT_REMOVED,
)
# These say what is sent, which the IdP's own administrators may decide for an entity.
ABOUT_THE_RELEASE = (Code.NAME_ID_MISMATCH, Code.REQUIRED_ATTRIBUTE_WITHHELD)
_SHOWN = 8


def unmet_needs(entity: Element, login: GrantedLogin, rewrite: Rewrite, encrypts: bool) -> Iterator[Problem]:
    """Yields what the entity needs and the login does not give. `entity` is as its vendor wrote it."""
    roles = saml2_roles(entity)
    if encrypts and lacks_encryption_key(roles):
        yield Problem(
            Code.NO_ENCRYPTION_KEY,
            "assertions are to be encrypted, and no KeyDescriptor for encryption has a certificate; add one, "
            "or set login.encrypt to false",
        )
    if login.sign == "Response" and any(xml.is_true(role, "WantAssertionsSigned") for role in roles):
        yield Problem(
            Code.ASSERTION_NOT_SIGNED,
            "its metadata has WantAssertionsSigned, and login.sign is Response, so it will refuse the login; "
            "set login.sign to Both",
        )
    if login.name_id is None and rewrite.name_id_format == TRANSIENT:
        yield from unwanted_transient(name_id_formats(entity))
    if rewrite.attributes is not None or login.attributes is not None:
        yield from _missing_attributes(entity, login)


def _missing_attributes(entity: Element, login: GrantedLogin) -> Iterator[Problem]:
    sent = set(login.sent_names)
    requested = list(entity.iter(REQUESTED_ATTRIBUTE))
    # Many list one attribute under its SAML 1 name too.
    met = {node.get("FriendlyName") for node in requested if node.get("Name") in sent} - {None}
    missing = []
    misnamed = []
    for node in requested:
        name = node.get("Name", "")
        friendly_name = node.get("FriendlyName")
        if not xml.is_true(node, "isRequired") or name in sent or friendly_name in met:
            continue
        if released := _released_as_another(login, name, friendly_name):
            mend = f"set login.rename to {{{released.name}: {name[:100]}}}"
            if name == released.uri:
                mend = f"take {released.name} out of login.rename"
            sent_as = f"{released.name} is sent as {released.sent_as}"
            misnamed.append(f"its RequestedAttribute {name[:100]} isRequired, and {sent_as}; {mend}")
        else:
            missing.append((friendly_name or name)[:100])
    if missing:
        yield Problem(
            Code.REQUIRED_ATTRIBUTE_WITHHELD,
            f"its RequestedAttribute for {', '.join(missing[:_SHOWN])} isRequired, and that is not released; "
            "ask for it in login.attributes",
        )
    yield from (Problem(Code.REQUIRED_ATTRIBUTE_WITHHELD, message) for message in misnamed[:_SHOWN])


def _released_as_another(login: GrantedLogin, name: str, friendly_name: str | None) -> GrantedAttribute | None:
    asked = {name.lower(), (friendly_name or name).lower()}
    spelled = ((each, {each.name.lower(), each.uri.lower(), each.sent_as.lower()}) for each in login.attributes or ())
    return next((each for each, names in spelled if asked & names), None)
