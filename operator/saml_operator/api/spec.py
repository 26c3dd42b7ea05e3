"""`spec`: what a team declares."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import ConfigDict, Field, model_validator

from saml_operator.api.login import Login, ShortLine, protections_stay
from saml_operator.api.model import (
    OBJECT_NAME_PATTERN,
    Duration,
    Fingerprint,
    Model,
    Pattern,
    Text,
    exactly_one,
    fingerprint,
    in_words,
    protection,
    require_exactly_one,
    rules,
)
from saml_operator.api.patterns import full_matcher
from saml_operator.api.source import Source

RoleName = Literal[
    "SPSSODescriptor",
    "IDPSSODescriptor",
    "AttributeAuthorityDescriptor",
    "AuthnAuthorityDescriptor",
    "PDPDescriptor",
    "RoleDescriptor",
    "AffiliationDescriptor",
]
ROLE_NAMES: tuple[RoleName, ...] = get_args(RoleName)
MAX_ENTITY_ID_LENGTH = 1024
# Leaves room in a ConfigMap's 253 characters for a shard's suffix.
MAX_TARGET_NAME_LENGTH = 244
_METADATA_KEY = (
    r"^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?"
    r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$"
)
LabelValue = Annotated[
    str,
    Field(
        max_length=63,
        pattern=in_words(
            r"^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$",
            "letters, digits and -_., with a letter or a digit at each end",
        ),
    ),
]


def _keys_are_valid(field: str) -> tuple[str, str]:
    return f"!has(self.{field}) || self.{field}.all(k, k.matches('{_METADATA_KEY}'))", f"a key in {field} is not valid"


class Criteria(Model):
    entity_id_pattern: Pattern | None = Field(None, alias="entityIDPattern")
    """RE2, a full match on the entityID."""
    entity_attributes: dict[str, list[Text]] | None = None
    """Attribute name to values. Any one name suffices, with all of its values."""
    registration_authorities: list[Text] | None = None
    """The entity's registrationAuthority is one of these."""


class Filter(Model):
    include: Criteria | None = None
    """An entity must meet all that is given here."""
    exclude: Criteria | None = None
    """An entity must meet none of what is given here."""
    roles: list[RoleName] = Field(["SPSSODescriptor"], min_length=1)
    """The roles to keep. Others are stripped, and an entity left with none is not selected."""
    reject_expired_certificates: bool = False
    """Leave out an entity that has an expired certificate in a kept role."""


class Target(Model):
    model_config = ConfigDict(json_schema_extra=rules(*map(_keys_are_valid, ("labels", "annotations"))))

    name: str | None = Field(None, max_length=MAX_TARGET_NAME_LENGTH, pattern=OBJECT_NAME_PATTERN)
    """The ConfigMap's name. Default: <name>-metadata."""
    labels: dict[str, LabelValue] = Field({}, max_length=64)
    """More labels for the ConfigMaps."""
    annotations: dict[str, str] = Field({}, max_length=64)
    """Annotations for the ConfigMaps."""
    identity_provider: bool = False
    """Also write the ConfigMap <name>-idp, with the identity provider's metadata for the application."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in (*self.labels, *self.annotations):
            if not full_matcher(_METADATA_KEY)(key):
                raise ValueError(f"{key!r} is not a valid label or annotation key")
        return self


Inherited = Literal["DefaultAttributes", "AuthenticationAttributes", "AttributeNames"]


class Cas(Model):
    id: int | None = Field(None, ge=0, le=2**63 - 1, json_schema_extra={"format": "int64"})
    """The CAS service id. Counts only in a trusted namespace. Default: derived from namespace and name."""
    name: str | None = Field(None, min_length=1, max_length=255)
    """The CAS service name. Default: displayName, else the registration's name."""
    service: dict[str, Any] | None = None
    """The rest of a CAS service definition, kept as it is. Counts only in a trusted namespace."""
    inherit: list[Inherited] | None = Field(None, max_length=3)
    """What CAS's own settings add to login.attributes: DefaultAttributes, AuthenticationAttributes, or AttributeNames
    for their names and formats. Counts only in a trusted namespace."""


_ONE_SELECTOR = exactly_one("entityID", "entityIDPattern")
_GENERATE = ("has(self.entityID) || !self.sources.exists(s, has(s.generate))", "a generate source needs entityID")


class Spec(Model):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_SELECTOR, _GENERATE, *protections_stay("login")))

    entity_id: str | None = Field(
        None, alias="entityID", max_length=MAX_ENTITY_ID_LENGTH, pattern=in_words(r"\S", "more than white space")
    )
    """The one entity that this registration may publish, whatever a source holds."""
    entity_id_pattern: Pattern | None = Field(None, alias="entityIDPattern")
    """The entities that it may publish: RE2, a full match. .+ opens it to all."""
    sources: list[Source] = Field(min_length=1, max_length=16)
    """Where metadata comes from. Merged in order: the first to hold an entityID wins."""
    filter: Filter = Field(default_factory=lambda: Filter())
    """Narrows the entities and their roles."""
    refresh_interval: Duration | None = None
    """How often to fetch when the metadata has no cacheDuration, like 1h30m, 14d or PT90M."""
    max_shrink_percent: int = Field(50, ge=0, le=100)
    """A source of 20 or more entities that loses more than this at once is refused, until the spec changes."""
    realm: str = Field(
        "default",
        max_length=63,
        pattern=in_words(
            r"^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$",
            "letters, digits and -_., with a letter or a digit at each end",
        ),
    )
    """Which IdP this is for. Each realm has its own copy of an entityID."""
    evaluation_order: int = Field(0, ge=-(2**31), le=2**31 - 1)
    """Among equals that want one entityID, the lowest publishes it."""
    suspend: bool = False
    """Stop fetching. The output stays until it expires."""
    target: Target = Field(default_factory=lambda: Target())
    """The ConfigMap to publish in."""
    login: Login | None = None
    """What the identity provider is to release and enforce. Needs a SamlIdentityProvider for the realm."""
    require_approval: bool = protection(False)
    """Hold each change of its metadata or login until the realm's SamlIdentityProvider lists an approval for it."""
    display_name: ShortLine | None = None
    """The application's name, which users see in Keycloak and CAS."""
    contact: ShortLine | None = None
    """Who looks after it, such as a team's address. `list` and `rollover` show it."""
    pinned_idp_certificates: list[Fingerprint] = Field([], alias="pinnedIdPCertificates", max_length=16)
    """The SHA-256 of each certificate of the IdP that was pasted into the application, like sha256:2f90…"""
    cas: Cas | None = None
    """How `sync` and the actuator routes present this registration to Apereo CAS."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_exactly_one(_ONE_SELECTOR, self.entity_id, self.entity_id_pattern)
        if self.entity_id is not None:
            self.entity_id = self.entity_id.strip()
        elif any(source.generate for source in self.sources):
            raise ValueError(_GENERATE[1])
        return self

    @property
    def selector(self) -> str:
        """A hash of which entities it is about. This is a stored format."""
        return fingerprint(self.realm, self.entity_id, self.entity_id_pattern)

    def covers(self, entity_id: str) -> bool:
        if self.entity_id_pattern is None:
            return entity_id == self.entity_id
        return full_matcher(self.entity_id_pattern)(entity_id)
