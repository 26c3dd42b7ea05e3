"""What the steps of `steps.py` work on."""

from dataclasses import dataclass, field

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed, SignerStatus, Status
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.outcome import Outcome, Output
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.realm import Realm
from saml_operator.resolution.selection import Candidate, Chosen, Selection
from saml_operator.resolution.signers import Signers


@dataclass
class Draft:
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

    selection: Selection = field(default_factory=Selection)
    # No source is used, and what is published stays, with its login.
    is_frozen: bool = False
    # Why it is frozen and not Ready.
    blocker: Failure | None = None
    # Why what is published is behind its sources, though nothing is wrong with either.
    hold: Failure | None = None
    # An approval grants it the attributes that are not selfService.
    is_approved: bool = False
    # The one to grant: while a new login is held, the old.
    requested_login: Login | None = field(init=False)
    # By entityID: what steps have found, besides what is in the entities themselves.
    problems: list[tuple[str, Problem]] = field(default_factory=list)
    # Fields for the new status.
    status: Json = field(default_factory=dict)

    # By source id and key id.
    known_signers: dict[tuple[str, str], SignerStatus] = field(default_factory=dict)
    distrusted: dict[tuple[str, str], Reason] = field(default_factory=dict)
    # Why a key that is no longer trusted keeps it from being Ready.
    distrust: Failure | None = None

    def __post_init__(self) -> None:
        self.requested_login = self.registration.spec.login

    @property
    def idp(self) -> IdentityProviderSpec | None:
        return self.realm.spec if self.realm else None

    @property
    def is_trusted(self) -> bool:
        return self.policy.trusts(self.registration.key.namespace)

    def vouches_for(self, chosen: Chosen) -> bool:
        """Whether an administrator stands behind what the entity says of itself."""
        return self.is_trusted or chosen.entity.signer in self.policy.trusted_signers

    @property
    def revoked_keys(self) -> set[str]:
        return {key for (_, key), reason in self.distrusted.items() if reason == Reason.SIGNER_REVOKED}

    def outcome(self, output: Output, observed: Observed, attempted: bool, **more: bool) -> Outcome:
        return Outcome(
            self.results,
            self.selection,
            output,
            observed,
            attempted,
            self.blocker,
            hold=self.hold,
            is_frozen=self.is_frozen,
            distrust=self.distrust,
            revoked_keys=self.revoked_keys,
            fields=self.status,
            **more,
        )
