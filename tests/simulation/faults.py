"""What can go wrong with a call."""

import asyncio
import time
from dataclasses import dataclass

LATENCY = 0.004
# A late answer still comes within the caller's patience.
LATE_SECONDS = 5
# An overdue write is applied this long after its caller has given up.
OVERDUE_SECONDS = 3


class NoAnswer(Exception):
    pass


class Refusal(Exception):
    def __init__(self, status):
        self.status = status


@dataclass
class Fault:
    # "refused": it is answered with `status`, and has no effect.
    # "down", "hangs": it gets no answer, at once or ever, and has no effect.
    # "lost": it has its effect, and the answer is lost.
    # "crash": like "lost", and then the server is down for the rest of the time.
    # "late": it has its effect at once, and the answer takes a while.
    # "overdue": it has its effect after the caller has given up.
    # "ignored": it is answered with success, and has no effect.
    # "stale": it is answered from the past.
    effect: str
    # The kind of call that it hits, or "any".
    hits: str
    until: float
    status: int = 500
    # After so many calls it is over.
    calls: int = 10**9


class Faults:
    def __init__(self, on_hit):
        self._faults, self._on_hit = [], on_hit

    def add(self, effect, hits, seconds, **more):
        self._faults.append(Fault(effect, hits, time.monotonic() + seconds, **more))

    def clear(self):
        self._faults.clear()

    def take(self, *kinds):
        """Returns the fault that hits a call of these kinds, if one does."""
        if not self._faults:
            return None
        self._faults = [each for each in self._faults if each.calls and time.monotonic() < each.until]
        fault = next((each for each in self._faults if each.hits in ("any", *kinds)), None)
        if fault:
            fault.calls -= 1
            self._on_hit(fault)
        return fault

    async def carry(self, fault, handle, patience, on_overdue=lambda: None):
        """Takes one call to `handle`, and its answer back."""
        await asyncio.sleep(LATENCY)
        effect = fault and fault.effect
        if effect == "refused":
            raise Refusal(fault.status)
        if effect == "overdue":
            asyncio.get_running_loop().call_later(patience + OVERDUE_SECONDS, _unanswered, handle, on_overdue)
        if effect in ("hangs", "overdue"):
            await asyncio.sleep(patience + 0.01)
        if effect in ("down", "hangs", "overdue"):
            raise NoAnswer
        answer = handle()
        if effect == "crash":
            self._faults.insert(0, Fault("down", "any", fault.until))
        if effect in ("lost", "crash"):
            raise NoAnswer
        if effect == "late":
            await asyncio.sleep(LATE_SECONDS)
        return answer


def _unanswered(handle, then):
    try:
        handle()
    except Refusal:
        return
    then()
