"""What a realm grants of a login's `allow`, `roles` and `constants`."""

import re

from saml_operator.api.identity_provider import KNOWN_URIS, IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedAllow, GrantedGroup, GrantedLogin, GrantedRoles
from saml_operator.idps import product_named

_SPELLINGS = re.compile(r"^(urn:oid:|urn:mace:dir:attribute-def:)")


def with_groups_and_constants(
    granted: GrantedLogin, idp: IdentityProviderSpec, login: Login, is_trusted: bool, may_have_all: bool
) -> GrantedLogin:
    """Returns the granted login, with what the realm grants of `allow`, `roles` and `constants`."""
    product = product_named(idp.product)
    defaults = idp.defaults or Login()
    granted = granted.model_copy()
    listed = {each.name: GrantedGroup(name=each.name, source=each.source or each.name) for each in idp.groups}
    protected = set() if may_have_all else _names_of_identity(idp)
    named = list[str]()
    withheld = list(granted.withheld or ())

    if login.allow:
        wanted = list(dict.fromkeys(login.allow.groups))
        named += wanted
        ceiling = defaults.allow.groups if defaults.allow and not is_trusted else wanted
        granted.allow = GrantedAllow(groups=[listed[name] for name in wanted if name in listed and name in ceiling])
        granted.groups_not_granted = [name for name in wanted if name in listed and name not in ceiling] or None

    if (roles := login.roles) and "roles" not in product.cannot_enforce:
        named += roles.groups
        is_default = roles == defaults.roles
        open_to_all = {each.name for each in idp.groups if each.self_service or may_have_all or is_default}
        told = [name for name in sorted(roles.groups) if name in open_to_all]
        withheld += (f"the group {name} in roles" for name in sorted((roles.groups.keys() & listed) - open_to_all))
        if _plain(roles.attribute) in protected and not is_default:
            withheld.append(f"the name {roles.attribute} for roles")
        elif told:
            groups = [listed[name].model_copy(update={"value": roles.groups[name]}) for name in told]
            granted.roles = GrantedRoles(attribute=roles.attribute, groups=groups)

    if login.constants and "constants" not in product.cannot_enforce:
        own = dict(sorted(login.constants.items() - (defaults.constants or {}).items()))
        refused = [name for name in own if _plain(name) in protected]
        withheld += (f"the name {name} in constants" for name in refused)
        granted.constants = {name: value for name, value in login.constants.items() if name not in refused} or None

    granted.withheld = withheld or None
    granted.groups_not_found = [name for name in dict.fromkeys(named) if name not in listed] or None
    granted.groups_attribute = product.groups_attribute(idp) if granted.allow or granted.roles else None
    return granted


def _names_of_identity(idp: IdentityProviderSpec) -> set[str]:
    """Lists the names under which a role or a constant would have the IdP state who the user is."""
    listed = (each for each in idp.releasable.values() if each.name != "isMemberOf")
    names = {name for each in listed for name in (each.name, each.uri, each.source)}
    names |= {name for pair in KNOWN_URIS.items() if pair[0] != "isMemberOf" for name in pair}
    return set(map(_plain, names))


def _plain(name: str) -> str:
    """Reduces a name to one spelling, as much SP software does."""
    return _SPELLINGS.sub("", name.lower())
