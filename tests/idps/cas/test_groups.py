"""Who gets in on a real CAS, and what they are sent."""

import pytest

from saml_operator.api.login import TRANSIENT
from tests.support.applications import APPLICATIONS, check_application
from tests.support.idps import ADMINS, CAS_USER, SERVICES, STAFF, eventually
from tests.support.saml import MAIL, condition, entity, keys, role

pytestmark = pytest.mark.xdist_group("cas")
PEOPLE = ("casuser", "colleague", "outsider", "alumnus")
EVIL = "${T(java.lang.System).getProperty('java.version')} #{7*7} groovy { return 49 } $1 a -> b <&\">"


@pytest.fixture(autouse=True)
def groups(site):
    listed = [{"name": "staff", "from": STAFF, "selfService": True}, {"name": "cloud-admins", "from": ADMINS}]
    site.box.realm(groups=listed)
    yield
    site.box.drop_defaults()


def admitted(site, name, **options):
    site.with_session()
    return [person for person in PEOPLE if site.visit(name, username=person, **options)]


def test_only_members_get_in_by_any_way(site):
    status = site.apply("members", login={"allow": {"groups": ["staff"]}, "idpInitiated": {"relayState": "/a?b=c&d"}})
    link = site.box.data("members-idp")["login-url"]
    assert (admitted(site, "members"), link) == (["casuser", "colleague"], status["login"]["url"])
    assert "denied" in site.page.text.lower()
    assert admitted(site, "members", url=link) == ["casuser", "colleague"]
    assert (bool(site.visit("members", url=link)), site.page.fields["RelayState"]) == (True, "/a?b=c&d")
    with_session = {person: bool(site.visit("members", site.with_session(person))) for person in PEOPLE[1:]}
    assert with_session == {"colleague": True, "outsider": False, "alumnus": False}
    site.apply("members", login={"allow": {"groups": ["cloud-admins", "typo"]}})
    assert (admitted(site, "members"), condition(site.box.status("members"), "LoginReady")["reason"]) == (
        ["casuser"],
        "GroupNotFound",
    )
    site.apply("members", login={"allow": {"groups": ["typo"]}})
    assert admitted(site, "members") == []


def test_a_tenant_cannot_make_up_a_group_to_get_round_the_realms_ceiling(site):
    site.box.realm(defaults={"allow": {"groups": ["staff"]}})
    site.apply("constant", login={"constants": {"memberOf": STAFF}})
    site.apply("renamed", login={"attributes": ["displayName"], "rename": {"displayName": "memberOf"}})
    for name in ("constant", "renamed"):
        site.box.until(lambda status: "allow" in status["login"], name)
        site.apply("last")
        eventually(site.attempt("last"))
        eventually(site.attempt(name))
        assert [person for person in PEOPLE if site.visit(name, username=person)] == ["casuser", "colleague"]


def test_a_rename_reads_no_attribute_that_was_not_granted(site):
    site.apply("prying", login={"attributes": ["displayName", "mail"], "rename": {"displayName": "salary"}})
    assert eventually(site.attempt("prying"))["attributes"]["salary"] == ["Cas User"]
    assert site.visit("prying", username="outsider")["attributes"] == {MAIL: ["outsider@example.org"]}


def test_roles_and_constants_are_text_and_tell_of_granted_groups_only(site):
    roles = {"attribute": "role", "groups": {"staff": [EVIL, "a,b"], "cloud-admins": ["Admin", "Owner"]}}
    login = {"attributes": ["mail"], "roles": roles, "constants": {"plan": EVIL, "urn:quota": "5"}}
    site.apply("roles", login=login | {"nameFormat": "Unspecified"})
    answer, constants = eventually(site.attempt("roles")), {"plan": [EVIL], "urn:quota": ["5"]}
    assert sorted(answer["attributes"].pop("role")) == sorted([EVIL, "a,b"])
    assert answer["attributes"] == {MAIL: ["casuser@example.org"]} | constants
    assert (answer["nameFormats"], answer["nameID"][0], "cn=" in answer["xml"]) == (["unspecified"], TRANSIENT, False)
    assert site.visit("roles", username="alumnus")["attributes"] == constants


def test_a_strategy_in_cas_service_can_only_narrow_allow(site):
    strategy = {
        "@class": f"{SERVICES}DefaultRegisteredServiceAccessStrategy",
        "requiredAttributes": {"salary": ["1", "2"]},
    }
    site.apply(
        "both",
        namespace=site.box.home,
        login={"allow": {"groups": ["staff"]}},
        cas={"service": {"accessStrategy": strategy}},
    )
    eventually(site.attempt("both", site.box.home))
    for person in PEOPLE[1:]:
        assert "refused" in site.attempt("both", site.box.home, user=CAS_USER | {"username": person})()


def test_a_link_for_an_sp_that_signs_its_requests_works_too(site):
    roles = role(acs="https://signs.example.org/acs", certificate=keys("sp").base64, AuthnRequestsSigned="true")
    status = site.apply(
        "signs", {"inline": entity("https://signs.example.org/saml", roles=roles)}, login={"idpInitiated": {}}
    )
    site.with_session()
    assert site.visit("signs", url=status["login"]["url"])


@pytest.mark.parametrize("name", APPLICATIONS)
def test_an_example_gets_what_its_application_asks_for(site, log_in, name):
    before = site.box.get("SamlIdentityProvider", "default", site.box.home)["spec"]["attributes"]
    sources = {"staff": STAFF, "cloud-admins": ADMINS}
    try:
        check_application(
            site.box, log_in, name, sources, CAS_USER, CAS_USER | {"username": "alumnus"}, "casuser@example.org"
        )
    finally:
        site.box.realm(attributes=before)


@pytest.mark.parametrize(
    ("name", "login", "sent"),
    [
        ("blank", {"constants": {"group": "\u2003"}}, {"group": ["member"]}),
        ("upper-case", {"constants": {"GROUP": "a"}}, {"group": ["member"]}),
        ("merged", {"attributes": ["mail"], "rename": {"mail": "Group"}}, {"Group": ["casuser@example.org"]}),
    ],
)
def test_a_tenant_reads_no_group_through_a_name_that_is_sent_twice(site, name, login, sent):
    status = site.apply(name, login=login | {"roles": {"attribute": "group", "groups": {"staff": "member"}}})
    assert condition(status, "LoginReady")["reason"] == "AttributeNotGranted"
    assert eventually(site.attempt(name))["attributes"] == sent
