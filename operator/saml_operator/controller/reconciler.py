"""Brings one registration's ConfigMaps and status in line with its inputs. Read `reconcile` first."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.status import Observed, Status
from saml_operator.controller import events
from saml_operator.controller.application import ApplicationConfigMaps
from saml_operator.controller.config_maps import ConfigMaps
from saml_operator.controller.decision import decide
from saml_operator.controller.inputs import Inputs
from saml_operator.controller.last_good import LastGood
from saml_operator.controller.orphans import Orphans
from saml_operator.controller.publisher import Publication
from saml_operator.controller.situations import Round, Situations, asks_differently
from saml_operator.controller.state import Deleted, Fetch, State
from saml_operator.controller.succession import with_inheritance
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.net.threads import in_thread
from saml_operator.resolution.conditions import amended
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.feed import SMALL
from saml_operator.resolution.fetch import Fetcher
from saml_operator.resolution.ownership import Claims, EarlierOwner
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.report import report
from saml_operator.resolution.rules import rules_of
from saml_operator.resolution.steps import resolve, wants_last_good

# How long failing writes are retried before status says so.
_SILENT_RETRY_SECONDS = 10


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
    situations: Situations
    applications: ApplicationConfigMaps
    wake: Callable[[Key], None]
    clock: Callable[[], float] = time.time

    async def reconcile(self, state: State) -> float | None:
        """Returns the seconds until something is next due. A fetch runs beside this, and wakes it when done."""
        round = await self.situations.observe(state)
        plan = decide(await self.situations.assess(round))
        besides = await self._login_fields(round)
        if plan.publish:
            draft = await self._resolve(round, besides)
            earlier_owner = await self.orphans.earlier_owner_for(round.registration)
            with self._claim(round, draft, earlier_owner):
                publication = await self._publish(round, draft)
                status = self._report(round, draft, publication)
                await self._write_status(state, status)
            self._finish(round, draft, publication, status)
            await events.post_changes(self.cluster, round.registration, status, draft.selection, publication)
        elif (status := amended(round.registration, besides, self.clock())) is not round.registration.status:
            await self._write_status(state, status)
            await events.post_delivery(self.cluster, round.registration, status)
        if plan.start_fetch:
            self._start_fetch(round)
        return self.situations.until_due(round)

    async def _login_fields(self, round: Round) -> Json:
        """What bears only on LoginReady. <name>-idp does not wait for a source: an application may need it to start."""
        return {
            "identity_provider_config_map": await self.applications.publish(round.registration, round.realm),
            "delivery": self.situations.realms.delivery_of(round.registration),
        }

    async def _resolve(self, round: Round, besides: Json) -> Draft:
        registration, inheritance, namespace = (
            round.registration,
            round.state.inheritance,
            round.registration.key.namespace,
        )
        if round.fetch and round.fetch.task.exception():
            round.state.end_fetch()
        results = round.fetch.task.result() if round.fetch else self.fetcher.recall(registration)
        bound = await self.inputs.bound(namespace)
        draft = Draft(
            registration,
            results,
            [],
            self.policy,
            bound,
            self.clock(),
            round.signers,
            registration.status,
            round.realm,
            status=besides,
        )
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
        outcome.observed.rules = rules_of(registration, status, round.signers, round.realm, draft.is_trusted)
        return status

    async def _write_status(self, state: State, status: Status) -> None:
        registration = state.registration
        if status == registration.status:
            return
        try:
            version = await self.cluster.write_status(
                names.PLURAL, registration.key, registration.uid, status.to_json()
            )
        except ApiError as error:
            if error.status in (404, 422):
                await self.situations.confirm_alive(registration)
            raise
        state.take_status(status, version)
        if not state.is_deleted:
            # Or it would keep the earlier status alive.
            self.config_maps.follow(state.registration)

    def _finish(self, round: Round, draft: Draft, publication: Publication, status: Status) -> None:
        """Until here the fetch's answers are kept, so that trouble with the API server costs the source nothing."""
        state, key = round.state, round.registration.key
        self.claims.commit(key, publication.output.titles(), bool(status.lost_config_maps))
        for result in draft.results if draft.distrusted else ():
            if result.feed is None:
                self.fetcher.forget(round.registration, result.source.id)
        if round.fetch:
            state.end_fetch()
            if state.shared_feed_changed or asks_differently(round.fetch.observed, round.observed):
                self.wake(key)

    def _start_fetch(self, round: Round) -> None:
        state, observed, status = round.state, round.observed, round.state.registration.status
        registration = replace(round.registration, status=status)
        is_invalidated = status.observed is not None and status.observed.annotations != observed.annotations
        invalidated = max(state.invalidated, self.inputs.invalidated) if is_invalidated else None
        is_retry = status.observed_generation == registration.generation and not asks_differently(
            status.observed, observed
        )
        if not state.is_deleted:
            task = asyncio.create_task(self.fetcher.fetch(registration, observed.annotations, invalidated, is_retry))
            task.add_done_callback(lambda _: self.wake(registration.key))
            state.fetch = Fetch(registration.generation, registration.refresh_token, observed, task)
