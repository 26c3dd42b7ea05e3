"""Limits how many fetches work at once without letting the ones that hang keep the others out."""

import asyncio
import contextlib
from collections.abc import AsyncIterator


class Admission:
    """A semaphore whose places are given back after `patience` seconds even if their holder is still waiting."""

    def __init__(self, places: int = 32, patience: float = 0.25) -> None:
        self._places = asyncio.Semaphore(places)
        self._patience = patience

    @contextlib.asynccontextmanager
    async def enter(self) -> AsyncIterator[None]:
        await self._places.acquire()
        held = True

        def leave() -> None:
            nonlocal held
            if held:
                held = False
                self._places.release()

        timer = asyncio.get_running_loop().call_later(self._patience, leave)
        try:
            yield
        finally:
            timer.cancel()
            leave()
