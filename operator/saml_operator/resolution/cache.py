"""Shares downloads. Registrations with the same location, credentials and trust use one `Slot`."""

import asyncio
import math
import time
import weakref
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from saml_operator.api.failure import Failure
from saml_operator.api.registration import Key
from saml_operator.resolution.feed import SMALL, Feed

NEVER = float("-inf")
# A failure is handed to others for this long, so that 200 registrations do not each download one bad feed.
_FAILURE_SECONDS = 10
# How long a download that is under way may hold up the one that has to follow it.
PATIENCE_SECONDS = 10
_INDEXED_ENTITIES = 50_000


@dataclass(frozen=True)
class Check:
    """One look at a location. Times are monotonic, but for `at`."""

    started: float
    finished: float
    at: float
    bypassed_caches: bool
    timeout: float
    failure: Failure | None


@dataclass(eq=False)
class _Flight:
    # Infinite until it starts, so that whoever comes before then can join it.
    started: float
    bypasses_caches: bool
    timeout: float
    task: "asyncio.Task[None]" = field(init=False)
    waiters: int = 0


@dataclass(frozen=True)
class Need:
    """What makes an earlier look good enough."""

    timeout: float
    # It must have finished after the last one that this registration saw.
    seen: float
    max_age: Callable[[Feed], float]
    # If set, it must also have started after this, with no condition and past every cache.
    invalidated: float | None

    def allows(self, started: float, bypasses_caches: bool) -> bool:
        return self.invalidated is None or (bypasses_caches and started >= self.invalidated)


class Slot:
    __slots__ = ("__weakref__", "_announced", "_flights", "changed", "check", "feed")

    def __init__(self) -> None:
        # The last content that passed, which a later failure does not replace.
        self.feed: Feed | None = None
        self.check: Check | None = None
        self.changed = self._announced = NEVER
        self._flights: list[_Flight] = []

    def take_announcement(self) -> bool:
        """True once for each new content, so that one of those who waited for it tells the rest."""
        is_new, self._announced = self.changed > self._announced, self.changed
        return is_new

    def satisfies(self, need: Need) -> bool:
        check = self.check
        if check is None or not need.allows(check.started, check.bypassed_caches):
            return False
        age = time.monotonic() - check.finished
        if check.failure:
            # Someone else's short timeout must not fail a registration that would have waited.
            usable = check.timeout >= need.timeout and age < max(_FAILURE_SECONDS, min(check.failure.retry_after, 300))
        else:
            usable = self.feed is not None and age < need.max_age(self.feed) and self.feed.is_intact()
        return usable and check.finished > need.seen

    async def refresh(
        self, need: Need, load: Callable[[Feed | None], Awaitable[Feed]], clock: Callable[[], float]
    ) -> None:
        """Joins a download that is under way, or the one that is to follow it. It is cancelled when nobody waits for
        it."""
        flight = next(
            (f for f in self._flights if f.timeout == need.timeout and need.allows(f.started, f.bypasses_caches)), None
        )
        if flight is None:
            flight = _Flight(math.inf, need.invalidated is not None, need.timeout)
            ahead = [other.task for other in self._flights if other.timeout == need.timeout]
            flight.task = asyncio.create_task(self._fly(flight, ahead, load, clock))
            self._flights.append(flight)
        flight.waiters += 1
        try:
            await asyncio.shield(flight.task)
        finally:
            flight.waiters -= 1
            if not flight.waiters or flight.task.done():
                flight.task.cancel()
                self._flights = [other for other in self._flights if other is not flight]

    async def _fly(
        self,
        flight: _Flight,
        ahead: "list[asyncio.Task[None]]",
        load: Callable[[Feed | None], Awaitable[Feed]],
        clock: Callable[[], float],
    ) -> None:
        if ahead:
            await asyncio.wait(ahead, timeout=PATIENCE_SECONDS)
        started = flight.started = time.monotonic()
        bypass = flight.bypasses_caches
        feed, failure = None, None
        try:
            feed = await load(self.feed if self.feed and self.feed.is_intact() else None)
        except Failure as error:
            failure = error.detached()
        newer = self.check
        if newer and newer.started > started and not (newer.failure and feed):
            return
        self.check = Check(started, time.monotonic(), clock(), bypass, flight.timeout, failure)
        if feed:
            if self.feed is None or feed.validator != self.feed.validator:
                self.changed = self.check.finished
            self.feed = feed


@dataclass(slots=True)
class Holding:
    """What the cache keeps for one registration. A feed lives for as long as some holding refers to it."""

    slots: dict[str, Slot] = field(default_factory=dict)
    seen: dict[str, float] = field(default_factory=dict)
    # By source id: the last feed that passed this registration's own checks.
    accepted: dict[str, Feed] = field(default_factory=dict)


class FeedCache:
    def __init__(self, max_bytes: int) -> None:
        self.size = 0
        self._max_bytes = max_bytes
        self._slots: weakref.WeakValueDictionary[str, Slot] = weakref.WeakValueDictionary()
        self._holdings: OrderedDict[Key, Holding] = OrderedDict()
        self._indexed: weakref.WeakKeyDictionary[Feed, None] = weakref.WeakKeyDictionary()

    def slot(self, key: str) -> Slot:
        return self._slots.setdefault(key, Slot())

    def peek(self, owner: Key) -> Holding | None:
        return self._holdings.get(owner)

    def keep(self, owner: Key, holding: Holding) -> None:
        """Evicts for the registrations that were refreshed longest ago. The newest stays, however large."""
        self._holdings[owner] = holding
        self._holdings.move_to_end(owner)
        for feed in holding.accepted.values():
            self.touch(feed)
        while self.size > self._max_bytes and len(self._holdings) > 1:
            self._holdings.popitem(last=False)

    def release(self, owner: Key) -> None:
        self._holdings.pop(owner, None)

    def count(self, feed: Feed) -> None:
        self.size += feed.size
        weakref.finalize(feed, self._uncount, feed.size)
        self.touch(feed)

    def touch(self, feed: Feed) -> None:
        """Only the indexes of the most recently used feeds stay in memory."""
        if feed.count <= SMALL:
            return
        self._indexed.pop(feed, None)
        self._indexed[feed] = None
        *older, _ = self._indexed
        total = feed.count
        for other in reversed(older):
            total += other.count
            if total > _INDEXED_ENTITIES:
                other.drop_index()
                del self._indexed[other]

    def _uncount(self, size: int) -> None:
        self.size -= size
