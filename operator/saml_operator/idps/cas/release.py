"""The attributes, roles and constants of a granted login, as one CAS release policy.

A chain of policies would be plainer, but with a chain CAS always adds its authentication attributes.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable

from saml_operator.api.login import name_format_of
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.cas.fields import SERVICES_PACKAGE
from saml_operator.idps.cas.jackson import untyped
from saml_operator.idps.cas.regex import exactly

MAPPED_POLICY = f"{SERVICES_PACKAGE}ReturnMappedAttributeReleasePolicy"
# CAS evaluates the values of its own policy for constants. So this fixed script gives each constant some value,
# and a filter, which only copies text, replaces it.
_SOME_VALUE = "groovy { return 'constant' }"
_ANY = "(?s).*"
NAMED_BY_CAS = "under the names and formats that CAS's own settings give"
# By their names in cas.inherit.
_INHERITED = {
    "DefaultAttributes": "the attributes that CAS releases by default",
    "AuthenticationAttributes": "CAS's authentication attributes, such as the user's IP address",
    "AttributeNames": NAMED_BY_CAS,
}


def sent_besides(login: GrantedLogin) -> list[str]:
    """Says what CAS's own settings add to the login's attributes."""
    inherited = _inherited(login) if _has_policy(login) else ["DefaultAttributes", "AuthenticationAttributes"]
    return [words for name, words in _INHERITED.items() if name in inherited]


def release_fields(login: GrantedLogin, service: Json) -> Json:
    """The names and formats that `service` gives stay as they are."""
    if not _has_policy(login):
        return {}
    inherited = _inherited(login)
    key_for = _keys_apart()
    mapped: defaultdict[str, list[str]] = defaultdict(list)
    names, friendly_names, rules = {}, {}, {}
    for attribute in login.attributes or ():
        name = attribute.sent_as
        is_bare = "AttributeNames" in inherited or (name != attribute.source and _is_read_by(service, name))
        mapped[attribute.source].append(key := name if is_bare else key_for(name))
        names[key], friendly_names[key], rules[key] = name, attribute.rename or attribute.name, [_ANY]
    if login.roles and login.groups_attribute:
        mapped[login.groups_attribute].append(key := key_for(login.roles.attribute))
        names[key] = friendly_names[key] = login.roles.attribute
        rules[key] = [f"{exactly(group.source)} -> {group.value}" for group in login.roles.groups]
    for name, value in (login.constants or {}).items():
        mapped[key := key_for(name)].append(_SOME_VALUE)
        names[key], friendly_names[key], rules[key] = name, name, [f"{_ANY} -> {value}"]
    policy: Json = {
        "@class": MAPPED_POLICY,
        "allowedAttributes": dict(mapped),
        "excludeDefaultAttributes": "DefaultAttributes" not in inherited,
        "authorizedToReleaseAuthenticationAttributes": "AuthenticationAttributes" in inherited,
    }
    if login.roles or login.constants:
        policy["attributeFilter"] = {
            "@class": f"{SERVICES_PACKAGE}support.RegisteredServiceMutantRegexAttributeFilter",
            "patterns": rules,
            "completeMatch": True,
            "caseInsensitive": False,
            "excludeUnmappedAttributes": "DefaultAttributes" not in inherited,
        }
    if "AttributeNames" in inherited:
        friendly_names = {key: name for key, name in friendly_names.items() if key != names[key]}
    formatted = names.values() if login.name_format else map(names.__getitem__, friendly_names)
    own_names = _map_in(service, "attributeFriendlyNames")
    return {
        "attributeReleasePolicy": policy,
        "attributeNameFormats": _map_in(service, "attributeNameFormats")
        or {name: name_format_of(name, login.name_format) for name in formatted},
        # CAS looks for a friendly name by the key, and for a format by the name.
        "attributeFriendlyNames": own_names
        | {key: own_names.get(names[key], name) for key, name in friendly_names.items()},
    }


def _has_policy(login: GrantedLogin) -> bool:
    return login.attributes is not None or bool(login.roles or login.constants)


def _inherited(login: GrantedLogin) -> list[str]:
    return (login.cas.inherit if login.cas else None) or []


def _map_in(service: Json, key: str) -> Json:
    found = untyped(service.get(key))
    return found if isinstance(found, dict) else {}


def _is_read_by(service: Json, name: str) -> bool:
    """Whether a policy of cas.service names a released attribute. It finds that only under the bare name."""
    policies = [service.get(key) for key in ("accessStrategy", "usernameAttributeProvider")]
    return json.dumps(name.lower()) in json.dumps(policies).lower()


def without_what_cas_misreads(login: GrantedLogin, is_trusted: bool) -> GrantedLogin:
    """Withholds what would have the filter above pass on a user's groups as they are.

    It does so for a value that Java takes for blank. A tenant may not send one name twice either, in any letter case.
    """
    roles = login.roles
    parts = [("roles", roles.attribute, [group.value or "" for group in roles.groups])] if roles else []
    parts += [("constants", name, [value]) for name, value in sorted((login.constants or {}).items())]
    taken = {each.rename.lower() for each in login.attributes or () if each.rename}
    for field, name, values in parts:
        if any(value != value.strip() for value in values):
            login = login.withholding(field, name, f"{name} in {field} (a value has white space at an end)")
        elif name.lower() in taken and not is_trusted:
            login = login.withholding(field, name, f"{name} in {field} (CAS would mix it with another of that name)")
        else:
            taken.add(name.lower())
    return login


def _keys_apart() -> Callable[[str], str]:
    """Returns a function that makes a key for a name. It is sent as that name, since CAS splits a key at its commas.

    Inside CAS a released attribute stands in for the user's own of that name. Under the bare name a tenant could read
    an attribute that was not granted, or make up a group for the access strategy. CAS 7 would also send twenty names,
    such as mail, as their OIDs. CAS merges keys that differ only in case, so a name's second key has one part more.
    """
    uses: Counter[str] = Counter()

    def key_for(name: str) -> str:
        uses[name.lower()] += 1
        return ",".join([name] * (1 + uses[name.lower()]))

    return key_for
