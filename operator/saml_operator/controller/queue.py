"""Runs one piece of work at a time for each key, when woken or when its timer is due."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from saml_operator.api.failure import frames_of
from saml_operator.api.registration import Key
from saml_operator.kube.client import ApiError

_WORKERS = 16
_MAX_RETRY_SECONDS = 10
log = logging.getLogger(__name__)


class WorkQueue:
    """Shares keys out among workers. The work returns the seconds until it wants to run again, or None."""

    def __init__(self, work: Callable[[Key], Awaitable[float | None]]) -> None:
        self._work = work
        self._ready: asyncio.Queue[Key] = asyncio.Queue()
        self._workers = asyncio.Semaphore(_WORKERS)
        self._wanted: set[Key] = set()
        self._running: set[Key] = set()
        self._timers: dict[Key, asyncio.TimerHandle] = {}
        self._errors: dict[Key, int] = {}
        self._progressed = time.monotonic()

    @property
    def depth(self) -> int:
        return len(self._wanted)

    def stalled_for(self) -> float:
        """How long work has been waiting with none finishing."""
        return time.monotonic() - self._progressed if self._ready.qsize() else 0

    def wake(self, key: Key) -> None:
        if key not in self._wanted:
            self._wanted.add(key)
            if key not in self._running:
                self._enqueue(key)

    async def run(self) -> None:
        self._progressed = time.monotonic()
        async with asyncio.TaskGroup() as tasks:
            while True:
                await self._workers.acquire()
                tasks.create_task(self._serve(await self._ready.get()))

    async def wait_aside(self, event: Awaitable[None]) -> None:
        """Has a piece of work wait without taking up a worker. Many can so wait for one write."""
        self._workers.release()
        await event
        await self._workers.acquire()

    def _enqueue(self, key: Key) -> None:
        if self._ready.empty():
            self._progressed = time.monotonic()
        self._ready.put_nowait(key)

    async def _serve(self, key: Key) -> None:
        self._wanted.discard(key)
        self._running.add(key)
        if timer := self._timers.pop(key, None):
            timer.cancel()
        delay = await self._attempt(key)
        self._workers.release()
        self._running.discard(key)
        self._progressed = time.monotonic()
        if key in self._wanted:
            self._enqueue(key)
        elif delay is not None:
            self._timers[key] = asyncio.get_running_loop().call_later(delay, self.wake, key)

    async def _attempt(self, key: Key) -> float | None:
        try:
            delay = await self._work(key)
        except Exception as error:
            count = self._errors[key] = self._errors.get(key, 0) + 1
            about = {"registration": str(key)}
            wait = min(0.1 * 2.0 ** min(count, 10), _MAX_RETRY_SECONDS)
            if isinstance(error, ApiError):
                log.log(logging.DEBUG if error.status == 409 else logging.WARNING, "%s; retrying", error, extra=about)
                return max(wait, error.retry_after)
            log.error("reconciling failed; retrying\n%s", frames_of(error), extra=about)
            return wait
        self._errors.pop(key, None)
        return delay
