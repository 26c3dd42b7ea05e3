"""Nothing is lost when the clients of a real realm are exported, imported and adopted."""

import os
import random
import threading
from collections import Counter

import pytest

from saml_operator.api.login import EMAIL_ADDRESS
from tests.support.clients_by_hand import by_hand, imported
from tests.support.keycloak import ACS, CLIENT_SECRET, Realm, in_step
from tests.support.random_clients import add_people_and_scopes, add_random_client
from tests.support.resolving import resolve_all, secret
from tests.support.saml import SP, entity
from tests.support.told import Visitor
from tests.support.ways_in import OpenRealm, two_factor_flow

pytestmark = pytest.mark.xdist_group("keycloak")
SEEDS = os.environ.get("SEEDS", "1").split()


class Witness:
    """Stands between the operator and Keycloak, and logs in to a client at each write to it."""

    def __init__(self, realm, clients):
        self._realm, self._client_ids = realm, {each["id"]: client_id for client_id, each in clients.items()}
        self._visitors = [Visitor(realm, name) for name in ("alice", "bob")]
        self._clients, self.during = clients, []
        # Several clients are written at once, and Keycloak fails a login that overlaps another in the same browser.
        self._browsers = threading.Lock()

    def logins(self, client_id):
        """Each user's, with a request that leaves all to Keycloak, and with one that names what it may."""
        is_listed = {ACS, "/acs"}.intersection(self._clients[client_id]["redirectUris"])
        choosy = {"acs": ACS if is_listed else None, "name_id_format": EMAIL_ADDRESS}
        with self._browsers:
            return [each.told(client_id, **request) for each in self._visitors for request in ({}, choosy)]

    def forward(self, request):
        client_id = self._client_ids.get(request.path.partition("/clients/")[2][:36])
        if request.command == "GET" or client_id is None:
            return self._realm.forward(request)
        # She is at the password form while the write is made.
        typing = Visitor(self._realm, "alice")
        form, answer = typing.start(client_id), request.reply

        def log_in_first(*reply, **headers):
            self.during.append((client_id, typing.finish(form), self.logins(client_id)))
            answer(*reply, **headers)

        request.reply = log_in_first
        try:
            return self._realm.forward(request)
        finally:
            del request.reply


@pytest.mark.parametrize("seed", SEEDS)
def test_fifty_random_clients_are_told_the_same_before_during_and_after(seed, box, realm, origin):
    add_people_and_scopes(realm)
    chance, client_ids = random.Random(seed), [f"urn:app:{number}" for number in range(50)]
    for client_id in client_ids:
        add_random_client(realm, client_id, chance)
    clients = {client_id: realm.client(client_id) for client_id in client_ids}
    witness = Witness(realm, clients)
    origin.default = witness.forward
    before = {client_id: witness.logins(client_id) for client_id in clients}
    assert sum("attributes" in logins[0] for logins in before.values()) >= 40

    export = realm.call("POST", "/partial-export", exportClients=True, exportGroupsAndRoles=True)
    done, (provider, *registrations) = imported(export, "--url", origin.url, "--operator-namespace", box.home)
    assert (done.exit_code, {each["spec"]["entityID"] for each in registrations}) == (0, clients.keys())
    adopted, kept = (set(provider["spec"]["keycloak"][name]) for name in ("adopt", "keepMappers"))
    box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
    box.plane.kubectl("apply", "-f", "-", stdin=done.stdout)
    box.operator()
    for each in registrations:
        if each["spec"]["entityID"] in adopted:
            box.reaches("Ready", each["metadata"]["name"], box.home, "LoginReady")
    box.settle()

    assert {client_id for client_id, *_ in witness.during} == adopted
    for client_id, with_password, logins in witness.during:
        assert [with_password, *logins] == [before[client_id][0], *before[client_id]], clients[client_id]
    for client_id, client in clients.items():
        assert witness.logins(client_id) == before[client_id], client
        now = realm.client(client_id)
        if client_id in adopted:
            assert (now["id"], now["name"]) == (client["id"], client["name"])
        else:
            assert (now, f"{client_id}: so it is " in done.stderr) == (client, True)
            assert done.stderr.count(f"{client_id}: ") >= 2
    again = imported(realm.call("POST", "/partial-export", exportClients=True))[1]
    assert {each["spec"]["entityID"] for each in again[1:]} == clients.keys() - adopted
    outcomes = Counter("held back" if each not in adopted else "kept" if each in kept else "whole" for each in clients)
    assert (outcomes["whole"] >= 5, outcomes["kept"] >= 5, outcomes["held back"] <= 15) == (True, True, True), outcomes


def test_an_import_lets_nobody_new_in(url, log_in):
    realm = OpenRealm(Realm(url), log_in)
    realm.mailbox.shutdown()
    two_factor_flow(realm)
    flows = {each["alias"]: {"browser": each["id"]} for each in realm.call("GET", "/authentication/flows")}
    for client in (
        by_hand("urn:mfa", authenticationFlowBindingOverrides=flows["two factors"]),
        by_hand("urn:flow", authenticationFlowBindingOverrides=flows["direct grant"]),
        by_hand("urn:off", enabled=False),
        by_hand("urn:no-flow", standardFlowEnabled=False),
        by_hand("urn:anywhere", redirectUris=["*"]),
    ):
        realm.call("POST", "/clients", client)
    done, (provider, *registrations) = imported(realm.call("POST", "/partial-export", exportClients=True))
    specs = {each["spec"]["entityID"]: each["spec"] for each in registrations}
    assert (done.exit_code, provider["spec"]["keycloak"]["keepMappers"]) == (0, ["urn:theirs"])
    assert {name for name, spec in specs.items() if not spec.get("suspend")} == {"urn:mfa", "urn:theirs"}
    assert sorted(provider["spec"]["keycloak"]["adopt"]) == ["urn:mfa", "urn:theirs"]
    assert (specs["urn:mfa"]["login"]["mfa"], provider["spec"]["mfa"]["keycloakFlow"]) == (True, "two factors")
    assert not any(each.get("selfService") for each in provider["spec"]["attributes"])
    assert sum(bool(each.files) for each in resolve_all(provider, *registrations)) == 2


def test_a_tenant_adopts_only_a_listed_client_and_only_with_an_approval(box, realm):
    realm.call("POST", "/clients", by_hand(SP))
    before = realm.client(SP)
    box.operator()
    realm.govern(box)
    box.declare(entity(acs="https://tenant.example.org/acs"))
    box.reaches("DeliveryConflict", kind="LoginReady")
    box.realm(keycloak={"adopt": [SP]})
    box.until(lambda status: status.get("pending"))
    box.settle()
    assert realm.client(SP) == before
    assert box.approve("--yes").returncode == 0
    in_step(box)
    assert (realm.client(SP)["id"], realm.client(SP)["redirectUris"]) == (
        before["id"],
        ["https://tenant.example.org/acs"],
    )
