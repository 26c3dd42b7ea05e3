"""Brings one registration's ConfigMaps and status in line with its inputs. Read `reconcile` first."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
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
from saml_operator.controller.orphans import Orphans
from saml_operator.controller.publisher import Publication
from saml_operator.controller.state import Deleted, Fetch, State
from saml_operator.controller.succession import Succession, with_inheritance
from saml_operator.kube.client import JSON_PATCH, METADATA, ApiError, Cluster, path_of, version_of
from saml_operator.net.threads import in_thread
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.feed import SMALL
from saml_operator.resolution.fetch import Fetcher
from saml_operator.resolution.ownership import Claims, EarlierOwner
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.report import report
from saml_operator.resolution.signers import Signers
from saml_operator.resolution.steps import resolve, rules_of, wants_last_good

# Timers run on the monotonic clock and expiry on the wall clock, so none is set further ahead than this.
_LONGEST_SLEEP = 600
_OVERDUE_RETRY = 5
# How long failing writes are retried before status says so.
_SILENT_RETRY_SECONDS = 10


@dataclass(slots=True)
class Round:
    """One reconcile. It keeps to the registration as it was at the start; a change meanwhile brings another."""

    state: State
    registration: Registration
    observed: Observed
    owned: Owned
    signers: Signers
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
    orphans: Orphans
    succession: Succession
    wake: Callable[[Key], None]
    clock: Callable[[], float] = time.time

    async def reconcile(self, state: State) -> float | None:
        """Returns the seconds until something is next due. A fetch runs beside this, and wakes it when done."""
        round = await self._observe(state)
        plan = decide(await self._situation(round))
        if plan.publish:
            draft = await self._resolve(round)
            earlier_owner = await self.orphans.earlier_owner_for(round.registration)
            with self._claim(round, draft, earlier_owner):
                publication = await self._publish(round, draft)
                status = self._report(round, draft, publication)
                await self._write_status(state, status)
            self._finish(round, draft, publication, status)
            await events.post_changes(self.cluster, round.registration, status, draft.selection, publication)
        if plan.start_fetch:
            self._start_fetch(round)
        return self._until_due(round)

    async def _observe(self, state: State) -> Round:
        registration = state.registration
        observed = await self.inputs.observe(registration)
        # A fetch that began before an invalidation is let finish, or a busy annotator would starve it. Another follows.
        if (fetch := state.fetch) and (
            fetch.generation != registration.generation
            or (not fetch.task.done() and _asks_differently(fetch.observed, observed) and state.patience_left() <= 0)
        ):
            state.end_fetch()
        owned = await self.config_maps.owned_by(registration)
        if not owned.is_in_order:
            # The garbage collector may be removing the output of a registration whose deletion we have yet to hear of.
            await self._confirm_alive(registration)
        await self.succession.look_for_predecessor(state)
        stamp = registration.generation, observed.references
        signers = (
            state.signers[1]
            if state.signers and state.signers[0] == stamp
            else await self.fetcher.signers(registration)
        )
        state.signers = (stamp, signers) if signers.pinned and not signers.is_partial else None
        observed.rules = rules_of(signers, registration.status)
        return Round(
            state,
            registration,
            observed,
            owned,
            signers,
            state.fetch if state.fetch and state.fetch.task.done() else None,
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
            inputs_are_new=_asks_differently(status.observed, round.observed),
            rules_are_new=status.observed is not None and status.observed.rules != round.observed.rules,
            refresh_is_due=is_due,
            must_withdraw=key in self.claims.displaced or _expiry(registration) <= now,
            needs_repair=not round.owned.is_in_order or key in self.claims.unsettled,
            is_cached=self.fetcher.is_cached(registration) or state.inheritance is not None,
        )

    async def _resolve(self, round: Round) -> Draft:
        registration, inheritance, namespace = (
            round.registration,
            round.state.inheritance,
            round.registration.key.namespace,
        )
        if round.fetch and round.fetch.task.exception():
            round.state.end_fetch()
        results = round.fetch.task.result() if round.fetch else self.fetcher.recall(registration)
        bound = await self.inputs.bound(namespace)
        draft = Draft(registration, results, [], self.policy, bound, self.clock(), round.signers, registration.status)
        if inheritance:
            draft.results = with_inheritance(results, inheritance, registration.generation)
            draft.last_good, draft.previous = inheritance.last_good, inheritance.status
        elif wants_last_good(draft, round.owned.entities):
            draft.last_good = await self.last_good.read(namespace, list(round.owned.verified.values()))
        is_small = len(draft.last_good) + sum(result.feed.count for result in draft.results if result.feed) <= SMALL
        return resolve(draft) if is_small else await in_thread(partial(resolve, draft))

    def _claim(self, round: Round, draft: Draft, earlier_owner: EarlierOwner | None) -> AbstractContextManager[None]:
        if round.state.is_deleted:
            raise Deleted
        return self.claims.claiming(round.registration, draft.selection, earlier_owner)

    async def _publish(self, round: Round, draft: Draft) -> Publication:
        state, old = round.state, round.registration.status.observed
        relabel = old is not None and old.target != round.observed.target
        state.unwritten_since = state.unwritten_since or time.monotonic()
        publication = Publication(
            self.cluster,
            self.config_maps,
            round.registration,
            round.owned,
            partial(self._write_status, state),
            relabel,
            draft.now,
            state.unwritten_since + _SILENT_RETRY_SECONDS,
        )
        await publication.publish(draft)
        state.unwritten_since = state.unwritten_since if publication.output.failure else None
        return publication

    def _report(self, round: Round, draft: Draft, publication: Publication) -> Status:
        registration, fetch = round.registration, round.fetch
        # What calls for asking the sources has been acted on only as far as they were asked.
        asked = fetch.observed if fetch else registration.status.observed or Observed()
        handled = ("annotations", "references", *(() if registration.spec.suspend else ("policy",)))
        outcome = draft.outcome(
            publication.output,
            round.observed.model_copy(update={name: getattr(asked, name) for name in handled}),
            attempted=fetch is not None,
            was_damaged=bool(round.owned.damaged),
            is_reserved=self.claims.is_reserved(registration.key),
            may_be_renamed=registration.key.namespace in draft.selection.owners.values(),
        )
        status = report(
            replace(registration, refresh_token=fetch.refresh_token if fetch else None),
            outcome,
            self.policy,
            self.clock(),
        )
        outcome.observed.rules = rules_of(round.signers, status)
        return status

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

    def _finish(self, round: Round, draft: Draft, publication: Publication, status: Status) -> None:
        """Until here the fetch's answers are kept, so that trouble with the API server costs the source nothing."""
        state, key = round.state, round.registration.key
        self.claims.commit(key, publication.output.titles(), bool(status.lost_config_maps))
        for result in draft.results if draft.distrusted else ():
            if result.feed is None:
                self.fetcher.forget(round.registration, result.source.id)
        if round.fetch:
            state.end_fetch()
            if state.shared_feed_changed or _asks_differently(round.fetch.observed, round.observed):
                self.wake(key)

    def _start_fetch(self, round: Round) -> None:
        state, observed, status = round.state, round.observed, round.state.registration.status
        registration = replace(round.registration, status=status)
        is_invalidated = status.observed is not None and status.observed.annotations != observed.annotations
        invalidated = max(state.invalidated, self.inputs.invalidated) if is_invalidated else None
        is_retry = status.observed_generation == registration.generation and not _asks_differently(
            status.observed, observed
        )
        if not state.is_deleted:
            task = asyncio.create_task(self.fetcher.fetch(registration, observed.annotations, invalidated, is_retry))
            task.add_done_callback(lambda _: self.wake(registration.key))
            state.fetch = Fetch(registration.generation, registration.refresh_token, observed, task)

    async def _confirm_alive(self, registration: Registration) -> None:
        body = await self.cluster.get(names.PLURAL, registration.key, METADATA)
        if body is None or body["metadata"]["uid"] != registration.uid or body["metadata"].get("deletionTimestamp"):
            raise Deleted

    def _until_due(self, round: Round) -> float | None:
        state, registration, now = round.state, round.state.registration, self.clock()
        expiry = _expiry(registration)
        if expiry <= now:
            # Either it passed just now, or the API server refuses the write that would withdraw it.
            expiry = now + min(now - expiry, _OVERDUE_RETRY)
        refresh = None if state.fetch or registration.spec.suspend else registration.status.next_refresh_time
        if state.fetch and _asks_differently(state.fetch.observed, round.observed):
            refresh = now + state.patience_left()
        due = min(expiry, refresh or math.inf)
        return None if due == math.inf else min(max(due - now, 0) + 0.001, _LONGEST_SLEEP)


def _asks_differently(old: Observed | None, new: Observed) -> bool:
    return old is None or (old.annotations, old.references, old.policy) != (new.annotations, new.references, new.policy)


def _expiry(registration: Registration) -> float:
    """When something that is published has to go."""
    status = registration.status
    certificate = status.earliest_certificate_expiry if registration.spec.filter.reject_expired_certificates else None
    return earliest(status.valid_until, certificate) or math.inf
