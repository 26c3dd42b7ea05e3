"""Two ways of waiting that asyncio does not have."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable


async def wait_for_event(event: asyncio.Event, seconds: float | None) -> bool:
    """Waits until the event is set, or the time is up. Returns whether it is set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


async def a_few_at_a_time(jobs: Iterable[Callable[[], Awaitable[object]]], workers: int) -> None:
    """Runs jobs side by side. The first failure stops those that have not begun, and is raised at the end."""
    pending = iter(jobs)
    errors: list[Exception] = []

    async def work() -> None:
        while not errors and (job := next(pending, None)):
            try:
                await job()
            except Exception as error:
                errors.append(error)
            # A job may need no call at all, and many such would keep the event loop to themselves.
            await asyncio.sleep(0)

    await asyncio.gather(*(work() for _ in range(workers)))
    if errors:
        raise errors[0]
