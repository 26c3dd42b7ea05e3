"""What the steps of `steps.py` work on."""

from dataclasses import dataclass, field

from saml_operator.api.failure import Failure
from saml_operator.api.registration import Registration
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.selection import Candidate, Selection


@dataclass
class Draft:
    registration: Registration
    results: list[SourceResult]
    last_good: list[Candidate]
    policy: Policy
    # The entityIDs that its namespace may publish.
    bound: str | None
    now: float

    selection: Selection = field(default_factory=Selection)
    # Keeps all sources from being used, so that what is published stays.
    blocker: Failure | None = None
