"""The web servers that metadata comes from."""

import asyncio
import hashlib
import io

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.times import format_instant
from saml_operator.net.http import Download, Validator
from tests.simulation.faults import LATENCY
from tests.simulation.site import VENDORS
from tests.support.saml import entity, group, keys, role

EXPIRES_AFTER = 60


def document(vendor, acs="acs", **attributes):
    certificate = keys("sp").base64
    entities = [entity(name, acs=f"{name}/{acs}", certificate=certificate, **attributes) for name in VENDORS[vendor]]
    return entities[0] if len(entities) == 1 else group(*entities)


class Vendors:
    def __init__(self):
        self._moves = 0
        # By vendor: a document, "down" or "hangs".
        self._routes = {"descriptor": entity("urn:idp", roles=role("IDPSSODescriptor", certificate=keys("sp").base64))}
        self.mend()

    def mend(self):
        self._routes |= {vendor: document(vendor) if entities else "down" for vendor, entities in VENDORS.items()}

    def set(self, vendor, state):
        self._moves += 1
        in_a_minute = format_instant(int(asyncio.get_running_loop().true_time()) + EXPIRES_AFTER)
        options = {
            "up": {},
            "moved": {"acs": f"acs-{self._moves}"},
            "unusable": {"acs": "acs#fragment"},
            "expiring": {"validUntil": in_a_minute},
        }
        self._routes[vendor] = document(vendor, **options[state]) if state in options else state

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
