"""In a realm, one registration publishes an entityID."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.outcome import Resolution
from saml_operator.resolution.selection import Chosen, Selection

# A realm and the SHA-1 of an entityID.
EntityInRealm = tuple[str, str]
# The ConfigMap, in another namespace and with no owner, that shows an entity to have been published there.
EarlierOwner = Callable[[Chosen], Key | None]


@dataclass(frozen=True, slots=True)
class Competitor:
    """A registration, as far as it matters when two want one entityID."""

    key: Key
    trusted: bool
    # Among equals the lowest wins.
    rank: tuple[int, bool, str, str, str]
    named: EntityInRealm | None
    since: float = field(compare=False)

    @classmethod
    def of(cls, registration: Registration, trusted: bool) -> "Competitor":
        spec = registration.spec
        key = registration.key
        return cls(
            key,
            trusted,
            (spec.evaluation_order, spec.entity_id is None, registration.created, key.name, key.namespace),
            (spec.realm, entity_key(spec.entity_id)) if spec.entity_id else None,
            registration.status.published_since or math.inf,
        )


def winner(publishers: Collection[Competitor]) -> Competitor:
    """Picks the owner among registrations that all publish one entity already."""

    def precedence(competitor: Competitor) -> tuple[object, ...]:
        since = min(other.since for other in publishers if other.key.namespace == competitor.key.namespace)
        return not competitor.trusted, 0 if competitor.trusted else since, competitor.rank

    return min(publishers, key=precedence)


def blocked_entities(status: Status) -> set[EntityInRealm]:
    """Lists what a registration published until it was blocked. Nobody else gets those meanwhile."""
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
    """Knows who holds each entityID. It has no `await`, so two registrations cannot both win a race."""

    def __init__(self, wake: Callable[[Key], None] = lambda _: None) -> None:
        self._wake = wake
        self._competitors: dict[Key, Competitor] = {}
        self._publishing = _Index()
        self._naming = _Index()
        # Named, and published by the namespace at some time since: it is kept through an expiry or an outage.
        self._reserved = _Index()
        self._waiting = _Index()
        # Those that must select again, and those among them that publish what is now another's.
        self.unsettled: set[Key] = set()
        self.displaced: set[Key] = set()

    def enrol(self, competitor: Competitor) -> None:
        """Takes note of a new or changed registration."""
        key = competitor.key
        old = self._competitors.get(competitor.key)
        self._competitors[key] = competitor
        if competitor == old:
            return
        named = {competitor.named} if competitor.named else set()
        self._naming.set(key, named)
        freed = self._reserved.set(key, self._reserved.entities(key) & named)
        self._notify_waiting(freed | self._publishing.entities(key))
        self._reserve(named)

    def restore(
        self,
        key: Key,
        published: Iterable[EntityInRealm],
        reserved: EntityInRealm | None,
        waiting: Iterable[EntityInRealm],
    ) -> None:
        """Records what a status and its verified output prove. Call `review` when all are restored."""
        self._publishing.set(key, published)
        self._reserved.set(key, self._naming.entities(key) & {reserved})
        self._waiting.set(key, waiting)

    def review(self, keys: Iterable[Key] | None = None) -> None:
        """Unsettles each registration that publishes what is another's, or waits for what is free."""
        for key in self._competitors if keys is None else keys:
            competitor = self._competitors[key]
            self._reserve(self._naming.entities(key))
            if any(self._rival(competitor, entity) for entity in self._publishing.entities(key)):
                self.unsettle(key, displaced=True)
            elif not all(self._rival(competitor, entity) for entity in self._waiting.entities(key)):
                self.unsettle(key)

    def hold_after_deletion(self, key: Key, stand_in: Key) -> None:
        """Keeps its entityIDs for its namespace until `stand_in` is withdrawn."""
        if key in self._competitors:
            self._competitors[stand_in] = replace(self._competitors[key], key=stand_in, named=None)
            self._reserved.set(stand_in, self._publishing.entities(key) | self._reserved.entities(key))

    def reserve_for(self, namespace: str, entity: EntityInRealm) -> None:
        """Reserves an entity that another's status says was this namespace's. Its registration may be renamed."""
        for key in self._naming.keys(entity):
            if key.namespace == namespace and not self._holders(entity):
                self._reserved.set(key, [entity])

    def withdraw(self, key: Key) -> None:
        """Frees all that a deleted registration held."""
        self._naming.set(key, ())
        self._waiting.set(key, ())
        inherited: defaultdict[Key, set[EntityInRealm]] = defaultdict(set)
        freed = self._publishing.set(key, ()) | self._reserved.set(key, ())
        self._competitors.pop(key, None)
        for entity in freed:
            # The namespace keeps it for as long as it takes a successor there to publish it.
            for heir in self._waiting.keys(entity):
                if heir.namespace == key.namespace:
                    inherited[heir].add(entity)
        for heir, entities in inherited.items():
            self._publishing.set(heir, self._publishing.entities(heir) | entities)
        self.unsettled.discard(key)
        self.displaced.discard(key)
        self._notify_waiting(freed)

    def claim(self, key: Key, realm: str, selection: Selection, earlier_owner: EarlierOwner | None = None) -> None:
        """Takes out of the selection what is another's, and holds the rest beside what is still published."""
        competitor = self._competitors[key]
        lost = []
        for name, chosen in list(selection.chosen.items()):
            if rival := self._rival(competitor, (realm, name)):
                why = f"it belongs to {rival.key} in the realm {realm}; remove it there, or use another realm"
            elif (
                earlier_owner
                and not competitor.trusted
                and not self._holders((realm, name))
                and (output := earlier_owner(chosen))
            ):
                why = f"it belongs to the ConfigMap {output}, which waits for its registration; delete that to free it"
            else:
                continue
            lost.append((realm, name))
            selection.give_up(name, why, rival.key.namespace if rival else None)
        won = {(realm, name) for name in selection.chosen}
        self._waiting.set(key, lost)
        self._publishing.set(key, self._publishing.entities(key) | won)
        self._reserve(won)
        self.unsettled.discard(key)
        self.displaced.discard(key)

    def settle(
        self, registration: Registration, resolution: Resolution, earlier_owner: EarlierOwner | None = None
    ) -> Resolution:
        """Claims a resolution's entities. Returns a resolution without those that are another's."""
        selection = resolution.selection.copy()
        self.claim(registration.key, registration.spec.realm, selection, earlier_owner)
        return replace(resolution, selection=selection)

    @contextlib.contextmanager
    def writing(self, key: Key) -> Iterator[None]:
        """Has the registration select again if the writes inside this fail."""
        try:
            yield
        except Exception:
            self.unsettled.add(key)
            raise

    def commit(self, key: Key, published: Iterable[EntityInRealm], has_lost_output: bool = False) -> None:
        """Records what was written. Only now is a weaker claim displaced, so that one of the two is always there."""
        if key not in self._competitors:
            return
        entities = frozenset(published)
        held = entities | self._publishing.entities(key) if has_lost_output else entities
        freed = self._publishing.set(key, held)
        self._notify_waiting(freed)
        for entity in entities:
            for other in self._publishing.keys(entity):
                if other != key and other not in self.displaced and self._rival(self._competitors[other], entity):
                    self.unsettle(other, displaced=True)

    def is_reserved(self, key: Key) -> bool:
        return bool(self._reserved.entities(key))

    def _holders(self, entity: EntityInRealm) -> list[Competitor]:
        return [self._competitors[key] for key in (*self._publishing.keys(entity), *self._reserved.keys(entity))]

    def _rival(self, me: Competitor, entity: EntityInRealm) -> Competitor | None:
        """Returns a holder of the entity whose claim is the stronger."""
        holders = self._holders(entity)
        ours = [holder for holder in holders if holder.key.namespace == me.key.namespace]
        for other in holders:
            if other.key.namespace == me.key.namespace or (other.trusted and me.trusted):
                beats = other.rank < me.rank and other.key in self._publishing.keys(entity)
            elif other.trusted or me.trusted:
                beats = other.trusted
            else:
                beats = winner([other, *ours]) is other
            if beats:
                return other
        return None

    def _reserve(self, entities: Iterable[EntityInRealm]) -> None:
        """Reserves each entity for the registrations that name it in a namespace that holds it."""
        for entity in entities:
            for key in self._naming.keys(entity):
                if not self.is_reserved(key) and any(
                    held.key.namespace == key.namespace for held in self._holders(entity)
                ):
                    self._reserved.set(key, [entity])
                    # It has to record this in its status.
                    self.unsettle(key)

    def _notify_waiting(self, entities: Iterable[EntityInRealm]) -> None:
        waiting = {key for entity in entities for key in self._waiting.keys(entity)}
        for key in sorted(waiting, key=lambda key: self._competitors[key].rank):
            self.unsettle(key)

    def unsettle(self, key: Key, displaced: bool = False) -> None:
        """Has a registration select again."""
        if key not in self._competitors:
            return
        self.unsettled.add(key)
        if displaced:
            self.displaced.add(key)
        self._wake(key)
