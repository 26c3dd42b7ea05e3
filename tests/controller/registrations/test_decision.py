import pytest

from saml_operator.controller.registrations.decision import Plan, Situation, decide

REST, FETCH, KNOWN, BOTH = Plan(), Plan(None, True), Plan("known"), Plan("known", True)
CASES = {
    "at rest": (Situation(), REST),
    "at rest after a restart": (Situation(is_cached=False), REST),
    "a new spec": (Situation(spec_is_new=True), FETCH),
    "new flags": (Situation(policy_is_new=True), FETCH),
    "an annotation": (Situation(inputs_are_new=True), FETCH),
    "its time has come": (Situation(refresh_is_due=True), FETCH),
    "one fetch at a time": (Situation("running", inputs_are_new=True), REST),
    "an answer": (Situation("done", must_withdraw=True), Plan("fetched")),
    "an edit": (Situation(needs_repair=True), KNOWN),
    "an edit, with nothing to repair it from": (Situation(needs_repair=True, is_cached=False), FETCH),
    "an edit under a new spec": (Situation(needs_repair=True, spec_is_new=True), FETCH),
    "an expiry": (Situation(must_withdraw=True), KNOWN),
    "an expiry after a restart": (Situation(must_withdraw=True, is_cached=False), BOTH),
    "an expiry while the source hangs": (Situation("running", must_withdraw=True, is_cached=False), KNOWN),
    "a revoked key while the source hangs": (Situation("running", rules_are_new=True, is_cached=False), KNOWN),
    "suspended, with a revoked key": (Situation(is_suspended=True, rules_are_new=True), KNOWN),
    "a new grant after a restart": (Situation(rules_are_new=True, is_cached=False), KNOWN),
    "a lifted reservation after a restart": (
        Situation(rules_are_new=True, rules_need_sources=True, is_cached=False),
        BOTH,
    ),
    "suspended": (Situation(is_suspended=True, inputs_are_new=True, refresh_is_due=True), REST),
    "suspended just now": (Situation(is_suspended=True, spec_is_new=True), KNOWN),
    "suspended, with new flags": (Situation(is_suspended=True, policy_is_new=True), KNOWN),
    "suspended and expired": (Situation(is_suspended=True, must_withdraw=True, is_cached=False), KNOWN),
    "suspended and edited": (Situation(is_suspended=True, needs_repair=True, is_cached=False), KNOWN),
}


@pytest.mark.parametrize(("situation", "plan"), CASES.values(), ids=CASES)
def test_what_to_do_next(situation, plan):
    assert decide(situation) == plan
