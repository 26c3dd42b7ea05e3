"""The SamlIdentityProvider: what an administrator lets the registrations of one realm ask for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, Self
from urllib.parse import quote

from pydantic import ConfigDict, Field, ValidationError, model_validator

from saml_operator.api.dropped_keys import why_incomplete
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.login import (
    REFEDS_MFA,
    AttributeName,
    GroupName,
    Line,
    Login,
    SamlName,
    ShortLine,
    protections_stay,
)
from saml_operator.api.model import (
    Json,
    Model,
    ObjectName,
    Pattern,
    Text,
    explain,
    in_words,
    protection,
    require_exactly_one,
    rules,
    valid_part,
)
from saml_operator.api.patterns import full_matcher
from saml_operator.api.registration import Key, annotations_fingerprint
from saml_operator.api.source import CertificateAuthority, SecretRef, Source
from saml_operator.api.status import Condition, GrantedAttribute, Instant, StatusModel
from saml_operator.api.times import parse_instant

ProductName = Literal["CAS", "Shibboleth", "SimpleSAMLphp", "SATOSA", "Keycloak"]
Product = ProductName
KNOWN_URIS = {
    "mail": "urn:oid:0.9.2342.19200300.100.1.3",
    "displayName": "urn:oid:2.16.840.1.113730.3.1.241",
    "givenName": "urn:oid:2.5.4.42",
    "sn": "urn:oid:2.5.4.4",
    "cn": "urn:oid:2.5.4.3",
    "uid": "urn:oid:0.9.2342.19200300.100.1.1",
    "eduPersonPrincipalName": "urn:oid:1.3.6.1.4.1.5923.1.1.1.6",
    "eduPersonScopedAffiliation": "urn:oid:1.3.6.1.4.1.5923.1.1.1.9",
    "eduPersonEntitlement": "urn:oid:1.3.6.1.4.1.5923.1.1.1.7",
    "isMemberOf": "urn:oid:1.3.6.1.4.1.5923.1.5.1.1",
    "subject-id": "urn:oasis:names:tc:SAML:attribute:subject-id",
    "pairwise-id": "urn:oasis:names:tc:SAML:attribute:pairwise-id",
}
# The default of an attribute's `from`, where that is not its name.
KEYCLOAK_SOURCES = {
    "mail": "email",
    "givenName": "firstName",
    "sn": "lastName",
    "uid": "username",
    "isMemberOf": "groups",
}


_ONE_ORIGIN = ("!has(self.keycloakScope) || !has(self.from)", "set only one of from, keycloakScope")
_GATE_SCOPES = "saml-operator-"
_NOT_THE_GATES = (
    f"!has(self.keycloakScope) || !self.keycloakScope.startsWith('{_GATE_SCOPES}')",
    f"keycloakScope must be a scope of your own: those that begin with {_GATE_SCOPES} are the gate's",
)


class Attribute(Model):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_ORIGIN, _NOT_THE_GATES))

    name: AttributeName
    """What registrations call it."""
    uri: SamlName | None = None
    """Its SAML name. Default: the standard one for the twelve that docs/login.md lists, else name."""
    source: SamlName | None = Field(None, alias="from")
    """The identity provider's own name for it. Default: name, or in Keycloak the user's property or groups."""
    self_service: bool = False
    """Grant it to any tenant that asks."""
    keycloak_scope: ShortLine | None = None
    """In place of from: a SAML client scope of your own that sends it. Who is granted it gets all that this sends."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.keycloak_scope and self.source:
            raise ValueError(_ONE_ORIGIN[1])
        if self.keycloak_scope and self.keycloak_scope.startswith(_GATE_SCOPES):
            raise ValueError(_NOT_THE_GATES[1])
        return self


class Group(Model):
    name: GroupName
    """What registrations call it."""
    source: Line | None = Field(None, alias="from")
    """The identity provider's own name for it: a value of groupsAttribute, or a path in Keycloak. Default: name."""
    self_service: bool = False
    """Let any tenant name it in login.roles, and so learn who is in it."""


# CEL reserves the word namespace.
_ONE_BLOCKED = ("has(self.entityID) != has(self.__namespace__)", "set exactly one of entityID, namespace")


class Block(Model):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_BLOCKED))

    entity_id: Text | None = Field(None, alias="entityID")
    """Cut off this entity, whoever publishes it."""
    namespace: ObjectName | None = None
    """Cut off all that this namespace publishes."""
    note: str | None = Field(None, max_length=255)
    """Why, such as a ticket. The registration's status shows it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_exactly_one(_ONE_BLOCKED, self.entity_id, self.namespace)
        return self


ContextUri = Annotated[
    str,
    Field(
        max_length=255, pattern=in_words(r"^(urn|https?):[A-Za-z0-9_.:/#-]+$", "a URI that begins with urn: or https:")
    ),
]


class Mfa(Model):
    context: ContextUri = REFEDS_MFA
    """The authentication context that stands for a second factor."""
    cas_provider: str | None = Field(
        None, max_length=64, pattern=in_words(r"^[A-Za-z0-9_.-]+$", "letters, digits and _.-, like mfa-duo")
    )
    """The id of CAS's multifactor provider, such as mfa-duo."""
    keycloak_flow: str | None = Field(None, min_length=1, max_length=255)
    """The alias of a Keycloak browser flow that always demands a second factor. Default: setup-keycloak's."""
    assert_context: bool | None = None
    """Have Keycloak state context in assertions. It then refuses a request for a context that is not known to be met.
    Default: yes, unless an application with mfa was there before setup-keycloak could offer that."""
    other_contexts: list[ContextUri] = Field([], max_length=32)
    """More contexts that a login with mfa meets. Keycloak states one of these where a request names it."""


_HTTPS_ONLY = (
    "(has(self.allowInsecure) && self.allowInsecure) || !self.url.startsWith('http:')",
    "the service account's secret would cross the network in the clear; use https, or set allowInsecure: true",
)
_ITS_PRODUCT = ("!has(self.keycloak) || self.product == 'Keycloak'", "keycloak needs product: Keycloak")
BaseUrl = Annotated[
    str,
    Field(
        max_length=1024,
        pattern=in_words(r"^https?://[^\s/?#@${}][^\s?#@${}]*$", "an https address with no user, query or placeholder"),
    ),
]


OwnerId = Annotated[
    str, Field(max_length=63, pattern=in_words(r"^[A-Za-z0-9][A-Za-z0-9_.-]*$", "letters, digits and _.-"))
]


class Keycloak(Model):
    model_config = ConfigDict(json_schema_extra=rules(_HTTPS_ONLY))

    url: BaseUrl
    """Its address, without /realms."""
    realm: str = Field(min_length=1, max_length=255)
    """The Keycloak realm to keep clients in."""
    secret_ref: SecretRef
    """A Secret with clientID and clientSecret, of the service account that setup-keycloak makes."""
    ca: CertificateAuthority | None = None
    """The authorities to trust for TLS, in place of the system's."""
    allow_insecure: bool = False
    """Allow plain http."""
    mdq_url: BaseUrl | None = Field(None, alias="mdqURL")
    """Where Keycloak reaches `serve`. An SP with several signing keys then has them read from there."""
    owner_id: OwnerId = Field("default", alias="ownerID")
    """Marks our clients. Give each cluster that shares the Keycloak realm its own."""
    former_owner_ids: list[OwnerId] = Field([], alias="formerOwnerIDs", max_length=16)
    """Clients with one of these count as if they had ownerID. Only for those that a change of ownerID left behind."""
    owning_cluster: str | None = Field(
        None, max_length=16, pattern=in_words(r"^[0-9a-f]{16}$", "16 hex digits, as status.cluster has them")
    )
    """The status.cluster of the one cluster that keeps this ownerID's clients. Set it after a restore into a new
    cluster. Default: the cluster that wrote them."""
    prune: bool = False
    """Delete a withdrawn entity's client instead of disabling it."""
    adopt: list[Text] = Field([], max_length=10000)
    """The clientIds of SAML clients that the operator may take over, for a trusted namespace or with an approval."""
    keep_mappers: list[Text] = Field([], max_length=10000)
    """The clientIds whose mappers, client scopes and NameID stay as Keycloak's administrators have them. The operator
    keeps their endpoints, keys, allow and mfa."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.url.startswith("http:") and not self.allow_insecure:
            raise ValueError(_HTTPS_ONLY[1])
        return self

    def address(self, prefix: str, rest: str) -> str:
        return f"{self.url.rstrip('/')}{prefix}/realms/{quote(self.realm, safe='')}{rest}"

    def descriptor(self) -> Source:
        waiver = {"allowInsecure" if self.allow_insecure else "allowUnsigned": True}
        return Source.model_validate({"url": self.address("", "/protocol/saml/descriptor"), "ca": self.ca} | waiver)


class Approval(Model):
    entity_id: Text = Field(alias="entityID")
    """The entity."""
    digest: str = Field(
        max_length=71,
        pattern=in_words(r"^sha256:[0-9a-f]{64}$", "sha256: and 64 hex digits in lower case, as status.pending has it"),
    )
    """From status.pending: it stands for the namespace, the login and the entity as they were reviewed."""
    note: str | None = Field(None, max_length=2048)
    """Free text, such as a ticket."""


class IdentityProviderSpec(Model):
    model_config = ConfigDict(json_schema_extra=rules(_ITS_PRODUCT, *protections_stay("defaults")))

    product: ProductName
    """It decides what can be enforced, and how."""
    attributes: list[Attribute] = Field(
        [], max_length=256, json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["name"]}
    )
    """All that may be released."""
    groups: list[Group] = Field(
        [], max_length=256, json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["name"]}
    )
    """All that a login may name."""
    groups_attribute: SamlName = "memberOf"
    """The attribute in which CAS finds a user's groups."""
    defaults: Login | None = None
    """For each field that a registration's login leaves out. It needs no grant. A tenant cannot turn off its mfa or
    encrypt, nor allow other groups."""
    mfa: Mfa = Field(default_factory=lambda: Mfa.model_validate({}))
    """How a second factor is enforced."""
    reserved_entity_ids: Pattern | None = Field(None, alias="reservedEntityIDs")
    """RE2, a full match. Only a trusted namespace may publish these: for SPs that the IdP knows from elsewhere."""
    metadata: Source | None = None
    """The identity provider's own metadata, for the ConfigMap <name>-idp. With keycloak, by default that realm's
    descriptor."""
    entity_id: Text | None = Field(None, alias="entityID")
    """Which identity provider to take from metadata. Needed for an aggregate or an MDQ server."""
    keycloak: Keycloak | None = None
    """Keep a SAML client in Keycloak for each published entity."""
    require_approval: bool = protection(False)
    """Hold every tenant's changes until they are approved, but for entities under a --trusted-signer."""
    approvals: list[Approval] = Field(
        [], json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["entityID", "digest"]}
    )
    """What has been reviewed. Removing an entry withdraws no entity, only the attributes that it granted."""
    blocked: list[Block] = Field([], max_length=1024)
    """What is cut off at once, whatever its registration says. Removing an entry brings it back."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({attribute.name for attribute in self.attributes}) < len(self.attributes):
            raise ValueError("attributes lists a name twice")
        if len({group.name for group in self.groups}) < len(self.groups):
            raise ValueError("groups lists a name twice")
        if self.keycloak and self.product != "Keycloak":
            raise ValueError(_ITS_PRODUCT[1])
        if self.metadata and self.metadata.generate:
            raise ValueError("metadata cannot be generated: that writes a service provider's")
        self._check_scopes()
        return self

    def _check_scopes(self) -> None:
        scoped = [each for each in self.attributes if each.keycloak_scope]
        if scoped and self.product != "Keycloak":
            raise ValueError(f"the keycloakScope of {scoped[0].name} needs product: Keycloak")
        open_to_all = {each.keycloak_scope for each in scoped if each.self_service}
        for each in scoped:
            if each.keycloak_scope in open_to_all and not each.self_service:
                raise ValueError(
                    f"{each.name} is not selfService, and a tenant would get it with another attribute of the "
                    f"keycloakScope {each.keycloak_scope}; give it a scope of its own"
                )

    @cached_property
    def approved(self) -> dict[str, set[str]]:
        """The digests, by entityID."""
        found: dict[str, set[str]] = {}
        for approval in self.approvals:
            found.setdefault(approval.entity_id, set()).add(approval.digest)
        return found

    def block_for(self, namespace: str, entity_id: str | None) -> Block | None:
        by_entity, by_namespace = self._blocks
        return by_entity.get(entity_id or "") or by_namespace.get(namespace)

    def is_reserved(self, entity_id: str) -> bool:
        return self.reserved_entity_ids is not None and full_matcher(self.reserved_entity_ids)(entity_id)

    def cuts_off(self, namespace: str, entity_id: str, is_trusted: bool) -> bool:
        """Whether an entity may not be delivered for this namespace, whatever its registration's status says."""
        return bool(self.block_for(namespace, entity_id)) or (not is_trusted and self.is_reserved(entity_id))

    @cached_property
    def _blocks(self) -> tuple[dict[str, Block], dict[str, Block]]:
        by_entity = {each.entity_id.strip(): each for each in self.blocked if each.entity_id}
        return by_entity, {each.namespace: each for each in self.blocked if each.namespace}

    @cached_property
    def metadata_source(self) -> Source | None:
        return self.metadata or (self.keycloak.descriptor() if self.keycloak else None)

    @cached_property
    def releasable(self) -> dict[str, GrantedAttribute]:
        own_names = KEYCLOAK_SOURCES if self.product == "Keycloak" else {}
        return {
            each.name: GrantedAttribute(
                name=each.name,
                uri=each.uri or KNOWN_URIS.get(each.name, each.name),
                source=each.source or own_names.get(each.name, each.name),
                keycloak_scope=each.keycloak_scope,
            )
            for each in self.attributes
        }


class Leftover(StatusModel):
    entity_id: str = Field(alias="entityID")
    """The entity. For the files of sync, it may be a pattern."""
    registration: str
    """The registration that it waits for, or else the one that left it."""
    message: str = ""
    """Why it is still delivered."""
    until: Instant | None = None
    """When it is withdrawn at the latest."""


CertificateState = Literal["Active", "Next", "Former"]


class SigningCertificate(StatusModel):
    fingerprint: str
    """sha256: and its SHA-256, as pinnedIdPCertificates takes it."""
    state: CertificateState
    """Active signs now, Next is listed to take its place, and Former has signed before."""
    subject: str = ""
    """Its subject."""
    not_before: Instant | None = None
    """When it begins."""
    not_after: Instant | None = None
    """When it expires."""


class IdentityProviderStatus(StatusModel):
    observed_generation: int = -1
    """The generation of the spec that this status describes."""
    conditions: list[Condition] = Field(
        [], json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    )
    """Ready."""
    entity_id: str | None = Field(None, alias="entityID")
    """The identity provider's entityID."""
    metadata: str | None = None
    """The last good copy of its metadata."""
    valid_until: Instant | None = None
    """When that expires."""
    certificates: list[SigningCertificate] | None = None
    """The signing certificates in it. The first is the active one."""
    attributes_without_source: list[str] | None = None
    """The attributes that nothing in Keycloak can supply."""
    cluster: str | None = None
    """This cluster's mark on Keycloak clients: a hash of the uid of the operator's namespace."""
    unmarked_owner_id: str | None = Field(None, alias="unmarkedOwnerID")
    """The ownerID under which this cluster wrote clients before they had that mark."""
    restore_ends: Instant | None = None
    """Until when a client that was found with no registration waits for one to be restored."""
    leftovers: list[Leftover] | None = None
    """The first 1,000 entities that may still be delivered, though no registration publishes them."""
    leftover_count: int | None = None
    """How many there are."""


@dataclass(frozen=True)
class IdentityProvider:
    key: Key
    uid: str
    generation: int
    annotations: str
    # None when it is unusable. `problem` then says why.
    spec: IdentityProviderSpec | None
    status: IdentityProviderStatus
    problem: Failure | None = None
    # The fields of an unusable spec that are valid, so that a mistake elsewhere stops no block.
    valid_fields: IdentityProviderSpec | None = None
    created: float = 0
    # The object is gone. Its last spec is in `valid_fields`.
    is_deleted: bool = False

    @classmethod
    def from_json(cls, body: Json) -> "IdentityProvider":
        metadata = body["metadata"]
        given = body.get("spec")
        spec = problem = valid_fields = None
        try:
            spec = IdentityProviderSpec.model_validate(given)
        except ValidationError as error:
            problem = Failure(Reason.INVALID_SPEC, explain(error, "spec", IdentityProviderSpec))
            if isinstance(given, dict):
                valid_fields = valid_part(IdentityProviderSpec, given, {"product": given.get("product")})
        if spec and (why := why_incomplete(body, spec)):
            spec, problem, valid_fields = None, Failure(Reason.INVALID_SPEC, why), spec
        created = metadata.get("creationTimestamp")
        status = IdentityProviderStatus.model_validate(body.get("status") or {})
        return cls(
            Key.of(body),
            metadata.get("uid", ""),
            metadata.get("generation", 1),
            annotations_fingerprint(metadata, IdentityProviderSpec),
            spec,
            status,
            problem,
            valid_fields,
            parse_instant(created) if isinstance(created, str) else 0,
        )
