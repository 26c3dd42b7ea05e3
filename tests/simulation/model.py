"""Who may log in and how, by the manual. It reads plain manifests, and imports nothing of the product."""

import re
from typing import NamedTuple

TRUSTED = "home"
USERS = {
    name: {
        "groups": groups,
        "email": f"{name}@example.org",
        "firstName": name.title(),
        "lastName": f"{name.title()}son",
    }
    for name, groups in (("sam", ["/staff"]), ("ada", ["/cloud-admins"]), ("ned", ["/staff-alumni"]))
}
# An administrator's client scopes: the SAML name that each sends, and from what.
SCOPES = {"surname": ("urn:surname", "lastName")}


class Assertion(NamedTuple):
    after_second_factor: bool
    is_encrypted: bool
    # "transient", "persistent", or the value of an attribute.
    name_id: str
    # The values, by SAML name.
    sent: dict[str, set[str]]

    @property
    def facts(self):
        """All that the application learns."""
        return {self.name_id}.union(*self.sent.values()) - {"transient", "persistent"}


def is_valid(spec):
    """The two mistakes that the histories make, and that the API server lets through."""
    renames = list((spec.get("login") or spec.get("defaults") or {}).get("rename", {}).values())
    has_scope_on_cas = spec.get("product") == "CAS" and any("keycloakScope" in each for each in spec["attributes"])
    return len(set(renames)) == len(renames) and not has_scope_on_cas


def needs_approval(realm, namespace, spec):
    by_realm = realm.get("requireApproval") and namespace != TRUSTED
    return "realm" not in spec and bool(by_realm or spec.get("requireApproval"))


def covers(spec, entity_id):
    return spec.get("entityID") == entity_id or bool(re.fullmatch(spec.get("entityIDPattern", "(?!)"), entity_id))


def is_blocked(realm, namespace, entity_id):
    return any(each in ({"namespace": namespace}, {"entityID": entity_id}) for each in realm.get("blocked", ()))


def is_reserved(realm, namespace, entity_id):
    return namespace != TRUSTED and bool(re.fullmatch(realm.get("reservedEntityIDs", "(?!)"), entity_id))


def keeps_mappers(realm, entity_id):
    return realm["product"] == "Keycloak" and entity_id in realm["keycloak"].get("keepMappers", ())


def as_far_as_promised(logins, realm, entity_id):
    """What a client in keepMappers is sent is its administrators' affair."""
    return admissions(logins) if keeps_mappers(realm, entity_id) else logins


def admissions(logins):
    """Leaves out what is sent."""
    return {user: got and got._replace(name_id="transient", sent={}) for user, got in logins.items()}


def _name_id_attribute_of(login):
    name_id = login.get("nameID", {})
    return name_id.get("attribute", "mail" if name_id.get("format") == "emailAddress" else None)


def _source_of(attribute):
    return attribute.get("from") or SCOPES[attribute["keycloakScope"]][1]


class Login:
    """What a registration's login comes to in a realm."""

    def __init__(self, realm, namespace, spec, approved):
        """`approved` are the logins that the realm's approvals name for this namespace and this entity."""
        self._realm = realm
        self._defaults = realm.get("defaults", {})
        self._asked = self._defaults | spec.get("login", {})
        self._is_trusted = namespace == TRUSTED
        self._approved = approved if "entityID" in spec else []
        self._keeps_login_name = realm["product"] == "CAS" and self._is_trusted and "cas" in spec
        self._attributes = {each["name"]: each for each in realm["attributes"]}
        self._groups = {each["name"]: each for each in realm["groups"]}

    def logins(self):
        """What each user gets: an assertion, or None."""
        return {name: self._assertion(name, user) if self._lets_in(user) else None for name, user in USERS.items()}

    @property
    def has_roles(self):
        return "roles" in self._asked

    def is_granted_whole(self):
        asked = self._asked
        allowed, told = asked.get("allow", {}).get("groups", []), asked.get("roles", {}).get("groups", {})
        wanted = asked.get("attributes", ())
        return (
            all(map(self._releases, wanted))
            and (_name_id_attribute_of(self._asked) is None or self._releases_name_id())
            and not any(self._is_computed(name) for name in asked.get("rename", ()) if name in wanted)
            and all(map(self._admits, allowed))
            and all(map(self._tells, told))
        )

    def is_enforceable(self):
        lacks_provider = self._realm["product"] == "CAS" and "casProvider" not in self._realm.get("mfa", ())
        return not (self._demands("mfa") and lacks_provider)

    def _lets_in(self, user):
        allow = self._asked.get("allow")
        return allow is None or any(self._admits(name) and self._is_member(user, name) for name in allow["groups"])

    def _admits(self, group):
        ceiling = None if self._is_trusted else self._defaults.get("allow")
        return group in self._groups and (ceiling is None or group in ceiling["groups"])

    def _is_member(self, user, group):
        return self._groups[group]["from"] in user["groups"]

    def _tells(self, group):
        is_default = self._asked["roles"] == self._defaults.get("roles")
        is_approved = any(group in each.get("roles", {}).get("groups", ()) for each in self._approved)
        is_open = self._groups.get(group, {}).get("selfService") or is_default
        return group in self._groups and bool(is_open or self._is_trusted or is_approved)

    def _releases(self, name):
        is_open = self._attributes.get(name, {}).get("selfService") or name in self._defaults.get("attributes", ())
        is_approved = any(name in (*each.get("attributes", ()), _name_id_attribute_of(each)) for each in self._approved)
        return name in self._attributes and bool(is_open or self._is_trusted or is_approved)

    def _is_computed(self, name):
        return "keycloakScope" in self._attributes.get(name, ())

    def _releases_name_id(self):
        name = _name_id_attribute_of(self._asked)
        if self._is_computed(name):
            return False
        return self._releases(name) or (name in self._attributes and name == _name_id_attribute_of(self._defaults))

    def _demands(self, protection):
        return bool(self._asked.get(protection) or (self._defaults.get(protection) and not self._is_trusted))

    def _assertion(self, login_name, user):
        asked = self._asked
        sent = {name: {value} for name, value in asked.get("constants", {}).items()}
        for name in filter(self._releases, asked.get("attributes", ())):
            attribute = self._attributes[name]
            renamed = {} if self._is_computed(name) else asked.get("rename", {})
            sent[renamed.get(name, attribute["uri"])] = {user[_source_of(attribute)]}
        roles = asked.get("roles", {"groups": {}})
        told = [each for name, each in roles["groups"].items() if self._tells(name) and self._is_member(user, name)]
        if values := {value for each in told for value in ([each] if isinstance(each, str) else each)}:
            sent[roles["attribute"]] = values
        by_default = login_name if self._keeps_login_name else "transient"
        name_id = asked.get("nameID", {}).get("format", by_default)
        if name := _name_id_attribute_of(asked):
            name_id = user[self._attributes[name]["from"]] if self._releases_name_id() else by_default
        return Assertion(self._demands("mfa"), self._demands("encrypt"), name_id, sent)


def excess(real, wanted, may_lack_encryption=False):
    """Says how real logins give more than the wanted ones, if they do."""
    for user, got in real.items():
        if got is None:
            continue
        if wanted[user] is None:
            return f"{user} gets in"
        if wanted[user].after_second_factor and not got.after_second_factor:
            return f"{user} gets in with no second factor"
        if wanted[user].is_encrypted and not (got.is_encrypted or may_lack_encryption):
            return f"{user}'s assertion is not encrypted"
        if more := got.facts - wanted[user].facts:
            return f"{sorted(more)} is sent of {user}"
    return None


def breach_of_the_realm(realm, namespace, real, is_opening):
    """Says how real logins go against what the realm demands of any registration in this namespace, if they do.

    `is_opening` says that a client may still have its old groups, on its way to being open to all.
    """
    defaults, admitted = realm.get("defaults", {}), {user for user, got in real.items() if got}
    names = [each["name"] for each in realm["groups"]]
    if "allow" in defaults and namespace != TRUSTED:
        names = [name for name in names if name in defaults["allow"]["groups"]]
    paths = {each["from"] for each in realm["groups"] if each["name"] in names}
    members = {name for name, user in USERS.items() if paths.intersection(user["groups"])}
    is_open_to_all = (is_opening or admitted == set(USERS)) and "allow" not in defaults
    if not (is_open_to_all or admitted <= members):
        return f"{sorted(admitted - members)} get in, and are in no group that may"
    for name in admitted:
        listed = {USERS[name][_source_of(each)] for each in realm["attributes"]}
        personal = {value for key, value in USERS[name].items() if key != "groups"}
        if unlisted := real[name].facts & personal - listed:
            return f"{sorted(unlisted)} is sent, and the realm does not list it"
        if defaults.get("mfa") and namespace != TRUSTED and not real[name].after_second_factor:
            return f"{name} gets in with no second factor"
    return None
