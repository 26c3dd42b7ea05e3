"""When an entity that nobody publishes is still delivered, and for how long.

A rename, a move or a restore must leave no gap. So what a registration has left may stay for a successor, as long as it
gives no more than the successor would. Every such doubt is on the list in `doubt_from`.
"""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import DAY, parse_instant
from saml_operator.delivery.member import Member, is_failing
from saml_operator.resolution.login.widening import is_wider

# How long a deleted registration's entities wait for a successor to appear, and then for it to publish.
LINGER_SECONDS = 3
SUCCESSION_SECONDS = DAY
LOST = "its published copy was lost, and its source has not answered since"
AWAITED = "its successor has not published it yet"


class Doubt(NamedTuple):
    """A reason to go on delivering an entity that nobody publishes."""

    why: str
    # The registration that is expected to publish it.
    heir: Registration | None = None
    until: float | None = None

    @property
    def limit(self) -> GrantedLogin | None:
        """The most that the entity may be given meanwhile, if the heir's status says."""
        if self.heir is None:
            return None
        return self.heir.status.wanted_login or self.heir.status.login

    def allows(self, login: GrantedLogin | None) -> bool:
        limit = self.limit
        return limit is None or not is_wider(login, limit)


@dataclass(frozen=True)
class Departure:
    """What was seen when a registration stopped publishing some entities."""

    key: Key
    uid: str
    source_ids: frozenset[str]
    revoked: frozenset[str]
    login: GrantedLogin | None
    # It was deleted or displaced. Otherwise it withdrew them on purpose.
    may_be_a_move: bool
    at: float = field(default_factory=lambda: time.time())
    monotonic: float = field(default_factory=lambda: time.monotonic())

    @classmethod
    def of(cls, registration: Registration, may_be_a_move: bool) -> "Departure":
        sources, login = _source_ids(registration), registration.status.login
        return cls(registration.key, registration.uid, sources, _revoked(registration), login, may_be_a_move)

    @property
    def is_lingering(self) -> bool:
        return self.may_be_a_move and time.monotonic() < self.monotonic + LINGER_SECONDS


def doubt_from(
    member: Member, entity_id: str, last_owner: Key | None, departure: Departure | None, now: float
) -> Doubt | None:
    """Says why a member that covers this entity may yet publish it. It is in the namespace that last did."""
    heir = member.registration
    if member.is_unread:
        return Doubt("its ConfigMap has not been read yet", heir)
    if member.lacks_lost_output and last_owner in (None, heir.key) and departure is None:
        return Doubt(LOST, heir)
    if departure and not _may_follow(heir, departure):
        return None
    until: float | None
    if _waits_for(heir, entity_id):
        # Its status is from before the departure. The operator will hand the entity over as soon as it runs.
        until = math.floor(departure.at) + SUCCESSION_SECONDS if departure else None
    else:
        was_withdrawn_on_purpose = departure is not None and not departure.may_be_a_move
        until = None if was_withdrawn_on_purpose and heir.status.conditions else succession_ends(heir)
        if until is None:
            return None
    return Doubt(AWAITED, heir, until) if until is None or now < until else None


def succession_ends(registration: Registration) -> float | None:
    """Until when it may be a deleted registration's successor. None if it has been Ready, or has no fault to blame."""
    if registration.status.last_ready_generation is not None or not is_failing(registration):
        return None
    return parse_instant(registration.created) + SUCCESSION_SECONDS


def _may_follow(heir: Registration, departure: Departure) -> bool:
    """Whether it is plainly meant to take the departed one's place."""
    is_related = heir.spec.entity_id or heir.key == departure.key or _source_ids(heir) & departure.source_ids
    return bool(is_related) and heir.uid != departure.uid and _revoked(heir) <= departure.revoked


def _waits_for(heir: Registration, entity_id: str) -> bool:
    """Whether it lost this entity to another registration of its own namespace."""
    skipped = heir.status.skipped or ()
    is_list_cut_short = (heir.status.skipped_count or 0) > len(skipped)
    return heir.problem is None and any(
        skip.is_successor and (skip.entity_id == entity_id or is_list_cut_short) for skip in skipped
    )


def _source_ids(registration: Registration) -> frozenset[str]:
    return frozenset(source.id for source in registration.spec.sources)


def _revoked(registration: Registration) -> frozenset[str]:
    verified = (source.verify for source in registration.spec.sources if source.verify)
    return frozenset(repr(signer) for verify in verified for signer in verify.revoked)
