"""What waits for approval from one round to the next, and what the administrator is told of it."""

import hashlib
import math
from dataclasses import replace

import pytest

from saml_operator.api.login import Login
from saml_operator.resolution.approval.digest import approval_digest
from saml_operator.resolution.approval.unused import unused_approvals
from saml_operator.resolution.login.wanted import requested_login_of
from tests.support.rounds import INVALID, ON_KEYCLOAK, metadata, realm_with
from tests.support.saml import MAIL, SP, entity, group, name_id_format, role, sp, with_parts

STAFF, BOTH = {"groups": ["staff"]}, {"groups": ["staff", "admins"]}
RESTRICTED = {"attributes": ["mail", "employeeNumber"]}
WAITS = "waiting for approval; an administrator runs saml-operator approve apps/sp"
GOES_TO = f"assertions go to: {SP}/acs"


@pytest.fixture
def held(rounds):
    """It was published before the realm began to demand approval."""
    rounds.run({"attributes": ["mail"], "allow": STAFF})
    rounds.realm["requireApproval"] = True
    assert (rounds.run().pending, rounds.reason) == (None, "Ready")
    return rounds


@pytest.fixture
def feed(rounds):
    rounds.document = group(metadata(sp(1)), metadata(sp(2)))
    rounds.run({"attributes": ["mail"], "nameID": {"format": "persistent"}}, entityIDPattern=".+")
    rounds.realm["requireApproval"] = True
    assert rounds.run().pending is None
    return rounds


@pytest.mark.parametrize(
    ("namespace", "by_realm", "by_spec", "is_held"),
    [
        ("apps", True, None, True),
        ("home", True, None, False),
        ("home", False, True, True),
        ("apps", False, None, False),
    ],
)
def test_who_needs_approval(rounds, namespace, by_realm, by_spec, is_held):
    rounds.namespace, rounds.realm["requireApproval"] = namespace, by_realm
    rounds.run({"attributes": ["mail"]}, requireApproval=by_spec)
    assert rounds.consumers == ({} if is_held else {SP: "acs"})
    if is_held:
        assert rounds.says("Ready") == ("AwaitingApproval", f"{SP}: {WAITS.replace('apps', namespace)}")
        assert (rounds.changes[0], rounds.changes[-1]) == ("it is new", "attributes asked for: mail")
        assert (rounds.approve().approved_digest, rounds.sent) == (None, ["mail"])
    rounds.document = metadata(acs="moved")
    rounds.run()
    assert rounds.consumers == {SP: "acs" if is_held else "moved"}


def test_a_changed_entity_waits_and_an_approval_is_only_for_what_it_showed(held):
    since = math.floor(held.now)
    held.document = metadata(acs="moved")
    status = held.run()
    assert (held.consumers, status.pending_count, status.pending_since) == ({SP: "acs"}, 1, since)
    assert held.says("Refreshed") == ("AwaitingApproval", f"{SP}: {WAITS}")
    assert held.changes[-3:] == [
        "attributes asked for: mail",
        'also asked for: {"allow": {"groups": ["staff"]}}',
        f"assertions go to: {SP}/moved",
    ]
    assert [each.partition(":")[0] for each in held.changes[:-3]] == ["endpoint added", "endpoint removed"]
    held.now += 100
    held.document = metadata(acs="moved again")
    assert (held.approve().pending_since, held.consumers) == (since, {SP: "acs"})
    assert (held.approve().pending, held.consumers) == (None, {SP: "moved again"})


def test_a_wider_login_waits_and_a_narrower_one_does_not(held):
    held.run({"attributes": ["mail", "displayName"], "allow": BOTH, "mfa": True})
    assert (held.sent, held.allowed, held.login["mfa"], held.consumers) == (["mail"], ["staff"], True, {SP: "acs"})
    assert [("admins" in each, "displayName" in each) for each in held.changes[:2]] == [(True, False), (False, True)]
    held.approve()
    assert (held.sent, held.allowed) == (["mail", "displayName"], ["staff", "admins"])
    assert (held.run({"allow": STAFF, "mfa": True}).pending, held.sent, held.allowed) == (None, [], ["staff"])


def test_saying_what_the_defaults_say_is_no_change(held):
    held.realm["defaults"] = {"mfa": True, "attributes": ["mail"], "allow": STAFF}
    for login in ({}, {"mfa": True, "attributes": ["mail"]}, None):
        assert (held.run(login).pending, held.sent, held.allowed) == (None, ["mail"], ["staff"])


def test_a_wider_login_waits_while_there_is_no_entity(held):
    held.document = None
    held.lose_output()
    held.run({"attributes": ["mail"]})
    assert held.allowed == ["staff"]
    held.realm["requireApproval"] = False
    held.run()
    assert held.allowed is None


def test_what_waits_still_does_while_the_vendor_is_down(held):
    held.document = metadata(acs="moved")
    waiting = held.run().pending
    held.document = None
    assert (held.run().pending, held.status.pending_count, held.consumers) == (waiting, 1, {SP: "acs"})
    assert held.resolution.approval.hold.reason == "AwaitingApproval"
    assert (held.run().pending, held.resolution.approval.hold) == (waiting, None)
    assert held.approve().pending is None


def test_a_login_can_be_approved_while_the_vendor_is_down(held):
    held.document = None
    assert (held.run().pending, held.consumers) == (None, {SP: "acs"})
    assert (held.run({"attributes": ["mail"]}).pending_count, held.allowed) == (1, ["staff"])
    assert (held.approve().pending, held.allowed) == (None, None)


@pytest.mark.parametrize("change", [{"entityID": sp(2)}, {"realm": "students"}])
def test_nothing_is_carried_over_to_another_entity_or_realm(held, change):
    held.document = metadata(acs="moved")
    held.run()
    held.document = None
    assert (held.run(**change).pending, held.consumers) == (None, {})


def test_another_realm_approves_for_itself(held):
    status = held.run({"attributes": ["displayName"]}, realm="students")
    assert (held.consumers, held.changes[0], status.entity_digest, held.sent) == (
        {},
        "it is new",
        None,
        ["displayName"],
    )


def test_a_change_of_what_is_overwritten_is_held_only_for_a_named_entity(held):
    held.document = metadata().replace("<md:Assertion", name_id_format("urn:x") + "<md:Assertion")
    held.run()
    assert held.changes[0] == (
        "only what is stripped or overwritten has changed: tags, other roles, NameID formats or requested attributes"
    )


def test_a_pattern_holds_each_entity_apart(feed):
    overwritten = metadata(sp(2)).replace("<md:Assertion", name_id_format("urn:x") + "<md:Assertion")
    feed.document = group(metadata(sp(3)), metadata(sp(1), "moved"), overwritten)
    assert [each.entity_id for each in feed.run().pending] == [sp(1), sp(3)]
    assert (feed.consumers, feed.says("Refreshed")[1]) == ({sp(1): "acs", sp(2): "acs"}, f"{sp(1)}, {sp(3)}: {WAITS}")
    feed.approve()
    assert feed.consumers == {sp(1): "moved", sp(2): "acs", sp(3): "acs"}


def test_a_trusted_patterns_entity_may_not_request_more_with_no_approval(rounds):
    rounds.namespace, rounds.document = "home", with_parts()
    rounds.run(entityIDPattern=".+")
    rounds.document = with_parts(requested=[{"Name": MAIL}])
    assert (rounds.run(requireApproval=True).pending_count, MAIL in rounds.published[SP]) == (1, False)


def test_a_digest_covers_the_groups_the_roles_and_the_link_in_one_form():
    login = {"allow": {"groups": ["b", "a", "b"]}, "idpInitiated": {}}
    login["roles"] = {"attribute": "r", "groups": {"a": ["x"], "b": ["z", "y"]}}
    text = '["apps",{"allow":{"groups":["a","b"]},"idpInitiated":{},'
    text += '"roles":{"attribute":"r","groups":{"a":"x","b":["y","z"]}}},"entity"]'
    digest = approval_digest("apps", Login.model_validate(login), "entity")
    assert digest == f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


def test_a_pattern_does_not_hold_a_change_of_contacts(feed):
    contact = '<md:ContactPerson contactType="other"/></md:EntityDescriptor>'
    feed.document = feed.document.replace("</md:EntityDescriptor>", contact)
    assert (feed.run().pending, "ContactPerson" in feed.published[sp(1)]) == (None, True)


def test_a_pattern_rebuilds_lost_output_only_if_nothing_has_changed(feed):
    feed.lose_output()
    assert (feed.run().pending, len(feed.consumers)) == (None, 2)
    feed.lose_output()
    feed.document = group(metadata(sp(1)), metadata(sp(2), "moved"))
    assert (feed.run().pending_count, feed.consumers) == (2, {})


@pytest.mark.parametrize(
    ("document", "change"), [(group(metadata(sp(1))), {}), (None, {"realm": "students"})], ids="ab"
)
def test_a_pattern_does_not_rebuild_from_other_entities_or_in_another_realm(feed, document, change):
    feed.lose_output()
    feed.document = document or feed.document
    feed.run(**change)
    assert feed.consumers == {}


@pytest.mark.parametrize("acs", ["acs", "moved"])
def test_a_blocked_entity_comes_back_with_no_approval_only_as_it_was(feed, acs):
    feed.realm["blocked"] = [{"entityID": sp(1)}]
    feed.run()
    feed.document, feed.realm["blocked"] = group(metadata(sp(1), acs), metadata(sp(2))), []
    feed.run()
    assert feed.consumers == {sp(2): "acs"} | ({sp(1): "acs"} if acs == "acs" else {})


def test_a_copy_that_one_realm_blocked_is_new_in_another(feed):
    feed.realm["blocked"] = [{"entityID": sp(1)}]
    feed.run()
    feed.realm["blocked"] = []
    feed.run(realm="students")
    assert feed.consumers == {}


def test_the_status_lists_20_and_counts_all_even_while_the_vendor_is_down(feed):
    feed.document = group(*(metadata(sp(n), "moved") for n in range(1, 24)))
    for _ in range(2):
        status = feed.run()
        assert (len(status.pending), status.pending_count) == (20, 23)
        assert feed.resolution.approval.hold.message.endswith(f" and 20 more: {WAITS}")
        feed.document = None


def test_a_patterns_login_has_no_digest_while_the_vendor_is_down(feed):
    feed.document = None
    assert (feed.run({"attributes": ["mail", "displayName"]}).pending, feed.sent) == (None, ["mail"])
    assert feed.resolution.approval.hold.message == f"its login: {WAITS}"


def test_an_approval_grants_what_is_not_self_service_and_holds_changes_from_then_on(rounds):
    rounds.document = with_parts(requested=[{"Name": MAIL, "FriendlyName": "mail"}, {"Name": "b"}], acs=f"{SP}/acs")
    status = rounds.run({"attributes": ["mail", "employeeNumber", "unlisted"]})
    assert (rounds.sent, rounds.says("Refreshed")[0], status.approved_digest) == (["mail"], "Succeeded", None)
    assert ("employeeNumber" in rounds.changes[0], rounds.changes[1:]) == (
        True,
        [
            "attributes asked for: mail, employeeNumber (not selfService: this grants it), unlisted",
            GOES_TO,
            "its metadata requests: mail, b",
        ],
    )
    digest = status.pending[0].digest
    assert (rounds.approve().approved_digest, rounds.sent) == (digest, ["mail", "employeeNumber"])
    rounds.document = metadata(acs="moved")
    assert (rounds.run().approved_digest, rounds.consumers, rounds.sent[-1]) == (digest, {SP: "acs"}, "employeeNumber")
    assert not [each for each in rounds.changes[:-1] if "employeeNumber" in each and "asked" not in each]
    rounds.realm["approvals"] = []
    assert (rounds.run().approved_digest, rounds.consumers, rounds.sent) == (None, {SP: "moved"}, ["mail"])


def test_a_successor_may_be_left_what_any_approval_of_its_entity_could_grant(rounds):
    rounds.document = None
    assert rounds.run(RESTRICTED).wanted_login.withheld == ["employeeNumber"]
    rounds.realm["approvals"] = [{"entityID": SP, "digest": "sha256:" + "0" * 64}]
    assert (rounds.run().wanted_login.withheld, rounds.sent) == (None, ["mail"])


def test_an_approval_of_another_login_or_entity_grants_nothing(rounds):
    rounds.realm["requireApproval"] = True
    rounds.run({"attributes": ["mail"]})
    rounds.approve()
    rounds.realm["requireApproval"] = False
    assert (rounds.run(RESTRICTED).pending_count, rounds.sent) == (1, ["mail"])
    rounds.document = metadata(acs="moved")
    assert (rounds.approve().pending_count, rounds.sent) == (1, ["mail"])


def test_a_grant_outlasts_narrowing_and_ends_with_what_it_was_for(rounds):
    rounds.run(RESTRICTED)
    digest = rounds.approve().approved_digest
    assert (rounds.run({"attributes": ["employeeNumber"]}).approved_digest, rounds.sent) == (digest, ["employeeNumber"])
    assert rounds.run({"attributes": []}).approved_digest is None


def test_no_approval_grants_a_pattern_anything(feed):
    feed.run(RESTRICTED)
    assert not [each for pending in feed.status.pending for each in pending.changes.splitlines() if "grants" in each]
    assert (feed.approve().pending, feed.sent, feed.reason) == (None, ["mail"], "AttributeNotGranted")


def test_a_frozen_registration_keeps_its_grant_only_while_the_entry_stands(rounds):
    rounds.run(RESTRICTED)
    approved = rounds.approve()
    status = rounds.run(RESTRICTED | INVALID)
    assert (status.approved_digest, status.entity_digest) == (approved.approved_digest, approved.entity_digest)
    assert rounds.sent == ["mail", "employeeNumber"]
    rounds.realm["defaults"] = INVALID
    assert rounds.run().approved_digest == approved.approved_digest
    rounds.realm = {}
    assert (rounds.run().approved_digest, rounds.sent) == (None, ["mail"])


def test_taking_over_a_client_needs_an_approval(rounds):
    rounds.realm = ON_KEYCLOAK | {"keycloak": ON_KEYCLOAK["keycloak"] | {"adopt": [SP]}}
    rounds.run()
    asked = "attributes asked for: the client that Keycloak already has (not selfService: this grants it)"
    assert rounds.changes == [asked, GOES_TO]
    assert rounds.approve().approved_digest is not None


def test_the_differences_are_cut_at_a_line_and_the_rest_is_counted(rounds):
    rounds.realm["requireApproval"] = True
    rounds.document = entity(roles="".join(role(acs=f"{SP}/{n:03}{'a' * 300}") for n in range(100)))
    rounds.run()
    *shown, last = rounds.changes
    assert 15_500 < len("\n".join(shown)) <= 16_000
    count = last.removeprefix("NOT SHOWN: ").removesuffix(
        " more differences; read the metadata itself before you approve"
    )
    rounds.document = rounds.document.replace("a" * 300, "")
    rounds.run()
    assert (len(shown) + int(count), rounds.changes[-1]) == (len(rounds.changes), "attributes asked for: none")


def unused(rounds, **spec):
    rounds.run(**spec)
    one = replace(rounds.registration, status=rounds.status)
    return [(each.digest, why) for each, why in unused_approvals(realm_with(**rounds.realm).spec, [one])]


def test_an_approval_is_unused_only_if_nothing_can_rest_on_it(held):
    held.run({"attributes": ["mail", "displayName"], "allow": STAFF})
    digest = held.status.pending[0].digest
    held.approve()
    assert unused(held) == []
    # Its login stays in force while the next one waits.
    assert unused(held, login={"attributes": ["mail", "displayName"]}) == []
    assert requested_login_of(held.status).allow.groups == ["staff"]
    held.approve()
    stray = "sha256:" + "0" * 64
    held.realm["approvals"].insert(0, {"entityID": sp(2), "digest": stray})
    nobody = stray, "no registration asks for this entity"
    assert unused(held) == [nobody, (digest, "it is not for what apps/sp has now")]
    assert unused(held, entityIDPattern="https://sp-2.*")[0][1] == nobody[1]
    assert unused(held, entityIDPattern=".+") == []


def test_in_doubt_an_approval_counts_as_used(rounds):
    rounds.document, rounds.realm["approvals"] = None, [{"entityID": SP, "digest": "sha256:" + "0" * 64}]
    assert unused(rounds) == []
    rounds.document = metadata()
    assert len(unused(rounds)) == 1
    rounds.run()
    assert list(unused_approvals(realm_with(**rounds.realm).spec, [rounds.registration])) == []
