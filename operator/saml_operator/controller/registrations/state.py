"""What the operator holds in memory for one registration. Only this file changes it."""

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
    """Reads a registration. It shares the default filter and target with the others, as copies would take megabytes."""
    registration = Registration.from_json(body)
    for name, default in _DEFAULTS.items():
        if getattr(registration.spec, name) == default:
            setattr(registration.spec, name, default)
    return registration


@dataclass(frozen=True, slots=True)
class Fetch:
    """A fetch of a registration's sources, and what it was started for."""

    generation: int
    refresh_token: str | None
    observed: Observed
    task: "asyncio.Task[list[SourceResult]]"
    started: float = field(default_factory=lambda: time.monotonic())


@dataclass(frozen=True, slots=True)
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
    invalidated: float = field(default_factory=lambda: time.monotonic())
    fetch: Fetch | None = None
    inheritance: Inheritance | None = None
    # Only for one with many entities.
    memory: Memory | None = None
    # `Claims` knows what its status says that it has published.
    is_claimed: bool = False
    # Another registration has fetched new content from a location that they may share.
    has_shared_news: bool = False
    # The last write of its status got no answer, so the API server may have that status or the one that we hold.
    is_status_unsure: bool = False
    is_deleted: bool = False
    _last_fetch_seconds: float = 0
    # The keys that its spec and references name, and a stamp of those.
    _signers: tuple[object, Signers] | None = None
    # The monotonic time since which writing its ConfigMaps has failed.
    _unwritten_since: float | None = None

    def take_spec(self, body: Json) -> None:
        old = self.registration
        self.registration = replace(read_registration(body), status=old.status)
        if self.registration.problem != old.problem:
            # The last-applied annotation can make a spec usable or not, with no new generation.
            self.end_fetch()

    def take_status(self, status: Status, version: int) -> None:
        """Takes a status that someone else has written, or whose write we got no answer to."""
        self.is_claimed = self.is_claimed and status == self.registration.status
        self.registration = replace(self.registration, status=status)
        self.version = version

    def begin_status_write(self) -> None:
        self.is_status_unsure = True

    def end_status_write(self, status: Status, version: int) -> None:
        self.is_status_unsure = False
        if version >= self.version:
            self.registration = replace(self.registration, status=status)
            self.version = version

    def mark_claimed(self) -> None:
        self.is_claimed = True

    def mark_deleted(self) -> None:
        self.is_deleted = True
        self.end_fetch()

    def invalidate(self) -> None:
        """Has only a download do that starts after now."""
        self.invalidated = time.monotonic()

    def note_shared_news(self) -> None:
        self.has_shared_news = True

    def take_shared_news(self) -> bool:
        had_news = self.has_shared_news
        self.has_shared_news = False
        return had_news

    def begin_fetch(self, fetch: Fetch) -> None:
        self.fetch = fetch

    def end_fetch(self) -> None:
        if self.fetch:
            self._last_fetch_seconds = time.monotonic() - self.fetch.started
            self.fetch.task.cancel()
            self.fetch = None

    def patience_left(self) -> float:
        """How long a fetch that began before an invalidation may go on. It doubles, so that none is starved."""
        assert self.fetch is not None
        return self.fetch.started + max(PATIENCE_SECONDS, 2 * self._last_fetch_seconds) - time.monotonic()

    def signers_at(self, stamp: object) -> Signers | None:
        return self._signers[1] if self._signers and self._signers[0] == stamp else None

    def keep_signers(self, stamp: object, signers: Signers) -> None:
        """Keeps the keys for the next round, if there are any and all could be read."""
        self._signers = (stamp, signers) if signers.pinned and not signers.is_partial else None

    def inherit(self, inheritance: Inheritance | None) -> None:
        self.inheritance = inheritance

    def keep_memory(self, memory: Memory | None) -> None:
        self.memory = memory

    def begin_config_map_writes(self) -> float:
        """Returns the monotonic time of the first attempt since they last went through."""
        self._unwritten_since = self._unwritten_since or time.monotonic()
        return self._unwritten_since

    def end_config_map_writes(self) -> None:
        self._unwritten_since = None


class Deleted(Exception):
    """The registration was deleted, or replaced by another of its name. Its argument, if any, is what is there now."""
