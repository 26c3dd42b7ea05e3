"""Who gets an entityID that several registrations want."""

import pytest

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Blocked, GrantedLogin, Status
from saml_operator.kube.ownership_pages import read_page, render_page
from saml_operator.resolution.login.widening import is_wider
from saml_operator.resolution.ownership.claims import blocked_entities
from saml_operator.resolution.ownership.precedence import Competitor, winner
from saml_operator.resolution.ownership.record import Owner
from tests.support.claimants import NOTHING, Claimants, key_of
from tests.support.rounds import metadata
from tests.support.saml import SP, entity, group, registration, sha1, sp

ENTITY = "default", sha1(SP)
PATTERN = {"entityIDPattern": ".+"}
FOR_STAFF, WITH_MFA = {"login": {"allow": {"groups": ["staff"]}}}, {"login": {"mfa": True}}
ELSEWHERE = metadata(acs="elsewhere")
# Each way in which a registration can come to publish nothing.
ABSENCES = {
    "expired": lambda claimants, place, **spec: claimants.apply(place, NOTHING, **spec),
    "deleted": lambda claimants, place, **_: claimants.delete(place),
    "names another": lambda claimants, place, **_: claimants.apply(place, metadata(sp(2)), entityID=sp(2)),
    "in another realm": lambda claimants, place, **spec: claimants.apply(place, realm="students", **spec),
}


@pytest.fixture
def claimants(tmp_path):
    return Claimants(tmp_path)


def free(claimants):
    claimants.claims.on_record_changed(claimants.claims.record.load({ENTITY: (SP, Owner(since=1))}))
    claimants.settle()


def save(claimants):
    claimants.claims.record.load(dict(claimants.claims.record.unsaved))


@pytest.mark.parametrize(
    ("holder", "rival", "is_taken"),
    [
        (("apps/a", {}), ("other/b", {"evaluationOrder": -1}), False),
        (("apps/a", FOR_STAFF), ("home/b", {"evaluationOrder": 9}), True),
        (("apps/a", {}), ("home/b", PATTERN), True),
        (("apps/a", {"login": {"encrypt": True, "mfa": False}}), ("home/b", PATTERN), True),
        (("apps/a", FOR_STAFF), ("home/b", PATTERN), False),
        (("apps/a", WITH_MFA | PATTERN), ("home/b", PATTERN | WITH_MFA), False),
        (("home/a", {"evaluationOrder": 9}), ("apps/b", {}), False),
        (("home/a", {}), ("admin/b", {"evaluationOrder": -1}), True),
        (("home/a", {}), ("admin/b", {"evaluationOrder": 1}), False),
        (("home/a", {}), ("home/b", PATTERN | {"evaluationOrder": -1}), False),
        (("home/a", PATTERN | {"evaluationOrder": -1}), ("admin/b", {}), True),
        (("apps/a", {}), ("apps/b", {"evaluationOrder": -1}), True),
        (("apps/a", PATTERN), ("apps/b", {}), True),
        (("apps/b", {}), ("apps/a", PATTERN), False),
        (("apps/b", {}), ("apps/a", {}), False),
        (("apps/a", {}), ("apps/b", PATTERN | {"evaluationOrder": -1}), True),
        (("apps/a", FOR_STAFF), ("apps/b", PATTERN | {"evaluationOrder": -1}), False),
    ],
)
def test_who_takes_a_published_entity(claimants, holder, rival, is_taken):
    claimants.apply(holder[0], **holder[1])
    claimants.apply(rival[0], **rival[1])
    assert claimants.publishers() == [(rival if is_taken else holder)[0]]
    claimants.restart()
    assert claimants.publishers() == [(rival if is_taken else holder)[0]]


@pytest.mark.parametrize("absence", ABSENCES)
@pytest.mark.parametrize("spec", [{}, PATTERN], ids=["named", "pattern"])
def test_no_absence_gives_an_entity_to_another_tenant(claimants, absence, spec):
    claimants.apply("apps/a", **spec)
    claimants.apply("other/b")
    ABSENCES[absence](claimants, "apps/a", **spec)
    claimants.restart()
    claimants.apply("other/c")
    assert not {"other/b", "other/c"} & set(claimants.publishers())
    claimants.apply("apps/again")
    assert "apps/again" in claimants.publishers()


@pytest.mark.parametrize("absence", ABSENCES)
@pytest.mark.parametrize("protection", [FOR_STAFF, WITH_MFA], ids=["allow", "mfa"])
@pytest.mark.parametrize(
    ("holder", "feed"),
    [("apps/a", "home/feed"), ("home/a", "home/feed"), ("admin/a", "home/feed"), ("apps/a", "apps/f")],
)
def test_no_absence_gives_a_protected_entity_to_a_feed(claimants, absence, protection, holder, feed):
    claimants.apply(holder, **protection)
    claimants.apply(feed, **PATTERN)
    ABSENCES[absence](claimants, holder, **protection)
    claimants.restart()
    claimants.reconcile(feed)
    assert feed not in claimants.publishers()


def test_the_refused_is_told_who_holds_it_and_what_to_do_and_keeps_the_rest(claimants):
    claimants.apply("apps/a")
    claimants.delete("apps/a")
    claimants.apply("other/b", group(metadata(), metadata(sp(2))), **PATTERN)
    assert claimants.refusal("other/b") == (
        "it belongs to apps/a in the realm default, whose namespace keeps it, even after a deletion, until an "
        f"administrator approves this (saml-operator approve other/b), or frees it (saml-operator free {SP})"
    )
    assert claimants.publishers(sp(2)) == ["other/b"]
    claimants.apply("other/b", realm="students")
    assert claimants.publishers() == ["other/b"]


def test_an_entity_id_stays_text_in_the_command_that_frees_it(claimants):
    claimants.realm, hostile = None, "-y;$(id)"
    for place in ("apps/a", "other/b"):
        claimants.apply(place, entity(hostile), entityID=hostile, realm="students")
    assert claimants.refusal("other/b").endswith("(saml-operator free --realm students -- '-y;$(id)')")


def test_a_trusted_name_keeps_every_pattern_off_before_it_publishes(claimants):
    claimants.apply("home/feed", **PATTERN)
    claimants.apply("admin/exception", NOTHING, **FOR_STAFF)
    assert (claimants.publishers(), "trusted and names it" in claimants.refusal("home/feed")) == ([], True)
    claimants.apply("admin/exception", **FOR_STAFF)
    assert claimants.publishers() == ["admin/exception"]


def test_a_pattern_does_not_open_what_its_namespace_names_and_has_yet_to_publish(claimants):
    claimants.apply("apps/exception", NOTHING, **FOR_STAFF)
    claimants.apply("apps/feed", **PATTERN)
    assert claimants.publishers() == []
    claimants.delete("apps/exception")
    assert claimants.publishers() == ["apps/feed"]


def test_a_tenants_name_alone_holds_nothing(claimants):
    claimants.apply("other/squatter", NOTHING, **FOR_STAFF)
    claimants.apply("apps/a")
    assert claimants.publishers() == ["apps/a"]


@pytest.mark.parametrize("first", ["home/feed", "apps/a"])
def test_applied_at_once_a_protected_tenant_comes_before_the_feed(claimants, first):
    claimants.declare("home/feed", **PATTERN)
    claimants.declare("apps/a", **FOR_STAFF)
    claimants.reconcile(first)
    claimants.settle()
    assert claimants.publishers() == ["apps/a"]


def test_a_tenant_keeps_a_protected_entity_while_the_feed_lists_its_acs_and_both_say_so(claimants):
    claimants.apply("apps/a", **FOR_STAFF)
    claimants.apply("home/feed", **PATTERN)
    assert [each.code for each in claimants.resolutions["apps/a"].findings.shown] == ["Contested"]
    assert "whose login has allow or mfa" in claimants.refusal("home/feed")
    claimants.apply("apps/a", ELSEWHERE, **FOR_STAFF)
    assert claimants.publishers() == []
    assert f"home/feed does not list the ACS {SP}/elsewhere" in claimants.refusal("apps/a")
    claimants.apply("home/feed", ELSEWHERE, **PATTERN)
    assert claimants.publishers() == ["apps/a"]
    claimants.apply("apps/a", ELSEWHERE)
    assert claimants.publishers() == ["home/feed"]


@pytest.mark.parametrize("absence", ABSENCES)
def test_a_squatter_that_the_feed_contradicts_gains_nothing_by_its_absence(claimants, absence):
    claimants.apply("other/squatter", ELSEWHERE, **FOR_STAFF)
    claimants.apply("home/feed", **PATTERN)
    ABSENCES[absence](claimants, "home/feed", **PATTERN)
    claimants.restart()
    claimants.reconcile("other/squatter")
    assert "other/squatter" not in claimants.publishers()


@pytest.mark.parametrize("approved", ["other/squatter", "home/feed"])
def test_an_approval_settles_a_contest_either_way(claimants, approved):
    claimants.apply("other/squatter", ELSEWHERE, **FOR_STAFF)
    claimants.apply("home/feed", **PATTERN)
    claimants.reconcile("home/feed")
    claimants.approve(approved)
    claimants.restart()
    assert claimants.publishers() == [approved]


@pytest.mark.parametrize(
    ("last", "pattern", "widens"),
    [
        ({"allow": {"groups": ["staff"]}}, {}, "login.allow"),
        ({"allow": {"groups": ["staff"]}}, {"allow": {"groups": ["staff", "admins"]}}, "login.allow"),
        ({"allow": {"groups": ["staff", "admins"]}}, {"allow": {"groups": ["staff"]}}, None),
        ({"mfa": True}, {"allow": {"groups": ["staff"]}}, "login.mfa"),
        ({"mfa": True}, {"mfa": True}, None),
        ({"encrypt": True}, {}, "login.encrypt"),
        ({"attributes": ["mail"]}, {"attributes": ["mail", "displayName"]}, "login.attributes"),
        ({"attributes": ["mail"]}, {"attributes": []}, None),
    ],
)
def test_after_a_deletion_a_pattern_of_the_namespace_follows_if_it_widens_nothing(claimants, last, pattern, widens):
    claimants.apply("apps/a", login=last)
    claimants.apply("apps/feed", login=pattern, **PATTERN)
    claimants.delete("apps/a")
    assert claimants.publishers() == ([] if widens else ["apps/feed"])
    if widens:
        assert f"widen its access by {widens}." in claimants.refusal("apps/feed")


def test_what_cas_service_protects_counts_too(claimants):
    claimants.apply("home/a", cas={"service": {"accessStrategy": {"enabled": False}}})
    claimants.apply("home/feed", **PATTERN)
    claimants.delete("home/a")
    assert (claimants.publishers(), "by cas.service" in claimants.refusal("home/feed")) == ([], True)


def test_an_unprotected_exception_falls_back_to_the_feed(claimants):
    claimants.apply("home/a", login={"attributes": []})
    claimants.apply("home/feed", login={"attributes": ["mail"]}, **PATTERN)
    claimants.delete("home/a")
    assert claimants.publishers() == ["home/feed"]


def test_an_approval_names_the_holder_and_is_good_for_one_hand_over(claimants):
    claimants.apply("apps/a")
    claimants.apply("other/b", ELSEWHERE)
    (pending,) = claimants.pending("other/b")
    assert (pending.held_by, pending.changes.splitlines()[:2]) == (
        "apps",
        ["TAKES the entityID from apps/a, and with it the users' NameIDs", f"assertions go to: {SP}/elsewhere"],
    )
    claimants.approve("other/b")
    assert claimants.publishers() == ["other/b"]
    claimants.approve("apps/a")
    claimants.reconcile("other/b")
    assert claimants.publishers() == ["apps/a"]


@pytest.mark.parametrize("change", [{"document": metadata(acs="third")}, {"login": {"attributes": ["mail"]}}])
def test_an_approval_hands_over_only_what_was_shown(claimants, change):
    claimants.apply("apps/a")
    claimants.apply("other/b")
    claimants.declare("other/b", **change)
    claimants.approve("other/b")
    assert claimants.publishers() == ["apps/a"]


def test_what_is_freed_goes_to_a_trusted_registration_before_a_squatter(claimants):
    claimants.apply("apps/squatter", ELSEWHERE, **FOR_STAFF)
    claimants.apply("home/feed", **PATTERN)
    save(claimants)
    free(claimants)
    assert claimants.publishers() == ["home/feed"]


def test_a_tenant_holds_no_more_than_its_cap_and_loses_nothing_at_it(claimants):
    claimants.limit, documents = 2, [metadata(sp(n)) for n in range(3)]
    claimants.apply("apps/a", group(*documents[:2]), **PATTERN)
    claimants.apply("apps/a", group(*documents[1:]), **PATTERN)
    assert [claimants.publishers(sp(n)) for n in range(3)] == [[], ["apps/a"], []]
    assert "holds 2 entityIDs, the most that a tenant may" in claimants.refusal("apps/a")
    claimants.apply("home/b", group(*documents), **PATTERN)
    assert len(claimants.resolutions["home/b"].selection.chosen) == 3


def test_output_with_no_registration_keeps_an_unrecorded_entity_from_tenants(claimants):
    claimants.earlier_owner = lambda _: Key("apps", "a-metadata")
    claimants.apply("other/b")
    assert "the ConfigMap apps/a-metadata, which waits for its registration" in claimants.refusal("other/b")
    claimants.apply("home/c")
    assert claimants.publishers() == ["home/c"]


def test_the_holder_gives_way_only_once_the_other_has_written(claimants):
    claimants.apply("apps/a")
    claimants.declare("home/b")
    claims = claimants.claims
    claims.give(claims.claimants[key_of("home/b")], {ENTITY: SP})
    assert claims.displaced == set()
    claims.commit(claimants.registrations["home/b"], [ENTITY], False)
    assert claims.displaced == {key_of("apps/a")}


def test_a_failed_write_has_it_select_again(claimants):
    claimants.apply("apps/a")
    with pytest.raises(OSError), claimants.claims.writing(key := key_of("apps/a")):
        raise OSError
    assert claimants.claims.unsettled == {key}


def test_a_page_of_the_record_reads_back_and_is_a_stored_format(claimants):
    claimants.apply("apps/a", **FOR_STAFF)
    claimants.apply("home/feed", group(metadata(), entity('urn:"\u2028\\')), **PATTERN)
    entries = claimants.claims.record.unsaved
    assert read_page({"data": {key: value.decode() for key, value in render_page(entries).items()}}) == entries
    line = '{"realm":"a","owner":{"namespace":"b","name":"c","uid":"d","login":{"mfa":true}},"entities":{"e":"f"}}'
    ((entity_in_realm, (entity_id, owner)),) = read_page({"data": {"owners.jsonl": line}}).items()
    assert (entity_in_realm, entity_id, owner.key, owner.is_protected) == (("a", "e"), "f", ("b", "c"), True)


def test_an_entity_counts_as_stored_only_once_it_is_and_only_for_its_namespace(claimants):
    claimants.apply("apps/a")
    record = claimants.claims.record
    assert (record.is_stored_for(ENTITY, "apps"), record.entry(ENTITY)[0], +record.counts) == (False, SP, {"apps": 1})
    save(claimants)
    assert [record.is_stored_for(ENTITY, each) for each in ("apps", "home")] == [True, False]
    claimants.reconcile("apps/a")
    assert (record.unsaved, record.load(dict(record.stored))) == ({}, set())
    claimants.apply("home/b")
    assert (record.is_stored_for(ENTITY, "home"), +record.counts) == (False, {"home": 1})
    save(claimants)
    assert (record.load({ENTITY: None}), record.entry(ENTITY), +record.counts) == ({ENTITY}, None, {})


def test_the_record_keeps_the_last_owners_and_since_when_the_namespace_has_it(claimants):
    def owner():
        return claimants.claims.record.owner(ENTITY)

    claimants.apply("apps/0")
    since = owner().since
    for number in range(1, 10):
        claimants.apply(f"apps/{number}", evaluationOrder=-number)
    assert (owner().since, owner().predecessors) == (since, [f"apps/{number}" for number in range(8, 0, -1)])
    claimants.apply("home/b")
    assert (owner().since > since, owner().predecessors[0], owner().is_approved) == (True, "apps/9", None)


def test_only_the_recorded_namespace_is_delivered_and_told_that_it_holds_it(claimants):
    claims, places = claimants.claims, ("apps/a", "apps/b", "other/c")
    assert claims.may_deliver(ENTITY, key_of("other/c"))
    for place in places:
        claimants.apply(place)
    for holds in (claims.is_reserved, lambda key: claims.may_deliver(ENTITY, key)):
        assert [holds(key_of(each)) for each in places] == [True, True, False]
    # As from a client's mark.
    claims.record.put(ENTITY, "", Owner(namespace="apps", name="a"))
    assert [claims.may_deliver(ENTITY, key_of(each)) for each in places] == [True, False, False]


@pytest.mark.parametrize(
    ("first", "second"),
    [(("other/b", {}), ("apps/a", {})), (("home/a", {}), ("apps/b", {})), (("apps/z", {}), ("apps/b", PATTERN))],
)
def test_at_an_upgrade_one_of_two_publishers_is_recorded_and_the_other_gives_way(claimants, first, second):
    claims = claimants.claims
    for place, spec in (first, second):
        claimants.declare(place, evaluationOrder=-1 if place == "other/b" else 0, **spec)
        claims.restore(key_of(place), [ENTITY], [])
    claims.unsettled.clear()
    claims.review([key_of(second[0]), key_of(first[0])], {sha1(SP): SP})
    entity_id, owner = claims.record.entry(ENTITY)
    assert (entity_id, str(owner.key), claims.displaced) == (SP, first[0], {key_of(second[0])})


def test_after_a_start_only_those_look_again_whose_case_has_changed(claimants):
    def unsettled_by_a_review():
        claims.review(keys)
        return sorted(map(str, claims.unsettled)), sorted(map(str, claims.displaced))

    claims, keys = claimants.claims, [key_of("apps/a"), key_of("other/b")]
    claimants.apply("apps/a", **PATTERN)
    claimants.apply("other/b")
    assert unsettled_by_a_review() == ([], [])
    claims.record.put(ENTITY, "", Owner(namespace="other", name="b"))
    assert unsettled_by_a_review() == (["apps/a", "other/b"], ["apps/a"])


def test_lost_output_is_still_published_unless_it_is_anothers(claimants):
    claimants.apply("apps/a", **FOR_STAFF)
    claims, key = claimants.claims, key_of("apps/a")
    claims.commit(claimants.registrations["apps/a"], [], True)
    assert claims.publishing.entities(key) == {ENTITY}
    claimants.apply("apps/a", NOTHING, **FOR_STAFF)
    assert not claimants.resolutions["apps/a"].selection.is_displaced
    for rival in ({"entityIDPattern": ".+"}, {}):
        claimants.apply("home/b", **rival)
        claims.restore(key, [ENTITY], [])
        claimants.reconcile("apps/a")
        assert claimants.resolutions["apps/a"].selection.is_displaced


def test_a_contest_ends_when_the_feed_drops_an_entity_that_it_agreed_on(claimants):
    claimants.apply("apps/a", **FOR_STAFF)
    claimants.apply("home/feed", **PATTERN)
    (finding,) = claimants.resolutions["apps/a"].findings.shown
    assert (finding.entity_id, finding.severity, "the trusted home/feed has" in finding.message) == (
        SP,
        "warning",
        True,
    )
    assert (claimants.resolutions["apps/a"].findings.counts, claimants.pending("home/feed")) == ({"Contested": 1}, [])
    claimants.apply("home/feed", metadata(sp(2)), **PATTERN)
    assert claimants.claims.record.owner(ENTITY).contest is None
    claimants.apply("apps/a", ELSEWHERE, **FOR_STAFF)
    assert claimants.publishers() == ["apps/a"]


def test_a_second_feed_does_not_overrule_the_copy_of_the_first(claimants):
    claimants.apply("apps/a", ELSEWHERE, **FOR_STAFF)
    claimants.apply("home/feed", **PATTERN)
    claimants.apply("admin/feed", ELSEWHERE, **PATTERN)
    assert claimants.publishers() == []


def test_what_is_offered_for_approval_and_who_may_follow(claimants):
    claimants.apply("apps/a")
    claimants.apply("apps/b")
    claimants.apply("other/c", **FOR_STAFF)
    sibling, rival = (claimants.resolutions[each] for each in ("apps/b", "other/c"))
    assert (sibling.selection.to_succeed_to, claimants.pending("apps/b")) == ({SP}, [])
    assert (rival.selection.to_succeed_to, rival.selection.owners) == (set(), {SP: "apps"})
    assert (rival.approval.waiting.count, rival.approval.waiting.since > 0) == (1, True)
    assert claimants.pending("other/c")[0].changes.endswith('login asked for: {"allow":{"groups":["staff"]}}')


def test_a_login_too_large_to_record_is_still_compared(claimants):
    def with_constants(value):
        return {"login": {"constants": {f"name-{number}": value * 200 for number in range(16)}}}

    claimants.apply("apps/a", **with_constants("a"))
    claimants.delete("apps/a")
    claimants.apply("apps/feed", **PATTERN, **with_constants("b"))
    assert claimants.publishers() == []
    claimants.apply("apps/feed", **PATTERN, **with_constants("a"))
    assert claimants.publishers() == ["apps/feed"]


def test_the_realms_defaults_count_when_a_pattern_follows(claimants):
    claimants.realm["defaults"] = FOR_STAFF["login"]
    claimants.apply("apps/a", **FOR_STAFF)
    claimants.apply("apps/feed", **PATTERN)
    claimants.delete("apps/a")
    assert claimants.publishers() == ["apps/feed"]


def test_which_granted_login_is_wider():
    open_to_all, with_mfa = GrantedLogin(), GrantedLogin(mfa=True)
    closed = GrantedLogin.model_validate({"cas": {"service": {"accessStrategy": {"enabled": False}}}})
    assert [is_wider(open_to_all, each) for each in (open_to_all, with_mfa, closed)] == [False, True, True]
    assert not is_wider(with_mfa, open_to_all)


def competitor(place, since=None, **spec):
    namespace, name = place.split("/")
    body = registration(name, namespace, [{"inline": "x"}], **spec) | {"status": {"publishedSince": since}}
    return Competitor.of(Registration.from_json(body), namespace in ("home", "admin"))


def test_the_winner_among_publishers():
    old, its_successor = competitor("apps/old", since=100, evaluationOrder=1), competitor("apps/new", since=300)
    rival, unknown = competitor("other/b", since=200, evaluationOrder=-1), competitor("a/a", evaluationOrder=-5)
    assert winner([old, its_successor, rival, unknown]) is its_successor
    assert winner([its_successor, rival, unknown]) is rival
    first, second = competitor("home/a", since=500), competitor("admin/b", since=400)
    assert winner([old, second, first]) is first


def test_what_is_blocked_stays_its_publishers():
    assert blocked_entities(Status(realm="default", blocked=Blocked(copies={sha1(SP): "a"}))) == {ENTITY}
    assert blocked_entities(Status(blocked=Blocked())) == blocked_entities(Status()) == set()
