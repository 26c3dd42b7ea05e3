"""Asks a registration's sources, through the cache, and judges each answer against the last accepted one."""

import asyncio
import errno
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.model import fingerprint
from saml_operator.api.registration import Registration
from saml_operator.api.source import Source
from saml_operator.api.status import SourceStatus
from saml_operator.api.times import format_instant, parse_duration
from saml_operator.downloads.admission import Admission
from saml_operator.downloads.cache import NEVER, DownloadCache, Freshness, Usage
from saml_operator.downloads.download import Download, read_download
from saml_operator.downloads.schedule import refresh_interval
from saml_operator.downloads.signers import NO_SIGNERS, Signers
from saml_operator.metadata.signature import Trust
from saml_operator.net.connection import Reach
from saml_operator.net.threads import in_thread
from saml_operator.policy import Policy
from saml_operator.sources import kinds
from saml_operator.sources.base import Context, Location, References
from saml_operator.sources.support.references import read_trust

MAX_TIMEOUT = 600
_SHRINK_FLOOR = 20
log = logging.getLogger(__name__)


class Observer:
    """Told what the fetcher does. Override what you need."""

    def fetched(self, kind: str, result: str, seconds: float) -> None: ...
    def reused(self, kind: str) -> None: ...
    def content_changed(self, location_name: str, share_key: str) -> None: ...
    def progress(self, label: str, entities: int) -> None: ...


@dataclass(frozen=True)
class SourceResult:
    source: Source
    state: SourceStatus
    # This attempt's download or, after a failure, the last accepted one if the cache still has it.
    download: Download | None
    failure: Failure | None
    asked_at: float | None = None


def location_names(registration: Registration, source: Source) -> list[str]:
    """Names for a source's locations that need no Secret read. Those who share a download have equal names."""
    if source.url:
        return [source.url, *(source.mirrors or ())]
    shared = source.git or source.s3 or source.sql or source.mongodb or source.redis or source.file
    per_entity = source.mdq or source.rest
    if per_entity:
        return [fingerprint(per_entity, registration.spec.entity_id)]
    return [fingerprint(shared)] if shared else []


def source_states(registration: Registration) -> list[SourceStatus]:
    """What status remembers of each source: nothing, once `spec.sources` has changed."""
    ids, states = [source.id for source in registration.spec.sources], registration.status.sources or []
    return states if [state.id for state in states] == ids else [SourceStatus(id=name) for name in ids]


class Fetcher:
    def __init__(
        self,
        policy: Policy,
        references: References,
        directory: Path,
        cache: DownloadCache,
        clock: Callable[[], float] = lambda: time.time(),
        observer: Observer | None = None,
    ) -> None:
        self._policy = policy
        self._references = references
        self._directory = directory
        self._cache = cache
        self._clock = clock
        self._observer = observer or Observer()
        self._admission = Admission()

    async def fetch(
        self, registration: Registration, annotations: str, invalidated: float | None = None, is_retry: bool = False
    ) -> list[SourceResult]:
        """`invalidated` is the monotonic time of an invalidation that the answers must be later than."""
        if registration.problem:
            return []
        before = self._cache.peek(registration.key) or Usage()
        after = Usage(seen=dict(before.seen))
        # A retry is for the sources that failed. The others are not asked before their time.
        spare = is_retry and any(state.reason for state in source_states(registration))

        async def ask(old: SourceResult) -> SourceResult:
            try:
                download, at = await self._first_good(
                    registration, old, annotations, after, invalidated, spare and not old.failure
                )
            except Failure as failure:
                state = old.state.model_copy(update={"reason": failure.reason, "message": failure.message})
                return SourceResult(old.source, state, old.download, failure.detached(), self._clock())
            state = SourceStatus(
                id=old.source.id,
                accepted_generation=registration.generation,
                accepted_annotations=annotations,
                entity_count=download.count,
                valid_until=download.valid_until if download.is_signed_aggregate else None,
            )
            return SourceResult(old.source, state, download, None, at)

        async with self._admission.enter():
            olds = self.last_results(registration)
            results = [await ask(olds[0])] if len(olds) == 1 else await asyncio.gather(*map(ask, olds))
        after.accepted = {result.source.id: result.download for result in results if result.download}
        after.seen = {key: seen for key, seen in after.seen.items() if key in after.shared}
        # These would keep the downloads that were just replaced, and so count against the cache's size.
        del olds, before
        self._cache.keep(registration.key, after)
        return list(results)

    def last_results(self, registration: Registration) -> list[SourceResult]:
        """The outcome of the last attempt, as far as status and the cache still know it."""
        usage = self._cache.peek(registration.key) or Usage()
        results = []
        for source, state in zip(registration.spec.sources, source_states(registration), strict=True):
            download = usage.accepted.get(source.id)
            failure = Failure.from_status(state.reason, state.message) if state.reason else None
            results.append(
                SourceResult(source, state, download if download and download.is_intact() else None, failure)
            )
        return results

    def is_cached(self, registration: Registration) -> bool:
        usage = self._cache.peek(registration.key)
        downloads = (usage and usage.accepted.get(source.id) for source in registration.spec.sources)
        return all(download and download.is_intact() for download in downloads)

    def may_share(self, registration: Registration, share_key: str) -> bool:
        usage = self._cache.peek(registration.key)
        return usage is None or share_key in usage.shared

    async def has_newer_content(self, registration: Registration) -> bool:
        """Whether another registration has fetched newer content from a location that they share. Fetches nothing."""
        usage = self._cache.peek(registration.key)
        if usage is None:
            usage = Usage()
            for source in registration.spec.sources:
                try:
                    _, located = await self._locate(registration, source)
                except Failure:
                    continue
                usage.shared |= {key: self._cache.shared(key) for key, _ in located}
            self._cache.keep(registration.key, usage)
        return any(shared.changed > usage.seen.get(key, NEVER) for key, shared in usage.shared.items())

    async def signers(self, registration: Registration) -> Signers:
        is_verified = any(source.verify for source in registration.spec.sources)
        return await Signers.read(self.context(registration)) if is_verified else NO_SIGNERS

    def forget(self, registration: Registration, source_id: str) -> None:
        if usage := self._cache.peek(registration.key):
            usage.accepted.pop(source_id, None)

    def context(self, registration: Registration) -> Context:
        reach = Reach(self._policy.guard_for(registration.key.namespace), self._policy.sources.limits, self._directory)
        return Context(registration, self._references, self._policy.sources, reach)

    async def _locate(
        self, registration: Registration, source: Source
    ) -> tuple[Trust | None, list[tuple[str, Location]]]:
        context = self.context(registration)
        guard = context.reach.guard
        try:
            locations = await kinds.locate(source, context)
        except OSError as error:
            raise _local_failure(error) from None
        trust = await read_trust(context, source)
        # A trusted namespace reaches addresses that others may not, so it shares only with its like.
        return trust, [(fingerprint(found.identity, trust, guard.trusted, length=64), found) for found in locations]

    async def _first_good(
        self,
        registration: Registration,
        old: SourceResult,
        annotations: str,
        usage: Usage,
        invalidated: float | None,
        spare: bool,
    ) -> tuple[Download, float]:
        source = old.source
        trust, located = await self._locate(registration, source)
        timeout = min(
            parse_duration(source.timeout) if source.timeout else self._policy.sources.fetch_timeout, MAX_TIMEOUT
        )

        def max_age(download: Download) -> float:
            return refresh_interval(download.cache_duration, registration.spec, self._policy)[0] / 2

        failures = []
        for number, (key, location) in enumerate(located):
            shared = usage.shared[key] = self._cache.shared(key)
            freshness = Freshness(timeout, NEVER if spare else usage.seen.get(key, NEVER), max_age, invalidated)
            if shared.satisfies(freshness):
                self._observer.reused(source.kind)
            else:
                await shared.refresh(
                    freshness, partial(self._load, source.kind, location, trust, freshness), self._clock
                )
            assert shared.attempt is not None
            usage.seen[key] = shared.attempt.finished
            if shared.take_announcement():
                for location_name in location_names(registration, source)[number : number + 1]:
                    self._observer.content_changed(location_name, key)
            try:
                if shared.attempt.failure:
                    raise shared.attempt.failure.detached()
                assert shared.download is not None
                shared.download.check_current(self._clock())
                _check_against_last(shared.download, old.state, registration, annotations)
            except Failure as failure:
                failures.append(failure.detached(location.label))
            else:
                return shared.download, shared.attempt.at
        raise Failure.joined(failures)

    async def _load(
        self, kind: str, location: Location, trust: Trust | None, freshness: Freshness, previous: Download | None
    ) -> Download:
        started, result, validator = time.monotonic(), "failed", previous and previous.validator
        # An invalidation reads all again. Only a hash of the very bytes can then spare a second verification.
        if freshness.invalidated is not None and not hasattr(validator, "sha256"):
            validator = None
        try:
            # Something that cleans temporary files may have removed it.
            self._directory.mkdir(0o700, parents=True, exist_ok=True)
            async with asyncio.timeout(freshness.timeout):
                reply = await location.read(validator, freshness.invalidated is not None)
            if reply is None:
                assert previous is not None
                result = "not_modified"
                return previous
            limits, progress = self._policy.sources.limits, partial(self._observer.progress, location.label)
            read = partial(read_download, reply, trust, limits, self._directory, self._clock(), progress, previous)
            download = read() if reply.is_small else await in_thread(read)
            self._cache.count(download)
            result = "fetched"
            return download
        except Failure:
            raise
        except TimeoutError:
            raise Failure(
                Reason.FETCH_FAILED, f"timed out after {freshness.timeout:g}s; check the server, or raise timeout"
            ) from None
        except OSError as error:
            raise _local_failure(error) from None
        except Exception as error:
            # A fault of ours must still leave the last good copy in place and the status truthful.
            log.error("reading %s failed unexpectedly\n%s", location.label, frames_of(error))
            raise Failure(
                Reason.FETCH_FAILED, f"an unexpected {type(error).__name__}; see the operator's log"
            ) from None
        finally:
            self._observer.fetched(kind, result, time.monotonic() - started)


def _local_failure(error: OSError) -> Failure:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return Failure(Reason.FETCH_FAILED, "the operator's cache disk is full; give --cache-dir more space")
    return Failure(Reason.FETCH_FAILED, f"it could not be read ({error.strerror or type(error).__name__})")


def _check_against_last(download: Download, last: SourceStatus, registration: Registration, annotations: str) -> None:
    if last.accepted_generation != registration.generation:
        return
    before, limit = last.entity_count or 0, registration.spec.max_shrink_percent
    if before >= _SHRINK_FLOOR and (before - download.count) * 100 > before * limit:
        raise Failure(
            Reason.SOURCE_SHRANK,
            f"it went from {before} to {download.count} entities, more than maxShrinkPercent ({limit}); "
            "if that is intended, change the spec to accept it",
        )
    if last.accepted_annotations != annotations or last.valid_until is None or not download.is_signed_aggregate:
        return
    if download.valid_until is not None and download.valid_until < last.valid_until:
        raise Failure(
            Reason.SOURCE_ROLLED_BACK,
            f"its validUntil, {format_instant(download.valid_until)}, is before the last accepted one's, "
            f"{format_instant(last.valid_until)}, so it is a stale copy; to accept it, change an annotation",
        )
