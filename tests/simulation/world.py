"""A cluster with the operator, a Keycloak or a CAS, and some vendors, and all that can happen to them."""

import asyncio
import base64
import contextlib
import copy
import logging
import random
import tempfile
import time
from pathlib import Path
from unittest import mock

from saml_operator.cli.free import free
from tests.simulation import model
from tests.simulation.api_server import REALMS, REGISTRATIONS, ApiServer, Connection
from tests.simulation.cas import Cas
from tests.simulation.checks import Checks
from tests.simulation.clock import virtual_time
from tests.simulation.convergence import check_convergence
from tests.simulation.documents import Approvals, approval_digest
from tests.simulation.faults import LATE_SECONDS, Faults
from tests.simulation.keycloak import AdminConnection, Keycloak
from tests.simulation.process import SERVER, Process
from tests.simulation.readings import Readings
from tests.simulation.site import SLOTS, WIKI, Site
from tests.simulation.vendors import EXPIRES_AFTER, Vendors

_HOME = model.TRUSTED
_KEYCLOAK = {"url": "https://login.example.org", "realm": "staff", "secretRef": {"name": "keycloak"}}
_SECRET = dict.fromkeys(("clientID", "clientSecret"), base64.b64encode(b"operator").decode())
_BOUND = "saml-operator.io/allowed-entity-ids"


class World(Site, Readings):
    def __init__(self, directory):
        super().__init__(dict(_KEYCLOAK), "https://vendors.example.org")
        self.checks = Checks(self)
        self.approvals = Approvals()
        self.vendors, self.keycloak = Vendors(self.approvals.note_document), Keycloak()
        self.cas = Cas(directory / "cas", lambda: self.realm.get("groupsAttribute", "memberOf"))
        self.api_faults = Faults(self.checks.on_api_fault)
        self.keycloak_faults = Faults(self.checks.on_keycloak_fault)
        self.api = _new_cluster("first", self.checks.on_object_written)
        self.operator = self._standby = None
        # By namespace.
        self.bounds = {}
        # The last status of a deleted realm, if the operator is known to have seen its last spec.
        self.deleted_realm_status = None
        self._directory, self._clusters, self._starting = directory, 0, None
        # Each state of Keycloak's clients, and since when.
        self._past = [(0, {})]
        self._backup = None
        # The digests of the approvals that hand an entityID over.
        self._hand_overs = set()
        # The slots whose stored spec has a slip that their manifest here has not.
        self.slips = set()

    async def start(self):
        self.begin()
        self.restart()
        await asyncio.sleep(2)
        self.back_up_keycloak()

    async def take(self, step, pause):
        """Takes one step of a history, lets time pass, and checks what must hold."""
        name, *arguments = step
        if asyncio.iscoroutine(result := getattr(self, name)(*arguments)):
            await result
        await self.pass_time(pause)

    async def pass_time(self, seconds):
        """Also plays the kubelet, which restarts a process that is no longer alive."""
        end = time.monotonic() + seconds
        while True:
            await asyncio.sleep(min(end - time.monotonic(), 10))
            if self.operator and self.operator.liveness_problem():
                self.restart()
            self.cas.raise_what_ended_the_sidecar()
            self.checks.check_now()
            if time.monotonic() >= end:
                return

    # How `Site` stores its manifests.

    def _apply(self, slot):
        self.checks.on_edit()
        self.approvals.note_login(SLOTS[slot][0], self.registrations[slot][1].get("login", {}))
        self.slips.discard(slot)
        self.api.apply(REGISTRATIONS, SLOTS[slot][0], self.registrations[slot][0], spec=self.spec_of(slot))

    def _delete(self, namespace, name):
        self.checks.on_edit()
        self.api.delete(REGISTRATIONS, namespace, name)

    def _apply_realm(self):
        self.checks.on_edit(is_of_the_realm=True)
        spec = {name: value for name, value in self.realm.items() if name != "keycloak" or self.has_keycloak}
        self.api.apply(REALMS, _HOME, "default", spec=spec)
        for entry in self.realm.get("approvals", ()):
            if entry["digest"] not in self._hand_overs and not self.approvals.learn(entry):
                self.checks.fail(f"a digest that waits for {entry['entityID']} stands for no login and no entity")
        if not (self.has_keycloak or self.cas.has_sidecar):
            self.restart_sidecar()

    # Steps, besides those of `Site`.

    def delete(self, slot):
        if slot in self.registrations:
            self.checks.on_deletion(*self.registrations[slot], SLOTS[slot][0], self.status_of(slot))
        super().delete(slot)

    def wait(self):
        pass

    async def edit_and_revert(self, slot, path, value):
        if slot in self.registrations:
            before = copy.deepcopy(self.registrations[slot])
            self.edit(slot, path, value)
            await self.pass_time(1)
            self.registrations[slot] = before
            self._apply(slot)

    def approve_in_git(self, slot):
        """Lists the digests of its login with what its vendors offer now, though nothing may wait."""
        if slot in self.registrations:
            spec, listed = self.registrations[slot][1], self.realm.get("approvals", [])
            entries = [
                {"entityID": entity_id, "digest": approval_digest(SLOTS[slot][0], spec.get("login", {}), entity)}
                for vendor in spec["sources"]
                for entity_id, entity in self.vendors.entities_of(vendor).items()
            ]
            self.edit_realm("approvals", listed + [each for each in entries if each not in listed])

    def slip(self, slot, field):
        """Leaves a protection of its login empty, until the next edit. The CRD refuses that for one that is set."""
        if slot in self.registrations:
            spec = self.spec_of(slot)
            if field != "encrypt" and spec.get("login", {}).get(field):
                return
            self.checks.on_edit()
            self.slips.add(slot)
            slipped = spec | {"login": spec.get("login", {}) | {field: None}}
            self.api.apply(REGISTRATIONS, SLOTS[slot][0], self.registrations[slot][0], spec=slipped)

    def hand_over(self, slot):
        """Approves that it takes the entityIDs which another holds."""
        pending = [each for each in self._pending(slot) if "heldBy" in each]
        for each in pending:
            self._hand_overs.add(each["digest"])
            self.checks.widening.on_hand_over(each["entityID"], each["heldBy"], SLOTS[slot][0])
        self._add_approvals(pending)

    async def free(self, namespace):
        """Runs `saml-operator free --held-by`."""
        flags = {"entity_ids": (), "held_by": namespace, "realm": "default", "yes": True, "operator_namespace": _HOME}
        self.checks.on_edit()
        with mock.patch("click.echo", lambda line: self.checks.widening.on_freed(line.partition(",")[0])):
            await free(Connection(self.api, Faults(None)), flags)

    def refresh(self, slot):
        if slot in self.registrations:
            token = {"saml-operator.io/refresh": str(time.monotonic())}
            self.api.apply(REGISTRATIONS, SLOTS[slot][0], self.registrations[slot][0], token)

    def set_vendor(self, slot, state):
        self.vendors.set(slot, state)
        if state == "expiring":
            asyncio.get_running_loop().call_later(EXPIRES_AFTER - 1, self.checks.on_edit)
        self.refresh(slot)

    def join_federation(self, entity_id, acs):
        """The entity that had joined before leaves."""
        self.checks.on_edit()
        self.vendors.join_federation(entity_id, acs)
        self.refresh("federation")

    async def let_expire(self, slot):
        """Has a copy expire while its source is down."""
        self.set_vendor(slot, "expiring")
        await self.pass_time(1)
        self.set_vendor(slot, "down")
        await self.pass_time(EXPIRES_AFTER)

    def set_bound(self, namespace, pattern):
        self.checks.on_edit(is_of_the_realm=True)
        self.bounds[namespace] = pattern
        self.api.apply("namespaces", "", namespace, {_BOUND: pattern} if pattern else {})

    def damage_output(self, slot, how):
        for entry in self.status_of(slot).get("configMaps", ()) if slot in self.registrations else ():
            key = "configmaps", SLOTS[slot][0], entry["name"]
            self.checks.on_edit()
            if how == "delete":
                self.api.delete(*key)
            elif body := self.api.get(*key):
                self.api.apply(*key, data={name: text.replace("/acs", "/evil") for name, text in body["data"].items()})

    def delete_realm(self):
        """Its next edit makes it anew."""
        if self.has_realm:
            self.deleted_realm_status = self.realm_status if self.checks.is_calm() else None
        self.checks.on_edit(is_of_the_realm=True)
        self.has_realm = False
        self.api.delete(REALMS, _HOME, "default")

    def restart(self, after=0):
        """Kills the operator. The next steps may come before it is back."""
        self._kill()
        self._starting = asyncio.get_running_loop().call_later(after, self._take_over)

    def restart_sidecar(self):
        if self.realm["product"] == "CAS" or self.cas.has_sidecar:
            self.cas.start_sidecar(self.api, self.api_faults)
            self.checks.on_start()

    def fail_over(self):
        """Has the standby take over, and starts another."""
        if self._standby:
            self._kill()
            self._take_over(self._standby)
        self._standby = Process(self.api, self.api_faults, self._directory)

    def _kill(self):
        if self._starting:
            self._starting.cancel()
        if self.operator:
            self.operator.kill()
        self.operator = None

    def _take_over(self, standby=None):
        self.operator = (standby or Process(self.api, self.api_faults, self._directory)).lead()
        self.checks.on_start()

    async def restore_cluster(self, is_new_cluster):
        """Loses every object, and brings them back from a backup: the registrations 8 s after the rest."""
        await self._bring_back((REALMS, "configmaps"), is_new_cluster)

    async def rebuild_from_git(self):
        """Likewise with no ConfigMap, and so no record. The namespace `other` comes 8 s before the rest."""
        if self.has_realm:
            marks = {
                each["clientId"]: each["attributes"]["saml-operator.io/registration"]
                for each in self.keycloak.marked_clients()
            }
            self.checks.widening.on_rebuild(marks if self.has_keycloak else {})
            await self._bring_back((REALMS,), is_new_cluster=True, first_namespace="other")

    async def _bring_back(self, first_kinds, is_new_cluster, first_namespace=None):
        self._kill()
        if self._standby:
            self._standby.kill()
        self._standby = None
        self.deleted_realm_status = None
        backup = dict(self.api.objects)
        if is_new_cluster:
            self._clusters += 1
            self.api = _new_cluster(f"new-{self._clusters}", self.checks.on_object_written)
            for namespace, pattern in self.bounds.items():
                self.set_bound(namespace, pattern)
        restored = {key: body for key, body in backup.items() if key[0] in (*first_kinds, REGISTRATIONS)}
        last = {key: body for key, body in restored.items() if key[0] == REGISTRATIONS and key[1] != first_namespace}
        for key in restored:
            self.api.delete(*key)
        for key, body in restored.items():
            if key not in last:
                self.api.restore(key[0], body)
        self._take_over()
        self.restart_sidecar()
        await asyncio.sleep(8)
        for key, body in last.items():
            self.api.restore(key[0], body)
        self.checks.on_edit(is_of_the_realm=True)

    def name_this_cluster(self):
        """Does what the manual says after a restore into a new cluster."""
        here = self.realm_status.get("cluster")
        marks = [each["attributes"]["saml-operator.io/cluster"] for each in self.keycloak.marked_clients()]
        named = self.realm["keycloak"].get("owningCluster", here)
        if here and self.has_keycloak and self.has_realm and not all(each.startswith(here) for each in (*marks, named)):
            self.realm["keycloak"]["formerOwnerIDs"] = sorted({each.partition("/")[2] for each in marks})
            self.edit_realm("keycloak.owningCluster", here)

    async def start_staging(self):
        """Runs a second cluster with the same manifests and Secret for a while. Its logins are open to all."""
        owner_id = self.realm["keycloak"].get("ownerID", "default")
        owners = [each["attributes"]["saml-operator.io/owner"] for each in self.keycloak.marked_clients()]
        if owners.count(owner_id) < 3 or not (self.has_keycloak and self.has_realm) or not self.checks.is_calm():
            # With none of production's clients to see, it would be the first.
            return None
        staging = _new_cluster("staging")
        staging.restore(REALMS, self.api.get(REALMS, _HOME, "default"))
        for body in self.api.all(REGISTRATIONS)[1:]:
            staging.restore(REGISTRATIONS, body | {"spec": body["spec"] | {"login": {}}})
        process = Process(staging, Faults(None), self._directory).lead()
        await asyncio.sleep(5)
        process.kill()
        return staging

    def skew_clock(self, seconds):
        """Restarts the operator on a node whose clock is so far ahead."""
        asyncio.get_running_loop().skew = seconds
        self.restart()

    def back_up_keycloak(self):
        self._backup = dict(self.keycloak.clients)

    def restore_keycloak(self, outage):
        self.keycloak.clients = dict(self._backup)
        self.keycloak_faults.add("down", "any", outage)
        self.on_meddling()

    def meddle(self, how):
        """What an administrator may do in Keycloak's console."""
        keycloak = self.keycloak
        if how == "open a way":
            keycloak.has_open_broker = True
        elif how == "delete a scope":
            keycloak.delete_scope("saml-operator-gated")
        elif how == "widen a client":
            keycloak.edit(WIKI, authenticationFlowBindingOverrides={"browser": ""})
        elif how == "disable a client":
            keycloak.edit(WIKI, enabled=False)
        elif how == "add an ACS":
            keycloak.edit(WIKI, redirectUris=[f"{WIKI}/acs", "https://elsewhere.example.org/acs"])
        else:
            keycloak.mend()
        self.on_meddling()

    def move_role(self, how):
        self.keycloak.move_role(how)
        self.on_meddling()

    def make_client_by_hand(self, entity_id):
        self.keycloak.make_by_hand(entity_id)
        self.on_meddling()

    def fail_keycloak(self, seconds, calls, effect, hits, status=500):
        self.keycloak_faults.add(effect, hits, seconds, status=status, calls=calls)

    def fail_api(self, seconds, calls, effect, hits, status=500):
        self.api_faults.add(effect, hits, seconds, status=status, calls=calls)

    def cut_watches(self):
        self.checks.on_start()
        self.api.cut_watches()

    def stop_faults(self):
        """Mends all that is not the manifests' doing."""
        self.api_faults.clear()
        self.keycloak_faults.clear()
        self.vendors.mend()
        for slot in self.slips & self.registrations.keys():
            self._apply(slot)
        self.meddle("mend")
        if asyncio.get_running_loop().skew or self.operator is None:
            self.skew_clock(0)

    # What the simulated Keycloak tells.

    def on_meddling(self):
        self._past.append((time.monotonic(), dict(self.keycloak.clients)))
        self.checks.on_meddling()

    def on_client_written(self, cluster, method, url, body, before):
        self._past.append((time.monotonic(), dict(self.keycloak.clients)))
        self.checks.on_client_written(cluster, method, url, body, before)

    def clients_a_while_ago(self):
        return next(clients for since, clients in reversed(self._past) if since < time.monotonic() - LATE_SECONDS)

    async def connect_to_keycloak(self, *_):
        """Stands in for `net.http.api_client`."""
        return AdminConnection(self, SERVER.get())


def _new_cluster(name, on_write=lambda *_: None):
    api = ApiServer(name, on_write)
    for namespace in (_HOME, "apps", "other"):
        api.apply("namespaces", "", namespace)
    api.apply("secrets", _HOME, "keycloak", data=_SECRET)
    return api


class _Errors(logging.Handler):
    """The operator logs an error only for a fault of its own."""

    def __init__(self, checks):
        super().__init__(logging.ERROR)
        self._checks = checks

    def emit(self, record):
        self._checks.fail(f"the operator logged an error: {record.getMessage()}")


@contextlib.contextmanager
def _logging_to(handler):
    logger = logging.getLogger("saml_operator")
    with mock.patch.multiple(logger, handlers=[handler], propagate=False):
        yield


def simulate(story):
    """Runs `story`, an async function of a world in which four registrations are LoginReady."""
    random.seed(0)

    async def run(directory):
        world = World(Path(directory))
        with (
            mock.patch("saml_operator.sources.url.download", world.vendors.download),
            mock.patch("saml_operator.idps.keycloak.admin.api_client", world.connect_to_keycloak),
            mock.patch("os.fsync"),
            _logging_to(_Errors(world.checks)),
        ):
            await world.start()
            return await story(world)

    with tempfile.TemporaryDirectory() as directory, virtual_time() as loop:
        return loop.run_until_complete(run(directory))


def run_history(history):
    """Raises AssertionError if the operator and the model disagree on the way, or in the end."""

    async def story(world):
        for step, pause in history:
            await world.take(step, pause)
        await check_convergence(world)

    simulate(story)
