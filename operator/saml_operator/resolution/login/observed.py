"""Sets a registration against what was seen of its identity provider: its keys, and what it can supply."""

from saml_operator.api.findings import Code, Problem
from saml_operator.api.spec import Spec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps import product_named
from saml_operator.resolution.login.idp_keys import pin_problems
from saml_operator.resolution.login.realm import Realm


def problems_with_the_idp(spec: Spec, realm: Realm | None, login: GrantedLogin | None) -> list[Problem]:
    idp = realm.readable if realm else None
    is_kept = bool(idp and spec.entity_id and product_named(idp.product).leaves_release_alone(idp, spec.entity_id))
    of_name_id = login.name_id.attribute if login and login.name_id and not is_kept else None
    problems = [_about_no_source(name, login, name == of_name_id) for name in attributes_without_source(realm, login)]
    certificates = realm.certificates if realm else []
    if spec.pinned_idp_certificates and certificates is not None:
        problems += pin_problems(spec, certificates)
    return problems


def attributes_without_source(realm: Realm | None, login: GrantedLogin | None) -> list[str]:
    return sorted(login.released & realm.attributes_without_source) if realm and login else []


def _about_no_source(name: str, login: GrantedLogin | None, is_name_id: bool) -> Problem:
    attributes = login.attributes if login else None
    if scope := next((each.keycloak_scope for each in attributes or () if each.name == name), None):
        return Problem(
            Code.ATTRIBUTE_HAS_NO_SOURCE,
            f"Keycloak has no SAML client scope {scope} that sends anything, so {name} is not sent; an administrator "
            "makes it, or corrects keycloakScope",
        )
    effect = "a login fails for want of a NameID" if is_name_id else "it is not sent"
    return Problem(
        Code.ATTRIBUTE_HAS_NO_SOURCE,
        f"nothing in Keycloak is known to supply {name}, so {effect}; an administrator declares it in the realm's "
        "user profile, or corrects its from",
        stops_logins=is_name_id,
    )
