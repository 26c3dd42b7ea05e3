"""What the last round found out about each entity, so that a refresh works only on those that have changed."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memory:
    """Results by key. Each round makes a new one from the last, and so forgets what is no longer asked for."""

    def __init__(self, last: "Memory | None" = None) -> None:
        self._last = last._kept if last else {}
        self._kept: dict[Hashable, tuple[Any, float, float]] = {}

    def recall(self, key: Hashable, now: float, work: Callable[[], tuple[T, float]]) -> T:
        """Returns the last round's result, or else does the work.

        `key` stands for all that `work` reads but the time. `work` also returns the time until which its result holds.
        """
        found = self._last.get(key)
        if found is None or not found[1] <= now < found[2]:
            result, until = work()
            found = result, now, until
        self._kept[key] = found
        recalled: T = found[0]
        return recalled

    def end_round(self) -> None:
        self._last = {}


class NoMemory(Memory):
    def recall(self, key: Hashable, now: float, work: Callable[[], tuple[T, float]]) -> T:
        return work()[0]


NO_MEMORY = NoMemory()
