"""Reads and writes the ownership record."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import CONFIG_MAP_PAGE, SILENT_RETRY_SECONDS, ApiError, Cluster, version_of
from saml_operator.kube.config_map_writer import ConfigMapWriter, Existing
from saml_operator.kube.ownership_pages import METADATA, PREFIX, SELECTOR, Entries, list_pages, read_page, render_page
from saml_operator.kube.watch import Watch
from saml_operator.net.waiting import wait_for_event
from saml_operator.resolution.ownership.record import EntityInRealm, Record

# A ConfigMap takes new entityIDs until it has so many. One that outgrows so many bytes is split.
_PAGE_ENTRIES = 1000
_PAGE_BYTES = 900_000
# Between two writes, so that one write serves many registrations.
_PAUSE_SECONDS = 0.2
_RETRY_SECONDS = 2

log = logging.getLogger(__name__)


class _Page(NamedTuple):
    # None while it is in memory only.
    existing: Existing | None
    entries: Entries


class OwnerStore:
    """A standby reads the record too, and does not `run`."""

    def __init__(self, cluster: Cluster, namespace: str, on_changed: Callable[[Iterable[EntityInRealm]], None]) -> None:
        """`on_changed` is told of each entity whose owner somebody else has changed."""
        self._is_due = asyncio.Event()
        self.record = Record(self._is_due.set)
        self.watch = Watch(
            cluster, "configmaps", namespace, self._on_page, selectors=SELECTOR, page_size=CONFIG_MAP_PAGE
        )
        self._cluster = cluster
        self._namespace = namespace
        self._on_changed = on_changed
        self._pages: dict[str, _Page] = {}
        self._page_of: dict[EntityInRealm, str] = {}
        # By name: what is wrong with each ConfigMap that cannot be read.
        self._damaged: dict[str, str] = {}
        # The name for the next new ConfigMap. It is kept until that is seen, as a write with no answer may land late.
        self._next_name: str | None = None
        self._write_error: ApiError | None = None
        # Set when the next attempt to store the changes is over.
        self._attempted = asyncio.Event()
        self._is_running = False
        self._has_warned_of_memory = False

    @property
    def why_unread(self) -> str | None:
        if not self.watch.listed.is_set():
            return f"it cannot be listed in the namespace {self._namespace} ({self.watch.refusal})"
        damaged = (f"the ConfigMap {self._namespace}/{name} is damaged ({why})" for name, why in self._damaged.items())
        return next(damaged, None)

    @property
    def problem(self) -> str | None:
        """Why the record cannot take a new entityID."""
        unwritten = (
            self._write_error and f"it cannot be written in the namespace {self._namespace} ({self._write_error})"
        )
        return self.why_unread or unwritten or None

    async def saved(self, seconds: float) -> None:
        """Waits until the changes so far are stored, or until that has failed, and for at most so long."""
        if self.record.unsaved and self.problem is None:
            self._is_due.set()
            await wait_for_event(self._attempted, seconds)

    async def catch_up(self) -> None:
        """Reads it anew. A standby's watch may be behind the last leader's writes."""
        if self.watch.listed.is_set() and not self.watch.is_refused:
            for body in await list_pages(self._cluster, self._namespace):
                await self._on_page(Key.of(body), body)

    async def run(self, after_attempt: Callable[[], None]) -> None:
        self._is_running = True
        while True:
            await wait_for_event(self._is_due, _RETRY_SECONDS if self.problem else None)
            self._is_due.clear()
            attempted, self._attempted = self._attempted, asyncio.Event()
            if self.why_unread is None:
                await self._attempt()
            attempted.set()
            after_attempt()
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _attempt(self) -> None:
        give_up_at = time.monotonic() + (0 if self._write_error else SILENT_RETRY_SECONDS)
        while error := await self._error_of_saving():
            if error.is_refusal or time.monotonic() >= give_up_at:
                if self._write_error is None:
                    log.warning("writing the ownership record: %s; no new entityID is published meanwhile", error)
                self._write_error = ApiError(error.status, error.message[:300])
                return
            await asyncio.sleep(max(_PAUSE_SECONDS, error.retry_after))
        self._write_error = None

    async def _error_of_saving(self) -> ApiError | None:
        try:
            try:
                await self._save()
            except ApiError as error:
                if error.status not in (404, 409):
                    raise
                await self.catch_up()
                await self._save()
        except ApiError as error:
            return error
        return None

    async def _save(self) -> None:
        changes = dict(self.record.unsaved)
        while changes:
            name = self._page_for(next(iter(changes)))
            entries = dict(self._pages[name].entries) if name in self._pages else {}
            room = _PAGE_ENTRIES - len(entries) if name == self._last_page() else 0
            for entity in list(changes):
                is_added = entity not in self._page_of and room > 0
                if is_added or self._page_of.get(entity) == name:
                    entries[entity] = changes.pop(entity)
                    room -= is_added
            await self._write(name, entries)

    def _page_for(self, entity: EntityInRealm) -> str:
        return self._page_of.get(entity) or self._last_page()

    def _last_page(self) -> str:
        """Names the ConfigMap that takes new entityIDs."""
        last = max(self._pages, default=None)
        return last if last and len(self._pages[last].entries) < _PAGE_ENTRIES else self._new_name()

    def _new_name(self) -> str:
        last = max(self._pages, default="")
        if self._next_name is None or self._next_name <= last:
            by_time = f"{PREFIX}{time.time_ns() // 10**6}"
            number = last.removeprefix(PREFIX)
            self._next_name = max(by_time, f"{PREFIX}{int(number) + 1}" if number.isdecimal() else f"{last}0")
        return self._next_name

    async def _write(self, name: str, entries: Entries) -> None:
        existing = self._pages[name].existing if name in self._pages else None
        data = render_page(entries)
        if sum(map(len, data.values())) > _PAGE_BYTES:
            items = list(entries.items())
            # The new ConfigMap goes first, so that each entityID is in one of the two at all times.
            await self._write(self._new_name(), dict(items[len(items) // 2 :]))
            await self._write(name if existing else self._new_name(), dict(items[: len(items) // 2]))
            return
        try:
            stored = await ConfigMapWriter(self._cluster).write(Key(self._namespace, name), METADATA, data, existing)
        except ApiError as error:
            if existing or error.status != 404:
                raise
            self._keep_in_memory(name, entries)
        else:
            self._take(name, _Page(Existing.of(stored), entries))

    def _keep_in_memory(self, name: str, entries: Entries) -> None:
        """For an operator that runs outside a cluster in which it is not installed."""
        if not self._has_warned_of_memory:
            self._has_warned_of_memory = True
            log.warning(
                "there is no namespace %s for the ownership record, so a restart forgets the entityIDs of deleted "
                "registrations; create it, or give --operator-namespace",
                self._namespace,
            )
        self._take(name, _Page(None, entries))

    async def _on_page(self, key: Key, body: Json | None) -> None:
        if body is None:
            self._on_deleted(key.name)
        elif not self._has(key.name, version_of(body)):
            try:
                self._take(key.name, _Page(Existing.of(body), read_page(body)))
            except ValueError as error:
                self._damaged[key.name] = str(error)
                log.warning("the ownership record: %s; no new entityID is published", self.why_unread)
                self._is_due.set()

    def _on_deleted(self, name: str) -> None:
        """Has the leader write its entityIDs again. Only `free` frees one."""
        self._damaged.pop(name, None)
        if self._is_running and name in self._pages:
            for entity, entry in self._pages[name].entries.items():
                if self._page_of[entity] == name:
                    self.record.unsaved.setdefault(entity, entry)
            self._is_due.set()
        self._take(name, None)

    def _has(self, name: str, version: int) -> bool:
        existing = self._pages[name].existing if name in self._pages else None
        return existing is not None and existing.version >= version

    def _take(self, name: str, page: _Page | None) -> None:
        if page and page.existing and self._has(name, page.existing.version):
            return
        old = self._pages.pop(name, None)
        self._damaged.pop(name, None)
        if page:
            self._pages[name] = page
        new = page.entries if page else {}
        for entity in new:
            self._page_of[entity] = min(name, self._page_of.get(entity, name))
        gone = old.entries.keys() - new.keys() if old else set()
        for entity in gone:
            del self._page_of[entity]
            if others := [other for other, each in self._pages.items() if entity in each.entries]:
                self._page_of[entity] = min(others)
        found = {
            entity: self._pages[self._page_of[entity]].entries[entity] if entity in self._page_of else None
            for entity in (*new, *gone)
        }
        if (changed := self.record.load(found)) and self._is_running:
            self._on_changed(changed)
