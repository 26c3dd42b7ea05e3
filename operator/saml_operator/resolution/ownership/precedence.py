"""The order among registrations that want one entityID."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from saml_operator.api.registration import Key, Registration


@dataclass(frozen=True, slots=True)
class Competitor:
    """A registration's place in that order."""

    key: Key
    trusted: bool
    # Among equals the lowest wins.
    rank: tuple[int, bool, str, str, str]
    since: float = field(compare=False)

    @classmethod
    def of(cls, registration: Registration, trusted: bool) -> "Competitor":
        spec = registration.spec
        key = registration.key
        rank = spec.evaluation_order, spec.entity_id is None, registration.created, key.name, key.namespace
        return cls(key, trusted, rank, registration.status.published_since or math.inf)


def winner(publishers: Collection[Competitor]) -> Competitor:
    """Picks one among registrations that all publish an entity, as they do while it changes hands."""

    def precedence(competitor: Competitor) -> tuple[object, ...]:
        since = min(other.since for other in publishers if other.key.namespace == competitor.key.namespace)
        return not competitor.trusted, 0 if competitor.trusted else since, competitor.rank

    return min(publishers, key=precedence)
