"""All that the steps of `steps.py` are given."""

from dataclasses import dataclass
from functools import cached_property

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.registration import Registration
from saml_operator.api.spec import Spec
from saml_operator.api.status import Status
from saml_operator.downloads.fetch import SourceResult
from saml_operator.downloads.signers import Signers
from saml_operator.policy import Policy
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.login.wanted import Wanted
from saml_operator.resolution.memory import NO_MEMORY, Memory
from saml_operator.resolution.selection import Candidate, Chosen


@dataclass(frozen=True)
class Inputs:
    registration: Registration
    results: list[SourceResult]
    last_good: list[Candidate]
    policy: Policy
    # The entityIDs that its namespace may publish.
    bound: str | None
    now: float
    signers: Signers
    # The status that goes with `last_good`: its own, or that of the registration that it succeeds.
    previous: Status
    realm: Realm | None
    memory: Memory = NO_MEMORY

    @property
    def spec(self) -> Spec:
        return self.registration.spec

    @property
    def idp(self) -> IdentityProviderSpec | None:
        return self.realm.spec if self.realm else None

    @cached_property
    def wanted(self) -> Wanted:
        return Wanted.by(self.registration, self.previous, self.realm, self.is_trusted)

    @property
    def has_published(self) -> bool:
        """Whether `previous` tells of a login that was in force, even if its entities are gone for now."""
        previous = self.previous
        return bool(previous.entity_count or previous.lost_config_maps or previous.entity_digest or previous.blocked)

    @property
    def is_trusted(self) -> bool:
        return self.policy.trusts(self.registration.key.namespace)

    @property
    def is_same_realm(self) -> bool:
        return self.previous.realm == self.spec.realm

    def is_trusted_entity(self, chosen: Chosen) -> bool:
        """Whether an administrator stands behind what the entity says of itself."""
        return self.is_trusted or chosen.entity.signer in self.policy.trusted_signers
