"""The web servers that metadata comes from."""

import asyncio
import hashlib
import io

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.times import format_instant
from saml_operator.net.http import Download, Validator
from tests.simulation.documents import entities_in
from tests.simulation.faults import LATENCY
from tests.simulation.site import VENDORS
from tests.support.saml import entity, group, keys, role

EXPIRES_AFTER = 60


def document(vendor, acs=None, key="sp", signs=None, members=(), **attributes):
    acs = acs or ("squatters-acs" if vendor == "squatter" else "acs")

    def one(name):
        roles = role(acs=f"{name}/{acs}", certificate=keys(key).base64, AuthnRequestsSigned=signs)
        return entity(name, roles=roles, **attributes)

    entities = list(map(one, [*VENDORS[vendor], *members]))
    return entities[0] if len(entities) == 1 else group(*entities)


class Vendors:
    def __init__(self, on_document):
        self._moves, self._on_document = 0, on_document
        # By vendor: a document, "down" or "hangs".
        self._routes = {"descriptor": entity("urn:idp", roles=role("IDPSSODescriptor", certificate=keys("sp").base64))}
        self.mend()

    def mend(self):
        for vendor, entities in VENDORS.items():
            self._offer(vendor, document(vendor) if entities else "down")

    def entities_of(self, vendor):
        """By entityID. There are none while it does not answer."""
        route = self._routes[vendor]
        return {each.entity_id: each for each in entities_in(route)} if route.startswith("<") else {}

    def _offer(self, vendor, route):
        self._routes[vendor] = route
        if route.startswith("<"):
            self._on_document(route)

    def set(self, vendor, state):
        self._moves += 1
        in_a_minute = format_instant(int(asyncio.get_running_loop().true_time()) + EXPIRES_AFTER)
        options = {
            "up": {},
            "moved": {"acs": f"acs-{self._moves}"},
            "new key": {"key": "next"},
            "signs": {"signs": "true"},
            "unusable": {"acs": "acs#fragment"},
            "expiring": {"validUntil": in_a_minute},
        }
        self._offer(vendor, document(vendor, **options[state]) if state in options else state)

    def join_federation(self, entity_id, acs):
        self._offer("federation", document("federation", acs, members=[entity_id]))

    async def download(self, _reach, address, _connection, previous, **_):
        """Stands in for `net.http.download`."""
        await asyncio.sleep(LATENCY)
        route = self._routes[address.rpartition("/")[2]]
        if route == "hangs":
            await asyncio.Future()
        if route == "down":
            raise Failure(Reason.FETCH_FAILED, "the server answered HTTP 503")
        validator = Validator(None, None, hashlib.sha256(route.encode()).digest())
        return None if validator == previous else Download(io.BytesIO(route.encode()), validator)
