"""Brings one registration's ConfigMaps and status in line with its inputs. Read `reconcile` first."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from saml_operator.api import names
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Observed, Status
from saml_operator.api.times import earliest
from saml_operator.controller import events
from saml_operator.controller.config_maps import ConfigMaps, Owned
from saml_operator.controller.decision import Situation, decide
from saml_operator.controller.inputs import Inputs
from saml_operator.controller.last_good import LastGood
from saml_operator.controller.publisher import Publication
from saml_operator.controller.state import Deleted, Fetch, State
from saml_operator.kube.client import JSON_PATCH, METADATA, ApiError, Cluster, path_of, version_of
from saml_operator.net.threads import in_thread
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.feed import SMALL
from saml_operator.resolution.fetch import Fetcher
from saml_operator.resolution.ownership import Claims
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.report import Outcome, report
from saml_operator.resolution.selection import check_bound, needs_last_good
from saml_operator.resolution.steps import resolve

# Timers run on the monotonic clock and expiry on the wall clock, so none is set further ahead than this.
_LONGEST_SLEEP = 600
_OVERDUE_RETRY = 5


@dataclass(slots=True)
class Round:
    """One reconcile. It keeps to the registration as it was at the start; a change meanwhile brings another."""

    state: State
    registration: Registration
    observed: Observed
    owned: Owned
    # The fetch whose answers are to be published.
    fetch: Fetch | None


@dataclass
class Reconciler:
    cluster: Cluster
    policy: Policy
    inputs: Inputs
    config_maps: ConfigMaps
    last_good: LastGood
    fetcher: Fetcher
    claims: Claims
    wake: Callable[[Key], None]
    clock: Callable[[], float] = time.time

    async def reconcile(self, state: State) -> float | None:
        """Returns the seconds until something is next due. A fetch runs beside this, and wakes it when done."""
        round = await self._observe(state)
        plan = decide(await self._situation(round))
        if plan.start_fetch:
            self._start_fetch(round)
        if plan.publish:
            draft = await self._resolve(round)
            with self.claims.claiming(round.registration, draft.selection):
                publication = await self._publish(round, draft)
                status = self._report(round, draft, publication)
                await self._write_status(state, status)
            self._finish(round, publication)
            await events.post_changes(self.cluster, round.registration, status, draft.selection, publication)
        return self._until_due(state)

    async def _observe(self, state: State) -> Round:
        registration = state.registration
        observed = await self.inputs.observe(registration)
        if state.fetch and (state.fetch.generation, state.fetch.observed) != (registration.generation, observed):
            state.cancel_fetch()
        owned = await self.config_maps.owned_by(registration)
        if not owned.is_in_order:
            # The garbage collector may be removing the output of a registration whose deletion we have yet to hear of.
            await self._confirm_alive(registration)
        return Round(
            state, registration, observed, owned, state.fetch if state.fetch and state.fetch.task.done() else None
        )

    async def _situation(self, round: Round) -> Situation:
        state, registration, now = round.state, round.registration, self.clock()
        key, status = registration.key, registration.status
        is_due = (status.next_refresh_time or 0) <= now
        if state.shared_feed_changed and not state.fetch:
            state.shared_feed_changed = False
            is_due = is_due or await self.fetcher.has_news(registration)
        return Situation(
            fetch="done" if round.fetch else "running" if state.fetch else "none",
            is_suspended=registration.spec.suspend,
            spec_is_new=status.observed_generation != registration.generation,
            policy_is_new=(status.observed or Observed()).policy != round.observed.policy,
            inputs_are_new=status.observed != round.observed,
            refresh_is_due=is_due,
            must_withdraw=key in self.claims.displaced or _expiry(registration) <= now,
            needs_repair=not round.owned.is_in_order or key in self.claims.unsettled,
            is_cached=self.fetcher.is_cached(registration),
        )

    def _start_fetch(self, round: Round) -> None:
        state, registration, observed, status = (
            round.state,
            round.registration,
            round.observed,
            round.registration.status,
        )
        is_invalidated = status.observed is not None and status.observed.annotations != observed.annotations
        invalidated = max(state.invalidated, self.inputs.invalidated) if is_invalidated else None
        is_retry = (status.observed_generation, status.observed) == (registration.generation, observed)
        if not state.is_deleted:
            task = asyncio.create_task(self.fetcher.fetch(registration, observed.annotations, invalidated, is_retry))
            task.add_done_callback(lambda _: self.wake(registration.key))
            state.fetch = Fetch(registration.generation, observed, task)

    async def _resolve(self, round: Round) -> Draft:
        registration = round.registration
        if round.fetch and round.fetch.task.exception():
            round.state.fetch = None
        results = round.fetch.task.result() if round.fetch else self.fetcher.recall(registration)
        bound = await self.inputs.bound(registration.key.namespace)
        is_needed = check_bound(bound) or needs_last_good(results, registration.spec, round.owned.entities)
        last_good = await self.last_good.read(registration, round.owned) if is_needed else []
        draft = Draft(registration, results, last_good, self.policy, bound, self.clock())
        is_small = len(last_good) + sum(result.feed.count for result in results if result.feed) <= SMALL
        resolve(draft) if is_small else await in_thread(partial(resolve, draft))
        if round.state.is_deleted:
            raise Deleted
        return draft

    async def _publish(self, round: Round, draft: Draft) -> Publication:
        old = round.registration.status.observed
        relabel = old is not None and old.target != round.observed.target
        write_status = partial(self._write_status, round.state)
        publication = Publication(
            self.cluster, self.config_maps, round.registration, round.owned, write_status, relabel, draft.now
        )
        await publication.publish(draft.selection)
        return publication

    def _report(self, round: Round, draft: Draft, publication: Publication) -> Status:
        registration, observed = round.registration, round.observed
        if not round.fetch:
            # The sources were not asked, so what calls for asking them is still to be acted on.
            unhandled = ("annotations", "references", *(() if registration.spec.suspend else ("policy",)))
            old = registration.status.observed or Observed()
            observed = observed.model_copy(update={name: getattr(old, name) for name in unhandled})
        is_damaged, is_reserved = round.owned.is_damaged, self.claims.is_reserved(registration.key)
        outcome = Outcome(
            draft.results,
            draft.selection,
            publication.output,
            observed,
            bool(round.fetch),
            draft.blocker,
            is_damaged,
            is_reserved,
        )
        return report(registration, outcome, self.policy, self.clock())

    async def _write_status(self, state: State, status: Status) -> None:
        registration = state.registration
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
        state.take_status(status, version_of(reply))

    def _finish(self, round: Round, publication: Publication) -> None:
        """Until here the fetch's answers are kept, so that trouble with the API server costs the source nothing."""
        self.claims.commit(round.registration.key, publication.output.titles())
        if round.fetch:
            round.state.fetch = None
            if round.state.shared_feed_changed:
                self.wake(round.registration.key)

    async def _confirm_alive(self, registration: Registration) -> None:
        body = await self.cluster.get(names.PLURAL, registration.key, METADATA)
        if body is None or body["metadata"]["uid"] != registration.uid or body["metadata"].get("deletionTimestamp"):
            raise Deleted

    def _until_due(self, state: State) -> float | None:
        registration, now = state.registration, self.clock()
        expiry = _expiry(registration)
        if expiry <= now:
            # Either it passed just now, or the API server refuses the write that would withdraw it.
            expiry = now + min(now - expiry, _OVERDUE_RETRY)
        refresh = None if state.fetch or registration.spec.suspend else registration.status.next_refresh_time
        due = min(expiry, refresh or math.inf)
        return None if due == math.inf else min(max(due - now, 0) + 0.001, _LONGEST_SLEEP)


def _expiry(registration: Registration) -> float:
    """When something that is published has to go."""
    status = registration.status
    certificate = status.earliest_certificate_expiry if registration.spec.filter.reject_expired_certificates else None
    return earliest(status.valid_until, certificate) or math.inf
