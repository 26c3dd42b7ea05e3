"""The status that an outcome leads to."""

import math
import random

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import ConfigMapStatus, Skipped, SourceStatus, Status
from saml_operator.api.times import earliest
from saml_operator.metadata.entity import shortest_cache_duration
from saml_operator.resolution.conditions import ABOUT_RIGHTS, set_conditions
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.outcome import Outcome
from saml_operator.resolution.outcome import Output as Output
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.provenance import origins_of
from saml_operator.resolution.schedule import next_refresh, refresh_interval
from saml_operator.resolution.selection import Selection
from saml_operator.resolution.shards import content_digest, earliest_expiry

SKIPPED_SHOWN = 20
# These are worked out in every round, with or without the sources.
_JUDGED_ANEW = (Reason.SIGNER_REMOVED, Reason.AWAITING_APPROVAL)


def report(registration: Registration, outcome: Outcome, policy: Policy, now: float) -> Status:
    old, spec, selection, output = registration.status, registration.spec, outcome.selection, outcome.output
    count = len({key for summary in output.summaries for key in summary.entities})
    states = [_state(result, outcome) for result in outcome.results]
    if outcome.blocker and not states:
        states = old.sources or []
    failure = output.failure or _source_failure(registration, outcome) or outcome.hold or selection.failure
    if outcome.distrust:
        failure = Failure.joined(
            [outcome.distrust, *([failure] if failure and failure is not selection.failure else [])]
        )
    # With no feed at hand nothing new is known about the sources, so what was said of them stands.
    is_blind = not outcome.attempted and not all(result.feed for result in outcome.results)
    refreshed = old.condition("Refreshed")
    if (
        is_blind
        and failure is None
        and refreshed
        and refreshed.status == "False"
        and refreshed.reason not in _JUDGED_ANEW
    ):
        failure = Failure.from_status(refreshed.reason, refreshed.message)
    skipped, skipped_count = _skipped(old if is_blind else None, selection)
    same_selector = old.observed is not None and old.observed.selector == outcome.observed.selector
    since = old.published_since if same_selector else None
    status = old.model_copy(
        update={
            "observed_generation": registration.generation
            if outcome.attempted or spec.suspend
            else old.observed_generation,
            "entity_count": count,
            "config_maps": output.entries,
            "pending_config_maps": None,
            "lost_config_maps": _lost(registration, outcome) or None,
            "digest": content_digest(output.summaries) if count else None,
            "valid_until": earliest_expiry(output.summaries),
            "earliest_certificate_expiry": earliest(
                *{chosen.certificate_expiry for chosen in selection.chosen.values()}
            ),
            "next_certificate_expiry": earliest(
                *{chosen.next_certificate_expiry for chosen in selection.chosen.values()}
            ),
            "skipped": skipped or None,
            "skipped_count": skipped_count,
            "realm": spec.realm,
            "published_since": (since or round(now, 3)) if count or outcome.is_reserved else None,
            "reserved_entity_id": spec.entity_id if outcome.is_reserved else None,
            "sources": states or None,
            "observed": outcome.observed,
        }
        | outcome.fields
    )
    if not count and status.entity_digest != old.entity_digest:
        # It was selected and then lost to another, so it is no baseline for a review.
        status.entity_digest = old.entity_digest if old.realm == spec.realm else None
    _schedule(status, registration, outcome, failure, policy, now)
    set_conditions(status, registration, outcome, failure, now)
    status.model_fields_set.clear()
    return status


def _lost(registration: Registration, outcome: Outcome) -> list[ConfigMapStatus]:
    """What was published, is gone through no decision of ours, and could not be made again."""
    old, results = registration.status, outcome.results
    is_rebuilt = (
        results
        and all(result.feed for result in results)
        and not (outcome.output.failure or outcome.is_frozen or outcome.hold)
    )
    login = outcome.fields.get("login")
    is_narrowed = old.login and not old.login.released <= (login.released if login else set())
    # Nobody can tell which of its entities a new policy would allow, and its XML asks for what was once granted.
    if is_rebuilt or is_narrowed or old.observed is None or old.observed.policy != outcome.observed.policy:
        return []
    return [
        entry
        for entry in (*(old.lost_config_maps or ()), *outcome.output.damaged)
        if entry.realm == registration.spec.realm
        and entry not in outcome.output.entries
        and outcome.revoked_keys.isdisjoint(origin.signer for origin in origins_of(entry))
    ]


def _state(result: SourceResult, outcome: Outcome) -> SourceStatus:
    if result.feed is None and outcome.was_damaged:
        return result.state.model_copy(update={"last_good_lost": True})
    return result.state


def _source_failure(registration: Registration, outcome: Outcome) -> Failure | None:
    if outcome.blocker:
        return outcome.blocker
    failures = [result.failure for result in outcome.results if result.failure]
    if failures:
        return Failure.joined(failures)
    if any(
        r.feed is None and (r.state.accepted_generation is None or outcome.was_damaged or r.state.last_good_lost)
        for r in outcome.results
    ):
        if registration.spec.suspend:
            return Failure(Reason.SUSPENDED, "spec.suspend keeps it from fetching what it needs; set that to false")
        return Failure(Reason.FETCH_FAILED, "the sources have not answered yet")
    return None


def _skipped(old: Status | None, selection: Selection) -> tuple[list[Skipped], int]:
    """Conflicts come first: after a restart they say which entities to wait for."""
    skips = sorted(selection.skipped, key=lambda skip: skip.reason != Reason.ENTITY_CONFLICT)
    shown = [
        Skipped(
            entity_id=skip.entity_id or skip.document_name or "(no entityID)",
            reason=skip.reason,
            message=skip.message,
            owner_namespace=selection.owners.get(skip.entity_id or ""),
        )
        for skip in skips[:SKIPPED_SHOWN]
    ]
    if old is None:
        return shown, len(skips)
    earlier = [skip for skip in old.skipped or () if skip not in shown]
    return [*shown, *earlier][:SKIPPED_SHOWN], len(skips) + (old.skipped_count or 0) - len(old.skipped or ()) + len(
        earlier
    )


def _schedule(
    status: Status, registration: Registration, outcome: Outcome, failure: Failure | None, policy: Policy, now: float
) -> None:
    shortest = shortest_cache_duration(chosen.entity for chosen in outcome.selection.chosen.values())
    interval, status.refresh_policy = refresh_interval(shortest, registration.spec, policy)
    if registration.spec.suspend:
        status.next_refresh_time = None
        return
    # Asking the source again does not settle a question of rights. A change in the cluster does, and is watched for.
    is_retry = failure is not None and failure.reason not in ABOUT_RIGHTS
    if outcome.attempted:
        status.failure_count = (status.failure_count or 0) + 1 if is_retry else None
        asked_at = earliest(*(result.asked_at for result in outcome.results)) or now
        status.last_fetch_time = math.floor(now if is_retry else asked_at)
        status.last_success_time = status.last_success_time if failure else status.last_fetch_time
        status.last_handled_refresh = registration.refresh_token or status.last_handled_refresh
    due = next_refresh(
        now if is_retry else status.last_fetch_time or now,
        interval,
        status.valid_until,
        failures=(status.failure_count or 1) if is_retry else 0,
        retry_after=failure.retry_after if failure else 0,
        chance=random.random() if outcome.attempted else 0,
    )
    if outcome.attempted:
        status.next_refresh_time = max(due, math.floor(now) + 1)
    elif not is_retry or outcome.output.failure:
        status.next_refresh_time = earliest(status.next_refresh_time, due)
