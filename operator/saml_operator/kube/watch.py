"""A list and watch that never gives up, and never misses a deletion."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Mapping

from saml_operator.api.failure import frames_of
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import METADATA, METADATA_LIST, ApiError, Cluster, path_of, version_of

# Takes an object's key and its body, or None when it is gone.
Handler = Callable[[Key, Json | None], Awaitable[None]]
_WATCH_SECONDS = 60
_MAX_PAUSE = 2
log = logging.getLogger(__name__)


class Watch:
    def __init__(
        self,
        cluster: Cluster,
        plural: str,
        namespace: str | None,
        handler: Handler,
        *,
        selectors: Mapping[str, str] | None = None,
        metadata_only: bool = False,
        page_size: int = 250,
        on_listed: Callable[[], None] | None = None,
    ) -> None:
        self.name = f"{plural} in {namespace or 'all namespaces'}"
        self.namespace = namespace
        # What the API server last answered instead of a stream.
        self.refusal: ApiError | None = None
        self.listed = asyncio.Event()
        self.versions: dict[Key, int] = {}
        # The monotonic time since which it has had no working stream.
        self.failing_since: float | None = None
        self._cluster = cluster
        self._path = path_of(plural, namespace)
        self._handler = handler
        self._selectors = selectors or {}
        self._accepts = (METADATA_LIST, METADATA) if metadata_only else ("application/json",) * 2
        self._page_size = page_size
        self._on_listed = on_listed
        self._resume_from: str | None = None

    @property
    def is_answered(self) -> bool:
        """Whether its list has come, or was refused."""
        return self.listed.is_set() or self.is_refused

    @property
    def is_refused(self) -> bool:
        """As it is for a namespace that was deleted with our Role in it."""
        return self.refusal is not None and self.refusal.status == 403

    async def run(self) -> None:
        pause = 0.1
        while True:
            try:
                if self._resume_from is None:
                    await self._list()
                await self._follow()
                pause = 0.1
            except Exception as error:
                # Only "no answer" leaves the place in the history valid. After a 410, or a fault of ours, list again.
                if not isinstance(error, ApiError) or error.status not in (0, 429):
                    self._resume_from = None
                if isinstance(error, ApiError) and error.status:
                    self.refusal = ApiError(error.status, error.message)
                if self.failing_since is None:
                    self.failing_since = time.monotonic()
                    log.warning("watching %s: %s; retrying", self.name, _explain(error))
                pause = min(pause * 2, _MAX_PAUSE)
            await asyncio.sleep(pause)

    async def _list(self) -> None:
        vanished, version = set(self.versions), None
        async for page in self._cluster.pages(self._path, self._selectors, self._page_size, self._accepts[0]):
            version = page["metadata"]["resourceVersion"]
            for body in page.get("items") or ():
                vanished.discard(Key.of(body))
                await self._changed(body)
        for key in vanished:
            await self._deleted(key)
        self._resume_from = version
        self.listed.set()
        if self._on_listed:
            self._on_listed()

    async def _follow(self) -> None:
        query = {**self._selectors, "resourceVersion": self._resume_from or ""}
        async with contextlib.aclosing(
            self._cluster.watch(self._path, query, _WATCH_SECONDS, self._accepts[1])
        ) as events:
            async for event in events:
                if event is None:
                    if self.failing_since is not None:
                        log.info("watching %s again", self.name)
                    self.failing_since = self.refusal = None
                    continue
                body = event["object"]
                if event["type"] == "ERROR":
                    raise ApiError(body.get("code", 500), body.get("message", ""))
                if event["type"] == "DELETED":
                    await self._deleted(Key.of(body))
                elif event["type"] != "BOOKMARK":
                    await self._changed(body)
                self._resume_from = body["metadata"]["resourceVersion"]

    async def _changed(self, body: Json) -> None:
        key, version = Key.of(body), version_of(body)
        if self.versions.get(key) != version:
            await self._handler(key, body)
            self.versions[key] = version

    async def _deleted(self, key: Key) -> None:
        await self._handler(key, None)
        self.versions.pop(key, None)


def _explain(error: Exception) -> str:
    if not isinstance(error, ApiError):
        return frames_of(error)
    return f"{error} (is the CRD installed?)" if error.status == 404 else str(error)
