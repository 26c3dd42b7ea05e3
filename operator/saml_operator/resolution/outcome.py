"""What came of one round, for the status to be worked out from."""

from dataclasses import dataclass, field

from saml_operator.api.failure import Failure
from saml_operator.api.model import Json
from saml_operator.api.status import ConfigMapStatus, Observed
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.selection import Selection
from saml_operator.resolution.shards import Summary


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

    def titles(self) -> set[tuple[str, str]]:
        return {
            (entry.realm, key)
            for entry, held in zip(self.entries, self.summaries, strict=True)
            for key in held.entities
        }


@dataclass(frozen=True)
class Outcome:
    results: list[SourceResult]
    selection: Selection
    output: Output
    observed: Observed
    # False when the sources were not asked: for an expiry, a repair or a change of owner.
    attempted: bool
    # Keeps all sources from being used: an unusable spec or bound.
    blocker: Failure | None = None
    # Some of the earlier output no longer matched its digest.
    was_damaged: bool = False
    is_reserved: bool = False
    # What it conflicts with is in its own namespace, and may be about to be deleted.
    may_be_renamed: bool = False
    is_frozen: bool = False
    hold: Failure | None = None
    distrust: Failure | None = None
    revoked_keys: set[str] = field(default_factory=set)
    # What the steps have put into the status.
    fields: Json = field(default_factory=dict)
