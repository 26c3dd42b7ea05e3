"""What a realm grants of allow, roles and constants."""

import pytest

from tests.support.resolving import resolve
from tests.support.saml import EMPLOYEE_NUMBER, MAIL, SP, entity, identity_provider

GROUPS = [{"name": "staff", "selfService": True}, {"name": "students"}, {"name": "admins", "from": "cn=admins"}]


def granted(login, namespace="apps", **realm):
    return resolve(entity(), identity_provider(groups=GROUPS, **realm), namespace=namespace, login=login)


def allowed(found):
    return [group["name"] for group in found.status["login"]["allow"]["groups"]]


def test_allow_needs_no_grant_and_an_unlisted_group_lets_nobody_in():
    assert granted({"allow": {"groups": ["admins"]}}).status["login"]["allow"] == {
        "groups": [{"name": "admins", "from": "cn=admins"}]
    }
    found = granted({"allow": {"groups": ["staf"]}})
    assert (allowed(found), found.login["reason"]) == ([], "GroupNotFound")


def test_the_default_is_a_ceiling_for_a_tenant():
    realm, wider = (
        {"defaults": {"allow": {"groups": ["staff", "admins"]}}},
        {"allow": {"groups": ["staff", "students"]}},
    )
    assert allowed(granted({}, **realm)) == ["staff", "admins"]
    assert allowed(granted({"allow": {"groups": ["admins"]}}, **realm)) == ["admins"]
    found = granted(wider, **realm)
    assert (allowed(found), found.login["reason"]) == (["staff"], "GroupNotGranted")
    assert allowed(granted(wider, "saml-operator", **realm)) == ["staff", "students"]


@pytest.mark.parametrize("product", ["Shibboleth", "SimpleSAMLphp", "SATOSA", "Keycloak"])
def test_where_allow_cannot_be_enforced_nothing_is_published(product):
    found = granted({"allow": {"groups": ["staff"]}}, product=product)
    assert (found.reason, found.files) == ("NotEnforceable", {})


@pytest.mark.parametrize("name", ["mail", "MAIL", MAIL, MAIL[8:], "uid", "empno", EMPLOYEE_NUMBER, "subject-id"])
def test_a_tenant_cannot_have_the_idp_state_an_identity(name):
    login = {"constants": {name: "rector", "plan": "gold"}, "roles": {"attribute": name, "groups": {"staff": "rector"}}}
    found = granted(login)
    assert (found.status["login"]["constants"], "roles" in found.status["login"]) == ({"plan": "gold"}, False)
    assert found.login["reason"] == "AttributeNotGranted"
    assert granted(login, "saml-operator").status["login"]["constants"][name] == "rector"


def test_roles_tell_of_another_group_only_with_an_approval_of_exactly_that():
    def told(value, **realm):
        found = granted({"roles": {"attribute": "isMemberOf", "groups": {"staff": "a", "admins": value}}}, **realm)
        return found, [group["name"] for group in found.status["login"]["roles"]["groups"]]

    found, groups = told("b")
    approvals = [{"entityID": SP, "digest": found.status["pending"][0]["digest"]}]
    assert [groups, told("b", approvals=approvals)[1], told("c", approvals=approvals)[1]] == [
        ["staff"],
        ["admins", "staff"],
        ["staff"],
    ]


def test_an_approval_covers_each_new_field():
    logins = [{}, {"constants": {"a": "b"}}, {"constants": {"a": "c"}}, {"nameFormat": "Basic"}, {"idpInitiated": {}}]
    logins += [{"allow": {"groups": ["staff"]}}, {"roles": {"attribute": "a", "groups": {"staff": "b"}}}]
    assert len({granted(each, requireApproval=True).status["pending"][0]["digest"] for each in logins}) == len(logins)
