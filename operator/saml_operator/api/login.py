"""`spec.login`: what a team asks of the identity provider."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from saml_operator.api.model import Model, rules

TRANSIENT = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"
PERSISTENT = "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent"
EMAIL_ADDRESS = "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"
UNSPECIFIED = "urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified"
URI_FORMAT = "urn:oasis:names:tc:SAML:2.0:attrname-format:uri"
BASIC_FORMAT = "urn:oasis:names:tc:SAML:2.0:attrname-format:basic"
_FORMATS = {uri.rpartition(":")[2]: uri for uri in (TRANSIENT, PERSISTENT, EMAIL_ADDRESS, UNSPECIFIED)}
_SCRIPT = "(?i)^(file|classpath):|[.]groovy"
_NO_SCRIPT = "must not name a script or a file"


def _not_a_script(text: str) -> str:
    if re.search(_SCRIPT, text):
        raise ValueError(_NO_SCRIPT)
    return text


# These reach CAS, which runs what looks like Groovy or an expression. So there are no braces, and no paths.
AttributeName = Annotated[str, Field(max_length=64, pattern=r"^[A-Za-z][A-Za-z0-9_.-]*$")]
SamlName = Annotated[
    str,
    Field(
        max_length=255,
        pattern=r"^[A-Za-z]([A-Za-z0-9_.:/@ -]*[A-Za-z0-9])?$",
        json_schema_extra=rules((f"!self.matches('{_SCRIPT}')", _NO_SCRIPT)),
    ),
    AfterValidator(_not_a_script),
]
Sign = Literal["Response", "Assertion", "Both"]


def format_uri(name: str) -> str:
    return _FORMATS.get(name, name)


def name_format_of(saml_name: str) -> str:
    return URI_FORMAT if ":" in saml_name else BASIC_FORMAT


class NameId(Model):
    format: str = Field(max_length=255, pattern=rf"^({'|'.join(_FORMATS)}|(urn|https?):[A-Za-z0-9_.:/-]+)$")
    """transient, persistent, emailAddress, unspecified or a URI."""
    attribute: AttributeName | None = None
    """The attribute whose value it is. That is a release, and needs the same grant. emailAddress implies mail."""

    @property
    def released(self) -> str | None:
        uri = format_uri(self.format)
        return None if uri == TRANSIENT else self.attribute or ("mail" if uri == EMAIL_ADDRESS else None)


class Login(Model):
    attributes: list[AttributeName] | None = Field(None, max_length=64)
    """The user's attributes to release, by their names in the SamlIdentityProvider."""
    rename: dict[str, SamlName] | None = Field(None, max_length=64)
    """Attribute to the name that it is sent under, for a vendor that insists on its own."""
    name_id: NameId | None = Field(None, alias="nameID")
    """The subject's identifier. Default for a tenant: transient."""
    sign: Sign | None = None
    """What is signed. Default: the response, and the assertion if the metadata wants it."""
    encrypt: bool | None = None
    """Encrypt assertions. Default: the product's own."""
    mfa: bool | None = None
    """Demand a second factor."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rename and len(set(self.rename.values())) < len(self.rename):
            raise ValueError("rename gives two attributes one name")
        return self

    def over(self, defaults: "Login | None") -> "Login":
        """With the defaults for each field that it leaves out."""
        return (
            defaults.model_copy(update={name: value for name, value in self if value is not None}) if defaults else self
        )
