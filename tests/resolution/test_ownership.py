"""Who gets an entityID that several registrations want."""

from types import SimpleNamespace

import pytest

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Blocked, Status
from saml_operator.resolution.ownership import Claims, Competitor, blocked_entities, winner
from saml_operator.resolution.selection import Selection
from tests.support.saml import SP, registration, sha1, sp

ENTITY, OTHER = ("default", sha1(SP)), ("default", sha1(sp(2)))


def competitor(place, since=None, created="2030", **spec):
    """The namespaces home and admin are trusted."""
    namespace, name = place.split("/")
    body = registration(name, namespace, [{"inline": "x"}], **spec) | {"status": {"publishedSince": since}}
    body["metadata"]["creationTimestamp"] = created
    return Competitor.of(Registration.from_json(body), namespace in ("home", "admin"))


class Claimants:
    def __init__(self):
        self.woken = []
        self.claims = Claims(self.woken.append)

    def add(self, place, **options):
        self.claims.enrol(added := competitor(place, **options))
        return added.key

    def claim(self, key, *entity_ids, realm="default", earlier_owner=None):
        chosen = {sha1(each): SimpleNamespace(entity=SimpleNamespace(entity_id=each)) for each in entity_ids or [SP]}
        self.claims.claim(key, realm, selection := Selection(chosen), earlier_owner)
        self.selection = selection
        return [each.entity.entity_id for each in selection.chosen.values()]

    def publish(self, key, *entity_ids, realm="default"):
        won = self.claim(key, *entity_ids, realm=realm)
        self.claims.commit(key, [(realm, sha1(each)) for each in won])
        self.claims.unsettled.discard(key)
        return won

    def publishing(self, place, **options):
        key = self.add(place, **options)
        assert self.publish(key) == [SP]
        self.woken.clear()
        return key


@pytest.fixture
def claimants():
    return Claimants()


PATTERN = {"entityIDPattern": ".+"}


@pytest.mark.parametrize(
    ("holder", "rival", "is_taken"),
    [
        (("apps/a", {}), ("other/b", {"evaluationOrder": -1, "created": "2020"}), False),
        (("apps/a", {}), ("home/b", {"evaluationOrder": 9}), True),
        (("home/a", {"evaluationOrder": 9}), ("apps/b", {}), False),
        (("home/a", {}), ("admin/b", {"evaluationOrder": -1}), True),
        (("home/a", {}), ("admin/b", {"evaluationOrder": 1}), False),
        (("apps/a", {}), ("apps/b", {"evaluationOrder": -1}), True),
        (("apps/a", PATTERN), ("apps/b", {}), True),
        (("apps/b", {}), ("apps/a", PATTERN), False),
        (("apps/a", {}), ("apps/b", {"created": "2020"}), True),
        (("apps/a", {}), ("apps/b", {}), False),
        (("apps/b", {}), ("apps/a", {}), True),
    ],
)
def test_who_takes_a_published_entity(claimants, holder, rival, is_taken):
    first, second = claimants.publishing(holder[0], **holder[1]), claimants.add(rival[0], **rival[1])
    assert claimants.claim(second) == [SP] * is_taken
    # The holder gives way only once the other has written.
    assert claimants.claims.displaced == set()
    claimants.publish(second)
    assert claimants.claims.displaced == ({first} if is_taken else set())
    assert claimants.publish(first) == [SP] * (not is_taken)
    assert (claimants.claims.displaced, claimants.claims.unsettled) == (set(), set())


def test_the_loser_is_told_whose_it_is_and_keeps_the_rest(claimants):
    claimants.publishing("apps/a")
    rival = claimants.add("other/b", **PATTERN)
    assert claimants.claim(rival, SP, sp(2)) == [sp(2)]
    (skip,) = claimants.selection.skipped
    assert skip.message == "it belongs to apps/a in the realm default; remove it there, or use another realm"
    assert claimants.selection.owners == {SP: "apps"}
    assert claimants.claim(rival, realm="students") == [SP]


def test_a_claim_holds_before_it_is_written_and_beside_what_is_published(claimants):
    first, rival = claimants.add("apps/a", **PATTERN), claimants.add("other/b", **PATTERN)
    claimants.publish(first, sp(2))
    claimants.claim(first, SP)
    assert claimants.claim(rival, SP, sp(2)) == []
    claimants.claims.commit(first, [ENTITY])
    assert claimants.woken == [rival]
    assert claimants.claim(rival, SP, sp(2)) == [sp(2)]


def test_lost_output_frees_nothing(claimants):
    first, rival = claimants.publishing("apps/a", **PATTERN), claimants.add("other/b")
    claimants.claims.commit(first, [], has_lost_output=True)
    assert claimants.claim(rival) == []
    claimants.claims.commit(first, [])
    assert claimants.claim(rival) == [SP]


def test_a_named_entity_is_kept_through_an_outage_until_another_is_named(claimants):
    first, rival = claimants.publishing("apps/a"), claimants.add("other/b")
    claimants.claims.commit(first, [])
    claimants.add("apps/a", evaluationOrder=1)
    assert (claimants.claim(rival), claimants.claims.is_reserved(first), claimants.woken) == ([], True, [])
    assert not claimants.claims.is_reserved(rival)
    claimants.add("apps/a", entityID=sp(2))
    assert (claimants.claims.is_reserved(first), claimants.woken, claimants.claims.displaced) == (False, [rival], set())
    assert claimants.claim(rival) == [SP]


def test_a_reservation_does_not_hold_up_its_own_namespace(claimants):
    claimants.claims.commit(claimants.publishing("apps/a"), [])
    successor = claimants.add("apps/b")
    assert (claimants.claims.is_reserved(successor), claimants.woken) == (True, [successor])
    assert claimants.claim(successor) == [SP]


def test_an_edit_of_the_holder_wakes_those_who_wait_in_their_order_and_no_edit_does_not(claimants):
    claimants.publishing("apps/a", **PATTERN)
    late, early = claimants.add("b/b", created="2040"), claimants.add("c/c", created="2035")
    assert claimants.claim(late) == claimants.claim(early) == []
    claimants.add("apps/a", **PATTERN)
    assert claimants.woken == []
    claimants.add("apps/a", evaluationOrder=5, **PATTERN)
    assert (claimants.woken, claimants.claims.unsettled) == ([early, late], {early, late})


@pytest.mark.parametrize("has_successor", [True, False])
def test_a_deletion_frees_an_entity_but_for_a_successor_in_the_namespace(claimants, has_successor):
    first, rival = claimants.publishing("apps/a", **PATTERN), claimants.add("other/b")
    claimants.claim(rival)
    if has_successor:
        successor = claimants.add("apps/b", **PATTERN)
        assert claimants.publish(successor, SP, sp(2)) == [sp(2)]
    claimants.claims.unsettle(first, displaced=True)
    claimants.claims.withdraw(first)
    assert (rival in claimants.woken, first in claimants.claims.unsettled | claimants.claims.displaced) == (True, False)
    assert claimants.claim(rival, SP, sp(2)) == ([] if has_successor else [SP, sp(2)])


def test_a_deleted_registration_holds_and_waits_for_nothing(claimants):
    first, rival = claimants.publishing("apps/a"), claimants.add("other/b")
    claimants.claim(rival)
    claimants.claims.withdraw(rival)
    for _ in range(2):
        claimants.claims.withdraw(first)
    claimants.claims.commit(first, [ENTITY])
    claimants.claims.unsettle(first)
    assert claimants.woken == []
    assert claimants.publish(claimants.add("apps/c", **PATTERN)) == [SP]
    assert not claimants.claims.is_reserved(first)


@pytest.mark.parametrize("spec", [PATTERN, {}], ids=["published", "reserved"])
def test_a_stand_in_keeps_what_a_deleted_registration_held(claimants, spec):
    first, rival, stand_in = claimants.publishing("apps/a", **spec), claimants.add("other/b"), Key("apps", "(gone)")
    claimants.claims.commit(first, [ENTITY] if spec else [])
    claimants.claims.hold_after_deletion(Key("apps", "unknown"), stand_in)
    claimants.claims.hold_after_deletion(first, stand_in)
    claimants.claims.withdraw(first)
    assert claimants.claim(rival) == []
    assert "apps/(gone)" in claimants.selection.skipped[0].message
    claimants.claims.withdraw(stand_in)
    assert claimants.claim(rival) == [SP]


def test_another_status_reserves_an_entity_only_for_its_namespace_and_only_if_it_is_free(claimants):
    ours, theirs = claimants.add("apps/a"), claimants.add("other/b")
    claimants.claims.reserve_for("apps", ENTITY)
    claimants.claims.reserve_for("other", ENTITY)
    assert [claimants.claims.is_reserved(each) for each in (ours, theirs)] == [True, False]


def test_output_with_no_registration_keeps_a_free_entity_from_tenants(claimants):
    def earlier_owner(chosen):
        return Key("apps", "a-metadata") if chosen.entity.entity_id == SP else None

    assert claimants.claim(claimants.add("other/b", **PATTERN), sp(2), SP, earlier_owner=earlier_owner) == [sp(2)]
    message = "it belongs to the ConfigMap apps/a-metadata, which waits for its registration; delete that to free it"
    assert (claimants.selection.skipped[0].message, claimants.selection.owners) == (message, {})
    assert claimants.claim(claimants.add("home/c"), earlier_owner=earlier_owner) == [SP]
    holder = claimants.add("third/d", realm="students")
    claimants.publish(holder, realm="students")
    assert claimants.claim(holder, realm="students", earlier_owner=earlier_owner) == [SP]


def test_after_a_start_the_namespace_that_published_first_stays(claimants):
    places = {"apps/a": 200, "apps/b": None, "other/c": 300, "third/d": None, "third/e": None}
    ours, sibling, later, waiting, free = (claimants.add(place, since=since) for place, since in places.items())
    claimants.claims.restore(ours, [ENTITY], None, [])
    claimants.claims.restore(later, [ENTITY], None, [])
    claimants.claims.restore(waiting, [], None, [ENTITY])
    claimants.claims.restore(free, [], OTHER, [ENTITY, OTHER])
    claimants.claims.review([waiting])
    assert (waiting in claimants.claims.unsettled, claimants.claims.displaced) == (False, set())
    claimants.claims.review()
    assert (claimants.claims.displaced, claimants.claims.unsettled) == ({later}, {ours, sibling, later, free})
    assert not claimants.claims.is_reserved(free)


def test_a_late_write_of_the_weaker_displaces_nobody(claimants):
    tenant = claimants.publishing("apps/a", **PATTERN)
    trusted = claimants.add("home/b", **PATTERN)
    claimants.publish(trusted)
    claimants.claims.commit(tenant, [ENTITY])
    claimants.claims.commit(trusted, [ENTITY])
    assert (claimants.claims.displaced, claimants.woken) == ({tenant}, [tenant])


def test_a_stored_reservation_holds_after_a_start(claimants):
    claimants.claims.restore(claimants.add("apps/a"), [], ENTITY, [])
    assert claimants.claim(claimants.add("other/b")) == []


def test_the_winner_among_publishers():
    old, its_successor = competitor("apps/old", since=100, evaluationOrder=1), competitor("apps/new", since=300)
    rival, unknown = competitor("other/b", since=200, evaluationOrder=-1), competitor("a/a", evaluationOrder=-5)
    assert winner([old, its_successor, rival, unknown]) is its_successor
    assert winner([its_successor, rival, unknown]) is rival
    first, second = competitor("home/a", since=500), competitor("admin/b", since=400)
    assert winner([old, second, first]) is first


def test_a_failed_write_has_it_select_again(claimants):
    key = claimants.publishing("apps/a")
    with pytest.raises(OSError), claimants.claims.writing(key):
        raise OSError
    assert claimants.claims.unsettled == {key}


def test_settling_leaves_the_resolution_that_it_is_given_alone(claimants, rounds):
    rounds.run()
    claimants.add("apps/sp")
    settled = claimants.claims.settle(rounds.registration, rounds.resolution, lambda _: Key("other", "output"))
    assert (settled.selection.chosen, list(rounds.resolution.selection.chosen)) == ({}, [sha1(SP)])
    claimants.publishing("other/b")
    assert claimants.claims.settle(rounds.registration, rounds.resolution).selection.owners == {SP: "other"}


def test_what_is_blocked_stays_its_publishers():
    assert blocked_entities(Status(realm="default", blocked=Blocked(copies={sha1(SP): "a"}))) == {ENTITY}
    assert blocked_entities(Status(blocked=Blocked())) == blocked_entities(Status()) == set()
