"""What the operator holds in memory for one registration."""

import asyncio
import time
from dataclasses import dataclass, field, replace

from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.spec import Filter, Target
from saml_operator.api.status import Observed, Status
from saml_operator.downloads.cache import PATIENCE_SECONDS
from saml_operator.downloads.download import Download
from saml_operator.downloads.fetch import SourceResult
from saml_operator.downloads.signers import Signers
from saml_operator.resolution.memory import Memory
from saml_operator.resolution.selection import Candidate

_DEFAULTS = {"filter": Filter(), "target": Target()}


def read_registration(body: Json) -> Registration:
    """Most have these defaults, and share them: thousands of copies take megabytes. Nothing here changes a spec."""
    registration = Registration.from_json(body)
    for name, default in _DEFAULTS.items():
        if getattr(registration.spec, name) == default:
            setattr(registration.spec, name, default)
    return registration


@dataclass(slots=True)
class Fetch:
    # As they were when it started.
    generation: int
    refresh_token: str | None
    observed: Observed
    task: "asyncio.Task[list[SourceResult]]"
    started: float = field(default_factory=time.monotonic)


@dataclass(slots=True)
class Inheritance:
    """What a registration takes over from the one that it succeeds."""

    family: str
    status: Status
    last_good: list[Candidate]
    # By source id.
    downloads: dict[str, Download]


@dataclass(slots=True)
class State:
    registration: Registration
    # The resourceVersion of the newest status that we know. Our own writes can be ahead of the events.
    version: int
    # The monotonic time at which its annotations last changed.
    invalidated: float = field(default_factory=time.monotonic)
    fetch: Fetch | None = None
    last_fetch_seconds: float = 0
    # The keys that its spec and references name, and a stamp of those.
    signers: tuple[tuple[int, str], Signers] | None = None
    inheritance: Inheritance | None = None
    # Only for one with many entities.
    memory: Memory | None = None
    # The monotonic time since which writing its ConfigMaps has failed.
    unwritten_since: float | None = None
    # `Claims` knows what its status says that it has published.
    is_claimed: bool = False
    shared_download_changed: bool = False
    is_deleted: bool = False

    def take_status(self, status: Status, version: int) -> None:
        if version >= self.version:
            self.registration = replace(self.registration, status=status)
            self.version = version

    def patience_left(self) -> float:
        """How long a fetch that began before an invalidation may go on. It doubles, so that a slow source is not
        starved."""
        assert self.fetch is not None
        return self.fetch.started + max(PATIENCE_SECONDS, 2 * self.last_fetch_seconds) - time.monotonic()

    def end_fetch(self) -> None:
        if self.fetch:
            self.last_fetch_seconds = time.monotonic() - self.fetch.started
            self.fetch.task.cancel()
            self.fetch = None


class Deleted(Exception):
    """The registration was deleted, or replaced by another of its name. Its argument, if any, is what is there now."""
