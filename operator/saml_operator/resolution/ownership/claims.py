"""Knows who publishes, names and waits for each entityID, and keeps the record by the rules."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

from saml_operator.api.login import Login
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.resolution.ownership.claimant import Claimant
from saml_operator.resolution.ownership.record import Contest, EntityInRealm, Owner, Record
from saml_operator.resolution.ownership.rules import Refusal, Rivals, why_refused


def blocked_entities(status: Status) -> set[EntityInRealm]:
    """Lists what a registration published until it was blocked. It counts as its publisher meanwhile."""
    return {(status.realm or "", key) for key in (status.blocked and status.blocked.copies) or ()}


class _Index:
    """A many-to-many relation between registrations and entities. Tuples, as most entities have one registration."""

    def __init__(self) -> None:
        self._entities: dict[Key, frozenset[EntityInRealm]] = {}
        self._keys: dict[EntityInRealm, tuple[Key, ...]] = {}

    def entities(self, key: Key) -> frozenset[EntityInRealm]:
        return self._entities.get(key, frozenset())

    def keys(self, entity: EntityInRealm) -> tuple[Key, ...]:
        return self._keys.get(entity, ())

    def set(self, key: Key, entities: Iterable[EntityInRealm]) -> frozenset[EntityInRealm]:
        """Replaces a registration's entities, and returns those that it no longer has."""
        old = self._entities.pop(key, frozenset())
        new = frozenset(entities)
        if new:
            self._entities[key] = new
        for entity in new - old:
            self._keys[entity] = (*self.keys(entity), key)
        for entity in old - new:
            if rest := tuple(other for other in self._keys.pop(entity) if other != key):
                self._keys[entity] = rest
        return old - new


class Claims:
    """It has no `await`, so two registrations cannot both win a race."""

    def __init__(
        self, record: Record, trusts: Callable[[str], bool], wake: Callable[[Key], None] = lambda _: None
    ) -> None:
        self.record = record
        self.claimants: dict[Key, Claimant] = {}
        self.publishing = _Index()
        self.waiting = _Index()
        # Those that must select again, and those among them that publish what may now be another's.
        self.unsettled: set[Key] = set()
        self.displaced: set[Key] = set()
        self._naming = _Index()
        self._trusts = trusts
        self._wake = wake

    # What the registrations do.

    def enrol(self, registration: Registration) -> None:
        """Takes note of a new or changed registration."""
        key = registration.key
        old = self.claimants.get(key)
        self.claimants[key] = new = Claimant.of(registration, self._trusts(key.namespace))
        if new == old:
            return
        named = {new.named} if new.named else set()
        self._unsettle_waiting(self._naming.set(key, named) | named | self.publishing.entities(key), but=key)
        if new.is_trusted and new.named:
            for other in self.publishing.keys(new.named):
                if self.claimants[other].is_pattern:
                    self.unsettle(other, displaced=True)

    def withdraw(self, key: Key) -> None:
        """Forgets a deleted registration. The record keeps its entityIDs."""
        self.waiting.set(key, ())
        left = self._naming.set(key, ()) | self.publishing.set(key, ())
        self.claimants.pop(key, None)
        self.unsettled.discard(key)
        self.displaced.discard(key)
        self._unsettle_waiting(left)

    def restore(self, key: Key, published: Iterable[EntityInRealm], waiting: Iterable[EntityInRealm]) -> None:
        """Takes note of what a status and its verified output prove. Call `review` when all are restored."""
        self.publishing.set(key, published)
        self.waiting.set(key, waiting)

    def review(self, keys: Iterable[Key], entity_ids: Mapping[str, str] | None = None) -> None:
        """Sets these registrations against the record, and adds to it what they publish. `entity_ids` is by SHA-1."""
        claimants = [self.claimants[key] for key in keys]
        # Where two publish an entity that the record lacks, the first gets it.
        claimants.sort(key=lambda each: (not each.is_trusted, each.competitor.since, each.competitor.rank))
        for claimant in claimants:
            self._review_published(claimant, entity_ids or {})
        for claimant in claimants:
            if not all(self._is_still_refused(claimant, entity) for entity in self.waiting.entities(claimant.key)):
                self.unsettle(claimant.key)

    def _review_published(self, claimant: Claimant, entity_ids: Mapping[str, str]) -> None:
        kept = {}
        for entity in self.publishing.entities(claimant.key):
            owner = self.record.owner(entity)
            # A freed entity stays with its publisher, whoever waits for it.
            rivals = self.rivals(entity)._replace(waiting=())
            is_refused = why_refused(claimant, rivals, None) is not None
            if is_refused or (owner and owner.contest):
                self.unsettle(claimant.key, displaced=True)
            if not is_refused or owner is None:
                kept[entity] = (claimant.entity_id or "") if entity == claimant.named else entity_ids.get(entity[1], "")
        self.give(claimant, kept)
        self._displace_others(claimant.key, kept)

    def _is_still_refused(self, claimant: Claimant, entity: EntityInRealm) -> bool:
        owner = self.record.owner(entity)
        is_contested = bool(owner and owner.contest and owner.namespace == claimant.key.namespace)
        return is_contested or why_refused(claimant, self.rivals(entity), None) is not None

    def on_record_changed(self, entities: Iterable[EntityInRealm]) -> None:
        """Takes a change that somebody else has made to the record."""
        changed = list(entities)
        self.review({key for entity in changed for key in self.publishing.keys(entity)})
        self._unsettle_rivals(changed)

    @contextlib.contextmanager
    def writing(self, key: Key) -> Iterator[None]:
        """Has the registration select again if the writes inside this fail."""
        try:
            yield
        except Exception:
            self.unsettled.add(key)
            raise

    def commit(self, registration: Registration, published: Iterable[EntityInRealm], has_lost_output: bool) -> None:
        """Records what was written. Only now is a weaker claim displaced, so that one of the two is always there."""
        key = registration.key
        entities = frozenset(published)
        held = entities | self.publishing.entities(key) if has_lost_output else entities
        self._unsettle_waiting(self.publishing.set(key, held), but=key)
        # Its new status may have another login in force.
        self.enrol(registration)
        claimant = self.claimants[key]
        named = {claimant.named} if claimant.named else set()
        self.give(claimant, {entity: "" for entity in held | named if self.is_owner(claimant, entity)})
        self._displace_others(key, entities)

    def unsettle(self, key: Key, displaced: bool = False) -> None:
        """Has a registration select again."""
        if key not in self.claimants:
            return
        self.unsettled.add(key)
        if displaced:
            self.displaced.add(key)
        self._wake(key)

    # Who has an entity.

    def rivals(self, entity: EntityInRealm) -> Rivals:
        owner = self.record.owner(entity)
        naming, waiting = (
            tuple(self.claimants[key] for key in index.keys(entity)) for index in (self._naming, self.waiting)
        )
        if owner is None:
            return Rivals(None, naming=naming, waiting=waiting)
        publisher = self.claimants[owner.key] if owner.key in self.publishing.keys(entity) else None
        return Rivals(owner, self._trusts(owner.namespace), publisher, naming, waiting)

    def refusal(self, claimant: Claimant, entity: EntityInRealm, defaults: Login | None) -> Refusal | None:
        return why_refused(claimant, self.rivals(entity), defaults)

    def is_owner(self, claimant: Claimant, entity: EntityInRealm) -> bool:
        owner = self.record.owner(entity)
        return owner is not None and claimant.is_recorded_as(owner)

    def is_reserved(self, key: Key) -> bool:
        """Whether the entityID that a registration names is its namespace's."""
        owners = map(self.record.owner, self._naming.entities(key))
        return any(owner and owner.namespace == key.namespace for owner in owners)

    # Changes to the record.

    def give(self, claimant: Claimant, entity_ids: Mapping[EntityInRealm, str], is_approved: bool = False) -> None:
        """Records a registration as the owner of these entities, with the login that it has now."""
        # By the id of the old owner, which is kept so that the id stays its own.
        successors: dict[int, tuple[Owner | None, Owner]] = {}
        for entity, entity_id in entity_ids.items():
            old = self.record.owner(entity)
            if id(old) not in successors:
                successors[id(old)] = old, _successor(claimant, old, is_approved)
            new = successors[id(old)][1]
            self.record.put(entity, entity_id, new)
            if old is None or old.namespace != new.namespace:
                self._unsettle_rivals([entity], but=claimant.key)
            elif new is not old:
                self._unsettle_waiting([entity], but=claimant.key)

    def contest(self, entity: EntityInRealm, contest: Contest | None) -> None:
        """Records a trusted pattern's copy of a tenant's entity, or that there is none any more."""
        owner = self.record.owner(entity)
        if owner is None or owner.contest == contest or owner.is_approved:
            return
        self.record.put(entity, "", owner.model_copy(update={"contest": contest}))
        if contest:
            for key in (*self.publishing.keys(entity), *self.waiting.keys(entity)):
                if key.namespace == owner.namespace:
                    self.unsettle(key, displaced=key in self.publishing.keys(entity))

    def may_deliver(self, entity: EntityInRealm, key: Key) -> bool:
        """Whether the record agrees that a registration publishes an entity. Its status may be out of date."""
        owner = self.record.owner(entity)
        return owner is None or owner.key == key or (owner.namespace == key.namespace and bool(owner.uid))

    def _displace_others(self, key: Key, entities: Iterable[EntityInRealm]) -> None:
        for entity in entities:
            for other in self.publishing.keys(entity):
                if other != key and other not in self.displaced and not self.is_owner(self.claimants[other], entity):
                    self.unsettle(other, displaced=True)

    def _unsettle_rivals(self, entities: list[EntityInRealm], but: Key | None = None) -> None:
        """For a new owner. The status of a registration that only names the entity says whose it is, too."""
        self._unsettle_waiting(entities, but)
        for key in {key for entity in entities for key in self._naming.keys(entity) if key != but}:
            self.unsettle(key)

    def _unsettle_waiting(self, entities: Iterable[EntityInRealm], but: Key | None = None) -> None:
        waiting = {key for entity in entities for key in self.waiting.keys(entity) if key != but}
        for key in sorted(waiting, key=lambda key: self.claimants[key].competitor.rank):
            self.unsettle(key)


def _successor(claimant: Claimant, old: Owner | None, is_approved: bool) -> Owner:
    """Returns the owner that follows `old`, or `old` itself if nothing changes."""
    now = int(time.time())
    if old is None:
        return claimant.owner.model_copy(update={"since": now})
    stays = old.namespace == claimant.key.namespace
    changes = {
        # It moves on even within one second, or an approval could be used again.
        "since": old.since if stays and not is_approved else max(now, old.since + 1),
        "predecessors": old.predecessors if old.key == claimant.key else old.with_predecessors(),
        "is_approved": is_approved or (old.is_approved if stays else None),
        "contest": old.contest if stays and not is_approved else None,
    }
    new = claimant.owner.model_copy(update=changes)
    return old if new == old else new
