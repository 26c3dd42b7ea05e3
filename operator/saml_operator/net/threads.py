"""Runs blocking work off the event loop."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


async def in_thread(work: Callable[[], T]) -> T:
    """Uses a new thread, not a pool: a hanging DNS look-up or a huge feed then holds up no other work, and the
    dictionary of names that lxml keeps for each thread is freed with it."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()

    def settle(setter: Callable[..., None], outcome: object) -> None:
        # The caller may have been cancelled in the meantime.
        with contextlib.suppress(asyncio.InvalidStateError):
            setter(outcome)

    def run() -> None:
        # The loop may have closed in the meantime.
        with contextlib.suppress(RuntimeError):
            try:
                result = work()
            except Exception as error:
                loop.call_soon_threadsafe(settle, future.set_exception, error)
            else:
                loop.call_soon_threadsafe(settle, future.set_result, result)

    threading.Thread(target=run, daemon=True).start()
    try:
        return await future
    finally:
        # A failed future and its traceback refer to each other through this frame, and would outlive the call.
        future = loop.create_future()
