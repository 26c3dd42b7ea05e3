"""The status that an outcome leads to."""

import math
import random

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import ConfigMapStatus, GrantedLogin, Skipped, SourceStatus, Status
from saml_operator.api.times import earliest
from saml_operator.downloads.fetch import SourceResult
from saml_operator.downloads.schedule import next_refresh, refresh_interval
from saml_operator.idps import product_given
from saml_operator.metadata.entity import shortest_cache_duration
from saml_operator.policy import Policy
from saml_operator.resolution.conditions import ABOUT_RIGHTS, record_delivered, set_conditions
from saml_operator.resolution.login.blocking import still_blocked
from saml_operator.resolution.login.observed import attributes_without_source
from saml_operator.resolution.login.wanted import Wanted
from saml_operator.resolution.outcome import Outcome, Output, Resolution
from saml_operator.resolution.provenance import origins_of
from saml_operator.resolution.selection import Selection
from saml_operator.resolution.shards import content_digest, earliest_expiry

SKIPPED_SHOWN = 20
# The seconds between two attempts while an application is starting, and how many more after each.
_START_UP_RETRY = 5
_START_UP_SLOWING = 0.05
# These are worked out in every round, with or without the sources.
_JUDGED_ANEW = (Reason.SIGNER_REMOVED, Reason.AWAITING_APPROVAL, Reason.BLOCKED)


def report(registration: Registration, outcome: Outcome, policy: Policy, now: float) -> Status:
    """Makes the registration's next status."""
    old = registration.status
    # With no download at hand nothing new is known about the sources, so what was said of them stands.
    is_blind = not outcome.attempted and not all(result.download for result in outcome.results)
    failure = _failure(registration, outcome, is_blind)
    status = old.model_copy()
    _record_output(status, registration, outcome, now)
    skipped, status.skipped_count = _skipped(old if is_blind else None, outcome.selection)
    status.skipped = skipped or None
    _record_decisions(status, old, outcome.resolution, outcome.output)
    record_delivered(status, registration, outcome.delivered, earlier=None)
    _schedule(status, registration, outcome, failure, policy, now)
    set_conditions(status, registration, outcome, failure, now)
    status.wanted_login = _wanted_login(registration, status, outcome.resolution.wanted)
    status.model_fields_set.clear()
    return status


def _failure(registration: Registration, outcome: Outcome, is_blind: bool) -> Failure | None:
    """Says why this round is no successful refresh, if it is not."""
    selection = outcome.selection
    refreshed = registration.status.condition("Refreshed")
    failure = (
        outcome.output.failure
        or outcome.cut_off
        or _source_failure(registration, outcome)
        or outcome.hold
        or selection.failure
    )
    if outcome.distrust:
        # The selection has failed only because the key's documents were taken from it.
        more = [failure] if failure and failure is not selection.failure else []
        return Failure.joined([outcome.distrust, *more])
    if failure or not is_blind or refreshed is None:
        return failure
    still_stands = refreshed.status == "False" and refreshed.reason not in _JUDGED_ANEW
    return Failure.from_status(refreshed.reason, refreshed.message) if still_stands else None


def _record_output(status: Status, registration: Registration, outcome: Outcome, now: float) -> None:
    old = registration.status
    spec = registration.spec
    output = outcome.output
    entities = outcome.selection.chosen.values()
    if outcome.attempted or spec.suspend:
        status.observed_generation = registration.generation
    status.observed = outcome.observed
    status.realm = spec.realm
    status.entity_count = len({key for summary in output.summaries for key in summary.entities})
    status.config_maps = output.entries
    status.pending_config_maps = None
    status.lost_config_maps = _lost(registration, outcome) or None
    status.digest = content_digest(output.summaries) if status.entity_count else None
    status.valid_until = earliest_expiry(output.summaries)
    status.earliest_certificate_expiry = earliest(*{each.certificate_expiry for each in entities})
    status.next_certificate_expiry = earliest(*{each.next_certificate_expiry for each in entities})
    since = old.published_since if old.observed and old.observed.selector == outcome.observed.selector else None
    status.published_since = (since or round(now, 3)) if status.entity_count or outcome.is_reserved else None
    if old.observed and old.observed.selector != outcome.observed.selector:
        # They were kept for another entity. Its realm may be unreadable now, so no later step would drop them.
        status.kept_claims = []
    status.reserved_entity_id = spec.entity_id if outcome.is_reserved else None
    if outcome.results or not outcome.blocker:
        status.sources = [_state(result, outcome) for result in outcome.results] or None


def _record_decisions(status: Status, old: Status, resolution: Resolution, output: Output) -> None:
    approval = resolution.approval
    in_force = resolution.applied.in_force
    findings = resolution.findings
    status.product = in_force.product
    status.login = in_force.login
    status.trusted = resolution.wanted.is_trusted
    status.summary = product_given(in_force.product).summary(in_force.login, status.trusted, bool(in_force.product))
    status.attributes_without_source = attributes_without_source(resolution.wanted.realm, in_force.login) or None
    status.requested_login = in_force.asked.to_json() if in_force.asked and in_force.product else None
    if request := resolution.wanted.request:
        status.kept_claims = request.claims_kept_in(in_force.login)
    is_behind = resolution.applied.changes_metadata or old.login_unwritten
    status.login_unwritten = True if is_behind and output.failure else None
    status.pending = approval.waiting.shown or None
    status.pending_count = approval.waiting.count or None
    status.pending_since = approval.waiting.since
    status.approved_digest = approval.approved_digest
    status.entity_digest = approval.entity_digest
    if not status.entity_count and status.entity_digest != old.entity_digest:
        # It was selected and then lost to another, so it is no baseline for a review.
        status.entity_digest = old.entity_digest if old.realm == status.realm else None
    status.findings = findings.shown or None
    status.finding_count = findings.counts.total()
    status.findings_by_code = dict(findings.counts) or None
    status.signs_requests = resolution.applied.signs_requests
    status.blocked = still_blocked(resolution.cut_off, resolution.selection)
    status.signers = resolution.signers.signers or None


def _wanted_login(registration: Registration, status: Status, wanted: Wanted) -> GrantedLogin | None:
    """Returns the most that a registration may be granted, for as long as it may be a deleted one's successor."""
    if status.last_ready_generation is not None or wanted.realm is None:
        return None
    if wanted.request is None:
        return status.wanted_login
    return wanted.request.most_for(registration.spec.entity_id).login


def _lost(registration: Registration, outcome: Outcome) -> list[ConfigMapStatus]:
    """Lists what was published, is gone through no decision of ours, and could not be made again."""
    old = registration.status
    resolution = outcome.resolution
    has_all_downloads = outcome.results and all(result.download for result in outcome.results)
    is_hindered = outcome.output.failure or outcome.hold or resolution.freeze
    if has_all_downloads and not is_hindered:
        return []
    # Nobody can tell which of the lost entities a block, another owner or a new policy would leave.
    if resolution.cut_off.failure or resolution.cut_off.keys or resolution.applied.outdates_copies:
        return []
    if outcome.selection.is_displaced:
        return []
    if old.observed is None or old.observed.policy != outcome.observed.policy:
        return []
    revoked = resolution.signers.review.revoked_keys
    return [
        entry
        for entry in (*(old.lost_config_maps or ()), *outcome.output.damaged)
        if entry.realm == registration.spec.realm
        and entry not in outcome.output.entries
        and revoked.isdisjoint(origin.signer for origin in origins_of(entry))
    ]


def _state(result: SourceResult, outcome: Outcome) -> SourceStatus:
    if result.download is None and outcome.was_damaged:
        return result.state.model_copy(update={"last_good_lost": True})
    return result.state


def _source_failure(registration: Registration, outcome: Outcome) -> Failure | None:
    if outcome.blocker:
        return outcome.blocker
    failures = [result.failure for result in outcome.results if result.failure]
    if failures:
        return Failure.joined(failures)
    if not any(_is_missing(result, outcome) for result in outcome.results):
        return None
    if registration.spec.suspend:
        return Failure(Reason.SUSPENDED, "spec.suspend keeps it from fetching what it needs; set that to false")
    return Failure(Reason.FETCH_FAILED, "the sources have not answered yet")


def _is_missing(result: SourceResult, outcome: Outcome) -> bool:
    """Whether a source has neither a download nor a last good copy."""
    has_copy = result.state.accepted_generation is not None and not (outcome.was_damaged or result.state.last_good_lost)
    return result.download is None and not has_copy


def _skipped(old: Status | None, selection: Selection) -> tuple[list[Skipped], int]:
    """Returns the first skipped entities and the number of all, with those of `old` if it is given.

    Conflicts come first: after a restart they say which entities to wait for.
    """
    skips = sorted(selection.skipped, key=lambda skip: skip.reason != Reason.ENTITY_CONFLICT)
    shown = [
        Skipped(
            entity_id=skip.entity_id or skip.document_name or "(no entityID)",
            reason=skip.reason,
            message=skip.message,
            owner_namespace=selection.owners.get(skip.entity_id or ""),
            is_successor=skip.entity_id in selection.to_succeed_to or None,
        )
        for skip in skips[:SKIPPED_SHOWN]
    ]
    if old is None:
        return shown, len(skips)
    earlier = [skip for skip in old.skipped or () if skip not in shown]
    unlisted = (old.skipped_count or 0) - len(old.skipped or ())
    return [*shown, *earlier][:SKIPPED_SHOWN], len(skips) + len(earlier) + unlisted


def _has_expired_unnoticed(status: Status, failure: Failure | None) -> bool:
    """Whether a download has expired while nothing of it was published, so that no refresh was set for before then."""
    return failure is not None and failure.reason == Reason.METADATA_EXPIRED and status.failure_count is None


def _waits_for_its_application(registration: Registration, status: Status, failure: Failure | None) -> bool:
    """Whether its source may be an application that cannot start before it has <name>-idp."""
    has_no_answer = failure is not None and failure.reason == Reason.FETCH_FAILED
    return has_no_answer and registration.spec.target.identity_provider and status.last_ready_generation is None


def _schedule(
    status: Status, registration: Registration, outcome: Outcome, failure: Failure | None, policy: Policy, now: float
) -> None:
    """Records the attempt, if there was one, and when the next is due."""
    shortest = shortest_cache_duration(chosen.entity for chosen in outcome.selection.chosen.values())
    interval, status.refresh_policy = refresh_interval(shortest, registration.spec, policy)
    if registration.spec.suspend:
        status.next_refresh_time = None
        return
    # Asking the source again does not settle a question of rights. A change in the cluster does, and is watched for.
    is_retry = failure is not None and failure.reason not in ABOUT_RIGHTS
    if outcome.attempted:
        status.failure_count = (status.failure_count or 0) + 1 if is_retry else None
        asked_at = earliest(*(result.asked_at for result in outcome.results), now) or now
        status.last_fetch_time = math.floor(now if is_retry else asked_at)
        status.last_success_time = status.last_success_time if failure else status.last_fetch_time
        status.last_handled_refresh = registration.refresh_token or status.last_handled_refresh
    if _waits_for_its_application(registration, status, failure):
        interval = min(interval, _START_UP_RETRY + _START_UP_SLOWING * (status.failure_count or 0))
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
    elif not is_retry or outcome.output.failure or _has_expired_unnoticed(status, failure):
        status.next_refresh_time = earliest(status.next_refresh_time, due)
