"""Events for what changed. A retry that fails as the last one did makes none."""

from collections.abc import Iterator

from saml_operator import migrations
from saml_operator.api import names
from saml_operator.api.failure import Reason
from saml_operator.api.findings import Code
from saml_operator.api.registration import Registration
from saml_operator.api.status import Delivery, Status
from saml_operator.controller.events import Event, Subject, post
from saml_operator.controller.registrations.publisher import Publication
from saml_operator.idps.summary import summary_of
from saml_operator.kube.client import Cluster
from saml_operator.metadata.changes import in_one_line, listed
from saml_operator.resolution.changes import Version, login_changes
from saml_operator.resolution.selection import Selection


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
        who = f"; may log in: {summary_of(new).may_log_in}" if new.product or new.summary else ""
        yield Event("Normal", "Published", f"Published {listed(named(added[:3]), len(added))}{who}")
    if changed:
        told = [f"{entity_id}: {detail}" for entity_id, detail in details.items()] or named(changed[:3])
        yield Event("Normal", "Changed", f"Changed {listed(told, len(changed))}")
    is_comparable = before and after and not (new.summary and migrations.lacks_cas_settings(old))
    if not details and is_comparable and (of_the_login := login_changes(Version.of(old), Version.of(new))):
        yield Event("Normal", "Changed", f"Changed the login: {in_one_line(of_the_login)}")
    if gone := len(before.keys() - after.keys()):
        ready = new.condition("Ready")
        why = (
            ready.message if ready and not after else "the sources, validity, the filter or another owner left them out"
        )
        yield Event("Warning", "Withdrawn", f"Withdrew {gone} {'entity' if gone == 1 else 'entities'}: {why}")


def _about_troubles(old: Status, new: Status) -> Iterator[Event]:
    known = {(each.entity_id, each.code, each.severity) for each in old.findings or ()}
    urgent = (each for each in new.findings or () if each.severity == "error" or each.code == Code.IDP_KEY_NOT_PINNED)
    news = [each for each in urgent if (each.entity_id, each.code, each.severity) not in known]
    for code in dict.fromkeys(each.code for each in news):
        first, *more = (each for each in news if each.code == code)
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
        await post(cluster, _subject(registration), event)
    await post_delivery(cluster, registration, new)


async def post_delivery(cluster: Cluster, registration: Registration, new: Status) -> None:
    """Posts a warning when something new stands in the way of its clients, or is about to."""
    for warning_of in (_about_failed_delivery, _about_unused_certificates):
        if (event := warning_of(new.delivery)) and event != warning_of(registration.status.delivery):
            await post(cluster, _subject(registration), event)


def _about_failed_delivery(delivery: Delivery | None) -> Event | None:
    # An outage that holds up no change is the realm's news, and not each registration's.
    if delivery is None or (delivery.reason == Reason.DELIVERY_FAILED and not delivery.refused_count):
        return None
    if delivery.reason:
        return Event("Warning", delivery.reason, delivery.message or "")
    first = delivery.refused[0] if delivery.refused else None
    return Event("Warning", first.reason, f"{first.entity_id}: {first.message}") if first else None


def _about_unused_certificates(delivery: Delivery | None) -> Event | None:
    if not (delivery and delivery.unused_certificates):
        return None
    return Event(
        "Warning",
        Code.NOT_ENFORCED,
        "Keycloak goes on checking requests with the signing certificate in use. When the application switches to "
        f"the one with SHA-256 {listed(delivery.unused_certificates)}, every login fails until the old one has left "
        "its metadata. Remove that as you switch; or, for no outage, an administrator sets keycloak.mdqURL",
    )


def _subject(registration: Registration) -> Subject:
    return Subject(names.KIND, registration.key, registration.uid)
