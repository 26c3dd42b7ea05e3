"""Which objects exist, by a watch of ours on their metadata.

kopf does not say when its first list is complete, and misses deletions while its watch is down.
"""

import time
from collections import deque
from collections.abc import Callable, Container

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import METADATA_LIST, Cluster, version_of

_PAGE = 1000
_REMEMBERED = 1000


class Census:
    """Sets the objects that exist against those that kopf has delivered."""

    def __init__(
        self, held: Callable[[Key], tuple[str, int] | None], deleted: Callable[[Key, Json | None], None]
    ) -> None:
        """`held` gives the uid and resourceVersion of what kopf has delivered under a name."""
        self._held = held
        self._deleted = deleted
        self._uids: dict[Key, str] = {}
        # The uids of the objects that were deleted lately. An event or a reply about one can come late.
        self._gone: deque[str] = deque(maxlen=_REMEMBERED)
        # With the resourceVersion that is waited for.
        self.undelivered: dict[Key, int] = {}
        self._progressed = time.monotonic()

    def on_delivered(self, key: Key, version: int) -> None:
        if self.undelivered.get(key, 0) <= version:
            self.undelivered.pop(key, None)
        self._progressed = time.monotonic()

    def lag(self, except_in: Container[str] = ()) -> float:
        """How long kopf has owed us an object without delivering any."""
        is_owed = any(key.namespace not in except_in for key in self.undelivered)
        return time.monotonic() - self._progressed if is_owed else 0

    def is_gone(self, body: Json) -> bool:
        return body["metadata"]["uid"] in self._gone

    async def on_object(self, key: Key, body: Json | None) -> None:
        """Takes an event of our watch. `body` is None for a deletion."""
        held_uid, held_version = self._held(key) or (None, 0)
        last_uid = self._uids.pop(key, None)
        if body and not body["metadata"].get("deletionTimestamp"):
            self._uids[key] = body["metadata"]["uid"]
            if held_uid != self._uids[key] and held_version < version_of(body):
                self._expect(key, version_of(body))
            return
        self.undelivered.pop(key, None)
        if last_uid:
            self._gone.append(last_uid)
        if last_uid and last_uid == held_uid:
            self._deleted(key, body)

    async def catch_up(self, cluster: Cluster, path: str) -> None:
        """Waits for all that a list has. A standby's watches may be behind the last leader's writes."""
        async for page in cluster.pages(path, {}, _PAGE, METADATA_LIST):
            for body in page.get("items") or ():
                held = self._held(Key.of(body))
                is_new = held is None or held[1] < version_of(body)
                if is_new and not (body["metadata"].get("deletionTimestamp") or self.is_gone(body)):
                    self._expect(Key.of(body), version_of(body))

    def _expect(self, key: Key, version: int) -> None:
        if not self.undelivered:
            self._progressed = time.monotonic()
        self.undelivered[key] = version
