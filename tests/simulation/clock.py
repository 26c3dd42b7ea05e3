"""Virtual time: an event loop that never waits, and jumps to its next timer instead."""

import asyncio
import contextlib
import time
from types import SimpleNamespace
from unittest import mock

from saml_operator.net import threads

# Certificates are made at the real time, so the virtual one starts near it.
_START = time.time() // 3600 * 3600


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self.elapsed = 1000.0
        # How far the wall clock is ahead of the true time.
        self.skew = 0
        self._selector = SimpleNamespace(select=self._pass_time)
        self._clock_resolution = 1e-6

    def time(self):
        return self.elapsed

    def true_time(self):
        return _START + self.elapsed

    def wall_time(self):
        return self.true_time() + self.skew

    def _pass_time(self, seconds):
        assert seconds is not None, "every task waits, and no timer is set"
        # Work takes time too, or a loop that waits for the clock would never end.
        self.elapsed += max(seconds, 1e-6)

    def _process_events(self, _):
        pass

    def _write_to_self(self):
        pass


def _at_once(target, **_):
    return SimpleNamespace(start=target)


@contextlib.contextmanager
def virtual_time():
    """Yields the loop. Meanwhile the process's clocks are the loop's, and what would run in a thread runs at once."""
    loop = VirtualLoop()
    with (
        mock.patch.multiple(time, time=loop.wall_time, monotonic=loop.time),
        mock.patch.object(threads, "threading", SimpleNamespace(Thread=_at_once)),
    ):
        try:
            yield loop
        finally:
            while tasks := asyncio.all_tasks(loop):
                for task in tasks:
                    task.cancel()
                loop.run_until_complete(asyncio.wait(tasks, timeout=1))
            loop.close()
