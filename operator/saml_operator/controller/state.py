"""What the operator holds in memory for one registration."""

import asyncio
import time
from dataclasses import dataclass, field, replace

from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed, Status
from saml_operator.resolution.fetch import SourceResult


@dataclass(slots=True)
class Fetch:
    generation: int
    observed: Observed
    task: "asyncio.Task[list[SourceResult]]"


@dataclass(slots=True)
class State:
    registration: Registration
    # The resourceVersion of the newest status that we know. Our own writes can be ahead of the events.
    version: int
    # The monotonic time at which its annotations last changed.
    invalidated: float = field(default_factory=time.monotonic)
    fetch: Fetch | None = None
    shared_feed_changed: bool = False
    is_deleted: bool = False

    def take_status(self, status: Status, version: int) -> None:
        if version >= self.version:
            self.registration, self.version = replace(self.registration, status=status), version

    def cancel_fetch(self) -> None:
        if self.fetch:
            self.fetch.task.cancel()
            self.fetch = None


class Deleted(Exception):
    """The registration was deleted, or replaced by another of its name."""
