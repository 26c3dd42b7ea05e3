"""In a realm, one registration publishes an entityID."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

from saml_operator.api.registration import Key, Registration
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.selection import Chosen, Selection

# A realm and the SHA-1 of an entityID.
Title = tuple[str, str]
# The ConfigMap, in another namespace and with no owner, that shows an entity to have been published there.
EarlierOwner = Callable[[Chosen], Key | None]


@dataclass(frozen=True, slots=True)
class Claimant:
    key: Key
    trusted: bool
    # Among equals the lowest wins.
    rank: tuple[int, bool, str, str, str]
    named: Title | None
    since: float = field(compare=False)

    @classmethod
    def of(cls, registration: Registration, trusted: bool) -> "Claimant":
        spec, key = registration.spec, registration.key
        return cls(
            key,
            trusted,
            (spec.evaluation_order, spec.entity_id is None, registration.created, key.name, key.namespace),
            (spec.realm, entity_key(spec.entity_id)) if spec.entity_id else None,
            registration.status.published_since or math.inf,
        )


def winner(publishers: Collection[Claimant]) -> Claimant:
    """Settles between registrations that all publish one entity already."""

    def precedence(claimant: Claimant) -> tuple[object, ...]:
        since = min(other.since for other in publishers if other.key.namespace == claimant.key.namespace)
        return not claimant.trusted, 0 if claimant.trusted else since, claimant.rank

    return min(publishers, key=precedence)


class _Index:
    """A many-to-many relation between registrations and titles. Tuples, as most titles have one registration."""

    def __init__(self) -> None:
        self._titles: dict[Key, frozenset[Title]] = {}
        self._keys: dict[Title, tuple[Key, ...]] = {}

    def titles(self, key: Key) -> frozenset[Title]:
        return self._titles.get(key, frozenset())

    def keys(self, title: Title) -> tuple[Key, ...]:
        return self._keys.get(title, ())

    def set(self, key: Key, titles: Iterable[Title]) -> frozenset[Title]:
        """Returns the titles that it no longer has."""
        old, new = self._titles.pop(key, frozenset()), frozenset(titles)
        if new:
            self._titles[key] = new
        for title in new - old:
            self._keys[title] = (*self.keys(title), key)
        for title in old - new:
            if rest := tuple(other for other in self._keys.pop(title) if other != key):
                self._keys[title] = rest
        return old - new


class Claims:
    """Has no `await` in it, so on one event loop two registrations cannot both win a race."""

    def __init__(self, wake: Callable[[Key], None] = lambda _: None) -> None:
        self._wake = wake
        self._claimants: dict[Key, Claimant] = {}
        self._publishing = _Index()
        self._naming = _Index()
        # Named, and published by the namespace at some time since: it is kept through an expiry or an outage.
        self._reserved = _Index()
        self._waiting = _Index()
        # Those that must select again, and those among them that publish what is now another's.
        self.unsettled: set[Key] = set()
        self.displaced: set[Key] = set()

    def enrol(self, claimant: Claimant) -> None:
        key, old = claimant.key, self._claimants.get(claimant.key)
        self._claimants[key] = claimant
        if claimant == old:
            return
        named = {claimant.named} if claimant.named else set()
        self._naming.set(key, named)
        self._notify_waiting(self._reserved.set(key, self._reserved.titles(key) & named) | self._publishing.titles(key))
        self._reserve(named)

    def restore(self, key: Key, published: Iterable[Title], reserved: Title | None, waiting: Iterable[Title]) -> None:
        """What status and verified output prove after a restart. Call `review` when all are restored."""
        self._publishing.set(key, published)
        self._reserved.set(key, self._naming.titles(key) & {reserved})
        self._waiting.set(key, waiting)

    def review(self, keys: Iterable[Key] | None = None) -> None:
        for key in self._claimants if keys is None else keys:
            claimant = self._claimants[key]
            self._reserve(self._naming.titles(key))
            if any(self._rival(claimant, title) for title in self._publishing.titles(key)):
                self.unsettle(key, displaced=True)
            elif not all(self._rival(claimant, title) for title in self._waiting.titles(key)):
                self.unsettle(key)

    def hold_after_deletion(self, key: Key, stand_in: Key) -> None:
        """Keeps its entityIDs for its namespace until `stand_in` is withdrawn."""
        if key in self._claimants:
            self._claimants[stand_in] = replace(self._claimants[key], key=stand_in, named=None)
            self._reserved.set(stand_in, self._publishing.titles(key) | self._reserved.titles(key))

    def reserve_for(self, namespace: str, title: Title) -> None:
        """Another's status says that it was this namespace's, which may have renamed its registration since."""
        for key in self._naming.keys(title):
            if key.namespace == namespace and not self._holders(title):
                self._reserved.set(key, [title])

    def withdraw(self, key: Key) -> None:
        self._naming.set(key, ())
        self._waiting.set(key, ())
        inherited: defaultdict[Key, set[Title]] = defaultdict(set)
        freed = self._publishing.set(key, ()) | self._reserved.set(key, ())
        self._claimants.pop(key, None)
        for title in freed:
            # The namespace keeps it for as long as it takes a successor there to publish it.
            for heir in self._waiting.keys(title):
                if heir.namespace == key.namespace:
                    inherited[heir].add(title)
        for heir, titles in inherited.items():
            self._publishing.set(heir, self._publishing.titles(heir) | titles)
        self.unsettled.discard(key)
        self.displaced.discard(key)
        self._notify_waiting(freed)

    def claim(self, key: Key, realm: str, selection: Selection, earlier_owner: EarlierOwner | None = None) -> None:
        """Takes out of the selection what is another's, and holds the rest beside what is still published."""
        claimant, lost = self._claimants[key], []
        for name, chosen in list(selection.chosen.items()):
            if rival := self._rival(claimant, (realm, name)):
                why = f"it belongs to {rival.key} in the realm {realm}; remove it there, or use another realm"
            elif (
                earlier_owner
                and not claimant.trusted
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
        self._publishing.set(key, self._publishing.titles(key) | won)
        self._reserve(won)
        self.unsettled.discard(key)
        self.displaced.discard(key)

    @contextlib.contextmanager
    def claiming(
        self, registration: Registration, selection: Selection, earlier_owner: EarlierOwner | None
    ) -> Iterator[None]:
        """Claims for the writes inside it. If they fail, the registration has to select again."""
        self.claim(registration.key, registration.spec.realm, selection, earlier_owner)
        try:
            yield
        except Exception:
            self.unsettled.add(registration.key)
            raise

    def commit(self, key: Key, published: Iterable[Title], has_lost_output: bool = False) -> None:
        """Only now is a weaker claim displaced, so that there is no moment at which neither is published."""
        if key not in self._claimants:
            return
        titles = frozenset(published)
        self._notify_waiting(
            self._publishing.set(key, titles | self._publishing.titles(key) if has_lost_output else titles)
        )
        for title in titles:
            for other in self._publishing.keys(title):
                if other != key and other not in self.displaced and self._rival(self._claimants[other], title):
                    self.unsettle(other, displaced=True)

    def is_reserved(self, key: Key) -> bool:
        return bool(self._reserved.titles(key))

    def _holders(self, title: Title) -> list[Claimant]:
        return [self._claimants[key] for key in (*self._publishing.keys(title), *self._reserved.keys(title))]

    def _rival(self, me: Claimant, title: Title) -> Claimant | None:
        holders = self._holders(title)
        ours = [holder for holder in holders if holder.key.namespace == me.key.namespace]
        for other in holders:
            if other.key.namespace == me.key.namespace or (other.trusted and me.trusted):
                beats = other.rank < me.rank and other.key in self._publishing.keys(title)
            elif other.trusted or me.trusted:
                beats = other.trusted
            else:
                beats = winner([other, *ours]) is other
            if beats:
                return other
        return None

    def _reserve(self, titles: Iterable[Title]) -> None:
        for title in titles:
            for key in self._naming.keys(title):
                if not self.is_reserved(key) and any(
                    held.key.namespace == key.namespace for held in self._holders(title)
                ):
                    self._reserved.set(key, [title])
                    # It has to record this in its status.
                    self.unsettle(key)

    def _notify_waiting(self, titles: Iterable[Title]) -> None:
        waiting = {key for title in titles for key in self._waiting.keys(title)}
        for key in sorted(waiting, key=lambda key: self._claimants[key].rank):
            self.unsettle(key)

    def unsettle(self, key: Key, displaced: bool = False) -> None:
        if key not in self._claimants:
            return
        self.unsettled.add(key)
        if displaced:
            self.displaced.add(key)
        self._wake(key)
