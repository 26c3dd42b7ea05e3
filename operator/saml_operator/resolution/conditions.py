"""Works out a status's conditions. `login/ready.py` has LoginReady."""

import math
from collections import Counter

from saml_operator.api.failure import NEEDS_A_PERSON, REFUSED_DOCUMENT, Failure, Reason
from saml_operator.api.findings import Code
from saml_operator.api.registration import Registration
from saml_operator.api.status import Condition, Delivery, Finding, Status
from saml_operator.api.times import earliest
from saml_operator.idps.summary import summary_of
from saml_operator.resolution.login.ready import login_ready
from saml_operator.resolution.login.wanted import Wanted
from saml_operator.resolution.outcome import Delivered, Outcome, Verdict
from saml_operator.resolution.provenance import origins_of

ABOUT_RIGHTS = (Reason.ENTITY_CONFLICT, Reason.ENTITY_NOT_ALLOWED, Reason.BLOCKED, Reason.AWAITING_APPROVAL)
_SUSPENDED = "spec.suspend keeps it from being renewed; set that to false"
# How long a GitOps tool is given to prune the old half of a rename. It fails at once on Stalled.
_RENAME_SECONDS = 30
_PROGRESS = ("Reconciling", "Stalled")


def set_conditions(
    status: Status, registration: Registration, outcome: Outcome, failure: Failure | None, now: float
) -> None:
    """Fills in the conditions of a status that is being made, and the fields that follow from them."""
    old = registration.status
    ready = _ready(registration, status, outcome, failure, now)
    is_told_of_suspension = failure is not None and failure.reason == Reason.SUSPENDED
    if ready.reason == Reason.METADATA_EXPIRED and registration.spec.suspend and not is_told_of_suspension:
        ready = Verdict.no(ready.reason, f"{ready.message}; {_SUSPENDED}")
    login = login_ready(registration, status, ready, outcome.resolution.wanted)
    verdicts = {
        "Ready": ready,
        "Refreshed": Verdict.of(failure) if failure else Verdict(True, "Succeeded", "The last refresh succeeded"),
        "SignatureVerified": _verified(registration, status, outcome.distrust, failure),
        "LoginReady": login,
    }
    status.conditions = [_condition(kind, verdict, old, status, now) for kind, verdict in verdicts.items()]
    _fill_columns(status, ready.message, login)
    if ready.holds:
        status.last_ready_generation = status.observed_generation
        return
    if old.holds("Ready"):
        status.last_ready_generation = old.observed_generation
    status.conditions.append(_progress(status, registration, outcome, ready, now))


def _fill_columns(status: Status, ready_message: str, login: Verdict) -> None:
    """Sets the fields that are there for kubectl get."""
    status.message = ready_message if login.holds else login.message
    status.may_log_in = summary_of(status).may_log_in if status.entity_count else "nobody"


def _progress(status: Status, registration: Registration, outcome: Outcome, ready: Verdict, now: float) -> Condition:
    """Returns Stalled or Reconciling. Either is retried; Stalled tells a GitOps tool not to wait for that."""
    old = registration.status
    reason = ready.reason
    was_refused = reason in REFUSED_DOCUMENT and status.last_ready_generation != registration.generation
    is_stalled = reason in NEEDS_A_PERSON or was_refused or registration.spec.suspend
    condition = _condition("Stalled" if is_stalled else "Reconciling", ready._replace(holds=True), old, status, now)
    # What it conflicts with is in its own namespace, and may be about to be deleted.
    may_be_renamed = bool(outcome.selection.to_succeed_to)
    if reason == Reason.ENTITY_CONFLICT and may_be_renamed and not registration.spec.suspend:
        before = next((each for each in old.conditions if each.type in _PROGRESS and each.reason == reason), None)
        since = (before and before.last_transition_time) or math.floor(now)
        if (before is None or before.type == "Reconciling") and now < since + _RENAME_SECONDS:
            condition.type = "Reconciling"
            condition.last_transition_time = since
            status.next_refresh_time = earliest(status.next_refresh_time, since + _RENAME_SECONDS)
    return condition


def _ready(
    registration: Registration, status: Status, outcome: Outcome, failure: Failure | None, now: float
) -> Verdict:
    if outcome.cut_off:
        return Verdict.of(outcome.cut_off)
    if failure is None:
        return Verdict(True, "Published", f"Published {_what_is_published(status)}")
    if outcome.distrust:
        return Verdict.no(outcome.distrust.reason, failure.message)
    if not status.entity_count:
        return _why_nothing(registration, outcome, failure)
    if outcome.blocker is None and _is_last_good_whole(registration, status, outcome, failure, now):
        message = f"Serving the last good copy of {_what_is_published(status)}. {failure.message}"
        return Verdict(True, "ServingLastGood", message)
    return Verdict.of(failure)


def _what_is_published(status: Status) -> str:
    count = status.entity_count or 0
    words = f"{count} {'entity' if count == 1 else 'entities'}"
    if status.skipped_count:
        words += f"; {status.skipped_count} skipped (see status.skipped)"
    if any(origin.lacks_tags for entry in status.config_maps for origin in origins_of(entry)):
        words += (
            "; entity attributes and RegistrationInfo were stripped, as neither the namespace nor the signer is trusted"
        )
    return words


def _is_last_good_whole(
    registration: Registration, status: Status, outcome: Outcome, failure: Failure, now: float
) -> bool:
    """Whether what is published stands in for all that the spec asks for."""
    if outcome.output.failure is None:
        return all(state.accepted_generation is not None and not state.last_good_lost for state in status.sources or ())
    old = registration.status
    return (
        failure.reason != Reason.TARGET_CONFLICT
        and old.holds("Ready")
        and old.observed_generation == registration.generation
        and not outcome.was_damaged
        and not outcome.output.is_tainted
        and (status.valid_until or math.inf) > now
    )


def _why_nothing(registration: Registration, outcome: Outcome, failure: Failure) -> Verdict:
    """Says why no entity is published."""
    own = outcome.selection.failure
    if outcome.output.failure or own is None:
        return Verdict.of(failure)
    if own.reason in ABOUT_RIGHTS:
        return Verdict.of(own)
    expired_now = failure is not own and own.reason == Reason.METADATA_EXPIRED
    has_no_answer = any(result.failure for result in outcome.results) or not outcome.attempted
    # Later attempts find nothing left to expire, and must not forget why.
    if expired_now or (has_no_answer and _has_lost_a_copy_to_expiry(registration)):
        return Verdict.no(Reason.METADATA_EXPIRED, f"the last good copy expired and was withdrawn; {failure.message}")
    return Verdict.of(failure)


def _has_lost_a_copy_to_expiry(registration: Registration) -> bool:
    old = registration.status
    was = old.condition("Ready")
    if was is None or old.last_ready_generation is None:
        return False
    return was.reason == Reason.METADATA_EXPIRED and was.observed_generation == registration.generation


def _verified(registration: Registration, status: Status, distrust: Failure | None, failure: Failure | None) -> Verdict:
    if distrust:
        return Verdict.of(distrust)
    origins = [origin for entry in status.config_maps for origin in origins_of(entry)]
    if origins and all(origin.signer for origin in origins):
        return Verdict(True, "Verified", "All that is published is under a valid signature")
    sources = registration.spec.sources
    unchecked = {source.id for source in sources if source.verify is None}
    if failure is None or len(unchecked) == len(sources) or any(origin.source in unchecked for origin in origins):
        return Verdict.no("NotConfigured", "A source has no verify, so its signature is not checked")
    return Verdict.of(failure)


def _condition(kind: str, verdict: Verdict, old: Status, new: Status, now: float) -> Condition:
    before = old.condition(kind)
    is_unchanged = before is not None and old.holds(kind) == verdict.holds
    return Condition(
        type=kind,
        status="True" if verdict.holds else "False",
        reason=str(verdict.reason),
        message=verdict.message,
        last_transition_time=before.last_transition_time if before and is_unchanged else math.floor(now),
        observed_generation=max(new.observed_generation, 0),
    )


def record_delivered(
    status: Status, registration: Registration, delivered: Delivered, earlier: Delivery | None
) -> None:
    """Puts what was delivered into a status that is being made.

    A delivery's warning is also the last of the findings. `earlier` is the delivery whose warning is there already.
    """
    seen = delivered.clients
    if seen and seen.digest and seen.digest != status.delivery_digest():
        # Should the login change back, what was seen before must not count again: the client may have moved on.
        seen = seen.model_copy(update={"digest": ""})
    status.identity_provider_config_map = delivered.idp_config_map
    status.delivery = seen
    if seen and status.login and status.login.mfa:
        status.login = status.login.model_copy(update={"mfa_context": seen.mfa_context if seen.digest else None})
    old = earlier.warning if earlier else None
    new = seen.warning if seen else None
    if old == new:
        return
    findings = list(status.findings or ())
    counts = Counter(status.findings_by_code)
    if old:
        del findings[-1:]
        counts[Code.NOT_ENFORCED.value] -= 1
    if new:
        subject = registration.spec.entity_id or registration.spec.entity_id_pattern or ""
        findings.append(Finding(entity_id=subject, code=Code.NOT_ENFORCED.value, severity="warning", message=new))
        counts[Code.NOT_ENFORCED.value] += 1
    status.findings = findings or None
    status.findings_by_code = dict(+counts) or None
    status.finding_count = counts.total()


def too_large(registration: Registration, now: float) -> Status:
    """Returns a status that publishes nothing, and is smaller than any that does."""
    old = registration.status
    status = Status(observed_generation=registration.generation, realm=old.realm)
    verdict = Verdict.no(Reason.LIMIT_EXCEEDED, "it is too large for etcd to take its status; make it smaller")
    status.conditions = [_condition(kind, verdict, old, status, now) for kind in ("Ready", "LoginReady")]
    return status


def amended(registration: Registration, delivered: Delivered, wanted: Wanted, now: float) -> Status:
    """Returns the status with what was delivered, and with LoginReady derived anew."""
    old = registration.status
    ready = old.condition("Ready")
    if ready is None:
        return old
    new = old.model_copy()
    record_delivered(new, registration, delivered, old.delivery)
    login = login_ready(registration, new, Verdict(ready.status == "True", ready.reason, ready.message), wanted)
    _fill_columns(new, ready.message, login)
    new.conditions = [
        _condition(each.type, login, old, new, now) if each.type == "LoginReady" else each for each in old.conditions
    ]
    return new
