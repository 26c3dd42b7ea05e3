"""What a realm grants of the login that a registration asks for."""

from collections.abc import Container, Iterator
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedCas, GrantedIdpInitiated, GrantedLogin, GrantedNameId
from saml_operator.idps import product_named
from saml_operator.resolution.login.claims import Claim, claims_in, without_claims
from saml_operator.resolution.login.fields import FIELDS, Effect, Field
from saml_operator.resolution.login.groups import with_groups_and_constants
from saml_operator.resolution.login.slips import slips_in


class Grant(NamedTuple):
    """A realm's answer to a login."""

    login: GrantedLogin
    # What will not be as the login says. The SP is published all the same.
    problems: list[Problem]
    # The protections that the product cannot give, and why. Nothing new is published.
    unenforceable: dict[Field, str]

    @property
    def refusal(self) -> Failure | None:
        reasons = dict.fromkeys(self.unenforceable.values())
        return Failure(Reason.NOT_ENFORCEABLE, "; ".join(reasons)) if reasons else None


def grant_login(
    idp: IdentityProviderSpec,
    asked: Login | None,
    defaults: Login,
    own: GrantedCas | None,
    is_trusted: bool,
    is_approved: bool,
    kept_claims: Container[str],
) -> Grant:
    """Applies the realm's defaults, and leaves out what it does not grant."""
    product = product_named(idp.product)
    login = (asked or Login()).over(defaults)
    may_have_all = is_trusted or is_approved
    open_to_all = {*(each.name for each in idp.attributes if each.self_service), *(defaults.attributes or ())}
    granted = _released(idp, login, idp.releasable.keys() if may_have_all else idp.releasable.keys() & open_to_all)
    granted.sign = login.sign
    may_turn_off = is_trusted and not product.keeps_default_protections(own)
    granted.encrypt = login.encrypt if may_turn_off else defaults.encrypt or login.encrypt
    granted.mfa = login.mfa if may_turn_off else defaults.mfa or login.mfa
    if granted.mfa:
        granted.mfa_context = product.mfa_context(idp)
        granted.mfa_provider = product.mfa_provider(idp)
    if login.allow or login.roles or login.constants:
        granted = with_groups_and_constants(granted, idp, login, is_trusted, may_have_all)
    if product.enforces("nameFormat"):
        granted.name_format = login.name_format
    if login.idp_initiated and product.enforces("idpInitiated"):
        granted.idp_initiated = GrantedIdpInitiated(relay_state=login.idp_initiated.relay_state)
    if not may_have_all:
        granted = without_claims(granted, idp, kept_claims)
    granted = product.without_what_it_misreads(granted, is_trusted)
    granted = product.with_own_settings(granted, own, is_trusted) or granted
    problems = [*product.warnings(idp, granted), *_cannot_set(idp, login, granted), *slips_in(asked, login, granted)]
    if kept_claims and not may_have_all:
        problems += map(_about_kept_claim, claims_in(granted, idp))
    return Grant(granted, problems, dict(_unenforceable(idp, granted)))


def _about_kept_claim(claim: Claim) -> Problem:
    return Problem(
        Code.UNAPPROVED_CLAIM,
        f"{claim.words} has the IdP state who the user is. It stays because it is published already; "
        "once it is changed, or the registration is made anew, it takes an approval",
    )


def _released(idp: IdentityProviderSpec, login: Login, allowed: Container[str]) -> GrantedLogin:
    """Grants the attributes and the NameID."""
    releasable = idp.releasable
    granted = GrantedLogin()
    wanted = list(dict.fromkeys(login.attributes or ()))
    rename = (login.rename or {}) if product_named(idp.product).enforces("rename") else {}
    if login.attributes is not None:
        granted.attributes = [
            releasable[name].model_copy(update={"rename": rename.get(name)}) for name in wanted if name in allowed
        ]
    withheld = [name for name in wanted if name not in allowed]
    if login.name_id:
        name = login.name_id.released
        by_default = idp.defaults and idp.defaults.name_id and idp.defaults.name_id.released
        if name in releasable and releasable[name].keycloak_scope:
            withheld.append(f"{name} as the nameID (only a client scope has its value)")
        elif name is None or name in allowed or (name == by_default and name in releasable):
            granted.name_id = GrantedNameId(
                format=login.name_id.format, attribute=name, source=releasable[name].source if name else None
            )
        elif name not in withheld:
            withheld.append(name)
    granted.withheld = withheld or None
    return granted


def _unenforceable(idp: IdentityProviderSpec, login: GrantedLogin) -> Iterator[tuple[Field, str]]:
    """Yields each protection of the login that this realm cannot give, and why."""
    product = product_named(idp.product)
    for field in FIELDS:
        if field.effect is not Effect.PROTECTS or not getattr(login, field.name):
            continue
        if not product.enforces(field.title):
            mend = "take it out of login, and set it in the IdP itself"
            yield field, f"{idp.product} cannot be made to enforce {field.title} from here; {mend}"
        elif why := product.why_not_enforced(idp, field.title):
            yield field, why


def _cannot_set(idp: IdentityProviderSpec, asked: Login, granted: GrantedLogin) -> Iterator[Problem]:
    """Warns of each setting in use that the product cannot take."""
    in_use = {
        "rename": asked.rename,
        "nameID.attribute": granted.name_id and granted.name_id.attribute,
        f"sign: {asked.sign}": asked.sign,
        "roles": asked.roles,
        "constants": asked.constants,
        "nameFormat": asked.name_format,
        "idpInitiated": asked.idp_initiated,
    }
    for name, value in in_use.items():
        if value and not product_named(idp.product).enforces(name):
            message = f"{idp.product} cannot take {name} from metadata; an administrator sets it in the IdP itself"
            yield Problem(Code.NOT_ENFORCED, message)
