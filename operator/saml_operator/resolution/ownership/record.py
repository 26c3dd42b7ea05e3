"""The ownership record: the namespace and the registration that last had each entityID."""

from collections import Counter
from collections.abc import Callable, Mapping

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.status import StatusModel

# A realm and the SHA-1 of an entityID.
EntityInRealm = tuple[str, str]
_PREDECESSORS_KEPT = 8


class Contest(StatusModel):
    """A trusted pattern's copy of an entity that a tenant has kept. This is a stored format."""

    namespace: str
    name: str
    # A hash of each ACS address in that copy.
    consumers: list[str]

    @property
    def key(self) -> Key:
        return Key(self.namespace, self.name)


class Owner(StatusModel):
    """The registration that has an entityID, or last had it. This is a stored format."""

    # Both are empty once an administrator has freed the entityID.
    namespace: str = ""
    name: str = ""
    # Empty where the owner is known only from the marks on a client.
    uid: str = ""
    # Its spec has entityID, and not a pattern.
    is_named: bool | None = None
    # The fields of its own login that release or protect.
    login: Json | None = None
    # A hash of all those fields, if some were too large to keep.
    login_digest: str | None = None
    # A hash of the keys of its cas.service that say who may log in and how.
    cas_protections: str | None = None
    # When its namespace got the entityID. An approval names this, and so cannot be used a second time.
    since: int = 0
    # The last owners before it, as namespace/name. A client that is marked as one of theirs is only behind.
    predecessors: list[str] | None = None
    # An administrator has approved it, so no pattern takes the entityID or contests it.
    is_approved: bool | None = None
    contest: Contest | None = None

    @property
    def key(self) -> Key:
        return Key(self.namespace, self.name)

    @property
    def is_freed(self) -> bool:
        return not self.namespace

    def with_predecessors(self) -> list[str] | None:
        """Returns `predecessors` for the next owner."""
        keys = dict.fromkeys([*([] if self.is_freed else [str(self.key)]), *(self.predecessors or ())])
        return list(keys)[:_PREDECESSORS_KEPT] or None

    @property
    def is_protected(self) -> bool:
        """Whether its own login keeps somebody out, or demands a second factor."""
        login = self.login or {}
        return "allow" in login or bool(login.get("mfa") or self.cas_protections)


# An entityID, or "" where only its hash is known, and its owner. The entities of a feed share one `Owner`.
Entry = tuple[str, Owner]


class Record:
    """The entries that are stored, under those that have yet to be."""

    def __init__(self, on_change: Callable[[], None] = lambda: None) -> None:
        self.stored: dict[EntityInRealm, Entry] = {}
        self.unsaved: dict[EntityInRealm, Entry] = {}
        # How many entityIDs each namespace has.
        self.counts: Counter[str] = Counter()
        self._on_change = on_change

    def entry(self, entity: EntityInRealm) -> Entry | None:
        return self.unsaved.get(entity) or self.stored.get(entity)

    def owner(self, entity: EntityInRealm) -> Owner | None:
        entry = self.entry(entity)
        return entry[1] if entry else None

    def is_stored_for(self, entity: EntityInRealm, namespace: str) -> bool:
        return entity in self.stored and self.stored[entity][1].namespace == namespace

    def put(self, entity: EntityInRealm, entity_id: str, owner: Owner) -> None:
        old = self.entry(entity)
        new = entity_id or (old[0] if old else ""), owner
        if new != old:
            self._count(old, new)
            self.unsaved[entity] = new
            self._on_change()

    def load(self, entries: Mapping[EntityInRealm, Entry | None]) -> set[EntityInRealm]:
        """Takes what was read or written. Returns the entities whose owner is another for that."""
        changed = set()
        for entity, entry in entries.items():
            old = self.entry(entity)
            if entry is None:
                self.stored.pop(entity, None)
            else:
                self.stored[entity] = entry
            if self.unsaved.get(entity) == entry:
                self.unsaved.pop(entity, None)
            if (new := self.entry(entity)) != old:
                self._count(old, new)
                changed.add(entity)
        return changed

    def _count(self, old: Entry | None, new: Entry | None) -> None:
        for entry, step in ((old, -1), (new, 1)):
            if entry:
                self.counts[entry[1].namespace] += step
