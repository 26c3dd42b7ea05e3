"""Which objects exist, by a watch of ours on their metadata.

kopf does not say when its first list is complete, and misses deletions while its watch is down.
"""

import time
from collections.abc import Callable, Container

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import METADATA_LIST, Cluster, version_of

_PAGE = 1000


class Census:
    def __init__(
        self, held: Callable[[Key], tuple[str, int] | None], deleted: Callable[[Key, Json | None], None]
    ) -> None:
        """`held` gives the uid and resourceVersion of what kopf has delivered under a name."""
        self._held = held
        self._deleted = deleted
        self._uids: dict[Key, str] = {}
        # With the resourceVersion that is waited for.
        self.undelivered: dict[Key, int] = {}
        self._progressed = time.monotonic()

    def on_delivered(self, key: Key, version: int) -> None:
        if self.undelivered.get(key, 0) <= version:
            self.undelivered.pop(key, None)
        self._progressed = time.monotonic()

    def lag(self, except_in: Container[str] = ()) -> float:
        """How long kopf has owed us an object without delivering any."""
        return (
            time.monotonic() - self._progressed
            if any(key.namespace not in except_in for key in self.undelivered)
            else 0
        )

    async def on_object(self, key: Key, body: Json | None) -> None:
        uid, version = self._held(key) or (None, 0)
        if body is None or body["metadata"].get("deletionTimestamp"):
            self.undelivered.pop(key, None)
            if self._uids.pop(key, "") == uid:
                self._deleted(key, body)
            return
        self._uids[key] = body["metadata"]["uid"]
        if uid != self._uids[key] and version < version_of(body):
            self._expect(key, version_of(body))

    async def catch_up(self, cluster: Cluster, path: str) -> None:
        """A standby's watches may be behind the last leader's writes. A list never is."""
        async for page in cluster.pages(path, {}, _PAGE, METADATA_LIST):
            for body in page.get("items") or ():
                held = self._held(Key.of(body))
                if (held is None or held[1] < version_of(body)) and not body["metadata"].get("deletionTimestamp"):
                    self._expect(Key.of(body), version_of(body))

    def _expect(self, key: Key, version: int) -> None:
        self._progressed = self._progressed if self.undelivered else time.monotonic()
        self.undelivered[key] = version
