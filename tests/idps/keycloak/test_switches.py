"""What an administrator can cut off, and what a fault of one client may not."""

import json

import pytest

from devtools.control_plane import wait_for
from tests.support.keycloak import WITH_IDP, in_step
from tests.support.saml import SP, condition, entity, group, sp

pytestmark = pytest.mark.xdist_group("keycloak")


def switch(realm, client_id, enabled):
    realm.call("PUT", f"/clients/{realm.client(client_id)['id']}", {"enabled": enabled})


def test_a_blocked_client_is_disabled_never_pruned_and_comes_back(box, realm, origin, attempt):
    box.operator()
    realm.govern(box, settings={"prune": True})
    box.declare(origin.source(entity()), target=WITH_IDP, login={"nameID": {"format": "persistent"}})
    in_step(box)
    name_id, origin.routes["/metadata"] = attempt()["nameID"], 503
    box.realm(blocked=[{"entityID": SP, "note": "INC-4711"}])
    wait_for(lambda: not realm.client(SP)["enabled"], "the block")
    assert ("refused" in attempt(), "INC-4711" in box.reaches("Blocked")["message"]) == (True, True)
    box.settle()
    box.realm(blocked=[])
    in_step(box)
    assert attempt()["nameID"] == name_id


def test_a_client_that_an_administrator_disables_stays_so(box, realm, attempt):
    operator = box.operator()
    realm.govern(box, settings={"prune": True})
    box.declare(entity(), target=WITH_IDP)
    in_step(box)
    switch(realm, SP, False)
    box.edit(login={"attributes": ["mail"]})
    box.reaches("DisabledAtIdentityProvider", kind="LoginReady")
    operator.kill()
    box.delete()
    box.operator()
    box.realm_reaches("InForce")
    box.settle()
    box.declare(entity(), target=WITH_IDP)
    box.reaches("DisabledAtIdentityProvider", kind="LoginReady")
    assert "refused" in attempt()
    switch(realm, SP, True)
    box.annotate()
    in_step(box)
    assert "refused" not in attempt()


@pytest.mark.parametrize("status", [403, 413, 502])
def test_a_proxy_that_refuses_one_client_stops_no_other_and_no_withdrawal(box, realm, origin, status):
    def firewall(request):
        request.reply(status) if b"sp-0." in request.body else realm.forward(request)

    origin.default = firewall
    box.operator()
    realm.govern(box, url=origin.url)
    box.declare(entity(), name="old")
    in_step(box, "old")
    box.declare(group(*(entity(sp(n)) for n in range(9))), entityIDPattern="https://sp-.*")
    box.delete(name="old")
    assert [each["entityID"] for each in in_step(box)["delivery"]["refused"]] == [sp(0)]
    wait_for(lambda: not realm.client(SP)["enabled"], "the withdrawal")
    box.realm_reaches("InForce")


def test_a_lower_version_is_reported_and_its_clients_are_kept(box, realm, origin):
    origin.default, origin.routes["/admin/serverinfo"] = (
        realm.forward,
        json.dumps({"systemInfo": {"version": "26.3.5"}}),
    )
    box.operator()
    realm.govern(box, url=origin.url)
    box.declare(entity())
    in_step(box)
    assert "26.4" in condition(box.realm_reaches("UnsupportedVersion"))["message"]


def test_a_block_that_keycloak_refuses_shows_in_conditions_and_a_metric(box, realm, origin):
    origin.default = realm.forward
    operator = box.operator()
    realm.govern(box, url=origin.url)
    box.declare(entity())
    in_step(box)
    origin.routes[f"/admin/realms/{realm.name}/clients/{realm.client(SP)['id']}"] = 403
    box.realm(blocked=[{"entityID": SP}])
    assert box.reaches("DeliveryFailed", kind="LoginReady")["delivery"]["stillEnabled"] == [SP]
    assert SP in condition(box.realm_reaches("DeliveryFailed"))["message"]
    assert 'failed_withdrawals{name="default"} 1.0' in operator.http.get("/metrics").text
    origin.routes.clear()
    box.reaches("Blocked", kind="LoginReady")
    assert realm.log_in_to(SP, "alice")[0] == "refused"
