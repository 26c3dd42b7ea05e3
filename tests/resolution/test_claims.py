"""Which statements of identity a tenant needs an approval for."""

import pytest

from tests.support.resolving import resolve
from tests.support.saml import MAIL, entity, identity_provider

CLAIMS = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"
AWS = "https://aws.amazon.com/SAML/Attributes/"
ATTRIBUTES = [{"name": name, "selfService": True} for name in ("mail", "uid", "givenName", "sn", "staffId", "room")]


def withheld(login, namespace="apps", **realm):
    idp = identity_provider(attributes=ATTRIBUTES, groups=[{"name": "staff", "selfService": True}], **realm)
    return resolve(entity(), idp, namespace=namespace, login=login).status["login"].get("withheld", [])


@pytest.mark.parametrize(
    "name",
    [
        *("User.Email", "email", "E-Mail", f"{CLAIMS}emailaddress", "urn:oid:1.2.840.113549.1.9.1", "first_name"),
        *("username", "user_name", "login", "eppn", f"{CLAIMS}upn", f"{CLAIMS}name", f"{AWS}RoleSessionName"),
        *("urn:oid:1.3.6.1.4.1.5923.1.1.1.10", "urn:oid:1.3.6.1.4.1.5923.1.1.1.13", "FederationIdentifier"),
        *("urn:oid:1.2.3.4", "urn:mace:terena.org:attribute-def:schacHomeOrganization", f"{CLAIMS}sid"),
    ],
)
def test_a_constant_or_a_role_under_a_name_of_identity_is_withheld(name):
    assert withheld({"constants": {name: "a"}}) == [f"the name {name} in constants"]
    assert withheld({"roles": {"attribute": name, "groups": {"staff": "a"}}}) == [f"the name {name} for roles"]


@pytest.mark.parametrize(
    "name",
    [
        *("role", "groups", "isMemberOf", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", "plan", "User.ProfileId", "tenant_id"),
        *(f"{AWS}Role", f"{AWS}SessionDuration", "http://schemas.microsoft.com/ws/2008/06/identity/claims/role"),
    ],
)
def test_a_name_that_tells_of_no_identity_needs_no_approval(name):
    assert withheld({"constants": {name: "a"}}) == []


@pytest.mark.parametrize(
    ("attribute", "name", "is_free"),
    [
        *(("givenName", name, False) for name in (MAIL, "email", "username", "sn", f"{CLAIMS}name")),
        *(("givenName", name, True) for name in ("first_name", f"{CLAIMS}givenname", "urn:oid:2.5.4.42", "x")),
        *(("mail", name, True) for name in ("email", "User.Email", "username", f"{AWS}RoleSessionName")),
        *(("mail", "eduPersonPrincipalName", False), ("uid", "email", False), ("uid", "login", True)),
        *(("room", "login", False), ("staffId", "login", True)),
    ],
)
def test_an_attribute_may_be_sent_only_under_a_name_that_fits_it(attribute, name, is_free):
    login = {"attributes": [attribute], "rename": {attribute: name}}
    assert withheld(login) == ([] if is_free else [f"the name {name} for {attribute}"])
    assert (withheld(login, "saml-operator"), withheld({}, defaults=login)) == ([], [])


@pytest.mark.parametrize(
    ("form", "attribute", "is_free"),
    [
        *(("emailAddress", "mail", True), ("emailAddress", "uid", False), ("emailAddress", "givenName", False)),
        *(("persistent", "uid", True), ("unspecified", "staffId", True), ("unspecified", "givenName", False)),
    ],
)
def test_a_name_id_is_made_only_of_what_identifies_the_user(form, attribute, is_free):
    login = {"nameID": {"format": form, "attribute": attribute}}
    assert withheld(login) == ([] if is_free else [f"{attribute} as the nameID"])
    assert withheld({}, defaults=login) == []


def test_only_cas_is_not_given_a_value_that_it_would_take_for_blank():
    login = {"roles": {"attribute": "role", "groups": {"staff": "\u3000"}}}
    assert withheld(login, "saml-operator") == ["role in roles (a value has white space at an end)"]
    assert withheld(login, product="Keycloak") == []
