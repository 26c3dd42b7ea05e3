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


def without_what_cas_misreads(login: GrantedLogin, is_trusted: bool) -> GrantedLogin:
    """Withholds what would have the filter above pass on a user's groups as they are.

    It does so for a value that Java takes for blank, and for a key that CAS merges with another, as it ignores case.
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


def _apart(name: str) -> str:
    """A key that no attribute of a user has, and that is sent as `name`: CAS splits a key at its commas.

    Inside CAS a released attribute stands in for the user's own of that name. Under the bare name a tenant could read
    an attribute that was not granted, or make up a group for the access strategy.
    """
    return f"{name},{name}"
