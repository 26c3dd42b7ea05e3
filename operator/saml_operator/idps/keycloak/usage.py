"""Reads from a realm's events when each client was last logged in to."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.idps.keycloak.admin import WRITERS, Admin
from saml_operator.net.waiting import a_few_at_a_time


class Usage(NamedTuple):
    # The time of the oldest login that the realm has kept. None if it has none.
    known_since: float | None
    # By clientId, for each that has one.
    last_logins: dict[str, float]


async def read_usage(admin: Admin, client_ids: Iterable[str]) -> Usage:
    """Raises Failure if the realm saves no logins, since every client would then seem unused."""
    settings = await admin.get("/events/config", dict)
    if not settings.get("eventsEnabled") or "LOGIN" not in (settings.get("enabledEventTypes") or ["LOGIN"]):
        raise Failure(
            Reason.DELIVERY_FAILED,
            "Keycloak saves no logins in this realm, so nothing is known of use; "
            "turn on Save events, with the type Login, under Realm settings, Events, User events settings",
        )
    usage = Usage(await _time_of_first(admin, direction="asc"), {})

    async def read(client_id: str) -> None:
        if last := await _time_of_first(admin, client=client_id):
            usage.last_logins[client_id] = last

    await a_few_at_a_time((partial(read, each) for each in client_ids), WRITERS)
    return usage


async def _time_of_first(admin: Admin, **query: str) -> float | None:
    """Keycloak lists the newest first, unless it is given a direction."""
    events = await admin.get("/events", list, type="LOGIN", max=1, **query)
    return float(events[0]["time"]) / 1000 if events else None
