"""What is reported of a registration whose cas.service has a say."""

import pytest
import yaml

from tests.support.idps import SERVICES
from tests.support.resolving import cli, resolve_all
from tests.support.saml import identity_provider, registration, with_parts

HOME = "saml-operator"
IN_SERVICE = "set in cas.service"
RELEASE = {"attributeReleasePolicy": {"@class": f"{SERVICES}ReturnAllAttributeReleasePolicy"}}
USERNAME = {"usernameAttributeProvider": {"@class": f"{SERVICES}DefaultRegisteredServiceUsernameProvider"}}
STRATEGY = {"@class": f"{SERVICES}DefaultRegisteredServiceAccessStrategy", "requiredAttributes": {"a": ["b"]}}
MFA = {"@class": f"{SERVICES}DefaultRegisteredServiceMultifactorPolicy"}
DOCUMENT = with_parts(requested=[{"Name": "urn:its-own"}])


def objects(service, login=None, namespace=HOME, **realm):
    idp = identity_provider(**{"groups": [{"name": "staff"}], "mfa": {"casProvider": "mfa-duo"}} | realm)
    return registration("sp", namespace, [{"inline": DOCUMENT}], cas={"service": service}, login=login), idp


def resolved(*arguments, **options):
    return resolve_all(*objects(*arguments, **options))[0]


@pytest.mark.parametrize(
    ("service", "login", "part", "words"),
    [
        ({"accessStrategy": STRATEGY}, None, "mayLogIn", IN_SERVICE),
        ({"accessStrategy": STRATEGY}, {"allow": {"groups": ["staff"]}}, "mayLogIn", f"staff, and as {IN_SERVICE}"),
        ({"expirationPolicy": {"expirationDate": "2020-01-01"}}, None, "mayLogIn", IN_SERVICE),
        ({"templateName": "Strict"}, None, "mayLogIn", IN_SERVICE),
        ({"multifactorPolicy": MFA}, {"mfa": False}, "mfa", IN_SERVICE),
        ({"multifactorPolicy": MFA | {"bypassEnabled": True}}, {"mfa": True}, "mfa", "demanded"),
        (RELEASE, None, "sent", [IN_SERVICE]),
        (USERNAME, None, "nameID", IN_SERVICE),
        ({"skipGeneratingTransientNameId": False}, {"nameID": {"format": "transient"}}, "nameID", "transient"),
        ({"description": "Pay slips"}, None, "mayLogIn", "everyone"),
    ],
)
def test_a_part_that_it_decides_is_said_to_be_set_there(service, login, part, words):
    found = resolved(service, login)
    assert (found.status["summary"][part], found.login["status"]) == (words, "True")
    assert found.status["mayLogIn"] == found.status["summary"]["mayLogIn"]


def test_with_no_realm_it_is_summed_up_too():
    body, _ = objects({"accessStrategy": STRATEGY} | RELEASE)
    printed = cli("resolve", "-", stdin=yaml.safe_dump(body)).stdout
    assert [f"sp: {line}" in printed for line in (f"released: {IN_SERVICE}", f"may log in: {IN_SERVICE}")] == [True] * 2
    assert "NameID: the login name" in printed


@pytest.mark.parametrize(
    ("service", "login", "keys"),
    [
        (RELEASE, {"attributes": []}, "login.attributes and cas.service.attributeReleasePolicy"),
        (RELEASE, {"constants": {"a": "b"}}, "login.constants and cas.service.attributeReleasePolicy"),
        (USERNAME, {"nameID": {"format": "persistent"}}, "login.nameID and cas.service.usernameAttributeProvider"),
        ({"requiredNameIdFormat": "x"}, {"nameID": {"format": "transient"}}, "cas.service.requiredNameIdFormat"),
    ],
)
def test_two_that_say_what_is_sent_publish_nothing(service, login, keys):
    found = resolved(service, login)
    assert (found.reason, keys in found.message, found.files) == ("NotEnforceable", True, {})


def test_on_another_product_it_says_nothing():
    found = resolved(RELEASE, {"attributes": ["mail"]}, product="SATOSA", mfa=None)
    assert (found.login["status"], "summary" in found.status, "cas" in found.status["login"]) == ("True", False, False)


def test_defaults_that_release_give_way_and_those_that_protect_do_not():
    defaults = {
        "attributes": ["mail"],
        "nameID": {"format": "emailAddress"},
        "mfa": True,
        "allow": {"groups": ["staff"]},
    }
    found = resolved(RELEASE | USERNAME, {"mfa": False}, defaults=defaults)
    assert found.status["login"].keys() == {"allow", "groupsAttribute", "mfa", "mfaContext", "mfaProvider", "cas"}
    assert ('Name="urn:its-own"' in found.xml, "NameIDFormat" in found.xml) == (True, False)
    assert found.status["summary"]["mfa"] == "demanded"


@pytest.mark.parametrize(
    ("arguments", "reason", "words"),
    [
        (({}, None, "apps"), "NotEnforceable", "only in a trusted namespace"),
        (({"multifactorPolicy": MFA | {"script": "file:/a.groovy"}}, {"mfa": True}), "NotEnforceable", "login.mfa"),
        (({"accessStrategy": STRATEGY | {"enabled": False}},), "DisabledAtIdentityProvider", "enabled: false"),
    ],
    ids=["a tenant's", "mfa beside a script", "disabled"],
)
def test_where_nobody_gets_in_the_login_is_not_ready(arguments, reason, words):
    found = resolved(*arguments)
    assert (found.reason, found.login["reason"], words in found.login["message"]) == ("Published", reason, True)
    assert found.status["mayLogIn"].startswith("nobody")


def test_a_format_that_cas_does_not_know_is_reported_as_cas_sends_it():
    found = resolved(None, {"nameID": {"format": "urn:example:own"}})
    assert ["unspecified" in each for each in (found.status["summary"]["nameID"], found.findings["NotEnforced"])] == [
        True
    ] * 2
