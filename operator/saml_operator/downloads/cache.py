"""Shares downloads. Registrations with the same location, credentials and trust use one `SharedDownload`."""

import asyncio
import math
import time
import weakref
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from saml_operator.api.failure import Failure
from saml_operator.api.registration import Key
from saml_operator.downloads.download import SMALL, Download

NEVER = float("-inf")
# A failure is handed to others for this long, so that 200 registrations do not each download one bad feed.
_FAILURE_SECONDS = 10
# How long a download that is under way may hold up the one that has to follow it.
PATIENCE_SECONDS = 10
_INDEXED_ENTITIES = 50_000


@dataclass(frozen=True)
class Attempt:
    """One attempt to read a location. Times are monotonic, but for `at`."""

    started: float
    finished: float
    at: float
    bypassed_caches: bool
    timeout: float
    failure: Failure | None


@dataclass(eq=False)
class _Request:
    # Infinite until it starts, so that whoever comes before then can join it.
    started: float
    bypasses_caches: bool
    timeout: float
    task: "asyncio.Task[None]" = field(init=False)
    waiters: int = 0


@dataclass(frozen=True)
class Freshness:
    """How recent an earlier attempt must be for a registration to use its result."""

    timeout: float
    # It must have finished after the last one that this registration saw.
    seen: float
    max_age: Callable[[Download], float]
    # If set, it must also have started after this, with no condition and past every cache.
    invalidated: float | None

    def allows(self, started: float, bypasses_caches: bool) -> bool:
        return self.invalidated is None or (bypasses_caches and started >= self.invalidated)


class SharedDownload:
    __slots__ = ("__weakref__", "_announced", "_requests", "attempt", "changed", "download")

    def __init__(self) -> None:
        # The last content that passed, which a later failure does not replace.
        self.download: Download | None = None
        self.attempt: Attempt | None = None
        self.changed = self._announced = NEVER
        self._requests: list[_Request] = []

    def take_announcement(self) -> bool:
        """True once for each new content, so that one of those who waited for it tells the rest."""
        is_new, self._announced = self.changed > self._announced, self.changed
        return is_new

    def satisfies(self, freshness: Freshness) -> bool:
        attempt = self.attempt
        if attempt is None or not freshness.allows(attempt.started, attempt.bypassed_caches):
            return False
        age = time.monotonic() - attempt.finished
        if attempt.failure:
            # Someone else's short timeout must not fail a registration that would have waited.
            usable = attempt.timeout >= freshness.timeout and age < max(
                _FAILURE_SECONDS, min(attempt.failure.retry_after, 300)
            )
        else:
            usable = self.download is not None and age < freshness.max_age(self.download) and self.download.is_intact()
        return usable and attempt.finished > freshness.seen

    async def refresh(
        self, freshness: Freshness, load: Callable[[Download | None], Awaitable[Download]], clock: Callable[[], float]
    ) -> None:
        """Joins a download that is under way, or the one that is to follow it. It is cancelled when nobody waits for
        it."""
        request = next(
            (
                f
                for f in self._requests
                if f.timeout == freshness.timeout and freshness.allows(f.started, f.bypasses_caches)
            ),
            None,
        )
        if request is None:
            request = _Request(math.inf, freshness.invalidated is not None, freshness.timeout)
            ahead = [other.task for other in self._requests if other.timeout == freshness.timeout]
            request.task = asyncio.create_task(self._load(request, ahead, load, clock))
            self._requests.append(request)
        request.waiters += 1
        try:
            await asyncio.shield(request.task)
        finally:
            request.waiters -= 1
            if not request.waiters or request.task.done():
                request.task.cancel()
                self._requests = [other for other in self._requests if other is not request]

    async def _load(
        self,
        request: _Request,
        ahead: "list[asyncio.Task[None]]",
        load: Callable[[Download | None], Awaitable[Download]],
        clock: Callable[[], float],
    ) -> None:
        if ahead:
            await asyncio.wait(ahead, timeout=PATIENCE_SECONDS)
        started = request.started = time.monotonic()
        bypass = request.bypasses_caches
        download, failure = None, None
        try:
            download = await load(self.download if self.download and self.download.is_intact() else None)
        except Failure as error:
            failure = error.detached()
        newer = self.attempt
        if newer and newer.started > started and not (newer.failure and download):
            return
        self.attempt = Attempt(started, time.monotonic(), clock(), bypass, request.timeout, failure)
        if download:
            if self.download is None or download.validator != self.download.validator:
                self.changed = self.attempt.finished
            self.download = download


@dataclass(slots=True)
class Usage:
    """What the cache keeps for one registration. A download is kept for as long as a registration uses it."""

    shared: dict[str, SharedDownload] = field(default_factory=dict)
    seen: dict[str, float] = field(default_factory=dict)
    # By source id: the last download that passed this registration's own checks.
    accepted: dict[str, Download] = field(default_factory=dict)


class DownloadCache:
    def __init__(self, max_bytes: int) -> None:
        self.size = 0
        self._max_bytes = max_bytes
        self._shared: weakref.WeakValueDictionary[str, SharedDownload] = weakref.WeakValueDictionary()
        self._usages: OrderedDict[Key, Usage] = OrderedDict()
        self._indexed: weakref.WeakKeyDictionary[Download, None] = weakref.WeakKeyDictionary()

    def shared(self, key: str) -> SharedDownload:
        return self._shared.setdefault(key, SharedDownload())

    def peek(self, owner: Key) -> Usage | None:
        return self._usages.get(owner)

    def keep(self, owner: Key, usage: Usage) -> None:
        """Evicts for the registrations that were refreshed longest ago. The newest stays, however large."""
        self._usages[owner] = usage
        self._usages.move_to_end(owner)
        for download in usage.accepted.values():
            self.touch(download)
        while self.size > self._max_bytes and len(self._usages) > 1:
            self._usages.popitem(last=False)

    def release(self, owner: Key) -> None:
        self._usages.pop(owner, None)

    def count(self, download: Download) -> None:
        self.size += download.size
        weakref.finalize(download, self._uncount, download.size)
        self.touch(download)

    def touch(self, download: Download) -> None:
        """Only the indexes of the most recently used downloads stay in memory."""
        if download.count <= SMALL:
            return
        self._indexed.pop(download, None)
        self._indexed[download] = None
        *older, _ = self._indexed
        total = download.count
        for other in reversed(older):
            total += other.count
            if total > _INDEXED_ENTITIES:
                other.drop_index()
                del self._indexed[other]

    def _uncount(self, size: int) -> None:
        self.size -= size
