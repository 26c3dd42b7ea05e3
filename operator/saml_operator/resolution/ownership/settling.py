"""Claims the entities that a registration has selected, and leaves out those that it may not have."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Finding, Pending
from saml_operator.resolution.approval.pending import PENDING_SHOWN
from saml_operator.resolution.findings import FINDINGS_SHOWN, Findings
from saml_operator.resolution.outcome import Resolution
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.ownership.contests import contest_by, unlisted_consumer
from saml_operator.resolution.ownership.hand_over import hand_over_digest, pending_hand_over, refusal_in_words
from saml_operator.resolution.ownership.record import EntityInRealm, Owner
from saml_operator.resolution.ownership.rules import APPROVABLE, Cause, Refusal
from saml_operator.resolution.selection import Chosen

# The ConfigMap, in another namespace and with no owner, that shows an entity to have been published there.
EarlierOwner = Callable[[Chosen], Key | None]


@dataclass
class Settlement:
    """One registration's claim, in one round."""

    claims: Claims
    registration: Registration
    resolution: Resolution
    # The most entityIDs that a tenant may hold.
    limit: int
    now: float
    earlier_owner: EarlierOwner | None = None
    _pending: list[Pending] = field(default_factory=list)
    _findings: list[Finding] = field(default_factory=list)

    def settle(self) -> Resolution:
        """Records the entities that it gets. Returns the resolution without the others."""
        key = self.registration.key
        claims = self.claims
        self._claimant = claims.claimants[key]
        realm = self.resolution.wanted.realm
        self._idp = realm.spec if realm else None
        self._defaults = realm.readable.defaults if realm and realm.readable else None
        self._selection = self.resolution.selection.copy()
        self._room = math.inf if self._claimant.is_trusted else self.limit - claims.record.counts[key.namespace]
        self._hold_what_it_names()
        wanted = {(self.registration.spec.realm, name): each for name, each in self._selection.chosen.items()}
        won = {entity: chosen.entity.entity_id for entity, chosen in wanted.items() if self._gets(entity, chosen)}
        claims.give(self._claimant, won)
        self._note_waiting(wanted, won)
        self._selection.is_displaced = any(map(self._is_anothers, claims.publishing.entities(key) - won.keys()))
        claims.publishing.set(key, claims.publishing.entities(key) | won.keys())
        claims.unsettled.discard(key)
        claims.displaced.discard(key)
        return self._with_reports(replace(self.resolution, selection=self._selection))

    def _hold_what_it_names(self) -> None:
        """Has a trusted registration take its entityID from a pattern, even with nothing to publish yet."""
        claimant = self._claimant
        if not (claimant.is_trusted and claimant.named):
            return
        owner = self.claims.record.owner(claimant.named)
        if owner and not (owner.is_named or owner.is_freed):
            self.claims.give(claimant, {claimant.named: claimant.entity_id or ""})

    def _is_anothers(self, entity: EntityInRealm) -> bool:
        """For an entity of which it has no copy at hand. Without one, a contest cannot be passed."""
        owner = self.claims.record.owner(entity)
        return bool(owner and owner.contest) or self.claims.refusal(self._claimant, entity, self._defaults) is not None

    def _gets(self, entity: EntityInRealm, chosen: Chosen) -> bool:
        owner = self.claims.record.owner(entity)
        refusal = self.claims.refusal(self._claimant, entity, self._defaults)
        if refusal is None and owner and owner.namespace == self.registration.key.namespace:
            refusal = self._judge_contest(entity, chosen, owner)
        elif refusal is None:
            return self._may_add(chosen, is_unowned=owner is None)
        if refusal is None:
            return True
        if owner and refusal.cause in APPROVABLE and self._is_approved(chosen, owner):
            self.claims.give(self._claimant, {entity: chosen.entity.entity_id}, is_approved=True)
            return True
        if refusal.cause is Cause.PROTECTED:
            self._contest(entity, chosen)
        self._refuse(entity, chosen, owner, refusal)
        return False

    def _may_add(self, chosen: Chosen, is_unowned: bool) -> bool:
        """Whether the namespace may have one more entityID."""
        if is_unowned and self.earlier_owner and not self._claimant.is_trusted and (left := self.earlier_owner(chosen)):
            why = f"it belongs to the ConfigMap {left}, which waits for its registration; delete that to free it"
            self._selection.give_up(chosen.key, why)
            return False
        self._room -= 1
        if self._room < 0:
            namespace = self.registration.key.namespace
            why = (
                f"the namespace holds {self.limit:,} entityIDs, the most that a tenant may; an administrator runs "
                f"saml-operator free --held-by {namespace}, or raises --max-owned-entities"
            )
            self._selection.leave_out(chosen.key, Failure(Reason.LIMIT_EXCEEDED, why))
        return self._room >= 0

    def _is_approved(self, chosen: Chosen, owner: Owner) -> bool:
        digests = self._idp.approved.get(chosen.entity.entity_id) if self._idp else None
        return digests is not None and hand_over_digest(self.registration, chosen, owner) in digests

    def _contest(self, entity: EntityInRealm, chosen: Chosen) -> None:
        """Records this pattern's copy, unless that of another pattern counts already."""
        owner = self.claims.record.owner(entity)
        other = owner.contest.key if owner and owner.contest else self.registration.key
        if other == self.registration.key or other not in self.claims.waiting.keys(entity):
            self.claims.contest(entity, contest_by(self.registration.key, chosen))

    def _judge_contest(self, entity: EntityInRealm, chosen: Chosen, owner: Owner) -> Refusal | None:
        """A contest that the tenant fails outlasts the pattern and its copy, or their absence would let it in."""
        contest = owner.contest
        if contest is None:
            return None
        if address := unlisted_consumer(chosen, contest):
            return Refusal(Cause.CONTESTED, contest.key, (address,))
        if contest.key in self.claims.waiting.keys(entity):
            message = (
                f"the trusted {contest.key} has a copy of it too. This registration keeps it, since its login has "
                "allow or mfa, for as long as that copy lists each of its ACS"
            )
            entity_id = chosen.entity.entity_id
            self._findings.append(
                Finding(entity_id=entity_id, code=Code.CONTESTED, severity="warning", message=message)
            )
        else:
            self.claims.contest(entity, None)
        return None

    def _refuse(self, entity: EntityInRealm, chosen: Chosen, owner: Owner | None, refusal: Refusal) -> None:
        # That a pattern covers what another registration publishes is usual, and nothing for an administrator to do.
        is_asked = not (self._claimant.is_pattern and self.claims.publishing.keys(entity))
        has_room = len(self.resolution.approval.waiting.shown) + len(self._pending) < PENDING_SHOWN
        is_pending = bool(owner and self._idp and refusal.cause in APPROVABLE and is_asked and has_room)
        if owner and is_pending:
            self._pending.append(pending_hand_over(self.registration, chosen, owner, refusal))
        message = refusal_in_words(self.registration, chosen.entity.entity_id, refusal, is_pending)
        is_sibling = refusal.cause is Cause.OUTRANKED and refusal.other.namespace == self.registration.key.namespace
        self._selection.give_up(chosen.key, message, refusal.other.namespace, is_successor=is_sibling)

    def _note_waiting(self, wanted: Mapping[EntityInRealm, Chosen], won: Mapping[EntityInRealm, str]) -> None:
        key = self.registration.key
        results = self.resolution.results
        is_blind = not (results and all(each.download for each in results)) or self.resolution.freeze is not None
        # With a source out of sight, it may still want what it was refused before.
        earlier = self.claims.waiting.entities(key) if is_blind else frozenset()
        for entity in self.claims.waiting.set(key, (earlier | wanted.keys()) - won.keys()):
            owner = self.claims.record.owner(entity)
            if owner and owner.contest and owner.contest.key == key:
                self.claims.unsettle(owner.key)

    def _with_reports(self, resolution: Resolution) -> Resolution:
        if self._findings:
            shown = [*resolution.findings.shown, *self._findings][:FINDINGS_SHOWN]
            counts = resolution.findings.counts + Counter({Code.CONTESTED.value: len(self._findings)})
            resolution = replace(resolution, findings=Findings(shown, counts))
        if self._pending:
            waiting = resolution.approval.waiting
            waiting = replace(
                waiting,
                shown=[*waiting.shown, *self._pending],
                count=waiting.count + len(self._pending),
                since=waiting.since or self.registration.status.pending_since or math.floor(self.now),
            )
            resolution = replace(resolution, approval=replace(resolution.approval, waiting=waiting))
        return resolution
