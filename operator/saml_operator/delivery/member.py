"""One registration as `serve` and `sync` see it, and what its silence means."""

from dataclasses import dataclass, field

from saml_operator.api.failure import WITHDRAWALS, Reason
from saml_operator.api.registration import Registration
from saml_operator.delivery.entities import Served
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.ownership import Competitor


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
    # A fault has destroyed output of its that this process holds no copy of.
    lacks_lost_output: bool = False

    @property
    def is_in_doubt(self) -> bool:
        """Whether an entity that it does not deliver may be missing through a fault."""
        ready = self.registration.status.condition("Ready")
        is_failing = ready is None or (ready.status != "True" and ready.reason not in WITHDRAWALS)
        return is_failing or not self.is_known or self.lacks_lost_output

    def covers(self, key: str, entity_id: str | None) -> bool:
        spec, blocked = self.registration.spec, self.registration.status.blocked
        if blocked and key in map(entity_key, blocked.entity_ids or ()):
            return False
        return entity_key(spec.entity_id) == key if spec.entity_id else entity_id is None or spec.covers(entity_id)

    def succeeds(self, former: "Member", entity_id: str) -> bool:
        """Whether it is to take this entity over from one that was deleted, and has not got that far."""
        mine, theirs = self.registration, former.registration
        if (
            mine.key.namespace != theirs.key.namespace
            or mine.uid == theirs.uid
            or not self.covers(entity_key(entity_id), entity_id)
        ):
            return False
        shares_a_source = {source.id for source in mine.spec.sources} & {source.id for source in theirs.spec.sources}
        is_related = mine.key == theirs.key or mine.spec.entity_id or shares_a_source
        is_waiting = any(skip.reason == Reason.ENTITY_CONFLICT for skip in mine.status.skipped or ())
        return bool(is_related and (self.is_in_doubt or is_waiting)) and _revoked(mine) <= _revoked(theirs)


def _revoked(registration: Registration) -> set[str]:
    return {repr(signer) for source in registration.spec.sources if source.verify for signer in source.verify.revoked}
