"""A GitOps tool may look at any moment, and Flux gives up at the first status that has failed."""

import json

import pytest

from tests.support.argocd import health_of
from tests.support.flux import verdict_of
from tests.support.keycloak import WITH_IDP, in_step
from tests.support.saml import condition, entity

pytestmark = pytest.mark.xdist_group("keycloak")


def test_no_status_on_the_way_to_a_working_login_is_degraded(box, realm):
    box.operator()
    realm.govern(box)
    box.realm_reaches("InForce")
    created = box.declare(entity(), target=WITH_IDP, login={"attributes": ["mail"]})
    edits = [
        {"login": {"attributes": ["mail", "givenName"]}},
        {"login": {"attributes": ["givenName"], "nameID": {"format": "persistent"}}},
        {"sources": [{"inline": entity(acs="https://sp.example.org/new")}]},
    ]
    in_step(box)
    for edit in edits:
        box.edit(**edit)
        in_step(box)

    since = {"watch": "true", "resourceVersion": created["metadata"]["resourceVersion"], "timeoutSeconds": 1}
    events = box.api.get(box.path("SamlServiceProvider"), params=since).text.splitlines()
    versions = [json.loads(event)["object"] for event in events]
    judged = [(health_of(each), each) for each in versions]
    seen = {(health, condition(each["status"], "LoginReady").get("message")) for health, each in judged}
    assert {health for health, _ in seen} == {"Progressing", "Healthy"}, seen
    verdicts = {(health, verdict_of(box.plane, each)) for health, each in judged}
    assert verdicts == {("Progressing", "inProgress"), ("Healthy", "current")}
    assert any("not in step yet" in (message or "") for _, message in seen)


def test_a_client_that_cannot_be_delivered_is_not_on_its_way(box, realm):
    box.operator()
    realm.govern(box, settings={"realm": "misspelt"})
    box.realm_reaches("DeliveryFailed")
    box.declare(entity())
    status = box.until(lambda status: status.get("delivery", {}).get("reason"))
    assert condition(status, "LoginReady")["reason"] == "DeliveryFailed"
    for body in (box.get("SamlServiceProvider", "sp"), box.get("SamlIdentityProvider", "default", box.home)):
        assert (health_of(body), verdict_of(box.plane, body)) == ("Degraded", "failed")
