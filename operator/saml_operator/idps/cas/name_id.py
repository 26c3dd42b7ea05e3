"""The NameID of a CAS definition. CAS's default is the login name, which nobody has granted."""

import re
from typing import Literal, NamedTuple

from saml_operator.api.login import STANDARD_FORMATS, TRANSIENT, format_uri
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.cas.fields import SERVICES_PACKAGE
from saml_operator.idps.summary import LOGIN_NAME, name_id_in_words

ATTRIBUTE_PROVIDER = f"{SERVICES_PACKAGE}PrincipalAttributeRegisteredServiceUsernameProvider"
# A site that ran with no salt of its own made its NameIDs from this.
LEGACY_SALT = "saml-operator"
_AS_THE_METADATA_SAYS = "in the first format of its metadata, or else transient"
_FIRST_FORMAT = re.compile(rb"[<:]NameIDFormat\b[^>]*>\s*([^<\s]*)")


class Salts(NamedTuple):
    # Of --cas-salt-file.
    secret: str | None = None
    is_legacy: bool = False

    @property
    def lasting(self) -> str | None:
        """The salt of the NameIDs that an SP knows its users by."""
        return LEGACY_SALT if self.is_legacy else self.secret


class NameIdPolicy(NamedTuple):
    # "own" leaves the value to cas.service, or else to CAS's default.
    value: Literal["opaque", "attribute", "own"]
    # None: the first that the metadata lists.
    format: str | None
    # CAS's name for the attribute.
    source: str | None
    words: str

    def lacks_salt(self, document: bytes, salts: Salts) -> bool:
        """Whether this entity would be sent a lasting, opaque NameID, and there is no salt to make it from."""
        if self.value != "opaque" or salts.lasting:
            return False
        if self.format:
            return self.format != TRANSIENT
        first = _FIRST_FORMAT.search(document)
        return first is not None and first[1] != TRANSIENT.encode()

    def fields(self, salts: Salts) -> Json:
        fields: Json = {"requiredNameIdFormat": self.format} if self.format else {}
        if self.value == "attribute":
            fields["usernameAttributeProvider"] = {"@class": ATTRIBUTE_PROVIDER, "usernameAttribute": self.source}
        elif self.value == "opaque":
            provider: Json = {"@class": f"{SERVICES_PACKAGE}AnonymousRegisteredServiceUsernameAttributeProvider"}
            # With no generator CAS draws a salt of its own at each reload, which does for a transient NameID.
            if salt := salts.secret if self.format == TRANSIENT else salts.lasting:
                generator = "org.apereo.cas.authentication.principal.ShibbolethCompatiblePersistentIdGenerator"
                provider["persistentIdGenerator"] = {"@class": generator, "salt": salt}
            fields["usernameAttributeProvider"] = provider
        return fields


def name_id_policy(login: GrantedLogin, service: Json, is_trusted: bool) -> NameIdPolicy:
    name_id = login.name_id
    name_format = format_uri(name_id.format) if name_id else None
    if name_id is None and login.attributes is not None and not is_trusted:
        name_format = TRANSIENT
    name_format = service.get("requiredNameIdFormat") or name_format
    words = name_id_in_words(login)
    if name_id and name_format not in STANDARD_FORMATS:
        words += ", which CAS sends as unspecified"
    keeps_default = name_id is None and is_trusted and login.cas is not None and login.cas.keeps_default_name_id
    if service.get("usernameAttributeProvider") or keeps_default:
        return NameIdPolicy("own", name_format, None, f"{LOGIN_NAME} (CAS's default), {_AS_THE_METADATA_SAYS}")
    if name_id and name_id.source:
        return NameIdPolicy("attribute", name_format, name_id.source, words)
    if name_id is None:
        words = "transient" if name_format == TRANSIENT else f"opaque, {_AS_THE_METADATA_SAYS}"
    return NameIdPolicy("opaque", name_format, None, words)
