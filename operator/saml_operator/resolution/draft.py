"""What the steps of `steps.py` work on."""

from dataclasses import dataclass, field

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Problem
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed, SignerStatus, Status
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.outcome import Outcome, Output
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.selection import Candidate, Selection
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

    selection: Selection = field(default_factory=Selection)
    # Keeps all sources from being used, so that what is published stays.
    blocker: Failure | None = None
    # By entityID: what steps have found, besides what is in the entities themselves.
    problems: list[tuple[str, Problem]] = field(default_factory=list)
    # Fields for the new status.
    status: Json = field(default_factory=dict)

    # By source id and key id.
    known_signers: dict[tuple[str, str], SignerStatus] = field(default_factory=dict)
    distrusted: dict[tuple[str, str], Reason] = field(default_factory=dict)
    # Why a key that is no longer trusted keeps it from being Ready.
    distrust: Failure | None = None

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
            distrust=self.distrust,
            revoked_keys=self.revoked_keys,
            fields=self.status,
            **more,
        )
