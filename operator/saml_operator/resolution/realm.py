"""A realm as its registrations see it, and what its product can do with a login."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED, Login, format_uri
from saml_operator.api.status import GrantedLogin, GrantedNameId, Result


@dataclass(frozen=True)
class Realm:
    """One that has a SamlIdentityProvider. Where there is none, there is None."""

    # None when it cannot be read. What it governed then stays as it is.
    spec: IdentityProviderSpec | None
    problem: Failure | None = None
    # The data of <name>-idp, or why there is none.
    application_data: Mapping[str, bytes] | None = None
    application_problem: Failure | None = None


class Grant(NamedTuple):
    login: GrantedLogin
    not_enforced: list[str]
    refusal: Failure | None


# What no metadata, definition or client can make each product do.
_CANNOT = {
    "CAS": (),
    "Keycloak": (),
    "Shibboleth": ("rename", "nameID.attribute"),
    "SimpleSAMLphp": ("rename", "nameID.attribute", "sign: Assertion", "encrypt", "mfa"),
    "SATOSA": ("rename", "nameID.attribute", "sign: Response", "sign: Assertion", "sign: Both", "encrypt", "mfa"),
}


def grant_login(idp: IdentityProviderSpec, asked: Login | None, is_trusted: bool, is_approved: bool = False) -> Grant:
    defaults, releasable, cannot = idp.defaults or Login(), idp.releasable, _CANNOT[idp.product]
    login = (asked or Login()).over(defaults)
    open_to_all = {*(each.name for each in idp.attributes if each.self_service), *(defaults.attributes or ())}
    allowed = releasable.keys() if is_trusted or is_approved else releasable.keys() & open_to_all
    wanted = list(dict.fromkeys(login.attributes or ()))
    rename = {} if "rename" in cannot else login.rename or {}
    granted = GrantedLogin(sign=login.sign, encrypt=login.encrypt, mfa=login.mfa)
    if login.attributes is not None:
        granted.attributes = [
            releasable[name].model_copy(update={"rename": rename.get(name)}) for name in wanted if name in allowed
        ]
    withheld = [name for name in wanted if name not in allowed]
    if login.name_id:
        name, by_default = login.name_id.released, defaults.name_id and defaults.name_id.released
        if name is None or name in allowed or (name == by_default and name in releasable):
            granted.name_id = GrantedNameId(
                format=login.name_id.format, attribute=name, source=releasable[name].source if name else None
            )
        elif name not in withheld:
            withheld.append(name)
    granted.withheld = withheld or None
    if not is_trusted:
        granted.encrypt, granted.mfa = defaults.encrypt or granted.encrypt, defaults.mfa or granted.mfa
    if granted.mfa:
        granted.mfa_context = idp.mfa.context
        granted.mfa_provider = {"CAS": idp.mfa.cas_provider, "Keycloak": idp.mfa.keycloak_flow}.get(idp.product)
    problems = list(_not_enforceable(idp, granted))
    refusal = Failure(Reason.NOT_ENFORCEABLE, "; ".join(problems)) if problems else None
    return Grant(granted, list(_not_enforced(idp, login, granted)), refusal)


def _not_enforceable(idp: IdentityProviderSpec, login: GrantedLogin) -> Iterator[str]:
    for name, is_on in (("mfa", login.mfa), ("encrypt", login.encrypt)):
        if is_on and name in _CANNOT[idp.product]:
            yield (
                f"{idp.product} cannot be made to enforce {name} from here; take it out of login, "
                "and set it in the IdP itself"
            )
    setting = {"CAS": "casProvider", "Keycloak": "keycloakFlow"}.get(idp.product)
    if idp.product == "Keycloak" and not idp.keycloak and (login.mfa or login.encrypt):
        yield "mfa and encrypt need spec.keycloak in the SamlIdentityProvider, since only its clients enforce them"
    elif login.mfa and setting and not login.mfa_provider:
        yield f"mfa needs mfa.{setting} in the SamlIdentityProvider; an administrator sets it"


def _not_enforced(idp: IdentityProviderSpec, asked: Login, granted: GrantedLogin) -> Iterator[str]:
    in_use = {
        "rename": asked.rename,
        "nameID.attribute": granted.name_id and granted.name_id.attribute,
        f"sign: {asked.sign}": asked.sign,
    }
    if idp.product == "Keycloak" and granted.name_id:
        uri = format_uri(granted.name_id.format)
        if uri not in (TRANSIENT, PERSISTENT, EMAIL_ADDRESS, UNSPECIFIED) or (
            uri == UNSPECIFIED and not granted.name_id.attribute
        ):
            sent = "unspecified" if granted.name_id.attribute else "persistent"
            yield (
                f"Keycloak cannot send this nameID, and sends it as {sent}; use a named format, "
                "and for unspecified an attribute"
            )
    for name, value in in_use.items():
        if value and name in _CANNOT[idp.product]:
            yield f"{idp.product} cannot take {name} from metadata; an administrator sets it in the IdP itself"


def why_no_application_data(realm: Realm | None, name: str) -> Result:
    """For a registration with target.identityProvider. Empty when there is some."""
    if realm and realm.application_data is not None:
        return Result()
    if realm and (problem := realm.problem or realm.application_problem):
        return Result(
            reason=problem.reason, message=f"the metadata of the SamlIdentityProvider {name}: {problem.message}"
        )
    message = (
        f"target.identityProvider needs a SamlIdentityProvider named {name} with metadata; an administrator sets that"
    )
    return Result(reason=Reason.REFERENCE_NOT_FOUND, message=message)


def unreadable(name: str, why: str) -> Failure:
    return Failure(
        Reason.REFERENCE_NOT_FOUND,
        f"the SamlIdentityProvider {name} cannot be read, so nothing changes until an administrator mends that: {why}",
    )
