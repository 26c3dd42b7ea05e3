"""What a realm grants of a login's `allow`, `roles` and `constants`."""

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedAllow, GrantedGroup, GrantedLogin, GrantedRoles
from saml_operator.idps import product_named


def with_groups_and_constants(
    granted: GrantedLogin, idp: IdentityProviderSpec, login: Login, is_trusted: bool, may_have_all: bool
) -> GrantedLogin:
    """Returns the granted login, with what the realm grants of `allow`, `roles` and `constants`."""
    product = product_named(idp.product)
    defaults = idp.defaults or Login()
    granted = granted.model_copy()
    listed = {each.name: GrantedGroup(name=each.name, source=each.source or each.name) for each in idp.groups}
    named = list[str]()
    withheld = list(granted.withheld or ())

    if login.allow:
        wanted = list(dict.fromkeys(login.allow.groups))
        named += wanted
        ceiling = defaults.allow.groups if defaults.allow and not is_trusted else wanted
        granted.allow = GrantedAllow(groups=[listed[name] for name in wanted if name in listed and name in ceiling])
        granted.groups_not_granted = [name for name in wanted if name in listed and name not in ceiling] or None

    if (roles := login.roles) and product.enforces("roles"):
        named += roles.groups
        is_default = roles.in_one_form == (defaults.roles and defaults.roles.in_one_form)
        open_to_all = {each.name for each in idp.groups if each.self_service or may_have_all or is_default}
        told = [name for name in sorted(roles.groups) if name in open_to_all]
        withheld += (f"the group {name} in roles" for name in sorted((roles.groups.keys() & listed) - open_to_all))
        if told:
            values = roles.in_one_form.values
            groups = [listed[name].model_copy(update={"value": value}) for name in told for value in values[name]]
            granted.roles = GrantedRoles(attribute=roles.attribute, groups=groups)

    if product.enforces("constants"):
        granted.constants = login.constants or None

    granted.withheld = withheld or None
    granted.groups_not_found = [name for name in dict.fromkeys(named) if name not in listed] or None
    granted.groups_attribute = product.groups_attribute(idp) if granted.allow or granted.roles else None
    return granted
