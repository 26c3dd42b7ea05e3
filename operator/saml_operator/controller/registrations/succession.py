"""A registration that is renamed or made anew inherits the last good copy, if it has the same namespace and sources."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.controller.registrations.config_maps import ConfigMaps
from saml_operator.controller.registrations.last_good import LastGood
from saml_operator.controller.registrations.state import Inheritance, State
from saml_operator.downloads.download import Download
from saml_operator.downloads.fetch import Fetcher, SourceResult
from saml_operator.kube.client import ApiError
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.selection import Candidate

# How long after its deletion a registration can still be succeeded.
_GRACE_SECONDS = 60


def _family(registration: Registration) -> str:
    """Is equal for registrations that can succeed each other."""
    return " ".join(
        [registration.key.namespace, registration.spec.realm, *(source.id for source in registration.spec.sources)]
    )


class Succession:
    def __init__(
        self, fetcher: Fetcher, config_maps: ConfigMaps, last_good: LastGood, unsettle: Callable[[Key], None]
    ) -> None:
        self._fetcher = fetcher
        self._config_maps = config_maps
        self._last_good = last_good
        self._unsettle = unsettle
        self._families: defaultdict[str, list[State]] = defaultdict(list)
        # The cached downloads of deleted registrations, by uid.
        self._left: dict[str, dict[str, Download]] = {}
        # By predecessor that still exists: each heir, and the status that it has inherited.
        self._heirs: defaultdict[Key, dict[Key, Status]] = defaultdict(dict)

    def follow(self, state: State) -> None:
        self._families[_family(state.registration)].append(state)

    def unfollow(self, state: State) -> None:
        family = _family(state.registration)
        if rest := [other for other in self._families.pop(family, ()) if other is not state]:
            self._families[family] = rest

    def on_deleted(self, state: State) -> None:
        """Keeps a deleted registration for a successor. Call this while the cache still has its downloads."""
        self.follow(state)
        self._heirs.pop(state.registration.key, None)
        self._left[state.registration.uid] = self._downloads_of(state)

        def expire() -> None:
            self.unfollow(state)
            self._left.pop(state.registration.uid, None)

        asyncio.get_running_loop().call_later(_GRACE_SECONDS, expire)

    def tell_heirs(self, predecessor: Registration) -> None:
        """Has each heir look again that has inherited an earlier status than the present one."""
        heirs = self._heirs.get(predecessor.key, {})
        for heir in [key for key, status in heirs.items() if status is not predecessor.status]:
            del heirs[heir]
            self._unsettle(heir)

    async def look_for_predecessor(self, state: State) -> None:
        """Has a registration inherit, if it can. This runs early, before the predecessor's ConfigMaps are collected."""
        registration = state.registration
        has_moved_on = state.inheritance is not None and state.inheritance.family != _family(registration)
        if registration.status.entity_count or has_moved_on:
            state.inherit(None)
        if registration.status.config_maps or registration.problem:
            return
        if (predecessor := next(self._predecessors(state), None)) is None:
            return
        status = predecessor.registration.status
        if not predecessor.is_deleted:
            self._heirs[predecessor.registration.key][registration.key] = status
        earlier = state.inheritance
        if earlier and earlier.status.config_maps == status.config_maps:
            state.inherit(replace(earlier, status=status))
        else:
            copy = await self._published_copy(registration, status)
            state.inherit(Inheritance(_family(registration), status, copy, self._downloads_of(predecessor)))
        if earlier and earlier.status is not status:
            # Its own status tells of what the predecessor had, and has to follow.
            self._unsettle(registration.key)

    async def _published_copy(self, registration: Registration, status: Status) -> list[Candidate]:
        """Reads those of a predecessor's ConfigMaps that a registration has a use for."""
        namespace = registration.key.namespace
        entity_id = registration.spec.entity_id
        entries = []
        try:
            for entry in status.config_maps:
                cached = await self._config_maps.read(Key(namespace, entry.name))
                if cached and (entity_id is None or entity_key(entity_id) in cached.summary.entities):
                    entries.append(entry)
            return await self._last_good.read(namespace, entries)
        except ApiError as error:
            if error.status != 409:
                raise
            return []

    def _predecessors(self, state: State) -> Iterator[State]:
        wanted = state.registration.spec.entity_id
        for other in reversed(self._families.get(_family(state.registration), ())):
            if (
                other is not state
                and other.registration.status.entity_count
                and (not wanted or other.registration.spec.covers(wanted))
            ):
                yield other

    def _downloads_of(self, state: State) -> dict[str, Download]:
        if (left := self._left.get(state.registration.uid)) is not None:
            return left
        return {
            result.source.id: result.download
            for result in self._fetcher.last_results(state.registration)
            if result.download
        }


def with_inheritance(results: list[SourceResult], inheritance: Inheritance, generation: int) -> list[SourceResult]:
    """Puts the predecessor's answer in the place of each source that has never answered this registration."""
    accepted = {state.id: state for state in inheritance.status.sources or () if state.accepted_generation is not None}

    def inherit(result: SourceResult) -> SourceResult:
        download = inheritance.downloads.get(result.source.id)
        before = accepted.get(result.source.id)
        if result.download or before is None or not (download or inheritance.last_good):
            return result
        own = {"accepted_generation": generation, "reason": result.state.reason, "message": result.state.message}
        return replace(
            result,
            download=download if download and download.is_intact() else None,
            state=before.model_copy(update=own),
        )

    return list(map(inherit, results))
