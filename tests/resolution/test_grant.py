"""What a realm grants of a login, field by field, and each finding about it."""

from types import SimpleNamespace

import pytest

from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, REFEDS_MFA, TRANSIENT, Login
from saml_operator.api.status import Computed, Delivery, GrantedLogin, KeptClient, Status
from saml_operator.resolution.login.claims import claims_in
from saml_operator.resolution.login.identity_names import Kind, kind_of
from saml_operator.resolution.login.sent import Sent, spelt_out
from saml_operator.resolution.login.wanted import Request, requested_login_of
from tests.support.rounds import ON_KEYCLOAK, metadata, realm_with
from tests.support.saml import DISPLAY_NAME, EMPLOYEE_NUMBER, MAIL, SP, entity, name_id_format, role, tags, with_parts

STAFF, ADMINS = {"name": "staff", "from": "staff"}, {"name": "admins", "from": "/cloud-admins"}
GRANTED_MAIL = {"name": "mail", "uri": MAIL, "from": "mail"}
ROLES = {"attribute": "role", "groups": {"staff": ["b", "a"], "admins": "boss"}}
SCOPED = ON_KEYCLOAK | {
    "attributes": [{"name": "sn", "uri": "urn:sn", "keycloakScope": "surname", "selfService": True}]
}
BY_NUMBER = {"format": "persistent", "attribute": "employeeNumber"}


def grant(login, is_trusted=False, is_approved=False, **realm):
    return Request(realm_with(**realm).spec, Login.model_validate(login), is_trusted).grant(is_approved)


def granted(login, **options):
    return grant(login, **options).login.to_json()


def test_each_field_is_granted_as_it_is_asked_for():
    login = {"attributes": ["mail", "mail"], "rename": {"mail": "email"}, "nameID": {"format": "emailAddress"}}
    login |= {"sign": "Both", "encrypt": True, "mfa": True, "allow": {"groups": ["admins", "admins"]}, "roles": ROLES}
    login |= {"constants": {"plan": "gold"}, "nameFormat": "Basic", "idpInitiated": {"relayState": "/home"}}
    told = [ADMINS | {"value": "boss"}, STAFF | {"value": "a"}, STAFF | {"value": "b"}]
    expected = login | {
        "attributes": [GRANTED_MAIL | {"rename": "email"}],
        "nameID": {"format": "emailAddress", "attribute": "mail", "from": "mail"},
        "allow": {"groups": [ADMINS]},
        "roles": {"attribute": "role", "groups": told},
        "groupsAttribute": "memberOf",
        "mfaContext": REFEDS_MFA,
        "mfaProvider": "mfa-duo",
    }
    del expected["rename"]
    found = grant(login, is_approved=True)
    assert (found.login.to_json(), found.problems, found.refusal, granted({})) == (expected, [], None, {})


@pytest.mark.parametrize(
    ("login", "realm", "withheld"),
    [
        ({"attributes": ["employeeNumber"], "nameID": BY_NUMBER}, {}, ["employeeNumber"]),
        ({"nameID": BY_NUMBER}, {}, ["employeeNumber"]),
        ({"nameID": BY_NUMBER}, {"defaults": {"nameID": BY_NUMBER}}, None),
        ({"nameID": BY_NUMBER}, {"defaults": {"nameID": {"format": "emailAddress"}}}, ["employeeNumber"]),
        ({"attributes": ["employeeNumber"]}, {"defaults": {"attributes": ["mail", "employeeNumber"]}}, None),
        ({"attributes": ["employeeNumber"], "roles": ROLES}, {}, ["employeeNumber", "the group admins in roles"]),
        ({"roles": ROLES}, {"defaults": {"roles": ROLES}}, None),
        ({"roles": ROLES}, {"defaults": {"roles": ROLES | {"attribute": "team"}}}, ["the group admins in roles"]),
        ({"constants": {"mail": "a"}}, {}, ["the name mail in constants"]),
        ({"constants": {"mail": "a"}}, {"defaults": {"constants": {"mail": "a"}}}, None),
        ({"constants": {"empno": "a"}}, {}, ["the name empno in constants"]),
        ({"roles": {"attribute": "uid", "groups": {"staff": "a"}}}, {}, ["the name uid for roles"]),
        ({}, {"defaults": {"roles": {"attribute": "uid", "groups": {"staff": "a"}}}}, None),
        ({"attributes": ["displayName"], "rename": {"displayName": "uid"}}, {}, ["the name uid for displayName"]),
        ({"attributes": ["displayName"]}, {"defaults": {"rename": {"displayName": "uid"}}}, None),
        ({"nameID": {"format": "persistent", "attribute": "displayName"}}, {}, ["displayName as the nameID"]),
        ({}, {"defaults": {"nameID": {"format": "persistent", "attribute": "displayName"}}}, None),
    ],
)
def test_what_a_tenant_is_granted_only_with_an_approval(login, realm, withheld):
    assert granted(login, **realm).get("withheld") == withheld
    assert "withheld" not in granted(login, is_approved=True, **realm) | granted(login, is_trusted=True, **realm)


def test_what_is_withheld_is_not_in_the_login():
    login = {"attributes": ["displayName"], "rename": {"displayName": "uid"}, "constants": {"mail": "a", "plan": "b"}}
    login |= {"roles": {"attribute": "upn", "groups": {"staff": "a"}}}
    found = granted(login | {"nameID": {"format": "persistent", "attribute": "displayName"}})
    assert (found["attributes"][0].get("rename"), found["constants"]) == (None, {"plan": "b"})
    assert found.keys().isdisjoint({"roles", "nameID"})
    assert "roles" not in granted({"roles": {"attribute": "role", "groups": {"admins": "boss"}}})


@pytest.mark.parametrize(
    ("login", "realm", "withheld"),
    [
        ({"attributes": ["unlisted"]}, {"defaults": {"attributes": ["unlisted"]}}, "unlisted"),
        ({}, {"defaults": {"nameID": {"format": "persistent", "attribute": "unlisted"}}}, "unlisted"),
        ({"nameID": BY_NUMBER | {"attribute": "sn"}}, SCOPED, "sn as the nameID (only a client scope has its value)"),
    ],
)
def test_what_nobody_is_granted(login, realm, withheld):
    assert granted(login, is_trusted=True, **realm)["withheld"] == [withheld]


@pytest.mark.parametrize("protection", ["mfa", "encrypt"])
def test_only_a_trusted_login_turns_off_a_default_protection(protection):
    realm, off = {"defaults": {protection: True}}, {protection: False}
    found = [granted(off, **who, **realm)[protection] for who in ({}, {"is_approved": True}, {"is_trusted": True})]
    assert found == [True, True, False]


def test_the_default_allow_is_a_ceiling_even_with_an_approval():
    login, realm = {"allow": {"groups": ["staff", "admins", "typo"]}}, {"defaults": {"allow": {"groups": ["staff"]}}}
    both = {"groupsNotFound": ["typo"], "groupsAttribute": "memberOf"}
    tenants = both | {"allow": {"groups": [STAFF]}, "groupsNotGranted": ["admins"]}
    assert granted(login, is_approved=True, **realm) == tenants
    assert granted(login, is_trusted=True, **realm) == both | {"allow": {"groups": [STAFF, ADMINS]}}
    login["roles"] = {"attribute": "role", "groups": {"other": "a"}}
    assert granted(login)["groupsNotFound"] == ["typo", "other"]


def test_cas_service_counts_only_in_a_trusted_namespace(rounds):
    rounds.realm["defaults"] = {"mfa": True, "attributes": ["mail"]}
    service = {"attributeReleasePolicy": {"@class": "org.apereo.cas.services.ReturnAllAttributeReleasePolicy"}}
    assert rounds.run({"mfa": False}, cas={"service": service}).login.cas.service == {}
    rounds.namespace = "home"
    assert (rounds.run().login.cas.service, rounds.login["mfa"], rounds.sent) == (service, True, [])
    assert rounds.resolution.wanted.request.unapproved.login.cas.service == service
    rounds.run({"attributes": ["mail"]})
    assert rounds.reason == "NotEnforceable"
    rounds.realm = None
    assert rounds.run(None).trusted and rounds.status.login.cas.service == service


def test_only_a_tenant_may_not_send_one_name_twice_on_cas():
    login = {"attributes": ["mail"], "rename": {"mail": "plan"}, "constants": {"Plan": "a"}}
    assert ["withheld" in granted(login, is_trusted=each) for each in (False, True)] == [True, False]


def test_a_setting_that_the_product_cannot_take_is_left_out_and_named():
    login = {"attributes": ["mail"], "rename": {"mail": "email"}, "nameID": {"format": "emailAddress"}, "sign": "Both"}
    login |= {"roles": ROLES, "constants": {"a": "b"}, "nameFormat": "URI", "idpInitiated": {"relayState": "/"}}
    found = grant(login, product="SATOSA")
    assert found.login.to_json().keys() == {"attributes", "nameID", "sign"}
    assert found.login.attributes[0].rename is None
    assert found.problems == [
        ("NotEnforced", f"SATOSA cannot take {name} from metadata; an administrator sets it in the IdP itself", False)
        for name in ("rename", "nameID.attribute", "sign: Both", "roles", "constants", "nameFormat", "idpInitiated")
    ]
    assert grant({"nameID": {"format": "persistent"}}, product="SATOSA").problems == []


def test_one_cause_of_several_refusals_is_said_once():
    refusal = grant({"mfa": True, "encrypt": True}, product="Keycloak").refusal
    assert (refusal.reason, refusal.message.count("need spec.keycloak")) == ("NotEnforceable", 1)


CLAIMING = {"attributes": ["displayName"], "rename": {"displayName": "uid"}, "constants": {"mail": "a"}}
CLAIMING |= {"roles": {"attribute": "upn", "groups": {"staff": "a"}}}
CLAIMING |= {"nameID": {"format": "persistent", "attribute": "displayName"}}


def test_the_keys_of_claims_are_a_stored_format():
    claims = claims_in(grant(CLAIMING, is_trusted=True).login, realm_with().spec)
    assert [each.key for each in claims] == [
        "ddeec581bd5ab9b4",
        "a45f5f44177ca525",
        "de3f8bf169159390",
        "fe7f48981f5fdcc5",
    ]


def test_a_claim_that_was_published_before_it_needed_approval_stays_until_it_changes(rounds):
    rounds.namespace = "home"
    before = rounds.run(CLAIMING).login
    rounds.namespace, rounds.status.kept_claims = "apps", None
    assert (rounds.run().login, len(rounds.status.kept_claims), rounds.status.pending) == (before, 4, None)
    assert rounds.findings[0] == (
        "UnapprovedClaim",
        "warning",
        "displayName as the nameID has the IdP state who the user is. It stays because it is published already; "
        "once it is changed, or the registration is made anew, it takes an approval",
    )
    rounds.run(CLAIMING | {"constants": {"mail": "b"}})
    assert (rounds.login["withheld"], len(rounds.status.kept_claims)) == (["the name mail in constants"], 3)
    rounds.run(CLAIMING)
    assert rounds.login["withheld"] == ["the name mail in constants"]
    assert "UnapprovedClaim" not in [each.code for each in rounds.approve().findings or ()]
    rounds.document, rounds.realm = metadata("urn:other"), {}
    assert len(rounds.run(entityID="urn:other").login.withheld) == 4


@pytest.mark.parametrize(
    ("attribute", "name", "is_free"),
    [
        ({"name": "badgeId"}, "login", True),
        ({"name": "badgeID"}, "login", True),
        ({"name": "badge-id"}, "login", True),
        ({"name": "badge_id"}, "login", True),
        ({"name": "badgeNumber"}, "login", True),
        ({"name": "badge"}, "login", False),
        ({"name": "badge", "from": "login"}, "Login", True),
        ({"name": "badge", "from": "login"}, "uid", False),
        ({"name": "contact", "from": "email"}, "mail", True),
        ({"name": "contact", "from": "email"}, "uid", False),
        ({"name": "login"}, "mail", False),
        ({"name": "shoeSize", "uri": "urn:mace:example:shoeSize"}, "login", False),
        ({"name": "isMemberOf", "from": "teams"}, "TEAMS", True),
    ],
)
def test_the_administrators_names_tell_what_an_attribute_is(attribute, name, is_free):
    login = {"attributes": [attribute["name"]], "rename": {attribute["name"]: name}}
    assert ("withheld" not in granted(login, attributes=[attribute | {"selfService": True}])) == is_free


def test_the_names_of_is_member_of_tell_of_no_identity():
    realm = {"attributes": [{"name": "isMemberOf", "from": "teams"}, {"name": "badge", "uri": "urn:b", "from": "c"}]}
    names = ("teams", "isMemberOf", "badge", "urn:b", "c")
    assert ["withheld" in granted({"constants": {name: "a"}}, **realm) for name in names] == [False] * 2 + [True] * 3


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("User.E-Mail", Kind.MAIL),
        ("urn:oid:1.2.840.113549.1.9.1", Kind.MAIL),
        ("http://schemas.xmlsoap.org/ws/2005/05/identity/Claims/Name", Kind.IDENTIFIER),
        ("https://example.org/name", Kind.NAME),
        ("URN:MACE:example:shoeSize", Kind.OTHER),
        ("urn:oid:1.2.840.113556.1.2.102", None),
        ("urn:mace:example:groups", None),
        ("shoeSize", None),
    ],
)
def test_what_an_application_takes_a_name_for(name, kind):
    assert kind_of(name) is kind


PASTED = "has U+200B ZERO WIDTH SPACE, as from a document, which counts as part of it; type it anew"
SAML = "urn:oasis:names:tc:SAML:2.0:nameid-format:"


@pytest.mark.parametrize(
    ("login", "code", "message"),
    [
        (
            {"constants": {"a": "b"}, "roles": {"attribute": "a", "groups": {"staff": "c"}}},
            "DuplicateAttribute",
            "2 attributes are sent under the name a, and the application may take either; leave one out, or rename it",
        ),
        (
            {"attributes": ["mail"], "rename": {"email": "mail"}},
            "UnusedSetting",
            "rename names email, which is not in attributes; write it the other way round, as mail: email",
        ),
        (
            {"attributes": ["mail"], "rename": {"maill": "a"}},
            "UnusedSetting",
            "rename names maill, which is not in attributes (did you mean mail?); add it there",
        ),
        (
            {"nameID": {"format": "transient", "attribute": "mail"}},
            "UnusedSetting",
            "a transient nameID is random, so its attribute is unused; use another format",
        ),
        (
            {"nameID": {"format": f"{SAML}EMAI", "attribute": "mail"}},
            "NameIDMismatch",
            f"SAML has no NameID format {SAML}EMAI; write {EMAIL_ADDRESS}",
        ),
        (
            {"nameID": {"format": f"{SAML}perse"}},
            "NameIDMismatch",
            f"SAML has no NameID format {SAML}perse, so an opaque value is sent under it; write {PERSISTENT}",
        ),
        (
            {"nameID": {"format": f"{SAML}other", "attribute": "mail"}},
            "NameIDMismatch",
            f"SAML has no NameID format {SAML}other; write transient, persistent, emailAddress or unspecified",
        ),
        ({"constants": {"a": "b\u200b"}}, "OddValue", f"the constant a {PASTED}"),
        ({"idpInitiated": {"relayState": "b\u200b"}}, "OddValue", f"the relayState {PASTED}"),
        (
            {"roles": {"attribute": "a", "groups": {"staff": "b\u200b"}}},
            "OddValue",
            f"a value for staff in roles {PASTED}",
        ),
        (
            {"constants": {"a": "arn:aws:iam::1:saml-provider/b"}},
            "OddValue",
            "the constant a is an AWS provider with no role; YAML splits a pair at its comma, "
            "so put each pair in quotes",
        ),
    ],
)
def test_a_slip_is_named(login, code, message):
    assert grant(login, is_trusted=True).problems[-1] == (code, message, False)


def test_what_is_no_slip():
    login = {"nameID": {"format": "transient"}, "allow": {"groups": ["staff"]}, "idpInitiated": {}}
    assert grant(login, defaults={"rename": {"mail": "a"}}).problems == []
    assert [each.code for each in grant({"nameID": {"format": "urn:own"}}).problems] == ["NotEnforced"]


def requiring(*requested):
    return with_parts(requested=[{"isRequired": "true"} | each for each in requested])


def withholds(names):
    return f"its RequestedAttribute for {names} isRequired, and that is not released; ask for it in login.attributes"


@pytest.mark.parametrize(
    ("document", "login", "findings"),
    [
        (requiring({"Name": MAIL, "FriendlyName": "m"}, {"Name": "old", "FriendlyName": "m"}), {}, []),
        (requiring({"Name": MAIL}, {"Name": "a", "isRequired": "false"}, {"Name": "b"}), {}, [withholds("b")]),
        (requiring({"Name": "a", "FriendlyName": "b"}, {"Name": "c" * 101}), {}, [withholds(f"b, {'c' * 100}")]),
        (requiring(*({"Name": each} for each in "abcdefghi")), {}, [withholds("a, b, c, d, e, f, g, h")]),
        (
            requiring({"Name": "e" * 101, "FriendlyName": "Mail"}),
            {},
            [
                f"its RequestedAttribute {'e' * 100} isRequired, and mail is sent as {MAIL}; "
                f"set login.rename to {{mail: {'e' * 100}}}"
            ],
        ),
        (
            requiring({"Name": MAIL}),
            {"rename": {"mail": "email"}},
            [f"its RequestedAttribute {MAIL} isRequired, and mail is sent as email; take mail out of login.rename"],
        ),
        (
            requiring({"Name": "EMAIL"}),
            {"rename": {"mail": "Email"}},
            ["its RequestedAttribute EMAIL isRequired, and mail is sent as Email; set login.rename to {mail: EMAIL}"],
        ),
        (
            with_parts(),
            {"encrypt": True},
            [
                "assertions are to be encrypted, and no KeyDescriptor for encryption has a certificate; add one, "
                "or set login.encrypt to false"
            ],
        ),
        (with_parts(), {"sign": "Response"}, []),
        (with_parts(WantAssertionsSigned="true"), {"sign": "Both"}, []),
        (
            with_parts(WantAssertionsSigned="true"),
            {"sign": "Response"},
            [
                "its metadata has WantAssertionsSigned, and login.sign is Response, so it will refuse the login; "
                "set login.sign to Both"
            ],
        ),
        (with_parts(name_id_format(PERSISTENT)), {"nameID": {"format": "transient"}}, []),
    ],
    ids=range(12),
)
def test_what_an_entity_needs_and_is_not_given(rounds, document, login, findings):
    rounds.document = document
    rounds.run({"attributes": ["mail"]} | login)
    assert [message for _, _, message in rounds.findings] == findings


def test_what_was_found_in_the_original_stays_with_its_last_good_copy_under_the_same_login(rounds):
    rounds.document = requiring({"Name": "a"})
    found = rounds.run({"attributes": ["mail"], "rename": {"a": "b"}}).findings
    rounds.document = None
    assert (rounds.run().findings, len(found)) == (found, 2)
    assert rounds.run({"attributes": []}).findings is None
    rounds.document = requiring({"Name": "a"})
    assert rounds.run().finding_count == 1
    rounds.document = metadata()
    assert rounds.run().findings is None


def test_what_a_login_leaves_open_is_the_metadatas_only_in_a_trusted_namespace(rounds):
    rounds.document = with_parts(
        name_id_format(PERSISTENT), requested=[{"Name": EMPLOYEE_NUMBER, "isRequired": "true"}]
    )
    rounds.run()
    assert rounds.login == {"attributes": [], "nameID": {"format": "transient"}}
    assert [each in rounds.published[SP] for each in (EMPLOYEE_NUMBER, PERSISTENT, TRANSIENT)] == [False, False, True]
    assert [code for code, _, _ in rounds.findings] == ["NameIDMismatch", "RequiredAttributeWithheld"]
    assert rounds.run(entityIDPattern=".+").login.to_json() == {"attributes": []}
    rounds.namespace = "home"
    assert (rounds.run().login, rounds.findings) == (None, [])
    assert [each in rounds.published[SP] for each in (EMPLOYEE_NUMBER, PERSISTENT, TRANSIENT)] == [True, True, False]
    rounds.realm = ON_KEYCLOAK
    assert "RequiredAttributeWithheld" in [each.code for each in rounds.run().findings]


@pytest.mark.parametrize(("sign", "written"), [("Response", "false"), ("Both", "true")])
def test_the_xml_says_the_login(rounds, sign, written):
    rounds.run({"attributes": ["displayName"], "nameID": {"format": "persistent"}, "sign": sign, "nameFormat": "Basic"})
    expected = (f'Name="{DISPLAY_NAME}"', 'FriendlyName="displayName"', "format:basic", PERSISTENT)
    assert all(each in rounds.published[SP] for each in (*expected, f'WantAssertionsSigned="{written}"'))
    (chosen,) = rounds.resolution.selection.chosen.values()
    assert chosen.size == len(chosen.body())


@pytest.mark.parametrize(
    ("product", "login", "words"),
    [("SATOSA", {}, "urn:saml-operator:no-attributes"), ("Shibboleth", {"mfa": True}, REFEDS_MFA)],
)
def test_the_xml_says_it_in_the_products_own_way_too(rounds, product, login, words):
    rounds.realm["product"] = product
    rounds.run(login)
    assert (words in rounds.published[SP], "WantAssertionsSigned" in rounds.published[SP]) == (True, False)


def test_a_tenant_with_no_entity_yet_is_granted_no_attribute(rounds):
    rounds.document = None
    assert rounds.run().login.to_json() == {"attributes": []}


def test_an_acs_that_would_go_round_allow_is_left_out(rounds):
    by_ecp = role(acs=f"{SP}/ecp").replace("HTTP-POST", "PAOS")
    why = "the IdP could answer PAOS without looking at allow and mfa"
    rounds.document = entity(roles=role(acs=f"{SP}/acs") + by_ecp)
    rounds.run({"allow": {"groups": ["staff"]}})
    assert (
        "EndpointRemoved",
        "warning",
        f"{why}, so each such AssertionConsumerService is left out",
    ) in rounds.findings
    assert (rounds.consumers, "PAOS" in rounds.published[SP]) == ({SP: "acs"}, False)
    rounds.document = entity(roles=by_ecp)
    rounds.run()
    message = f"{SP}: {why}, and it has no other AssertionConsumerService; add one with HTTP-POST"
    assert (rounds.consumers, rounds.says()) == ({}, ("NotEnforceable", message))


def test_a_vendors_tags_do_not_configure_the_idp(rounds):
    prefix = "http://shibboleth.net/ns/"
    rounds.namespace = "home"
    rounds.document = entity(head=tags("a").replace("http://macedir.org/", prefix))
    what = f"it has entity attributes under {prefix}, which configure the IdP"
    rounds.run()
    stripped = f"{what}; they were stripped, so ask for those settings in spec.login"
    assert (rounds.findings, prefix in rounds.published[SP]) == ([("IdPConfigurationTags", "warning", stripped)], False)
    rounds.realm = None
    rounds.run()
    kept = f"{what}; a SamlIdentityProvider for the realm has them stripped"
    assert (rounds.findings, prefix in rounds.published[SP]) == ([("IdPConfigurationTags", "warning", kept)], True)
    rounds.namespace = "apps"
    assert rounds.run().findings is None
    rounds.realm, rounds.document = {}, entity(head=tags("a"))
    assert rounds.run().findings is None


def test_the_status_says_whether_requests_are_signed_where_the_application_must_know(rounds):
    rounds.document = metadata(AuthnRequestsSigned="true")
    assert rounds.run().signs_requests is None
    assert rounds.run(target={"identityProvider": True}).signs_requests is True
    rounds.document = None
    rounds.lose_output()
    assert rounds.run().signs_requests is True
    rounds.document = metadata()
    assert rounds.run().signs_requests is False


def test_a_stored_login_is_read_without_the_fields_of_a_newer_release():
    status = Status(requested_login={"nameID": {"format": "persistent"}, "unknown": 1})
    assert requested_login_of(status).to_json() == {"nameID": {"format": "persistent"}}


def test_what_an_entity_is_really_sent():
    realm = SCOPED | {"attributes": [*SCOPED["attributes"], {"name": "mail"}, {"name": "displayName"}]}
    login = grant({"attributes": ["mail", "displayName", "sn"]}, is_trusted=True, **realm).login
    computed = [Computed(name=name, how="by hand") for name in ("urn:sn", "urn:more", "NameID")]
    kept = [KeptClient(entity_id="urn:kept", sent=computed[1:])]
    status = SimpleNamespace(login=login, attributes_without_source=["displayName"], delivery=None)
    assert Sent.by(status, SP) == (login, [], {}, False, ["displayName"])
    status.delivery = Delivery(computed=computed, kept=kept, kept_count=1)
    sent = Sent.by(status, SP)
    assert ([each.name for each in sent.login.attributes], sent.released) == (["mail"], {"mail", "sn", "urn:more"})
    assert (sent.is_kept, sent.without_source) == (False, ["displayName"])
    assert sent.computed_in_words() == ["sn as urn:sn: by hand", "urn:more: by hand", "NameID: by hand"]
    assert Sent.by(status, "urn:kept") == (GrantedLogin(attributes=[]), computed[1:], {}, True, ())
    assert Sent.to(SP, None, Delivery(kept_count=1), ()) == (GrantedLogin(attributes=[]), [], {}, None, ())
    assert Sent.to(SP, None, Delivery(), ()).is_kept is False


def test_keycloak_sends_nothing_that_a_login_does_not_name():
    assert [spelt_out(None, each) for each in (None, "CAS", "Keycloak")] == [None, None, GrantedLogin(attributes=[])]
    login = grant({"attributes": ["mail"], "mfa": True}).login
    assert spelt_out(login, "Keycloak") == login
