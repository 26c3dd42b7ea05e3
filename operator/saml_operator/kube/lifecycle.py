"""Runs a long-lived command until a signal, or until one of its parts ends."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any

_WIND_DOWN_SECONDS = 1


class CannotRun(Exception):
    """Ends the command with this message and no traceback."""


class Lifecycle:
    def __init__(self) -> None:
        self._stop = asyncio.Event()
        self.claim_signals()

    def claim_signals(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop.set)

    async def run(self, *parts: Coroutine[Any, Any, object]) -> bool:
        """Returns False after a signal and True when a part returns; raises what a part raises."""
        tasks = [asyncio.create_task(part) for part in (self._stop.wait(), *parts)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=_WIND_DOWN_SECONDS)
        for task in done:
            task.result()
        return not self._stop.is_set()
