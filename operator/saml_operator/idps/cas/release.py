"""The attributes, roles and constants of a granted login, as one CAS release policy.

A chain of policies would be plainer, but with a chain CAS always adds its authentication attributes.
"""

from collections import defaultdict

from saml_operator.api.login import name_format_of
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.cas.fields import SERVICES_PACKAGE
from saml_operator.idps.cas.regex import exactly

# CAS evaluates the values of its own policy for constants. So this fixed script gives each constant some value,
# and a filter, which only copies text, replaces it.
_SOME_VALUE = "groovy { return 'constant' }"
_ANY = "(?s).*"


def release_fields(login: GrantedLogin, is_trusted: bool) -> Json:
    mapped: defaultdict[str, list[str]] = defaultdict(list)
    friendly_names, rules = {}, {}
    for attribute in login.attributes or ():
        key = _apart(attribute.sent_as) if attribute.rename and not is_trusted else attribute.sent_as
        mapped[attribute.source].append(key)
        friendly_names[key], rules[key] = attribute.rename or attribute.name, [_ANY]
    if login.roles and login.groups_attribute:
        mapped[login.groups_attribute].append(key := _apart(login.roles.attribute))
        friendly_names[key] = login.roles.attribute
        rules[key] = [f"{exactly(group.source)} -> {group.value}" for group in login.roles.groups]
    for name, value in (login.constants or {}).items():
        mapped[key := _apart(name)].append(_SOME_VALUE)
        friendly_names[key], rules[key] = name, [f"{_ANY} -> {value}"]
    policy: Json = {
        "@class": f"{SERVICES_PACKAGE}ReturnMappedAttributeReleasePolicy",
        "allowedAttributes": dict(mapped),
        "excludeDefaultAttributes": True,
        "authorizedToReleaseAuthenticationAttributes": False,
    }
    if login.roles or login.constants:
        policy["attributeFilter"] = {
            "@class": f"{SERVICES_PACKAGE}support.RegisteredServiceMutantRegexAttributeFilter",
            "patterns": rules,
            "completeMatch": True,
            "caseInsensitive": False,
            "excludeUnmappedAttributes": True,
        }
    return {
        "attributeReleasePolicy": policy,
        "attributeNameFormats": {name: name_format_of(name, login.name_format) for name in login.sent_names},
        "attributeFriendlyNames": friendly_names,
    }


def _apart(name: str) -> str:
    """A key that no attribute of a user has, and that is sent as `name`: CAS splits a key at its commas.

    Inside CAS a released attribute stands in for the user's own of that name. Under the bare name a tenant could read
    an attribute that was not granted, or make up a group for the access strategy.
    """
    return f"{name},{name}"
