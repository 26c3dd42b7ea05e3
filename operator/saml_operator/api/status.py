"""`status`: what the operator reports of a registration, and remembers of it across restarts."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer, WithJsonSchema

from saml_operator.api.login import REFEDS_MFA, Roles
from saml_operator.api.model import Model, fingerprint
from saml_operator.api.times import format_instant, parse_instant

Instant = Annotated[
    float,
    BeforeValidator(lambda value: parse_instant(value) if isinstance(value, str) else value),
    PlainSerializer(format_instant),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
RefreshPolicy = Literal["CacheDuration", "Registration", "Default"]
_UNREAD_FIELDS_SET: set[str] = set()


class StatusModel(Model):
    # A newer release may have written fields that this one does not know.
    model_config = ConfigDict(extra="ignore", validate_by_name=True, strict=False)

    def model_post_init(self, _: object, /) -> None:
        # Nothing reads it, and one for each object would be a fifth of what the operator holds for a registration.
        object.__setattr__(self, "__pydantic_fields_set__", _UNREAD_FIELDS_SET)


class Condition(StatusModel):
    type: str
    """Ready, Refreshed, SignatureVerified, LoginReady, Reconciling or Stalled."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition holds."""
    reason: str = ""
    """The cause, as one word for programs."""
    message: str = ""
    """The cause and the mend, for people."""
    last_transition_time: Instant | None = None
    """When status last changed."""
    observed_generation: int | None = None
    """The generation of the spec that this describes."""


class ConfigMapStatus(StatusModel):
    name: str
    """The ConfigMap's name."""
    digest: str
    """SHA-256 of its exact keys and bytes. Content that does not match is not trusted."""
    realm: str = "default"
    """The realm that this content was checked and published for."""
    origins: list[str] | None = None
    """Where its entities came from: source id, signing key, and whether tags were stripped."""
    entities: str | None = None
    """For each entity in key order, its origin's index and its stored document. Absent when all have origin 0."""


class Skipped(StatusModel):
    entity_id: str = Field(alias="entityID")
    """The entity, or the name of a document whose entity is unknown."""
    reason: str
    """Why it was skipped, as one word."""
    message: str = ""
    """Why it was skipped, for people."""
    owner_namespace: str | None = None
    """For a conflict, the namespace that has it."""
    is_successor: bool | None = None
    """Another registration of this namespace publishes it. This one may follow when that is deleted."""


class Finding(StatusModel):
    entity_id: str = Field(alias="entityID")
    """The entity."""
    code: str
    """What was found, as one word."""
    severity: str
    """error if no login can work, else warning."""
    message: str = ""
    """The element and the mend."""


class GrantedAttribute(StatusModel):
    name: str
    """Its name in the SamlIdentityProvider."""
    uri: str
    """Its SAML name."""
    source: str = Field(alias="from")
    """The identity provider's own name for it."""
    rename: str | None = None
    """The name that it is sent under, in place of uri."""
    keycloak_scope: str | None = None
    """The client scope that sends it, in place of from."""

    @property
    def sent_as(self) -> str:
        return self.rename or self.uri


class GrantedNameId(StatusModel):
    format: str
    """Its format."""
    attribute: str | None = None
    """The attribute whose value it is. Absent: an opaque value."""
    source: str | None = Field(None, alias="from")
    """The identity provider's own name for that attribute."""


class GrantedGroup(StatusModel):
    name: str
    """Its name in the SamlIdentityProvider."""
    source: str = Field(alias="from")
    """The identity provider's own name for it."""
    value: str | None = None
    """In roles: what its members are sent with. A group with several values is listed once for each."""


class GrantedAllow(StatusModel):
    groups: list[GrantedGroup]
    """Only their members may log in. Empty: nobody may."""


class GrantedRoles(StatusModel):
    attribute: str
    """The SAML name of the attribute."""
    groups: list[GrantedGroup]
    """The groups that the application is told of."""

    def as_asked(self) -> Roles:
        """The roles of a login that asks for exactly these."""
        values: dict[str, list[str]] = {}
        for group in self.groups:
            values.setdefault(group.name, []).append(group.value or "")
        return Roles.of(self.attribute, values)


class GrantedIdpInitiated(StatusModel):
    relay_state: str | None = None
    """What the application is handed with the response."""


class GrantedCas(StatusModel):
    service: dict[str, Any] | None = None
    """The cas.service in force. A tenant's is empty, and keeps it from having a definition."""
    inherit: list[str] | None = None
    """What CAS's own settings add to the attributes."""
    keeps_default_name_id: bool | None = Field(None, alias="keepsDefaultNameID")
    """Where nothing sets the NameID, it is CAS's default: the login name."""


class GrantedLogin(StatusModel):
    attributes: list[GrantedAttribute] | None = None
    """Exactly what is released. Absent: left to the identity provider's own rules."""
    withheld: list[str] | None = None
    """What was asked for and not granted."""
    name_id: GrantedNameId | None = Field(None, alias="nameID")
    """The subject's identifier."""
    sign: str | None = None
    """Response, Assertion or Both."""
    encrypt: bool | None = None
    """Whether assertions are encrypted."""
    mfa: bool | None = None
    """Whether a second factor is demanded."""
    mfa_context: str | None = None
    """The authentication context that then says so. On Keycloak it is there only while that is seen to hold."""
    mfa_provider: str | None = None
    """The CAS provider or the Keycloak flow that enforces it."""
    allow: GrantedAllow | None = None
    """Who may log in. Absent: everyone."""
    roles: GrantedRoles | None = None
    """The attribute whose values follow from the user's groups."""
    groups_attribute: str | None = None
    """The attribute in which the identity provider finds a user's groups."""
    groups_not_found: list[str] | None = None
    """Groups that were named, and that the SamlIdentityProvider does not list."""
    groups_not_granted: list[str] | None = None
    """Groups in allow that are not among those of defaults.allow."""
    constants: dict[str, str] | None = None
    """What every user is sent with, by SAML name."""
    name_format: str | None = None
    """The NameFormat of every attribute."""
    idp_initiated: GrantedIdpInitiated | None = None
    """Set if the login can start at the identity provider."""
    url: str | None = None
    """The link that starts it there."""
    cas: GrantedCas | None = None
    """What spec.cas adds on CAS. A part that it decides is absent above, and status.summary names it."""

    @property
    def sent_names(self) -> list[str]:
        """The SAML name of each attribute in an assertion."""
        roles = [self.roles.attribute] if self.roles else []
        return [*(each.sent_as for each in self.attributes or ()), *roles, *(self.constants or ())]

    def withholding(self, field: str, entry: str, words: str) -> "GrantedLogin":
        """Returns it without its roles or its name_id, or without one entry of constants or of rename."""
        login = self.model_copy(update={"withheld": [*(self.withheld or ()), words]})
        if field == "constants":
            login.constants = {name: value for name, value in (self.constants or {}).items() if name != entry} or None
        elif field == "rename":
            login.attributes = [
                each.model_copy(update={"rename": None}) if each.name == entry else each
                for each in self.attributes or ()
            ]
        else:
            setattr(login, field, None)
        return login

    @property
    def keycloak_scopes(self) -> set[str]:
        return {each.keycloak_scope for each in self.attributes or () if each.keycloak_scope}

    def without_scopes(self) -> "GrantedLogin":
        """Returns it without the attributes that a client scope sends."""
        attributes = self.attributes and [each for each in self.attributes if not each.keycloak_scope]
        return self.model_copy(update={"attributes": attributes})

    @property
    def named_groups(self) -> list[GrantedGroup]:
        """Those of allow, and those of roles."""
        return [group for each in (self.allow, self.roles) if each for group in each.groups]

    @property
    def released(self) -> set[str]:
        by_name_id = [self.name_id.attribute] if self.name_id and self.name_id.attribute else []
        return {*(attribute.name for attribute in self.attributes or ()), *by_name_id}


class Result(StatusModel):
    reason: str | None = None
    """Why it is not done. Absent: it is."""
    message: str | None = None
    """The cause and the mend."""


class LoginSummary(StatusModel):
    may_log_in: str
    """Who may log in."""
    mfa: str
    """Whether a second factor is demanded."""
    sent: list[str]
    """What is sent, a line for each attribute."""
    name_id: str = Field(alias="nameID")
    """The subject's identifier."""
    set_in_cas_service: list[str] | None = None
    """The parts that cas.service decides, by their names in login. The operator cannot tell what they do."""
    closed: Result | None = None
    """Why CAS lets nobody in, where that is not for want of a group."""

    def leaves_to_cas_service(self, part: str) -> bool:
        return part in (self.set_in_cas_service or ())


class Computed(StatusModel):
    NAME_ID: ClassVar[str] = "NameID"

    name: str
    """Its SAML name, or NameID."""
    how: str
    """Where its values come from, and who is sent them."""
    source: str | None = Field(None, alias="from")
    """Keycloak's name for the user's attribute that it is, if it is one."""
    scope: str | None = None
    """The client scope whose mapper it is."""


class KeptClient(StatusModel):
    entity_id: str = Field(alias="entityID")
    """The entity."""
    sent: list[Computed]
    """All that it is sent."""


class Delivery(Result):
    digest: str | None = None
    """A hash of the content and the login that this is about. While it is empty or not theirs, Keycloak is behind."""
    refused_count: int | None = None
    """How many entities have no client that is in step."""
    refused: list[Skipped] | None = None
    """The first 20 of them."""
    warning: str | None = None
    """What could not be checked. It is the last of the findings too."""
    mfa_context: str | None = None
    """The authentication context that its clients were seen to state."""
    still_enabled: list[str] | None = None
    """The first 20 entities whose clients should be disabled, and could not be."""
    unused_certificates: list[str] | None = None
    """The SHA-256 of the first 20 signing certificates that are listed, and that a client with no mdqURL refuses."""
    computed: list[Computed] | None = None
    """What the client scopes of the granted attributes were seen to send."""
    kept: list[KeptClient] | None = None
    """The first 100 entities in keycloak.keepMappers. They are sent this in place of what the login says."""
    kept_count: int | None = None
    """How many there are."""


class Blocked(StatusModel):
    entity_ids: list[str] | None = Field(None, alias="entityIDs")
    """The blocked entityIDs that the spec covers."""
    copies: dict[str, str] | None = None
    """What was published until it was blocked: the SHA-1 of each entityID, and a hash of the entity. It is kept for
    this registration, and comes back with no new approval."""


class Pending(StatusModel):
    entity_id: str = Field(alias="entityID")
    """The entity."""
    digest: str
    """What an approval must name."""
    changes: str = ""
    """How it differs from what is published, one difference a line."""
    held_by: str | None = None
    """The namespace that holds the entityID. The approval hands it over."""


class SourceStatus(StatusModel):
    id: str
    """A hash of the source's settings."""
    accepted_generation: int | None = None
    """The generation at which a document was last accepted. Absent: none since spec.sources changed."""
    accepted_annotations: str | None = None
    """A hash of the annotations at that time."""
    entity_count: int | None = None
    """How many entities that document held."""
    valid_until: Instant | None = None
    """Its validUntil, if it was a signed aggregate."""
    last_good_lost: bool | None = None
    """Its published entities were edited or deleted, and could not be rebuilt."""
    reason: str | None = None
    """Why the last attempt failed."""
    message: str | None = None
    """The cause and the mend."""


class SignerStatus(StatusModel):
    source: str
    """The id of the source whose documents it signed."""
    key: str
    """A hash of the public key."""
    certificates: list[str] | None = None
    """The SHA-256 of the certificates that are known to hold it."""


class Observed(StatusModel):
    annotations: str = ""
    """The registration's annotations and those of the ConfigMap saml-operator-cache."""
    references: str = ""
    """The data of the ConfigMaps, Secrets and files that the spec names."""
    policy: str = ""
    """The operator's policy flags and the namespace's bounds."""
    target: str = ""
    """The labels and annotations given to the ConfigMaps."""
    selector: str = ""
    """The realm and the entityID or pattern."""
    rules: str | None = None
    """What applies to the published copy at once, with no fetch: keys that are no longer trusted, and what the realm
    grants."""


class Status(StatusModel):
    observed_generation: int = -1
    """The generation of the spec that this status describes."""
    conditions: list[Condition] = Field(
        [], json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    )
    """Ready, Refreshed, SignatureVerified and LoginReady; Reconciling or Stalled while not Ready."""
    message: str | None = None
    """For kubectl get: LoginReady's message while that is False, and else Ready's."""
    entity_count: int | None = None
    """How many entities are published."""
    config_maps: list[ConfigMapStatus] = Field([])
    """The ConfigMaps that hold them."""
    pending_config_maps: list[ConfigMapStatus] | None = None
    """Contents that are being written. They are trusted too, so that a crash between two writes loses nothing."""
    lost_config_maps: list[ConfigMapStatus] | None = None
    """Contents that a fault destroyed. They are not withdrawn: whoever holds a copy delivers it until it expires."""
    digest: str | None = None
    """SHA-256 of the published content, blind to ID, signature and validUntil."""
    valid_until: Instant | None = None
    """When the first published entity expires."""
    earliest_certificate_expiry: Instant | None = None
    """When the first certificate in a published role expires."""
    next_certificate_expiry: Instant | None = None
    """The same, of those that had not expired at the last refresh."""
    last_ready_generation: int | None = None
    """The generation at which it was last Ready."""
    last_fetch_time: Instant | None = None
    """When the sources were last asked, with or without success."""
    last_success_time: Instant | None = None
    """When a refresh last succeeded."""
    next_refresh_time: Instant | None = None
    """When the sources will be asked again."""
    refresh_policy: RefreshPolicy | None = None
    """Where the refresh interval comes from: the metadata, the spec or the operator's default."""
    failure_count: int | None = None
    """How many attempts in a row have failed."""
    skipped_count: int | None = None
    """How many entities or stored documents were skipped."""
    skipped: list[Skipped] | None = None
    """The first 20 of them."""
    findings: list[Finding] | None = None
    """The first 20 things that will give trouble, errors first."""
    finding_count: int | None = None
    """How many there are."""
    findings_by_code: dict[str, int] | None = None
    """How many there are of each code."""
    last_handled_refresh: str | None = None
    """The saml-operator.io/refresh annotation as of the last finished attempt."""
    realm: str | None = None
    """The realm that was last acted on."""
    product: str | None = None
    """The product of the SamlIdentityProvider that governs what is published."""
    login: GrantedLogin | None = None
    """The login in force. serve and sync act on this."""
    summary: LoginSummary | None = None
    """On CAS: what its definition does, in words."""
    trusted: bool | None = None
    """Whether the operator trusts the namespace. serve and sync go by this, unless they have --operator-namespace."""
    operator_namespace: str | None = None
    """Where serve and sync read the realm's blocks, unless they have --operator-namespace."""
    may_log_in: str | None = None
    """For kubectl get: everyone, nobody, the groups of login.allow, or that cas.service sets it."""
    attributes_without_source: list[str] | None = None
    """The granted attributes that are never sent, since nothing in Keycloak can supply them."""
    requested_login: dict[str, Any] | None = None
    """The spec.login that it was granted for."""
    wanted_login: GrantedLogin | None = None
    """Until it is first Ready: the most that it may be granted. What a deleted registration has left for it is
    delivered only while that gives no more."""
    kept_claims: list[str] | None = None
    """A hash of each part of the login that needs an approval, and was published before it did. Those stay."""
    login_unwritten: bool | None = None
    """The ConfigMaps could not be rewritten, and still say an earlier login."""
    identity_provider_config_map: Result | None = None
    """How writing <name>-idp went."""
    delivery: Delivery | None = None
    """How far Keycloak has followed."""
    signs_requests: bool | None = None
    """With target.identityProvider: whether what is published has AuthnRequestsSigned."""
    blocked: Blocked | None = None
    """What the SamlIdentityProvider has cut off."""
    pending: list[Pending] | None = None
    """The first 20 entities that wait for approval."""
    pending_count: int | None = None
    """How many do."""
    pending_since: Instant | None = None
    """Since when something has."""
    entity_digest: str | None = None
    """With entityID: a hash of what an approval covers of the entity that was last published, as its vendor wrote
    it."""
    approved_digest: str | None = None
    """The approval that grants attributes which are not selfService."""
    published_since: Instant | None = None
    """When this entityID or pattern was first published in this realm."""
    reserved_entity_id: str | None = Field(None, alias="reservedEntityID")
    """The entityID that the spec names, while the ownership record has it for this namespace."""
    sources: list[SourceStatus] | None = None
    """The state of each source, in the spec's order."""
    signers: list[SignerStatus] | None = None
    """The keys that signed what is published or was last accepted."""
    observed: Observed | None = None
    """Hashes of the inputs that were last acted on, to notice what changed while the operator was down."""

    def condition(self, kind: str) -> Condition | None:
        return next((condition for condition in self.conditions if condition.type == kind), None)

    def holds(self, kind: str) -> bool:
        condition = self.condition(kind)
        return condition is not None and condition.status == "True"

    def delivery_digest(self) -> str:
        """Hashes what is to be delivered. This is a stored format."""
        login = self.login and self.login.to_json()
        if login and login.get("mfa"):
            # The context comes of the delivery, so a fixed one stands in its place.
            login["mfaContext"] = REFEDS_MFA
        return fingerprint(self.digest, self.product, login)

    def trusted_config_maps(self) -> list[ConfigMapStatus]:
        """Every content that may be trusted, the newer last."""
        return [*self.config_maps, *(self.pending_config_maps or [])]
