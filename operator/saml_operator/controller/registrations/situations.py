"""Looks at a registration and all that it depends on, for `decision.py` to decide."""

import math
import time
from dataclasses import dataclass

from saml_operator.api import names
from saml_operator.api.failure import Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed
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
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.ownership import Claims
from saml_operator.resolution.rules import needs_sources, rules_of

# Timers run on the monotonic clock and expiry on the wall clock, so none is set further ahead than this.
_LONGEST_SLEEP = 600
_OVERDUE_RETRY = 5


@dataclass(slots=True)
class Round:
    """One reconcile. It keeps to things as they were at its start; a change meanwhile brings another."""

    state: State
    registration: Registration
    observed: Observed
    owned: Owned
    signers: Signers
    realm: Realm | None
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
        registration = state.registration
        observed = await self.dependencies.observe(registration)
        # A fetch that began before an invalidation is let finish, or a busy annotator would starve it. Another follows.
        if (fetch := state.fetch) and (
            fetch.generation != registration.generation
            or (not fetch.task.done() and asks_differently(fetch.observed, observed) and state.patience_left() <= 0)
        ):
            state.end_fetch()
        owned = await self.config_maps.owned_by(registration)
        if not owned.is_in_order:
            # The garbage collector may be removing the output of a registration whose deletion we have yet to hear of.
            await confirm_alive(self.cluster, registration)
        await self.succession.look_for_predecessor(state)
        stamp = registration.generation, observed.references
        signers = (
            state.signers[1]
            if state.signers and state.signers[0] == stamp
            else await self.fetcher.signers(registration)
        )
        state.signers = (stamp, signers) if signers.pinned and not signers.is_partial else None
        realm = self.realms.get(registration.spec.realm)
        is_trusted = self.policy.trusts(registration.key.namespace)
        observed.rules = rules_of(registration, registration.status, signers, realm, is_trusted)
        return Round(
            state,
            registration,
            observed,
            owned,
            signers,
            realm,
            state.fetch if state.fetch and state.fetch.task.done() else None,
        )

    async def assess(self, round: Round) -> Situation:
        state = round.state
        registration = round.registration
        now = time.time()
        key = registration.key
        status = registration.status
        is_due = (status.next_refresh_time or 0) <= now
        if state.shared_download_changed and not state.fetch:
            state.shared_download_changed = False
            is_due = is_due or await self.fetcher.has_newer_content(registration)
        rules_are_new = status.observed is not None and status.observed.rules != round.observed.rules
        return Situation(
            fetch="done" if round.fetch else "running" if state.fetch else "none",
            is_suspended=registration.spec.suspend,
            spec_is_new=status.observed_generation != registration.generation,
            policy_is_new=status.observed is None or status.observed.policy != round.observed.policy,
            inputs_are_new=asks_differently(status.observed, round.observed),
            rules_are_new=rules_are_new,
            rules_need_sources=rules_are_new
            and needs_sources(registration, round.realm, self.policy.trusts(key.namespace)),
            refresh_is_due=is_due,
            must_withdraw=key in self.claims.displaced or _expiry(registration) <= now,
            needs_repair=not round.owned.is_in_order or key in self.claims.unsettled,
            is_cached=self.fetcher.is_cached(registration) or state.inheritance is not None,
        )

    def until_due(self, round: Round) -> float | None:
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


async def confirm_alive(cluster: Cluster, registration: Registration) -> None:
    body = await cluster.get(names.PLURAL, registration.key, METADATA)
    if body is None or body["metadata"]["uid"] != registration.uid or body["metadata"].get("deletionTimestamp"):
        raise Deleted(body)


def asks_differently(old: Observed | None, new: Observed) -> bool:
    return old is None or (old.annotations, old.references, old.policy) != (new.annotations, new.references, new.policy)


def _expiry(registration: Registration) -> float:
    """When something that is published has to go."""
    status = registration.status
    certificate = status.earliest_certificate_expiry if registration.spec.filter.reject_expired_certificates else None
    return earliest(status.valid_until, certificate) or math.inf
