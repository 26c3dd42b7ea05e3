"""The login in force while something is broken or blocked, and what LoginReady says of it."""

import pytest

from saml_operator.api.status import Delivery, Result, Skipped
from saml_operator.resolution.login.ready import login_ready
from saml_operator.resolution.outcome import Verdict
from tests.support.rounds import INVALID, ON_KEYCLOAK, metadata
from tests.support.saml import SP, group, sha1, sp

STAFF, ADMINS, BOTH = {"groups": ["staff"]}, {"groups": ["admins"]}, {"groups": ["staff", "admins"]}
WIDE = {"attributes": ["mail", "displayName"], "allow": BOTH}
NOT_IN_FORCE = "LoginNotInForce"
ON_OFFER = ". On offer for self-service: attributes: mail, displayName; groups: staff"
BY_APPROVAL = "It waits for approval; an administrator runs saml-operator approve apps/sp"
SEE_BLOCKED = "; see the SamlIdentityProvider's blocked"
FINE = "Nothing known stands in a login's way"


def test_an_invalid_spec_can_only_narrow_the_login(rounds):
    rounds.run(WIDE)
    status = rounds.run({"attributes": ["mail"], "allow": STAFF, "mfa": True} | INVALID)
    assert (rounds.sent, rounds.allowed, rounds.login["mfa"], rounds.reason) == (
        ["mail"],
        ["staff"],
        True,
        "InvalidSpec",
    )
    assert (status.product, status.requested_login) == ("CAS", WIDE)
    rounds.run({"attributes": ["mail", "displayName"], "constants": {"a": "b"}} | INVALID)
    assert (rounds.allowed, "constants" in rounds.login) == (["staff", "admins"], False)
    rounds.realm = {"groups": [{"name": "admins"}]}
    rounds.run()
    assert rounds.allowed == ["admins"]


def test_an_invalid_spec_does_not_lose_the_defaults_or_gain_a_login(rounds):
    rounds.realm["defaults"] = {"attributes": ["mail"]}
    assert (rounds.run(INVALID).product, rounds.login) == (None, {})
    rounds.run({"attributes": ["mail"]})
    rounds.run(INVALID)
    assert rounds.sent == ["mail"]
    rounds.lose_output()
    rounds.run()
    assert rounds.sent == ["mail"]


def test_while_the_realm_is_invalid_the_login_stays_or_narrows(rounds):
    rounds.realm = ON_KEYCLOAK | {"defaults": {"mfa": True}}
    rounds.namespace = "home"
    asked = rounds.run({"attributes": ["mail", "employeeNumber"], "allow": BOTH, "idpInitiated": {}}).requested_login
    before = rounds.login
    rounds.namespace, rounds.realm["defaults"] = "apps", INVALID
    assert (rounds.run().requested_login, rounds.login, rounds.status.product) == (asked, before, "Keycloak")
    reason, message = rounds.says()
    assert (reason, message.partition(" mends that: ")[0]) == (
        NOT_IN_FORCE,
        "login: not known to be what the realm demands. It waits for its realm; the SamlIdentityProvider default "
        "cannot be read, so nothing new is published until an administrator",
    )
    status = rounds.run({"allow": STAFF})
    assert rounds.login == before | {"allow": {"groups": before["allow"]["groups"][:1]}}
    assert (status.requested_login, status.product, "url" in before) == (asked, "Keycloak", True)


@pytest.mark.parametrize(
    ("realm", "login"),
    [
        ({"product": "Shibboleth"}, {"allow": STAFF}),
        ({"attributes": []}, {"allow": STAFF}),
    ],
)
def test_an_invalid_realm_that_cannot_grant_the_narrower_login_leaves_it(rounds, realm, login):
    rounds.run(WIDE)
    before, rounds.realm = rounds.login, realm | {"defaults": INVALID}
    assert (rounds.run(login).product, rounds.login, rounds.status.requested_login) == ("CAS", before, WIDE)
    assert rounds.says()[1].startswith(f"login.{next(iter(login))}: not in force. It waits for its realm; ")


def test_a_second_factor_that_an_invalid_realm_cannot_give_closes_the_login(rounds):
    rounds.run(WIDE)
    rounds.realm = {"mfa": {}, "defaults": INVALID}
    assert rounds.run({"mfa": True}).may_log_in == "nobody"


def test_an_invalid_realms_valid_defaults_add_nothing(rounds):
    rounds.run(WIDE)
    rounds.realm = {"defaults": {"constants": {"plan": "gold"}}, "reservedEntityIDs": "("}
    rounds.run({"allow": STAFF})
    assert (rounds.allowed, "constants" in rounds.login) == (["staff"], False)


def test_a_frozen_login_is_not_carried_into_another_realm(rounds):
    rounds.run(WIDE)
    rounds.realm = {"mfa": {}}
    assert (rounds.run({"mfa": True}, realm="students").login, rounds.consumers) == (None, {})


def test_an_entity_is_withdrawn_if_the_login_that_stays_for_an_approval_cannot_be_enforced(rounds):
    rounds.run({"allow": STAFF})
    rounds.realm = {"product": "SATOSA", "requireApproval": True}
    rounds.run({})
    assert rounds.consumers == {}


def test_a_login_stays_when_its_realm_is_gone(rounds):
    before = rounds.run(WIDE)
    rounds.realm = None
    assert (rounds.run().login, rounds.status.product, rounds.reason) == (before.login, "CAS", "ReferenceNotFound")


def test_a_protection_that_the_realm_can_no_longer_give_stays_as_it_was(rounds):
    rounds.run({"mfa": True})
    before, rounds.realm["mfa"] = rounds.login, {}
    rounds.run()
    assert (rounds.login, rounds.consumers, rounds.reason) == (before, {SP: "acs"}, "NotEnforceable")
    assert before["mfaProvider"] == "mfa-duo"


def test_a_new_protection_that_cannot_be_given_closes_the_login_or_is_left_out(rounds):
    rounds.realm = {"mfa": {}}
    rounds.run()
    assert (rounds.run({"mfa": True}).may_log_in, rounds.consumers) == ("nobody", {SP: "acs"})
    rounds.realm = {"product": "SATOSA"}
    rounds.run({})
    rounds.run({"mfa": True, "encrypt": True})
    assert (rounds.login, rounds.consumers) == ({"attributes": []}, {SP: "acs"})
    assert rounds.says() == (
        "NotEnforceable",
        "SATOSA cannot be made to enforce mfa from here; take it out of login, and set it in the IdP itself; "
        "SATOSA cannot be made to enforce encrypt from here; take it out of login, and set it in the IdP itself",
    )


@pytest.mark.parametrize(("demand", "is_withdrawn"), [({"allow": STAFF}, True), ({"encrypt": True}, False)])
def test_what_the_realm_demands_and_cannot_give_withdraws_the_entity(rounds, demand, is_withdrawn):
    rounds.realm = {"product": "SATOSA"}
    rounds.run()
    rounds.realm["defaults"] = demand
    rounds.run()
    assert (not rounds.consumers, rounds.resolution.applied.outdates_copies) == (is_withdrawn, is_withdrawn)
    assert rounds.reason == "NotEnforceable"


def test_another_product_does_not_inherit_a_protection(rounds):
    rounds.run({"allow": STAFF})
    rounds.realm["product"] = "SATOSA"
    rounds.run()
    assert rounds.consumers == {}


@pytest.mark.parametrize(
    ("product", "before", "after", "changes", "outdates"),
    [
        ("SATOSA", {"attributes": ["mail"]}, {"attributes": ["mail"]}, False, False),
        ("SATOSA", {"attributes": ["mail"]}, {"attributes": []}, True, True),
        ("SATOSA", {"attributes": []}, {"attributes": ["mail"]}, True, False),
        ("Shibboleth", {}, {"mfa": True}, True, True),
        ("CAS", {"attributes": ["mail"]}, {"attributes": []}, False, False),
        ("CAS", {}, {"allow": STAFF}, True, True),
        ("CAS", {"allow": BOTH}, {"allow": STAFF}, False, False),
        ("CAS", {"allow": STAFF}, {}, True, False),
    ],
)
def test_when_a_copy_that_cannot_be_rewritten_has_to_go(rounds, product, before, after, changes, outdates):
    rounds.realm["product"] = product
    rounds.run(before)
    rounds.run(after)
    applied = rounds.resolution.applied
    assert (applied.changes_metadata, applied.outdates_copies) == (changes, outdates)


def test_a_trusted_copy_changes_when_its_login_first_limits_the_attributes(rounds):
    rounds.namespace, rounds.realm["product"] = "home", "SATOSA"
    rounds.run()
    rounds.run({"attributes": []})
    assert rounds.resolution.applied.changes_metadata


def test_a_copy_says_nothing_to_another_product(rounds):
    rounds.realm = dict(ON_KEYCLOAK)
    for product, login in (("CAS", {"allow": STAFF}), ("SATOSA", {})):
        rounds.run({"allow": STAFF, "attributes": ["mail"]} if product == "CAS" else {"attributes": ["mail"]})
        rounds.realm = {"product": product}
        rounds.run(login)
        applied = rounds.resolution.applied
        assert (applied.changes_metadata, applied.outdates_copies) == (True, product == "CAS")
        rounds.realm = dict(ON_KEYCLOAK)


@pytest.mark.parametrize(
    ("block", "what"),
    [({"entityID": f"{SP} ", "note": "INC-1"}, "this entityID (INC-1)"), ({"namespace": "apps"}, "the namespace apps")],
)
@pytest.mark.parametrize("realm", [{}, {"defaults": INVALID}], ids=["valid", "invalid"])
def test_a_block_cuts_off_a_registration_and_remembers_its_copy(rounds, block, what, realm):
    rounds.run()
    rounds.realm = realm | {"blocked": [block]}
    for _ in range(2):
        blocked = rounds.run().blocked
        assert (rounds.consumers, rounds.says()) == (
            {},
            ("Blocked", f"an administrator has blocked {what}{SEE_BLOCKED}"),
        )
        assert (blocked.entity_ids, [(key, len(each)) for key, each in blocked.copies.items()]) == (
            None,
            [(sha1(SP), 32)],
        )
        assert (rounds.resolution.cut_off.excludes("any"), rounds.findings) == (True, [])
        rounds.document = group(metadata(sp(2)))
    rounds.document, rounds.realm = metadata(), {}
    assert (rounds.run().blocked, rounds.consumers) == (None, {SP: "acs"})


def test_a_block_of_another_leaves_it_alone(rounds):
    rounds.realm["blocked"] = [{"entityID": sp(2)}, {"namespace": "other"}]
    assert (rounds.run().blocked, rounds.consumers) == (None, {SP: "acs"})
    assert not rounds.resolution.cut_off.excludes(sha1(SP))


def test_a_pattern_loses_only_what_is_blocked(rounds):
    rounds.document = group(metadata(sp(1)), metadata(sp(2)))
    rounds.run(entityIDPattern="https://sp-[1-3].*")
    rounds.realm["blocked"] = [{"entityID": f" {sp(n)}"} for n in (1, 3, 4)] + [{"namespace": "other"}]
    for document in (rounds.document, group(metadata(sp(2))), None):
        rounds.document = document
        status = rounds.run()
        assert (list(rounds.consumers), status.blocked.entity_ids) == ([sp(2)], [sp(1), sp(3)])
        assert (list(status.blocked.copies), [each.entity_id for each in status.findings]) == ([sha1(sp(1))], [sp(1)])
        assert rounds.findings == [("Blocked", "warning", f"an administrator has blocked this entityID{SEE_BLOCKED}")]
    assert [rounds.resolution.cut_off.excludes(sha1(sp(n))) for n in (1, 2)] == [True, False]
    rounds.realm["blocked"] = []
    assert list(rounds.run().blocked.copies) == [sha1(sp(1))]
    rounds.document = group(metadata(sp(2)))
    assert rounds.run().blocked is None


def test_a_blocked_copy_is_not_remembered_in_another_realm(rounds):
    rounds.run()
    rounds.realm["blocked"] = [{"entityID": SP}]
    assert rounds.run(realm="students").blocked is None
    rounds.realm = {}
    rounds.run()
    rounds.realm["blocked"] = [{"entityID": SP}]
    assert rounds.run().blocked is not None
    assert rounds.run(realm="default").blocked is None


def test_a_blocked_copy_is_remembered_while_the_realm_cannot_be_read(rounds):
    rounds.run()
    rounds.realm["blocked"] = [{"entityID": SP}]
    blocked = rounds.run().blocked
    rounds.realm = {"product": "unknown"}
    assert rounds.run().blocked == blocked


@pytest.mark.parametrize(
    ("realm", "login", "reason", "message"),
    [
        ({}, {}, "Ready", FINE),
        ({}, {"rename": {"mail": "a"}}, "Ready", f"{FINE}; 1 finding (see status.findings)"),
        ({}, {"rename": {"mail": "a", "sn": "b"}}, "Ready", f"{FINE}; 2 findings (see status.findings)"),
        (
            {},
            {"allow": {"groups": ["staff", "a", "b"]}},
            "GroupNotFound",
            "a, b: not among the groups of the realm's SamlIdentityProvider, so nobody gets in or gets a role by that "
            f"name; correct it, or ask an administrator to list it{ON_OFFER}",
        ),
        (
            {"defaults": {"allow": {"groups": ["c", "d"]}}},
            {"allow": BOTH},
            "GroupNotGranted",
            "staff, admins: not in the realm's defaults.allow, and left out. "
            "A tenant may allow only those groups: c, d",
        ),
        (
            {},
            {"allow": {"groups": []}},
            NOT_IN_FORCE,
            "login.allow: it names no group that may log in, so nobody gets in. It waits for you to name one",
        ),
        (
            {"groups": [], "defaults": {"attributes": ["employeeNumber"]}},
            {"attributes": ["a", "b"]},
            "AttributeNotGranted",
            "a, b: not granted, and left out. The realm's SamlIdentityProvider must list an attribute, "
            "and for a tenant as selfService or by an approval. On offer for self-service: attributes: mail, "
            "displayName, employeeNumber; groups: none",
        ),
    ],
)
def test_what_login_ready_says(rounds, realm, login, reason, message):
    rounds.realm = realm
    rounds.run(login)
    assert (rounds.says(), rounds.status.holds("LoginReady")) == ((reason, message), reason == "Ready")


@pytest.mark.parametrize(
    ("login", "what"),
    [
        ({"allow": ADMINS}, "login.allow: not in force, so nobody gets in"),
        ({"allow": STAFF, "encrypt": True}, "login.encrypt: not in force"),
    ],
)
def test_login_ready_is_false_while_a_protection_waits(rounds, login, what):
    rounds.run({"allow": STAFF})
    rounds.realm["requireApproval"] = True
    rounds.run(login)
    assert rounds.says() == (NOT_IN_FORCE, f"{what}. {BY_APPROVAL}")


def test_a_definition_that_is_closed_is_not_login_ready(rounds):
    rounds.run(cas={"service": {}})
    assert rounds.says() == ("NotEnforceable", rounds.status.summary.closed.message)


def test_one_entitys_error_does_not_count_against_a_pattern(rounds):
    rounds.document = metadata(WantAssertionsSigned="true")
    rounds.run({"sign": "Response"})
    assert rounds.says() == rounds.findings[0][::2]
    rounds.run(entityIDPattern=".+")
    assert rounds.reason == "Ready"


def verdict(rounds, **changes):
    status = rounds.status.model_copy(update=changes)
    return login_ready(rounds.registration, status, Verdict(True, "Published", ""), rounds.resolution.wanted)[1:]


def test_login_ready_compares_what_is_in_force_with_what_is_wanted(rounds):
    wide = rounds.run({"attributes": ["mail", "employeeNumber"]}) and rounds.approve().login
    assert rounds.reason == "Ready"
    assert verdict(rounds, approved_digest=None) == (
        NOT_IN_FORCE,
        "login.attributes: not in force. It waits for its next refresh",
    )
    rounds.run({"attributes": [], "mfa": True})
    assert verdict(rounds, login=wide)[1] == "login.attributes, login.mfa: not in force. It waits for its next refresh"
    unpublished = "login: not in the published metadata. It waits for its"
    assert verdict(rounds, product="SATOSA") == (NOT_IN_FORCE, f"{unpublished} next refresh")
    assert verdict(rounds, login_unwritten=True)[1] == (
        f"{unpublished} ConfigMaps to be written; the condition Refreshed says why they are not"
    )


def test_login_ready_goes_by_what_was_seen_in_keycloak(rounds):
    rounds.realm = ON_KEYCLOAK
    digest = rounds.run().delivery_digest()
    behind = "its client in Keycloak is not in step yet; if this lasts, see the SamlIdentityProvider"
    refused = [Skipped(entity_id="urn:a", reason="DeliveryFailed")]
    for seen, expected in (
        (Delivery(digest=digest), ("Ready", FINE)),
        (Delivery(digest="other"), ("DeliveryFailed", behind)),
        (Delivery(digest=digest, reason="DeliveryConflict", message="why"), ("DeliveryConflict", "why")),
        (Delivery(digest=digest, still_enabled=[SP], message="why"), ("DeliveryFailed", "why")),
        (
            Delivery(digest=digest, refused=refused, refused_count=3),
            ("Ready", f"{FINE}; no Keycloak client for urn:a and 2 more (see status.delivery)"),
        ),
    ):
        assert verdict(rounds, delivery=seen) == expected
    assert verdict(rounds, identity_provider_config_map=Result(reason="A", message="why")) == ("A", "why")
    assert verdict(rounds, identity_provider_config_map=Result())[0] == "Ready"


@pytest.mark.parametrize(
    ("seen", "said"), [("MfaBypassable", "MfaBypassable"), ("DeliveryConflict", "AttributeNotGranted")]
)
def test_who_gets_in_goes_before_a_word_about_attributes(rounds, seen, said):
    rounds.realm = ON_KEYCLOAK
    digest = rounds.run({"attributes": ["unlisted"]}).delivery_digest()
    assert verdict(rounds, delivery=Delivery(digest=digest, reason=seen))[0] == said
