"""Brings one registration's ConfigMaps and status in line with its inputs."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.api import names
from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed, Status
from saml_operator.api.times import earliest
from saml_operator.controller import events
from saml_operator.controller.inputs import Inputs
from saml_operator.controller.last_good import LastGood
from saml_operator.controller.outputs import Outputs, Survey
from saml_operator.controller.publisher import Publication
from saml_operator.kube.client import JSON_PATCH, METADATA, ApiError, Cluster, path_of, version_of
from saml_operator.resolution.feed import SMALL
from saml_operator.resolution.fetch import Fetcher, SourceResult
from saml_operator.resolution.ownership import Claims
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.report import Outcome, report
from saml_operator.resolution.selection import Selection, check_bound, needs_last_good, select
from saml_operator.resolution.shards import lay_out
from saml_operator.sources.threads import in_thread

# Timers run on the monotonic clock and expiry on the wall clock, so none is set further ahead than this.
_LONGEST_SLEEP = 600
_OVERDUE_RETRY = 5


@dataclass(slots=True)
class Fetch:
    generation: int
    observed: Observed
    task: "asyncio.Task[list[SourceResult]]"


@dataclass(slots=True)
class Tracked:
    """A registration as last seen, and what is under way for it."""

    registration: Registration
    # The resourceVersions of the last event, and of the newest status that we know: ours may be ahead of the events.
    version: int
    status_version: int
    # The monotonic time at which its annotations were last seen to change.
    annotated: float
    fetch: Fetch | None = None
    may_have_news: bool = False
    is_gone: bool = False

    def cancel_fetch(self) -> None:
        if self.fetch:
            self.fetch.task.cancel()
            self.fetch = None


class Gone(Exception):
    """The registration was deleted, or replaced by another of its name."""


@dataclass
class Reconciler:
    cluster: Cluster
    policy: Policy
    inputs: Inputs
    outputs: Outputs
    last_good: LastGood
    fetcher: Fetcher
    claims: Claims
    wake: Callable[[Tracked], None]
    clock: Callable[[], float] = time.time

    async def reconcile(self, tracked: Tracked) -> float | None:
        """Returns the seconds until something is next due. A fetch runs beside this and wakes it when done."""
        registration = tracked.registration
        key, status, suspended = registration.key, registration.status, registration.spec.suspend
        observed = await self.inputs.observe(registration)
        if tracked.fetch and (tracked.fetch.generation, tracked.fetch.observed) != (registration.generation, observed):
            tracked.cancel_fetch()
        survey = await self.outputs.survey(registration)
        if not survey.is_in_order:
            # The garbage collector may be removing the output of a registration whose deletion we have yet to hear of.
            await self._confirm_alive(registration)

        fetch = tracked.fetch
        if fetch and fetch.task.done():
            await self._publish_fetched(tracked, registration, fetch, survey)
            return self._until_due(tracked)

        must_withdraw = key in self.claims.displaced or _expiry(registration) <= self.clock()
        is_stale = (
            must_withdraw or not survey.is_in_order or key in self.claims.unsettled or key in self.outputs.unblocked
        )
        recalled = self.fetcher.recall(registration) if is_stale or suspended else []
        is_cached = all(result.feed for result in recalled)
        if not suspended and not fetch and (not is_cached or await self._is_due(tracked, registration, observed)):
            self._start_fetch(tracked, registration, observed)
        old = status.observed or Observed()
        is_outdated = suspended and (status.observed_generation, old.policy) != (
            registration.generation,
            observed.policy,
        )
        is_current = status.observed_generation == registration.generation
        if must_withdraw or is_outdated or (is_stale and (suspended or (is_cached and is_current))):
            # The sources were not asked, so what calls for asking them is still to be acted on.
            asked = {"annotations": old.annotations, "references": old.references}
            unasked = observed.model_copy(update=asked if suspended else asked | {"policy": old.policy})
            await self._publish(tracked, registration, recalled, survey, unasked, attempted=False)
        return self._until_due(tracked)

    async def _is_due(self, tracked: Tracked, registration: Registration, observed: Observed) -> bool:
        status = registration.status
        if (status.observed_generation, status.observed) != (registration.generation, observed):
            return True
        if status.next_refresh_time is None or status.next_refresh_time <= self.clock():
            return True
        may_have_news, tracked.may_have_news = tracked.may_have_news, False
        return may_have_news and await self.fetcher.has_news(registration)

    def _start_fetch(self, tracked: Tracked, registration: Registration, observed: Observed) -> None:
        status = registration.status
        is_invalidated = status.observed is not None and status.observed.annotations != observed.annotations
        invalidated = max(tracked.annotated, self.inputs.invalidated) if is_invalidated else None
        is_retry = (status.observed_generation, status.observed) == (registration.generation, observed)

        async def ask() -> list[SourceResult]:
            if registration.problem:
                return []
            return await self.fetcher.fetch(registration, observed.annotations, invalidated, is_retry)

        if not tracked.is_gone:
            tracked.fetch = Fetch(registration.generation, observed, asyncio.create_task(ask()))
            tracked.fetch.task.add_done_callback(lambda _: self.wake(tracked))

    async def _publish_fetched(
        self, tracked: Tracked, registration: Registration, fetch: Fetch, survey: Survey
    ) -> None:
        """After an ApiError the answer is kept, so that trouble with the API server costs the source nothing."""
        try:
            await self._publish(tracked, registration, fetch.task.result(), survey, fetch.observed, attempted=True)
        except ApiError:
            raise
        except Exception:
            tracked.fetch = None
            raise
        tracked.fetch = None
        if tracked.may_have_news:
            self.wake(tracked)

    async def _publish(
        self,
        tracked: Tracked,
        registration: Registration,
        results: list[SourceResult],
        survey: Survey,
        observed: Observed,
        *,
        attempted: bool,
    ) -> None:
        key, old = registration.key, registration.status
        bound = await self.inputs.bound(key.namespace)
        blocker = registration.problem or check_bound(bound)
        if blocker:
            results, bound = [], None if check_bound(bound) else bound
        selection = await self._select(registration, results, survey, bound)
        if tracked.is_gone:
            raise Gone
        self.outputs.unblocked.discard(key)
        self.claims.claim(key, registration.spec.realm, selection)

        # Nothing is made for a registration that has never had anything to publish.
        shards = (
            lay_out(registration, selection.chosen.values())
            if selection.chosen or survey.owned or old.config_maps
            else []
        )
        remark = old.observed is not None and old.observed.target != observed.target
        write_status = partial(self._write_status, tracked)
        publication = Publication(self.cluster, self.outputs, registration, survey, write_status, remark, self.clock())
        try:
            output = await publication.publish(shards)
            outcome = Outcome(
                results,
                selection,
                output,
                observed,
                attempted,
                blocker,
                survey.is_damaged,
                self.claims.is_reserved(key),
            )
            status = report(registration, outcome, self.policy, self.clock())
            await write_status(status)
        except ApiError:
            # `claim` took this round for done.
            self.claims.unsettled.add(key)
            raise
        pairs = zip(output.entries, output.summaries, strict=True)
        self.claims.commit(key, ((entry.realm, name) for entry, summary in pairs for name in summary.entities))

        after = {name: version for summary in output.summaries for name, version in summary.entities.items()}
        for event in events.events_for(old, status, survey.entities, after, selection, publication.details):
            await events.post(self.cluster, registration, event)

    async def _select(
        self, registration: Registration, results: list[SourceResult], survey: Survey, bound: str | None
    ) -> Selection:
        is_needed = needs_last_good(results, registration.spec, survey.entities)
        last_good = await self.last_good.read(registration, survey) if is_needed else []
        work = partial(select, registration, results, last_good, self.policy, bound, self.clock())
        is_small = len(last_good) + sum(result.feed.count for result in results if result.feed) <= SMALL
        return work() if is_small else await in_thread(work)

    async def _write_status(self, tracked: Tracked, status: Status) -> None:
        registration = tracked.registration
        if status == registration.status:
            return
        patch = [
            {"op": "test", "path": "/metadata/uid", "value": registration.uid},
            {"op": "add", "path": "/status", "value": status.to_json()},
        ]
        path = path_of(names.PLURAL, *registration.key) + "/status"
        try:
            reply = await self.cluster.call("PATCH", path, patch, content_type=JSON_PATCH, accept=METADATA)
        except ApiError as error:
            if error.status in (404, 422):
                await self._confirm_alive(registration)
            raise
        # The spec in the reply may be newer than ours. Its own event is on the way, so only the status is taken.
        if version_of(reply) > tracked.status_version:
            tracked.registration = replace(tracked.registration, status=status)
            tracked.status_version = version_of(reply)

    async def _confirm_alive(self, registration: Registration) -> None:
        body = await self.cluster.get(names.PLURAL, registration.key, METADATA)
        if body is None or body["metadata"]["uid"] != registration.uid or body["metadata"].get("deletionTimestamp"):
            raise Gone

    def _until_due(self, tracked: Tracked) -> float | None:
        registration, now = tracked.registration, self.clock()
        expiry = _expiry(registration)
        if expiry <= now:
            # Either it passed just now, or the API server refuses the write that would withdraw it.
            expiry = now + min(now - expiry, _OVERDUE_RETRY)
        refresh = None if tracked.fetch or registration.spec.suspend else registration.status.next_refresh_time
        due = min(expiry, refresh or math.inf)
        return None if due == math.inf else min(max(due - now, 0) + 0.001, _LONGEST_SLEEP)


def _expiry(registration: Registration) -> float:
    """When something that is published has to go."""
    status = registration.status
    certificate = status.earliest_certificate_expiry if registration.spec.filter.reject_expired_certificates else None
    return earliest(status.valid_until, certificate) or math.inf
