"""Events for what changed. A retry that fails as the last one did makes none."""

import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.failure import Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import Delivery, Status
from saml_operator.api.times import format_instant
from saml_operator.controller.registrations.publisher import Publication
from saml_operator.kube.client import METADATA, ApiError, Cluster, path_of
from saml_operator.metadata.changes import listed
from saml_operator.resolution.selection import Selection

_MAX_MESSAGE = 1024
log = logging.getLogger(__name__)


class Event(NamedTuple):
    type: str
    reason: str
    message: str


def _about_entities(old: Status, new: Status, selection: Selection, publication: Publication) -> Iterator[Event]:
    before = publication.owned.entities
    details = publication.details
    after = {key: version for summary in publication.output.summaries for key, version in summary.entities.items()}

    def named(keys: list[str]) -> list[str]:
        return [selection.chosen[key].entity.entity_id for key in keys if key in selection.chosen]

    added = sorted(after.keys() - before.keys())
    changed = [key for key, version in after.items() if key in before and before[key].content != version.content]
    owned = publication.owned
    was_edited = owned.damaged or old.lost_config_maps or any(cached.has_extras for cached in owned.found.values())
    if was_edited and after and not new.lost_config_maps and not publication.output.failure:
        yield Event("Warning", "OutputRepaired", "Someone edited or deleted a published ConfigMap, and it was put back")
    elif added:
        yield Event("Normal", "Published", f"Published {listed(named(added[:3]), len(added))}")
    if changed:
        told = [f"{entity_id}: {detail}" for entity_id, detail in details.items()] or named(changed[:3])
        yield Event("Normal", "Changed", f"Changed {listed(told, len(changed))}")
    if gone := len(before.keys() - after.keys()):
        ready = new.condition("Ready")
        why = (
            ready.message if ready and not after else "the sources, validity, the filter or another owner left them out"
        )
        yield Event("Warning", "Withdrawn", f"Withdrew {gone} {'entity' if gone == 1 else 'entities'}: {why}")


def _about_troubles(old: Status, new: Status) -> Iterator[Event]:
    known = {(finding.entity_id, finding.code) for finding in old.findings or ()}
    errors = [
        each for each in new.findings or () if each.severity == "error" and (each.entity_id, each.code) not in known
    ]
    for code in dict.fromkeys(each.code for each in errors):
        first, *more = (each for each in errors if each.code == code)
        yield Event("Warning", code, f"{listed([first.entity_id], 1 + len(more))}: {first.message}")
    waited = {each.digest for each in old.pending or ()}
    if fresh := [each.entity_id for each in new.pending or () if each.digest not in waited]:
        yield Event("Warning", Reason.AWAITING_APPROVAL, f"Waiting for approval: {listed(fresh)}; see status.pending")
    was = old.condition("Refreshed")
    now = new.condition("Refreshed")
    has_new_failure = now is not None and now.status == "False" and (was is None or was.reason != now.reason)
    if now and has_new_failure and not (fresh and now.reason == Reason.AWAITING_APPROVAL):
        yield Event("Warning", now.reason, f"Refresh failed: {now.message}")
    elif now and was and (was.status, now.status) == ("False", "True"):
        yield Event("Normal", "Recovered", f"Recovered from {was.reason}")


async def post_changes(
    cluster: Cluster, registration: Registration, new: Status, selection: Selection, publication: Publication
) -> None:
    old = registration.status
    for event in (*_about_entities(old, new, selection, publication), *_about_troubles(old, new)):
        await post(cluster, registration, event)
    await post_delivery(cluster, registration, new)


async def post_delivery(cluster: Cluster, registration: Registration, new: Status) -> None:
    """Posts a warning when something new stands in the way of its clients."""

    def trouble(delivery: Delivery | None) -> Event | None:
        # An outage that holds up no change is the realm's news, and not each registration's.
        if delivery is None or (delivery.reason == Reason.DELIVERY_FAILED and not delivery.refused_count):
            return None
        if delivery.reason:
            return Event("Warning", delivery.reason, delivery.message or "")
        first = delivery.refused[0] if delivery.refused else None
        return Event("Warning", first.reason, f"{first.entity_id}: {first.message}") if first else None

    if (event := trouble(new.delivery)) and event != trouble(registration.status.delivery):
        await post(cluster, registration, event)


async def post(cluster: Cluster, registration: Registration, event: Event) -> None:
    key = registration.key
    now = format_instant(int(time.time()))
    level = logging.WARNING if event.type == "Warning" else logging.INFO
    log.log(level, "%s: %s", event.reason, event.message, extra={"registration": str(key)})
    body = {
        "metadata": {"generateName": f"{key.name[:200].rstrip('.-')}-"},
        "involvedObject": {
            "apiVersion": names.API_VERSION,
            "kind": names.KIND,
            "uid": registration.uid,
            **key._asdict(),
        },
        "type": event.type,
        "reason": event.reason,
        "message": event.message[:_MAX_MESSAGE],
        "source": {"component": names.MANAGER},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        await cluster.call("POST", path_of("events", key.namespace), body, accept=METADATA)
    except ApiError as error:
        log.warning("the Event could not be posted: %s", error, extra={"registration": str(key)})
