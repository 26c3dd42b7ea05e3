"""Runs a registration's fetch beside its reconciles, so that an expiry or a repair never waits for a source."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace

from saml_operator.api.registration import Key
from saml_operator.controller.registrations.dependencies import Dependencies
from saml_operator.controller.registrations.situations import Round, asks_differently
from saml_operator.controller.registrations.state import Fetch
from saml_operator.downloads.fetch import Fetcher, SourceResult
from saml_operator.resolution.outcome import Resolution


@dataclass
class Fetches:
    fetcher: Fetcher
    dependencies: Dependencies
    wake: Callable[[Key], None]

    def start(self, round: Round) -> None:
        state = round.state
        observed = round.observed
        status = round.state.registration.status
        if state.is_deleted:
            return
        registration = replace(round.registration, status=status)
        is_invalidated = status.observed is not None and status.observed.annotations != observed.annotations
        invalidated = max(state.invalidated, self.dependencies.invalidated) if is_invalidated else None
        is_same_spec = status.observed_generation == registration.generation
        is_retry = is_same_spec and not asks_differently(status.observed, observed)
        task = asyncio.create_task(self.fetcher.fetch(registration, observed.annotations, invalidated, is_retry))
        task.add_done_callback(lambda _: self.wake(registration.key))
        state.begin_fetch(Fetch(registration.generation, registration.refresh_token, observed, task))

    def results(self, round: Round) -> list[SourceResult]:
        """Returns the answers of the fetch that is done, or else of the last one."""
        if round.fetch and round.fetch.task.exception():
            round.state.end_fetch()
        return round.fetch.task.result() if round.fetch else self.fetcher.last_results(round.registration)

    def finish(self, round: Round, resolution: Resolution) -> None:
        """Ends a round that has published, and drops the downloads that a distrusted key signed."""
        if resolution.signers.review.distrusted:
            for result in resolution.results:
                if result.download is None:
                    self.fetcher.forget(round.registration, result.source.id)
        if round.fetch:
            round.state.end_fetch()
            if round.state.has_shared_news or asks_differently(round.fetch.observed, round.observed):
                self.wake(round.registration.key)
