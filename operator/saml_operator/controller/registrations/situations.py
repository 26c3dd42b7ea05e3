"""Looks at a registration and all that it depends on, for `decision.py` to decide."""

import math
import time
from dataclasses import dataclass
from typing import Literal

from saml_operator.api import names
from saml_operator.api.failure import Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed, Status
from saml_operator.api.times import earliest
from saml_operator.controller.realms.known import Realms
from saml_operator.controller.registrations.config_maps import ConfigMaps, Owned
from saml_operator.controller.registrations.decision import Situation
from saml_operator.controller.registrations.dependencies import Dependencies
from saml_operator.controller.registrations.state import Deleted, Fetch, State
from saml_operator.controller.registrations.succession import Succession
from saml_operator.downloads.fetch import Fetcher
from saml_operator.downloads.signers import Signers
from saml_operator.kube.client import METADATA, Cluster
from saml_operator.policy import Policy
from saml_operator.resolution.login.wanted import Wanted
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.rules import needs_sources, rules_of

# Timers run on the monotonic clock and expiry on the wall clock, so none is set further ahead than this.
_LONGEST_SLEEP = 600
_OVERDUE_RETRY = 5
# How far the clocks of two replicas may differ.
_CLOCK_SKEW = 60


@dataclass(slots=True)
class Round:
    """One reconcile. It keeps to things as they were at its start; a change meanwhile brings another."""

    state: State
    registration: Registration
    observed: Observed
    owned: Owned
    signers: Signers
    wanted: Wanted
    # The fetch whose answers are to be published.
    fetch: Fetch | None


@dataclass
class Situations:
    cluster: Cluster
    policy: Policy
    dependencies: Dependencies
    config_maps: ConfigMaps
    fetcher: Fetcher
    claims: Claims
    succession: Succession
    realms: Realms

    async def observe(self, state: State) -> Round:
        """Begins a round: reads what the registration depends on, and what its ConfigMaps hold."""
        registration = state.registration
        observed = await self.dependencies.observe(registration)
        if _is_fetch_outdated(state, registration, observed):
            state.end_fetch()
        owned = await self.config_maps.owned_by(registration)
        if not owned.is_in_order:
            # The garbage collector may be removing the output of a registration whose deletion we have yet to hear of.
            await confirm_alive(self.cluster, registration)
        await self.succession.look_for_predecessor(state)
        stamp = registration.generation, observed.references
        signers = state.signers_at(stamp) or await self.fetcher.signers(registration)
        state.keep_signers(stamp, signers)
        realm = self.realms.get(registration.spec.realm)
        wanted = Wanted.by(registration, registration.status, realm, self.policy.trusts(registration.key.namespace))
        observed.rules = rules_of(registration, registration.status, signers, wanted)
        done = state.fetch if state.fetch and state.fetch.task.done() else None
        return Round(state, registration, observed, owned, signers, wanted, done)

    async def assess(self, round: Round) -> Situation:
        """Compares the round with what the status says was last acted on."""
        state = round.state
        registration = round.registration
        now = time.time()
        key = registration.key
        status = registration.status
        is_due = _is_refresh_due(status, now)
        if state.fetch is None and state.take_shared_news():
            is_due = is_due or await self.fetcher.has_newer_content(registration)
        rules_are_new = status.observed is not None and status.observed.rules != round.observed.rules
        running: Literal["running", "none"] = "running" if state.fetch else "none"
        return Situation(
            fetch="done" if round.fetch else running,
            is_suspended=registration.spec.suspend,
            spec_is_new=status.observed_generation != registration.generation,
            policy_is_new=status.observed is None or status.observed.policy != round.observed.policy,
            inputs_are_new=asks_differently(status.observed, round.observed),
            rules_are_new=rules_are_new,
            rules_need_sources=rules_are_new and needs_sources(registration, round.wanted),
            refresh_is_due=is_due,
            must_withdraw=key in self.claims.displaced or _expiry(registration) <= now,
            needs_repair=not round.owned.is_in_order or key in self.claims.unsettled,
            is_cached=self.fetcher.is_cached(registration) or state.inheritance is not None,
        )

    def until_due(self, round: Round) -> float | None:
        """Returns the seconds until the next expiry, refresh or retry."""
        state = round.state
        registration = round.state.registration
        now = time.time()
        expiry = _expiry(registration)
        application = registration.status.identity_provider_config_map
        if expiry <= now:
            # Either it passed just now, or the API server refuses the write that would withdraw it.
            expiry = now + min(now - expiry, _OVERDUE_RETRY)
        refresh = None if state.fetch or registration.spec.suspend else registration.status.next_refresh_time
        if state.fetch and asks_differently(state.fetch.observed, round.observed):
            refresh = now + state.patience_left()
        retry = now + _OVERDUE_RETRY if application and application.reason == Reason.PUBLISH_FAILED else math.inf
        due = min(expiry, refresh or math.inf, retry)
        return None if due == math.inf else min(max(due - now, 0) + 0.001, _LONGEST_SLEEP)


def _is_fetch_outdated(state: State, registration: Registration, observed: Observed) -> bool:
    """Whether a fetch is given up. One from before an invalidation gets some time, or annotations could starve it."""
    fetch = state.fetch
    if fetch is None:
        return False
    if fetch.generation != registration.generation:
        return True
    return not fetch.task.done() and asks_differently(fetch.observed, observed) and state.patience_left() <= 0


def _is_refresh_due(status: Status, now: float) -> bool:
    """Whether its time has come. A schedule that a clock from the future has made does not count."""
    is_from_the_future = (status.last_fetch_time or 0) > now + _CLOCK_SKEW
    return is_from_the_future or (status.next_refresh_time or 0) <= now


async def confirm_alive(cluster: Cluster, registration: Registration) -> None:
    """Raises Deleted unless the API server still has this very registration."""
    body = await cluster.get(names.PLURAL, registration.key, METADATA)
    if body is None or body["metadata"]["uid"] != registration.uid or body["metadata"].get("deletionTimestamp"):
        raise Deleted(body)


def asks_differently(old: Observed | None, new: Observed) -> bool:
    """Whether something has changed that calls for asking the sources again."""
    return old is None or (old.annotations, old.references, old.policy) != (new.annotations, new.references, new.policy)


def _expiry(registration: Registration) -> float:
    """When something that is published has to go."""
    status = registration.status
    certificate = status.earliest_certificate_expiry if registration.spec.filter.reject_expired_certificates else None
    return earliest(status.valid_until, certificate) or math.inf
