"""Nothing else decides a condition."""

import math
from collections import Counter

from saml_operator.api.failure import NEEDS_A_PERSON, REFUSED_DOCUMENT, Failure, Reason
from saml_operator.api.findings import Code
from saml_operator.api.registration import Registration
from saml_operator.api.status import Condition, Delivery, Finding, GrantedLogin, Status
from saml_operator.api.times import earliest
from saml_operator.metadata.changes import listed
from saml_operator.resolution.outcome import Delivered, Outcome
from saml_operator.resolution.provenance import origins_of

ABOUT_RIGHTS = (Reason.ENTITY_CONFLICT, Reason.ENTITY_NOT_ALLOWED, Reason.BLOCKED, Reason.AWAITING_APPROVAL)
_EXPIRED = "the last good copy expired and was withdrawn"
_SUSPENDED = "spec.suspend keeps it from being renewed; set that to false"
# How long a GitOps tool is given to prune the old half of a rename. It fails at once on Stalled.
_RENAME_SECONDS = 30
# These go before a word about attributes.
_ABOUT_WHO_GETS_IN = (Reason.MFA_BYPASSABLE, Reason.NOT_ENFORCEABLE, Reason.DISABLED_AT_IDENTITY_PROVIDER)
_PROGRESS = ("Reconciling", "Stalled")
Verdict = tuple[bool, str, str]


def set_conditions(
    status: Status, registration: Registration, outcome: Outcome, failure: Failure | None, now: float
) -> None:
    old = registration.status
    ready = _ready(registration, status, outcome, failure, now)
    if ready[1] == Reason.METADATA_EXPIRED and registration.spec.suspend and "spec.suspend" not in ready[2]:
        ready = False, ready[1], f"{ready[2]}; {_SUSPENDED}"
    verdicts = {
        "Ready": ready,
        "Refreshed": (False, failure.reason, failure.message)
        if failure
        else (True, "Succeeded", "The last refresh succeeded"),
        "SignatureVerified": _verified(registration, status, outcome.distrust, failure),
        "LoginReady": _login_ready(registration, status, ready),
    }
    status.conditions = [_condition(kind, *verdict, old, status, now) for kind, verdict in verdicts.items()]
    status.message = ready[2] if verdicts["LoginReady"][0] else verdicts["LoginReady"][2]
    if ready[0] or old.holds("Ready"):
        status.last_ready_generation = status.observed_generation if ready[0] else old.observed_generation
    if not ready[0]:
        status.conditions.append(_progress(status, registration, outcome, ready, now))


def _progress(status: Status, registration: Registration, outcome: Outcome, ready: Verdict, now: float) -> Condition:
    """Stalled or Reconciling. Either is retried; Stalled tells a GitOps tool not to wait for that."""
    old = registration.status
    (_, reason, message) = ready
    was_refused = reason in REFUSED_DOCUMENT and status.last_ready_generation != registration.generation
    is_stalled = reason in NEEDS_A_PERSON or was_refused or registration.spec.suspend
    condition = _condition("Stalled" if is_stalled else "Reconciling", True, reason, message, old, status, now)
    # What it conflicts with is in its own namespace, and may be about to be deleted.
    may_be_renamed = registration.key.namespace in outcome.selection.owners.values()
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
    count = status.entity_count or 0
    old = registration.status
    entities = f"{count} {'entity' if count == 1 else 'entities'}"
    notes = f"; {status.skipped_count} skipped (see status.skipped)" if status.skipped_count else ""
    if any(origin.lacks_tags for entry in status.config_maps for origin in origins_of(entry)):
        notes += (
            "; entity attributes and RegistrationInfo were stripped, as neither the namespace nor the signer is trusted"
        )
    if outcome.block:
        return False, outcome.block.reason, outcome.block.message
    if failure is None:
        return True, "Published", f"Published {entities}{notes}"
    if outcome.distrust:
        return False, outcome.distrust.reason, failure.message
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
            and not outcome.output.is_tainted
            and (status.valid_until or math.inf) > now
        )
    if stands_in and not outcome.blocker:
        return True, "ServingLastGood", f"Serving the last good copy of {entities}{notes}. {failure.message}"
    return False, failure.reason, failure.message


def _login_ready(registration: Registration, status: Status, ready: Verdict) -> Verdict:
    if not ready[0]:
        return ready
    errors = [finding for finding in status.findings or () if finding.severity == "error"]
    if errors and registration.spec.entity_id:
        return False, errors[0].code, errors[0].message
    delivery = status.delivery
    if delivery and delivery.reason in _ABOUT_WHO_GETS_IN and delivery.digest == status.delivery_digest():
        return False, delivery.reason or "", delivery.message or ""
    if status.login and (shortfall := _shortfall(status.login)):
        return False, shortfall.reason, shortfall.message
    if (result := status.identity_provider_config_map) and result.reason:
        return False, result.reason, result.message or ""
    if delivery and delivery.digest != status.delivery_digest():
        return (
            False,
            Reason.DELIVERY_FAILED,
            f"its client in {status.product} is not in step yet; if this lasts, see the SamlIdentityProvider",
        )
    if delivery and delivery.reason:
        return False, delivery.reason, delivery.message or ""
    count = status.finding_count
    notes = f"; {count} {'finding' if count == 1 else 'findings'} (see status.findings)" if count else ""
    if delivery and delivery.refused:
        notes += (
            f"; no {status.product} client for "
            f"{listed([each.entity_id for each in delivery.refused], delivery.refused_count)} (see status.delivery)"
        )
    return True, "Ready", f"Nothing known stands in a login's way{notes}"


def _shortfall(login: GrantedLogin) -> Failure | None:
    if login.groups_not_found:
        return Failure(
            Reason.GROUP_NOT_FOUND,
            f"{', '.join(login.groups_not_found)}: not among the groups of the realm's SamlIdentityProvider, "
            "so nobody gets in or gets a role by that name; correct it, or ask an administrator to list it",
        )
    if login.groups_not_granted:
        return Failure(
            Reason.GROUP_NOT_GRANTED,
            f"{', '.join(login.groups_not_granted)}: not in the realm's defaults.allow, and left out. "
            "A tenant may allow only those groups",
        )
    if login.withheld:
        return Failure(
            Reason.ATTRIBUTE_NOT_GRANTED,
            f"{', '.join(login.withheld)}: not granted, and left out. "
            "The realm's SamlIdentityProvider must list an attribute, "
            "and for a tenant as selfService or by an approval",
        )
    return None


def _why_nothing(registration: Registration, outcome: Outcome, failure: Failure) -> tuple[str, str]:
    own = outcome.selection.failure
    was = registration.status.condition("Ready")
    if outcome.output.failure or own is None:
        return failure.reason, failure.message
    if own.reason in ABOUT_RIGHTS:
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


def _verified(registration: Registration, status: Status, distrust: Failure | None, failure: Failure | None) -> Verdict:
    if distrust:
        return False, distrust.reason, distrust.message
    origins = [origin for entry in status.config_maps for origin in origins_of(entry)]
    if origins and all(origin.signer for origin in origins):
        return True, "Verified", "All that is published is under a valid signature"
    sources = registration.spec.sources
    unchecked = {source.id for source in sources if source.verify is None}
    if failure is None or len(unchecked) == len(sources) or any(origin.source in unchecked for origin in origins):
        return False, "NotConfigured", "A source has no verify, so its signature is not checked"
    return False, failure.reason, failure.message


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


def record_delivered(
    status: Status, registration: Registration, delivered: Delivered, earlier: Delivery | None
) -> None:
    """A delivery's warning is a finding too. `earlier` is the delivery whose warning the findings already have."""
    status.identity_provider_config_map, status.delivery = delivered
    old, new = (each.warning if each else None for each in (earlier, delivered.clients))
    if old == new:
        return
    findings = [each for each in status.findings or () if each.message != old]
    if new:
        subject = registration.spec.entity_id or registration.spec.entity_id_pattern or ""
        findings.append(Finding(entity_id=subject, code=Code.NOT_ENFORCED.value, severity="warning", message=new))
    counts = Counter(status.findings_by_code)
    counts[Code.NOT_ENFORCED.value] += bool(new) - bool(old)
    status.findings = findings or None
    status.findings_by_code = dict(+counts) or None
    status.finding_count = counts.total()


def amended(registration: Registration, delivered: Delivered, now: float) -> Status:
    """The status with these results, and the LoginReady that follows from them."""
    old = registration.status
    ready = registration.status.condition("Ready")
    if ready is None or (old.identity_provider_config_map, old.delivery) == delivered:
        return old
    new = old.model_copy()
    record_delivered(new, registration, delivered, old.delivery)
    verdict = _login_ready(registration, new, (ready.status == "True", ready.reason, ready.message))
    new.message = ready.message if verdict[0] else verdict[2]
    new.conditions = [
        _condition(each.type, *verdict, old, new, now) if each.type == "LoginReady" else each for each in old.conditions
    ]
    return new
