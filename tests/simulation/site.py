"""The manifests of one site, and the steps by which people change them. Both the simulation and a replay use these."""

import copy

from tests.simulation.model import TRUSTED

WIKI, CHAT, MAIL, FIRST, SECOND, JOURNAL = ENTITIES = tuple(
    f"https://{name}.example.org/saml" for name in ("wiki", "chat", "mail", "f1", "f2", "journal")
)
# What each vendor's address holds.
VENDORS = {"wiki": [WIKI], "mirror": [WIKI], "chat": [CHAT], "mail": [MAIL], "feed": [FIRST, SECOND], "gone": []}
VENDORS |= {"federation": [JOURNAL], "squatter": [JOURNAL]}
STAFF = {"name": "staff", "from": "/staff", "selfService": True}
ADMINS = {"name": "admins", "from": "/cloud-admins"}
EMAIL = {"name": "mail", "uri": "urn:mail", "from": "email", "selfService": True}
NAME = {"name": "givenName", "uri": "urn:name", "from": "firstName", "selfService": True}
SURNAME = {"name": "sn", "uri": "urn:surname", "from": "lastName"}
COMPUTED_SURNAME = {"name": "sn", "uri": "urn:surname", "keycloakScope": "surname"}
# By slot: a registration's namespace, and its spec as it is first made. The first four exist from the start.
SLOTS = {
    "wiki": ("apps", {"entityID": WIKI, "login": {"allow": {"groups": ["staff"]}, "attributes": ["mail"]}}),
    "chat": ("apps", {"entityID": CHAT, "login": {"attributes": ["mail", "givenName"]}}),
    "mail": (TRUSTED, {"entityID": MAIL, "login": {"allow": {"groups": ["staff", "admins"]}}}),
    "feed": ("other", {"entityIDPattern": r"https://f\d.*"}),
    "rival": ("other", {"entityID": WIKI, "sources": ["mirror"]}),
    "failing": ("apps", {"entityIDPattern": ".+", "sources": ["gone"]}),
    "sibling": ("apps", {"entityIDPattern": "https://wiki.*", "sources": ["mirror"], "evaluationOrder": 1}),
    "federation": (TRUSTED, {"entityIDPattern": ".+", "login": {"attributes": ["mail", "sn"]}}),
    "squatter": ("other", {"entityID": JOURNAL, "login": {"allow": {"groups": ["staff"]}}}),
}


class Site:
    """A subclass stores the manifests, with `_apply`, `_delete`, `_apply_realm` and `status_of`."""

    def __init__(self, keycloak, vendors_url):
        self._vendors_url, self._renames = vendors_url, 0
        # By slot: the registration's name and its spec.
        self.registrations = {}
        self.realm = {"product": "Keycloak", "keycloak": keycloak, "groups": [STAFF, ADMINS]}
        self.realm["attributes"] = [EMAIL, NAME, SURNAME]
        self.has_realm = True

    def begin(self):
        self._apply_realm()
        for slot in list(SLOTS)[:4]:
            self.create(slot)

    def spec_of(self, slot):
        """Its spec, with each vendor's address in place of its name."""
        spec = self.registrations[slot][1]
        sources = [{"url": f"{self._vendors_url}/{name}", "allowInsecure": True} for name in spec["sources"]]
        return spec | {"sources": sources}

    def create(self, slot):
        if slot not in self.registrations:
            self.registrations[slot] = slot, {"sources": [slot]} | copy.deepcopy(SLOTS[slot][1])
            self._apply(slot)

    def edit(self, slot, path, value):
        """Sets a field, or with None removes it."""
        if slot in self.registrations:
            spec = self.registrations[slot][1]
            if path.startswith("entityID"):
                spec.pop("entityID", None)
                spec.pop("entityIDPattern", None)
            _set(spec, path, value)
            self._apply(slot)

    def delete(self, slot):
        if slot in self.registrations:
            self._delete(SLOTS[slot][0], self.registrations.pop(slot)[0])

    def rename(self, slot, vendor=None):
        """Makes a new registration and deletes the old one, as one commit does."""
        if slot in self.registrations:
            old, spec = self.registrations[slot]
            self._renames += 1
            self.registrations[slot] = f"{slot}-{self._renames}", spec | ({"sources": [vendor]} if vendor else {})
            self._apply(slot)
            self._delete(SLOTS[slot][0], old)

    def edit_realm(self, path, value):
        _set(self.realm, path, value)
        self.has_realm = True
        self._apply_realm()

    def approve(self, slot):
        """Lists the changes that wait, as `saml-operator approve` does. Returns whether any did."""
        return self._add_approvals([each for each in self._pending(slot) if "heldBy" not in each])

    def _pending(self, slot):
        return self.status_of(slot).get("pending", []) if slot in self.registrations else []

    def _add_approvals(self, pending):
        listed = self.realm.get("approvals", [])
        entries = [{key: each[key] for key in ("entityID", "digest")} for each in pending]
        if new := [each for each in entries if each not in listed]:
            self.edit_realm("approvals", listed + new)
        return bool(new)


def _set(spec, path, value):
    *parents, name = path.split(".")
    for parent in parents:
        spec = spec.setdefault(parent, {})
    if value is None:
        spec.pop(name, None)
    else:
        spec[name] = copy.deepcopy(value)
