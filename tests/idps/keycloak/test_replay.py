"""A history leaves a real API server and a real Keycloak as it leaves the simulated ones, after each of its steps."""

import re
from functools import partial
from typing import NamedTuple

import pytest

from devtools.control_plane import wait_for
from tests.simulation.model import USERS
from tests.simulation.site import ADMINS, CHAT, ENTITIES, SLOTS, STAFF, VENDORS, WIKI, Site
from tests.simulation.vendors import document
from tests.simulation.world import simulate
from tests.support.keycloak import CLIENT_SECRET, USER
from tests.support.resolving import secret
from tests.support.saml import condition, identity_provider, registration
from tests.support.ways_in import setup_keycloak

pytestmark = pytest.mark.xdist_group("keycloak")
FOR_GOOD = 10**6, 10**6
INVALID = {"mail": "x", "sn": "x"}
HISTORIES = {
    "approval": [
        ("edit_realm", "requireApproval", True),
        ("edit", "wiki", "login.mfa", True),
        ("edit", "chat", "login.allow", {"groups": ["staff"]}),
        ("edit", "chat", "login.allow", {"groups": ["admins"]}),
        ("approve", "chat"),
        ("edit", "chat", "login.roles", {"attribute": "role", "groups": {"admins": "boss"}}),
        ("approve", "chat"),
        ("edit", "chat", "login.allow", None),
        ("edit_realm", "groups", [STAFF]),
        ("edit_realm", "groups", [STAFF, ADMINS]),
    ],
    "frozen, renamed and deleted": [
        ("edit", "chat", "login.rename", INVALID),
        ("rename", "wiki", "gone"),
        ("restart",),
        ("delete", "feed"),
        ("edit_realm", "defaults.mfa", True),
        ("edit_realm", "defaults.rename", INVALID),
        ("edit", "mail", "login.allow", {"groups": ["admins"]}),
        ("edit_realm", "blocked", [{"entityID": CHAT}]),
        ("edit_realm", "defaults", None),
    ],
    "faults in Keycloak": [
        ("fail_keycloak", *FOR_GOOD, "refused", "writes"),
        ("edit_realm", "blocked", [{"entityID": WIKI}]),
        ("stop_faults",),
        ("edit_realm", "keycloak.ownerID", "production"),
        ("fail_keycloak", *FOR_GOOD, "lost", "writes"),
        ("edit", "chat", "login.constants", {"plan": "gold"}),
        ("stop_faults",),
        ("edit_realm", "blocked", None),
    ],
}


class Outcome(NamedTuple):
    # Of the realm's Ready, and of each registration's LoginReady.
    reasons: dict
    # By entityID and user: "refused", "code", or the values that are sent.
    logins: dict


def simulated(history):
    def login(got):
        if got is None or got.after_second_factor:
            return "code" if got else "refused"
        return set().union(*got.sent.values())

    async def story(world):
        outcomes = []
        for step in history:
            await world.take(step, 50)
            logins = {
                (entity_id, name): login(got)
                for entity_id in ENTITIES
                for name, got in world.keycloak.logins(entity_id).items()
            }
            outcomes.append(Outcome(reasons_in(world), logins))
        return outcomes

    return simulate(story)


def reasons_in(site):
    statuses = {slot: site.status_of(slot) for slot in site.registrations}
    reasons = {slot: condition(each, "LoginReady").get("reason") for slot, each in statuses.items()}
    return reasons | {"the realm": condition(site.realm_status).get("reason")}


class RealSite(Site):
    def __init__(self, box, realm, origin):
        keycloak = {"url": realm.url, "realm": realm.name, "secretRef": {"name": "keycloak"}, "allowInsecure": True}
        super().__init__(keycloak, origin.url)
        self._box, self._keycloak, self._fault = box, realm, None
        origin.default = self._before_keycloak
        origin.routes |= {f"/{vendor}": document(vendor) if ids else 503 for vendor, ids in VENDORS.items()}
        for name, person in USERS.items():
            password = {"type": "password", "value": USER["password"]}
            realm.call("POST", "/users", person | {"username": name, "enabled": True, "credentials": [password]})
        box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
        self.begin()
        assert setup_keycloak(box).exit_code == 0
        self.edit_realm("keycloak.url", origin.url)
        self._operator = box.operator()

    def _before_keycloak(self, request):
        fault = self._fault if request.command != "GET" and "/admin/" in request.path else None
        if fault == "refused":
            return request.reply(500)
        if fault == "lost":
            request.reply, request.close_connection = lambda *_: None, True
        return self._keycloak.forward(request)

    def _put(self, body, namespace):
        body = body | {"metadata": {"name": body["metadata"]["name"]}}
        path = self._box.path(body["kind"], body["metadata"]["name"], namespace)
        headers = {"Content-Type": "application/apply-patch+yaml"}
        apply = partial(self._box.api.patch, path, params={"fieldManager": "site"}, headers=headers)
        if "this edit drops" in (reply := apply(json=body)).text:
            # The simulated API server has none of the CRDs' rules, and takes in one edit what takes two here.
            field = "login" if "sources" in body["spec"] else "defaults"
            explicit = {"allow": {"everyone": True}, "mfa": False} | body["spec"].get(field, {})
            apply(json=body | {"spec": body["spec"] | {field: explicit}})
            reply = apply(json=body)
        assert reply.is_success, reply.text

    def _apply(self, slot):
        body = registration(self.registrations[slot][0], sources=[]) | {"spec": self.spec_of(slot)}
        self._put(body, getattr(self._box, SLOTS[slot][0]))

    def _delete(self, namespace, name):
        self._box.delete(name=name, namespace=getattr(self._box, namespace))

    def _apply_realm(self):
        self._put(identity_provider() | {"spec": self.realm}, self._box.home)

    def _current_status(self, kind, name, namespace):
        body = self._box.get(kind, name, namespace)
        is_current = body["status"]["observedGeneration"] == body["metadata"]["generation"]
        return body["status"] if is_current else {"conditions": []}

    def status_of(self, slot):
        namespace = getattr(self._box, SLOTS[slot][0])
        return self._current_status("SamlServiceProvider", self.registrations[slot][0], namespace)

    @property
    def realm_status(self):
        return self._current_status("SamlIdentityProvider", "default", self._box.home)

    def restart(self):
        self._operator.kill()
        self._operator = self._box.operator()

    def fail_keycloak(self, _seconds, _calls, effect, _hits):
        self._fault = effect

    def stop_faults(self):
        self._fault = None

    def login(self, entity_id, name):
        outcome, response = self._keycloak.log_in_to(entity_id, name)
        return set(re.findall(r">([^<]*)</saml:AttributeValue>", response.decode())) if outcome == "in" else outcome


def comes_to(expected, look, step):
    try:
        wait_for(lambda: look() == expected, "the simulated outcome", 45, 0.3)
    except TimeoutError:
        assert look() == expected, step


@pytest.mark.parametrize("name", HISTORIES)
def test_a_history(name, box, realm, origin):
    history = [("edit_realm", "groupsAttribute", None), *HISTORIES[name]]
    outcomes, checked = simulated(history), {}
    site = RealSite(box, realm, origin)
    for step, outcome in zip(history, outcomes, strict=True):
        getattr(site, step[0])(*step[1:])
        comes_to(outcome.reasons, lambda: reasons_in(site), step)
        # Each login is tried at the start, at the end, and whenever it should have changed.
        for who, expected in outcome.logins.items():
            if checked.get(who) != expected or outcome is outcomes[-1]:
                comes_to(expected, lambda who=who: site.login(*who), (step, who))
        checked = outcome.logins
