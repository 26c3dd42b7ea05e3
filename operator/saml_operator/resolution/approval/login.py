"""Whether a registration's login has changed since it was last published."""

from typing import NamedTuple

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.idps import product_named
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.fields import mean_the_same, narrowed
from saml_operator.resolution.login.wanted import requested_login_of


class LoginChange(NamedTuple):
    # What stays in force while the new login waits.
    kept: Login | None
    is_new: bool


def login_change(inputs: Inputs, idp: IdentityProviderSpec) -> LoginChange:
    """Compares the spec's login with the published one. A change that only reduces access is not new."""
    asked = inputs.spec.login
    if not (inputs.is_same_realm and inputs.has_published):
        return LoginChange(asked, is_new=False)
    kept = narrowed(requested_login_of(inputs.previous), asked, idp.defaults)
    return LoginChange(kept, is_new=not mean_the_same(kept, asked, idp.defaults))


def restricted_in(login: Login | None, inputs: Inputs) -> list[str]:
    """Names what a login asks for that only an approval grants. A pattern is never granted anything that way."""
    entity_id = inputs.spec.entity_id
    if inputs.is_trusted or not entity_id or inputs.wanted.request is None:
        return []
    request = inputs.wanted.request.for_login(login)
    never_granted = request.approved.login.withheld or ()
    restricted = [name for name in request.unapproved.login.withheld or () if name not in never_granted]
    if product_named(request.idp.product).takes_over(request.idp, entity_id):
        restricted.append(f"the client that {request.idp.product} already has")
    return restricted
