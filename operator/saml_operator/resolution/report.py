"""The status that an outcome leads to. Nothing else decides a condition."""

import math
import random
from dataclasses import dataclass, field

from saml_operator.api.failure import NEEDS_A_PERSON, Failure, Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import Condition, ConfigMapStatus, Observed, Skipped, SourceStatus, Status
from saml_operator.api.times import earliest
from saml_operator.metadata.entity import shortest_cache_duration
from saml_operator.resolution.fetch import SourceResult
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.provenance import origins_of
from saml_operator.resolution.schedule import next_refresh, refresh_interval
from saml_operator.resolution.selection import Selection
from saml_operator.resolution.shards import Summary, content_digest, earliest_expiry

SKIPPED_SHOWN = 20
_ABOUT_RIGHTS = (Reason.ENTITY_CONFLICT, Reason.ENTITY_NOT_ALLOWED)
_EXPIRED = "the last good copy expired and was withdrawn"


@dataclass
class Output:
    """What is in the ConfigMaps after the writes."""

    entries: list[ConfigMapStatus] = field(default_factory=list)
    summaries: list[Summary] = field(default_factory=list)
    failure: Failure | None = None

    def titles(self) -> set[tuple[str, str]]:
        return {
            (entry.realm, key)
            for entry, held in zip(self.entries, self.summaries, strict=True)
            for key in held.entities
        }


@dataclass(frozen=True)
class Outcome:
    results: list[SourceResult]
    selection: Selection
    output: Output
    observed: Observed
    # False when the sources were not asked: for an expiry, a repair or a change of owner.
    attempted: bool
    # Keeps all sources from being used: an unusable spec or bound.
    blocker: Failure | None = None
    # Some of the earlier output no longer matched its digest.
    was_damaged: bool = False
    is_reserved: bool = False


def report(registration: Registration, outcome: Outcome, policy: Policy, now: float) -> Status:
    old, spec, selection, output = registration.status, registration.spec, outcome.selection, outcome.output
    count = len({key for summary in output.summaries for key in summary.entities})
    states = [_state(result, outcome) for result in outcome.results]
    if outcome.blocker:
        states = old.sources or []
    failure = output.failure or _source_failure(registration, outcome) or selection.failure
    # With no feed at hand nothing new is known about the sources, so what was said of them stands.
    is_blind = not outcome.attempted and not all(result.feed for result in outcome.results)
    refreshed = old.condition("Refreshed")
    if is_blind and failure is None and refreshed and refreshed.status == "False":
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
            "digest": content_digest(output.summaries) if count else None,
            "valid_until": earliest_expiry(output.summaries),
            "earliest_certificate_expiry": earliest(
                *{chosen.certificate_expiry for chosen in selection.chosen.values()}
            ),
            "skipped": skipped or None,
            "skipped_count": skipped_count,
            "realm": spec.realm,
            "published_since": (since or round(now, 3)) if count or outcome.is_reserved else None,
            "reserved_entity_id": spec.entity_id if outcome.is_reserved else None,
            "sources": states or None,
            "observed": outcome.observed,
        }
    )
    _schedule(status, registration, outcome, failure, policy, now)
    ready = _ready(registration, status, outcome, failure, now)
    verdicts = {
        "Ready": ready,
        "Refreshed": (False, failure.reason, failure.message)
        if failure
        else (True, "Succeeded", "The last refresh succeeded"),
        "SignatureVerified": _verified(registration, status, failure),
    }
    if not ready[0]:
        verdicts["Stalled" if ready[1] in NEEDS_A_PERSON else "Reconciling"] = (True, *ready[1:])
    status.conditions = [_condition(kind, *verdict, old, status, now) for kind, verdict in verdicts.items()]
    status.model_fields_set.clear()
    return status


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


Verdict = tuple[bool, str, str]


def _ready(
    registration: Registration, status: Status, outcome: Outcome, failure: Failure | None, now: float
) -> Verdict:
    count, old = status.entity_count or 0, registration.status
    entities = f"{count} {'entity' if count == 1 else 'entities'}"
    notes = f"; {status.skipped_count} skipped (see status.skipped)" if status.skipped_count else ""
    if any(origin.lacks_tags for entry in status.config_maps for origin in origins_of(entry)):
        notes += (
            "; entity attributes and RegistrationInfo were stripped, as neither the namespace nor the signer is trusted"
        )
    if failure is None:
        return True, "Published", f"Published {entities}{notes}"
    if not count:
        return False, *_why_nothing(registration, outcome, failure)
    stands_in = all(
        state.accepted_generation is not None and not state.last_good_lost for state in status.sources or ()
    )
    if outcome.output.failure:
        stands_in = (
            failure.reason != Reason.TARGET_CONFLICT
            and old.holds("Ready")
            and old.observed_generation == registration.generation
            and not outcome.was_damaged
            and (status.valid_until or math.inf) > now
        )
    if stands_in and not outcome.blocker:
        return True, "ServingLastGood", f"Serving the last good copy of {entities}{notes}. {failure.message}"
    return False, failure.reason, failure.message


def _why_nothing(registration: Registration, outcome: Outcome, failure: Failure) -> tuple[str, str]:
    own, was = outcome.selection.failure, registration.status.condition("Ready")
    if outcome.output.failure or own is None:
        return failure.reason, failure.message
    if own.reason in _ABOUT_RIGHTS:
        return own.reason, own.message
    # Later attempts find nothing left to expire, and must not forget why.
    expired_before = (
        was is not None and was.message.startswith(_EXPIRED) and was.observed_generation == registration.generation
    )
    if failure is not own and own.reason == Reason.METADATA_EXPIRED:
        return own.reason, f"{_EXPIRED}; {failure.message}"
    if expired_before and (any(result.failure for result in outcome.results) or not outcome.attempted):
        return Reason.METADATA_EXPIRED, f"{_EXPIRED}; {failure.message}"
    return failure.reason, failure.message


def _verified(registration: Registration, status: Status, failure: Failure | None) -> Verdict:
    origins = [origin for entry in status.config_maps for origin in origins_of(entry)]
    if origins and all(origin.signer for origin in origins):
        return True, "Verified", "All that is published is under a valid signature"
    sources = registration.spec.sources
    unchecked = {source.id for source in sources if source.verify is None}
    if failure is None or len(unchecked) == len(sources) or any(origin.source in unchecked for origin in origins):
        return False, "NotConfigured", "A source has no verify, so its signature is not checked"
    return False, failure.reason, failure.message


def _skipped(old: Status | None, selection: Selection) -> tuple[list[Skipped], int]:
    """Conflicts come first: after a restart they say which entities to wait for."""
    skips = sorted(selection.skipped, key=lambda skip: skip.reason != Reason.ENTITY_CONFLICT)
    shown = [
        Skipped(
            entity_id=skip.entity_id or skip.document_name or "(no entityID)", reason=skip.reason, message=skip.message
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
    is_retry = failure is not None and failure.reason not in _ABOUT_RIGHTS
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


def _condition(kind: str, holds: bool, reason: str, message: str, old: Status, new: Status, now: float) -> Condition:
    before = old.condition(kind)
    return Condition(
        type=kind,
        status="True" if holds else "False",
        reason=str(reason),
        message=message,
        last_transition_time=before.last_transition_time if before and old.holds(kind) == holds else math.floor(now),
        observed_generation=max(new.observed_generation, 0),
    )
