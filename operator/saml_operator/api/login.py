"""`spec.login`: what a team asks of the identity provider."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, PlainValidator, TypeAdapter, WithJsonSchema, model_validator

from saml_operator.api.model import Model, in_words, protection, rules

TRANSIENT = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"
PERSISTENT = "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent"
EMAIL_ADDRESS = "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"
UNSPECIFIED = "urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified"
_SAML_1, _SAML_2 = (f"urn:oasis:names:tc:SAML:{version}:nameid-format:" for version in ("1.1", "2.0"))
STANDARD_FORMATS = (
    *(TRANSIENT, PERSISTENT, EMAIL_ADDRESS, UNSPECIFIED),
    *(f"{_SAML_1}X509SubjectName", f"{_SAML_1}WindowsDomainQualifiedName", f"{_SAML_2}kerberos", f"{_SAML_2}entity"),
)
REFEDS_MFA = "https://refeds.org/profile/mfa"
URI_FORMAT = "urn:oasis:names:tc:SAML:2.0:attrname-format:uri"
_FORMATS = {uri.rpartition(":")[2]: uri for uri in (TRANSIENT, PERSISTENT, EMAIL_ADDRESS, UNSPECIFIED)}
_SCRIPT = "(?i)^(file|classpath):|[.]groovy"
_NO_SCRIPT = "must not name a script or a file"


def _not_a_script(text: str) -> str:
    if re.search(_SCRIPT, text):
        raise ValueError(_NO_SCRIPT)
    return text


# These reach CAS, which runs what looks like Groovy or an expression. So there are no braces, and no paths.
AttributeName = Annotated[
    str,
    Field(
        max_length=64,
        pattern=in_words(
            r"^[A-Za-z][A-Za-z0-9_.-]*$",
            "a letter, then letters, digits and _.-: an attribute's name in the SamlIdentityProvider, "
            "where its SAML name goes in uri, and the IdP's own name for it in from",
        ),
    ),
]
_SAML_NAME = in_words(
    r"^[A-Za-z0-9]([A-Za-z0-9_.:/@ -]*[A-Za-z0-9])?$",
    "letters, digits, spaces and _.:/@-, with a letter or a digit at each end",
)
SamlName = Annotated[
    str,
    Field(
        max_length=255,
        pattern=_SAML_NAME,
        json_schema_extra=rules((f"!self.matches('{_SCRIPT}')", _NO_SCRIPT)),
    ),
    AfterValidator(_not_a_script),
]
# Its pattern is spelt unlike that of an ownerID, since `in_words` finds the words by the pattern.
GroupName = Annotated[
    str,
    Field(
        max_length=64,
        pattern=in_words(
            r"^[0-9A-Za-z][A-Za-z0-9_.-]*$",
            "letters, digits and _.-: a group's name in the SamlIdentityProvider, "
            "where the IdP's own name for it goes in from",
        ),
    ),
]
# CAS would trim the spaces.
_ONE_LINE = in_words(
    r"^[^\x00-\x20\x7f]([^\x00-\x1f\x7f]*[^\x00-\x20\x7f])?$", "one line of text, with no space at either end"
)
Line = Annotated[str, Field(max_length=2048, pattern=_ONE_LINE)]
ShortLine = Annotated[str, Field(max_length=255, pattern=_ONE_LINE)]
MOST_VALUES = 32
_Lines = Annotated[list[Line], Field(min_length=1, max_length=MOST_VALUES)]


@cache
def _adapter(is_list: bool) -> TypeAdapter[str | list[str]]:
    return TypeAdapter(_Lines if is_list else Line)


def _line_or_lines(given: object) -> str | list[str]:
    """Checks it as the one that it looks like. A union would also complain that it is not the other."""
    return _adapter(isinstance(given, list)).validate_python(given, strict=True)


_LINE_SCHEMA = {"maxLength": 2048, "pattern": _ONE_LINE}
LineOrLines = Annotated[
    str | list[str],
    PlainValidator(_line_or_lines),
    # A CRD cannot name two types. Each limit binds only its own, so `not` refuses all that is neither text nor a list.
    WithJsonSchema(
        _LINE_SCHEMA
        | {"items": {"type": "string"} | _LINE_SCHEMA, "minItems": 1, "maxItems": MOST_VALUES}
        | {"not": {"maxLength": 0, "maxItems": 0}, "x-kubernetes-preserve-unknown-fields": True}
    ),
]
Sign = Literal["Response", "Assertion", "Both"]
NameFormat = Literal["URI", "Basic", "Unspecified"]


def format_uri(name: str) -> str:
    return _FORMATS.get(name, name)


def default_name_format(saml_name: str) -> NameFormat:
    return "URI" if ":" in saml_name else "Basic"


def name_format_of(saml_name: str, chosen: str | None = None) -> str:
    """`chosen` is the login's nameFormat."""
    return f"urn:oasis:names:tc:SAML:2.0:attrname-format:{(chosen or default_name_format(saml_name)).lower()}"


_NAME_ID_FORMAT = in_words(
    rf"^({'|'.join(_FORMATS)}|(urn|https?):[A-Za-z0-9_.:/-]+)$", f"{', '.join(_FORMATS)} or a URI", list(_FORMATS)
)


class NameId(Model):
    format: str = Field(max_length=255, pattern=_NAME_ID_FORMAT)
    """transient, persistent, emailAddress, unspecified or a URI."""
    attribute: AttributeName | None = None
    """The attribute whose value it is. That is a release, and needs the same grant. emailAddress implies mail."""

    @property
    def released(self) -> str | None:
        uri = format_uri(self.format)
        return None if uri == TRANSIENT else self.attribute or ("mail" if uri == EMAIL_ADDRESS else None)


_GROUPS_OR_EVERYONE = (
    "has(self.everyone) ? self.everyone && !has(self.groups) : has(self.groups)",
    "set either groups, or everyone: true",
)


class Allow(Model):
    model_config = ConfigDict(json_schema_extra=rules(_GROUPS_OR_EVERYONE))
    groups: list[GroupName] = Field([], max_length=64)
    """Only a member of one of these may log in. By their names in the SamlIdentityProvider."""
    everyone: bool | None = Field(None, exclude=True)
    """Write true in place of groups to drop the restriction. It equals a missing allow, so defaults still apply."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.everyone is False or ("groups" in self.model_fields_set) == bool(self.everyone):
            raise ValueError(_GROUPS_OR_EVERYONE[1])
        return self


_DROPPED = {
    "allow": "this edit drops {}.allow.groups; if everyone is to log in, write allow: {{everyone: true}}",
    "mfa": "this edit drops {}.mfa; if no second factor is to be demanded, write mfa: false",
}


def why_edit_is_refused(field: str, old: "Login | None", new: "Login | None") -> list[str]:
    """What the rules of `protections_stay` will say to an edit."""
    written = new.model_fields_set if new else set()
    return [why.format(field) for name, why in _DROPPED.items() if old and getattr(old, name) and name not in written]


def protections_stay(field: str) -> list[tuple[str, str]]:
    """The CRD's rules against an edit that drops `allow` or `mfa` from the login in this field by leaving it out."""
    old = f"oldSelf.{field}"
    new = f"self.{field}"
    return [
        (
            f"!(has({old}) && has({old}.allow) && has({old}.allow.groups)) || (has({new}) && has({new}.allow))",
            _DROPPED["allow"].format(field),
        ),
        (
            f"!(has({old}) && has({old}.mfa) && {old}.mfa) || (has({new}) && has({new}.mfa))",
            _DROPPED["mfa"].format(field),
        ),
    ]


class Roles(Model):
    attribute: SamlName
    """The SAML name of the attribute."""
    groups: dict[str, LineOrLines] = Field(max_length=64)
    """A group's name in the SamlIdentityProvider, and what its members are sent with: text, or a list of up to 32."""

    @classmethod
    def of(cls, attribute: str, values: Mapping[str, Iterable[str]]) -> "Roles":
        """Makes it in the one form in which it is compared and hashed: a list only for several values, and sorted."""
        lists = {name: sorted(set(each)) for name, each in values.items()}
        groups = {name: each if len(each) > 1 else each[0] for name, each in lists.items()}
        return cls.model_construct(attribute=attribute, groups=groups)

    @property
    def values(self) -> dict[str, list[str]]:
        """Each group's values, as a list."""
        return {name: [each] if isinstance(each, str) else each for name, each in self.groups.items()}

    @property
    def in_one_form(self) -> "Roles":
        return Roles.of(self.attribute, self.values)


class IdpInitiated(Model):
    relay_state: Line | None = None
    """What the application is handed with the response, such as the page to open."""


_CONSTANT_NAMES = (
    f"!has(self.constants) || self.constants.all(k, k.size() <= 255 && k.matches('{_SAML_NAME}'))",
    "a name in constants may have letters, digits, spaces and _.:/@-, with a letter or a digit at each end",
)


class Login(Model):
    model_config = ConfigDict(json_schema_extra=rules(_CONSTANT_NAMES))

    attributes: list[AttributeName] | None = Field(None, max_length=64)
    """The user's attributes to release, by their names in the SamlIdentityProvider."""
    rename: dict[str, SamlName] | None = Field(None, max_length=64)
    """Attribute to the name that it is sent under, for a vendor that insists on its own."""
    name_id: NameId | None = Field(None, alias="nameID")
    """The subject's identifier. Default for a tenant: transient."""
    sign: Sign | None = None
    """What is signed. Default: the response, and the assertion if the metadata wants it."""
    encrypt: bool | None = protection()
    """Encrypt assertions. Default: the product's own."""
    mfa: bool | None = protection()
    """Demand a second factor."""
    allow: Allow | None = protection()
    """Who may log in. Default: everyone."""
    roles: Roles | None = None
    """One attribute, with a value for each of these groups that the user is in."""
    constants: dict[str, Line] | None = Field(None, max_length=32)
    """A SAML name, and the value that every user is sent with."""
    name_format: NameFormat | None = None
    """The NameFormat of every attribute. Default: URI for a name with a colon, else Basic."""
    idp_initiated: IdpInitiated | None = None
    """Offer a link that starts the login at the identity provider."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.allow and self.allow.everyone:
            self.allow = None
        if self.rename and len(set(self.rename.values())) < len(self.rename):
            raise ValueError("rename gives two attributes one name")
        for name in self.constants or ():
            if len(name) > 255 or not re.fullmatch(_SAML_NAME, name):
                raise ValueError(_CONSTANT_NAMES[1])
            if re.search(_SCRIPT, name):
                raise ValueError(f"a name in constants {_NO_SCRIPT}")
        return self

    def over(self, defaults: "Login | None") -> "Login":
        """With the defaults for each field that it leaves out."""
        return (
            defaults.model_copy(update={name: value for name, value in self if value is not None}) if defaults else self
        )
