"""A refresh works only on the entities that have changed, and comes to what a first round would."""

import asyncio
import time
from dataclasses import replace

from devtools.keys import KeyPair
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedLogin, Status
from saml_operator.downloads.signers import NO_SIGNERS
from saml_operator.metadata import xml
from saml_operator.metadata.checks import problems_in
from saml_operator.policy import Policy
from saml_operator.resolution import selection
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.login.rewriting import Rewriter
from saml_operator.resolution.memory import NO_MEMORY, Memory
from saml_operator.resolution.steps import resolve
from tests.support.fetching import fetcher_in
from tests.support.rounds import KEYCLOAK
from tests.support.saml import CATEGORY, DAY, entity, group, identity_provider, registration, sp, tags


def test_only_a_change_of_the_bytes_the_login_or_a_date_is_worked_on(tmp_path, monkeypatch):
    work, inspect, rewrite, memory = [], selection.inspect, Rewriter._work, Memory()
    monkeypatch.setattr(selection, "inspect", lambda *given: work.append("check") or inspect(*given))
    monkeypatch.setattr(Rewriter, "_work", lambda *given: work.append("rewrite") or rewrite(*given))
    realm = Realm(IdentityProvider.from_json(identity_provider(product="Keycloak", keycloak=KEYCLOAK)).spec)
    dated = entity(sp(0), certificate=KeyPair.new("later", days=60, starts_in_days=10).base64)

    def work_for(acs="https://sp.example.org/acs", days=0, attributes=("mail",)):
        nonlocal memory
        feed = group(dated, entity(sp(1), acs=acs), *(entity(sp(n)) for n in range(2, 20)))
        login = {"attributes": list(attributes), "encrypt": True}
        one = Registration.from_json(registration(sources=[{"inline": feed}], entityIDPattern=".+", login=login))
        results, memory = asyncio.run(fetcher_in(tmp_path).fetch(one, "")), Memory(memory)
        inputs = Inputs(one, results, [], Policy(), None, time.time() + days * DAY, NO_SIGNERS, Status(), realm, memory)
        fresh = resolve(replace(inputs, memory=NO_MEMORY))
        work.clear()
        recalled = resolve(inputs)
        assert (recalled.selection, recalled.findings) == (fresh.selection, fresh.findings)
        for chosen in recalled.selection.chosen.values():
            problems = problems_in(xml.parse(chosen.entity.body(chosen.cuts)), inputs.now)
            assert [each.code for each in problems] == [each.code for each in chosen.faults]
        return work.count("check"), work.count("rewrite")

    assert [work_for(), work_for(), work_for(acs="http://sp.example.org/"), work_for()] == [
        (20, 20),
        (0, 0),
        *[(1, 1)] * 2,
    ]
    assert [work_for(days=days) for days in (11, 31, 61, 0)] == [(0, 1), (1, 1), (1, 1), (1, 1)]
    assert work_for(attributes=()) == (0, 20)


def test_an_entity_is_rewritten_anew_for_another_product_trust_or_prefix_to_strip(rounds):
    """An earlier hash of its content would keep the ConfigMap from being written."""
    rounds.namespace = "home"
    rounds.document = entity(head=tags("a"))
    rounds.run()
    (chosen,) = rounds.resolution.selection.chosen.values()
    inputs = Inputs(rounds.registration, [], [], Policy(), None, rounds.now, NO_SIGNERS, Status(), None, Memory())
    login = GrantedLogin(sign="Both")
    cases = [("CAS", True, ()), ("CAS", False, ()), ("SATOSA", False, ()), ("CAS", True, (CATEGORY,))]
    contents = {Rewriter(inputs, product, login, *rest).apply(chosen)[0].content for product, *rest in cases}
    assert len(contents) == len(cases)
