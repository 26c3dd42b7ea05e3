"""One registration as `serve` and `sync` see it, and what its silence means."""

from dataclasses import dataclass, field

from saml_operator.api.failure import WITHDRAWALS, Reason
from saml_operator.api.registration import Registration
from saml_operator.delivery.entities import Served
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.ownership.precedence import Competitor


@dataclass
class Member:
    registration: Registration
    competitor: Competitor
    # By ConfigMap name and digest: the contents that its status lists, as far as they have been seen.
    contents: dict[tuple[str, str], dict[str, Served]] = field(default_factory=dict)
    entities: dict[str, Served] = field(default_factory=dict)
    # Whether all of its output has been seen at least once. Until then its silence proves nothing.
    is_known: bool = False
    # It delivers exactly what its status lists.
    is_in_step: bool = False
    # Its status lists a ConfigMap that this process has not read yet.
    lacks_listed_output: bool = False
    # A fault has destroyed output of its that this process holds no copy of.
    lacks_lost_output: bool = False

    @property
    def is_unread(self) -> bool:
        """Whether it may publish entities that this process has yet to read."""
        return self.lacks_listed_output or not self.is_known

    @property
    def is_in_doubt(self) -> bool:
        """Whether an entity that it does not deliver may be missing through a fault."""
        return self.is_unread or self.lacks_lost_output or is_failing(self.registration)

    @property
    def has_lost_a_conflict(self) -> bool:
        return any(skip.reason == Reason.ENTITY_CONFLICT for skip in self.registration.status.skipped or ())

    def covers(self, key: str, entity_id: str | None) -> bool:
        """Whether it could publish this entity. `key` is the SHA-1 of the entityID, which may itself be unknown."""
        spec, status = self.registration.spec, self.registration.status
        if status.blocked and key in map(entity_key, status.blocked.entity_ids or ()):
            return False
        if self.is_unread and 0 < status.observed_generation < self.registration.generation:
            # What is unread was published under an earlier spec.
            return True
        return entity_key(spec.entity_id) == key if spec.entity_id else entity_id is None or spec.covers(entity_id)


def is_failing(registration: Registration) -> bool:
    """Whether it would publish more but for a fault. An invalid one would not: nobody knows what it asks for."""
    ready = registration.status.condition("Ready")
    is_faulty = ready is None or (ready.status != "True" and ready.reason not in WITHDRAWALS)
    return is_faulty and registration.problem is None
