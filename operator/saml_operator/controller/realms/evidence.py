"""What was seen of each registration's clients, for as long as it can be trusted. It becomes `status.delivery`."""

from collections.abc import Callable, Container

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Delivery

_NOTHING_SEEN = Delivery()
# Its clients are on their way to another state. No content has this digest.
BEHIND = Delivery(digest="")


class Evidence:
    def __init__(self, realm: str, wake: Callable[[Key], None], wake_realm: Callable[[str], None]) -> None:
        # Whether what the statuses say may stand until the first look. An earlier run wrote it.
        self.trusts_statuses = False
        self._realm = realm
        self._wake = wake
        self._wake_realm = wake_realm
        # By registration, with its uid.
        self._seen: dict[Key, tuple[str, Delivery]] = {}

    def of(self, registration: Registration) -> Delivery:
        """Returns the latest result, or the stored one before the first look. With neither it has no digest."""
        uid, seen = self._seen.get(registration.key, ("", _NOTHING_SEEN))
        if uid == registration.uid:
            return seen
        stored = registration.status.delivery
        if stored is None or registration.status.realm != self._realm:
            return _NOTHING_SEEN
        return stored if self.trusts_statuses else _NOTHING_SEEN

    def record(self, key: Key, uid: str, seen: Delivery) -> None:
        if self._seen.get(key) != (uid, seen):
            self._seen[key] = uid, seen
            self._wake(key)

    def forget(self, key: Key, uid: str) -> None:
        """Stops vouching for one registration's clients. What else is known of them stays."""
        known_uid, seen = self._seen.get(key, (uid, _NOTHING_SEEN))
        if known_uid != uid:
            seen = _NOTHING_SEEN
        self.record(key, uid, seen.model_copy(update={"digest": BEHIND.digest}) if seen.digest else seen)

    def forget_all(self) -> None:
        self.trusts_statuses = False
        self._seen.clear()
        self._wake_realm(self._realm)

    def keep_only(self, keys: Container[Key]) -> None:
        """Drops what is not about these registrations. From now on, no stored status is news."""
        self.trusts_statuses = False
        self._seen = {key: seen for key, seen in self._seen.items() if key in keys}
