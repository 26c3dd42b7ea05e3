"""What a realm grants of the login that a registration asks for."""

from collections.abc import Container, Iterator
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedIdpInitiated, GrantedLogin, GrantedNameId, Status
from saml_operator.idps import product_named
from saml_operator.resolution.login.groups import with_groups_and_constants
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.login.slips import slips_in


class Grant(NamedTuple):
    login: GrantedLogin
    # What will not be as the login says. The SP is published all the same.
    problems: list[Problem]
    # A promise that the product cannot keep. The SP is not published.
    refusal: Failure | None


def grant_login(idp: IdentityProviderSpec, asked: Login | None, is_trusted: bool, is_approved: bool = False) -> Grant:
    product = product_named(idp.product)
    defaults = idp.defaults or Login()
    login = (asked or Login()).over(defaults)
    may_have_all = is_trusted or is_approved
    open_to_all = {*(each.name for each in idp.attributes if each.self_service), *(defaults.attributes or ())}
    granted = _released(idp, login, idp.releasable.keys() if may_have_all else idp.releasable.keys() & open_to_all)
    granted.sign = login.sign
    granted.encrypt = login.encrypt
    granted.mfa = login.mfa
    if not is_trusted:
        granted.encrypt = defaults.encrypt or granted.encrypt
        granted.mfa = defaults.mfa or granted.mfa
    if granted.mfa:
        granted.mfa_context = idp.mfa.context
        granted.mfa_provider = product.mfa_provider(idp)
    if login.allow or login.roles or login.constants:
        granted = with_groups_and_constants(granted, idp, login, is_trusted, may_have_all)
    if "nameFormat" not in product.cannot_enforce:
        granted.name_format = login.name_format
    if login.idp_initiated and "idpInitiated" not in product.cannot_enforce:
        granted.idp_initiated = GrantedIdpInitiated(relay_state=login.idp_initiated.relay_state)
    refusals = [*_cannot_promise(idp, granted), *product.refusals(idp, granted)]
    return Grant(
        granted,
        [*product.warnings(idp, granted), *_cannot_set(idp, login, granted), *slips_in(asked, login, granted)],
        Failure(Reason.NOT_ENFORCEABLE, "; ".join(refusals)) if refusals else None,
    )


def login_url(realm: Realm | None, entity_id: str | None, login: GrantedLogin | None) -> str | None:
    if not (realm and realm.spec and entity_id and login and login.idp_initiated):
        return None
    sso_url = (realm.application_data or {}).get("sso-url", b"").decode() or None
    return product_named(realm.spec.product).login_url(realm.spec, sso_url, entity_id, login.idp_initiated.relay_state)


def requested_login_of(status: Status) -> Login | None:
    """Fields that a newer release wrote are left out."""
    known = {field.alias for field in Login.model_fields.values()}
    stored = status.requested_login
    return None if stored is None else Login.model_validate({name: stored[name] for name in stored if name in known})


def _released(idp: IdentityProviderSpec, login: Login, allowed: Container[str]) -> GrantedLogin:
    """The attributes and the NameID."""
    releasable = idp.releasable
    granted = GrantedLogin()
    wanted = list(dict.fromkeys(login.attributes or ()))
    rename = {} if "rename" in product_named(idp.product).cannot_enforce else login.rename or {}
    if login.attributes is not None:
        granted.attributes = [
            releasable[name].model_copy(update={"rename": rename.get(name)}) for name in wanted if name in allowed
        ]
    withheld = [name for name in wanted if name not in allowed]
    if login.name_id:
        name = login.name_id.released
        by_default = idp.defaults and idp.defaults.name_id and idp.defaults.name_id.released
        if name is None or name in allowed or (name == by_default and name in releasable):
            granted.name_id = GrantedNameId(
                format=login.name_id.format, attribute=name, source=releasable[name].source if name else None
            )
        elif name not in withheld:
            withheld.append(name)
    granted.withheld = withheld or None
    return granted


def _cannot_promise(idp: IdentityProviderSpec, login: GrantedLogin) -> Iterator[str]:
    for name, is_on in (("mfa", login.mfa), ("encrypt", login.encrypt), ("allow", login.allow)):
        if is_on and name in product_named(idp.product).cannot_enforce:
            yield (
                f"{idp.product} cannot be made to enforce {name} from here; take it out of login, "
                "and set it in the IdP itself"
            )


def _cannot_set(idp: IdentityProviderSpec, asked: Login, granted: GrantedLogin) -> Iterator[Problem]:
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
        if value and name in product_named(idp.product).cannot_enforce:
            message = f"{idp.product} cannot take {name} from metadata; an administrator sets it in the IdP itself"
            yield Problem(Code.NOT_ENFORCED, message)
