"""The SamlIdentityProvider: what an administrator lets the registrations of one realm ask for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.login import AttributeName, Login, SamlName
from saml_operator.api.model import Json, Model, Pattern, Text, explain
from saml_operator.api.registration import Key, annotations_fingerprint
from saml_operator.api.source import Source
from saml_operator.api.status import Condition, GrantedAttribute, Instant, StatusModel

Product = Literal["CAS", "Shibboleth", "SimpleSAMLphp", "SATOSA", "Keycloak"]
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
_KEYCLOAK_NAMES = {
    "mail": "email",
    "givenName": "firstName",
    "sn": "lastName",
    "uid": "username",
    "isMemberOf": "groups",
}


class Attribute(Model):
    name: AttributeName
    """What registrations call it."""
    uri: SamlName | None = None
    """Its SAML name. Default: the standard one for the twelve that docs/login.md lists, else name."""
    source: SamlName | None = Field(None, alias="from")
    """The identity provider's own name for it. Default: name, or in Keycloak the user's property or groups."""
    self_service: bool = False
    """Grant it to any tenant that asks."""


class Mfa(Model):
    context: str = Field("https://refeds.org/profile/mfa", max_length=255, pattern=r"^(urn|https?):[A-Za-z0-9_.:/#-]+$")
    """The authentication context that stands for a second factor."""
    cas_provider: str | None = Field(None, max_length=64, pattern=r"^[A-Za-z0-9_.-]+$")
    """The id of CAS's multifactor provider, such as mfa-duo."""
    keycloak_flow: str | None = Field(None, min_length=1, max_length=255)
    """The alias of a Keycloak browser flow that always demands a second factor."""


class IdentityProviderSpec(Model):
    product: Product
    """It decides what can be enforced, and how."""
    attributes: list[Attribute] = Field(
        [], max_length=256, json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["name"]}
    )
    """All that may be released."""
    defaults: Login | None = None
    """For each field that a registration's login leaves out. It needs no grant. A tenant cannot turn off its mfa or
    encrypt."""
    mfa: Mfa = Field(default_factory=lambda: Mfa.model_validate({}))
    """How a second factor is enforced."""
    reserved_entity_ids: Pattern | None = Field(None, alias="reservedEntityIDs")
    """RE2, a full match. Only a trusted namespace may publish these: for SPs that the IdP knows from elsewhere."""
    metadata: Source | None = None
    """The identity provider's own metadata, for the ConfigMap <name>-idp."""
    entity_id: Text | None = Field(None, alias="entityID")
    """Which identity provider to take from metadata. Needed for an aggregate or an MDQ server."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({attribute.name for attribute in self.attributes}) < len(self.attributes):
            raise ValueError("attributes lists a name twice")
        if self.metadata and self.metadata.generate:
            raise ValueError("metadata cannot be generated: that writes a service provider's")
        return self

    @cached_property
    def releasable(self) -> dict[str, GrantedAttribute]:
        own_names = _KEYCLOAK_NAMES if self.product == "Keycloak" else {}
        return {
            each.name: GrantedAttribute(
                name=each.name,
                uri=each.uri or KNOWN_URIS.get(each.name, each.name),
                source=each.source or own_names.get(each.name, each.name),
            )
            for each in self.attributes
        }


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

    @classmethod
    def from_json(cls, body: Json) -> "IdentityProvider":
        metadata, spec, problem = body["metadata"], None, None
        try:
            spec = IdentityProviderSpec.model_validate(body.get("spec"))
        except ValidationError as error:
            problem = Failure(Reason.INVALID_SPEC, explain(error, "spec"))
        status = IdentityProviderStatus.model_validate(body.get("status") or {})
        return cls(
            Key.of(body),
            metadata.get("uid", ""),
            metadata.get("generation", 1),
            annotations_fingerprint(metadata),
            spec,
            status,
            problem,
        )
