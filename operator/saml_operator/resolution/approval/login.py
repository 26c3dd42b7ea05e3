"""Whether a registration's login has changed since it was last published."""

from typing import NamedTuple

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.idps import product_named
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.grant import grant_login, requested_login_of
from saml_operator.resolution.login.narrowing import narrowed


class LoginChange(NamedTuple):
    # What stays in force while the new login waits.
    kept: Login | None
    is_new: bool


def login_change(inputs: Inputs, idp: IdentityProviderSpec) -> LoginChange:
    previous = inputs.previous
    asked = inputs.spec.login
    was_published = previous.entity_count or previous.lost_config_maps or previous.entity_digest or previous.blocked
    if not (inputs.is_same_realm and was_published):
        return LoginChange(asked, False)
    kept = narrowed(requested_login_of(previous), asked, idp.defaults)
    return LoginChange(kept, _in_effect(kept, idp.defaults) != _in_effect(asked, idp.defaults))


def restricted_in(login: Login | None, inputs: Inputs, idp: IdentityProviderSpec) -> list[str]:
    """What it asks for that only an approval grants. A pattern is never granted anything that way."""
    if inputs.is_trusted or not inputs.spec.entity_id:
        return []
    withheld = grant_login(idp, login, is_trusted=False).login.withheld or []
    never = grant_login(idp, login, is_trusted=False, is_approved=True).login.withheld if withheld else None
    takes_over = product_named(idp.product).takes_over(idp, inputs.spec.entity_id)
    client = [f"the client that {idp.product} already has"] if takes_over else []
    return [*(name for name in withheld if name not in (never or ())), *client]


def _in_effect(login: Login | None, defaults: Login | None) -> object:
    whole = (login or Login()).over(defaults)
    attributes = set(whole.attributes or ())
    rename = {name: sent_as for name, sent_as in (whole.rename or {}).items() if name in attributes}
    allow = whole.allow and set(whole.allow.groups)
    roles = whole.roles if whole.roles and whole.roles.groups else None
    protection = whole.sign, whole.encrypt, bool(whole.mfa), allow, whole.idp_initiated
    return attributes, rename, whole.name_id, roles, whole.constants or None, whole.name_format, protection
