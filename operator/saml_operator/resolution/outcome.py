"""What came of one round, for the status to be worked out from."""

from dataclasses import dataclass, field
from typing import NamedTuple

from saml_operator.api.failure import Failure
from saml_operator.api.status import ConfigMapStatus, Delivery, Observed, Result
from saml_operator.downloads.fetch import SourceResult
from saml_operator.resolution.approval.decide import ApprovalDecision
from saml_operator.resolution.findings import Findings
from saml_operator.resolution.freeze import Freeze
from saml_operator.resolution.login.blocking import CutOff
from saml_operator.resolution.login.step import AppliedLogin
from saml_operator.resolution.login.wanted import Wanted
from saml_operator.resolution.revocation import SignerReport
from saml_operator.resolution.selection import Selection
from saml_operator.resolution.shards import Summary


class Verdict(NamedTuple):
    """What a condition says."""

    holds: bool
    reason: str
    message: str

    @classmethod
    def no(cls, reason: str, message: str | None) -> "Verdict":
        return cls(False, reason, message or "")

    @classmethod
    def of(cls, failure: Failure) -> "Verdict":
        return cls.no(failure.reason, failure.message)


@dataclass
class Output:
    """What is in the ConfigMaps after the writes."""

    entries: list[ConfigMapStatus] = field(default_factory=list)
    summaries: list[Summary] = field(default_factory=list)
    failure: Failure | None = None
    # What is mounted is not ours alone, or readers cannot find it.
    is_tainted: bool = False
    # What status listed before the writes, and was not there.
    damaged: list[ConfigMapStatus] = field(default_factory=list)

    def entities_in_realms(self) -> set[tuple[str, str]]:
        return {
            (entry.realm, key)
            for entry, held in zip(self.entries, self.summaries, strict=True)
            for key in held.entities
        }


@dataclass(frozen=True)
class Resolution:
    """What the steps have decided, before anything is written."""

    # Less the documents that a key signed which is no longer trusted.
    results: list[SourceResult]
    selection: Selection
    freeze: Freeze | None
    cut_off: CutOff
    approval: ApprovalDecision
    wanted: Wanted
    applied: AppliedLogin
    findings: Findings
    signers: SignerReport


class Delivered(NamedTuple):
    """How writing <name>-idp went, and what was seen of the clients. Both bear only on LoginReady."""

    idp_config_map: Result | None = None
    clients: Delivery | None = None


@dataclass(frozen=True)
class Outcome:
    """A resolution, and how writing it went."""

    resolution: Resolution
    output: Output
    observed: Observed
    # False when the sources were not asked: for an expiry, a repair or a change of owner.
    attempted: bool
    delivered: Delivered
    is_reserved: bool = False

    @property
    def results(self) -> list[SourceResult]:
        return self.resolution.results

    @property
    def selection(self) -> Selection:
        return self.resolution.selection

    @property
    def blocker(self) -> Failure | None:
        """What keeps all sources from being used: an unusable spec or bound."""
        return self.resolution.freeze.fault if self.resolution.freeze else None

    @property
    def was_damaged(self) -> bool:
        """Whether some of the earlier output no longer matched its digest."""
        return bool(self.output.damaged)

    @property
    def hold(self) -> Failure | None:
        """Why what is published is behind its sources, though nothing is wrong with either."""
        resolution = self.resolution
        return resolution.freeze.hold if resolution.freeze else resolution.approval.hold

    @property
    def cut_off(self) -> Failure | None:
        """Set when the realm blocks all that the registration could publish."""
        return self.resolution.cut_off.failure

    @property
    def distrust(self) -> Failure | None:
        """Set when what is published was signed by a key that is no longer trusted."""
        return self.resolution.signers.failure
