"""What must hold of the operator, whatever happens, and how long it may take to get there."""

import time

from tests.simulation import model
from tests.simulation.api_server import REALMS, REGISTRATIONS
from tests.simulation.site import ENTITIES, SLOTS, VENDORS
from tests.support.saml import file_of

# How many seconds the operator may take to notice and to act on something.
AFTER_AN_EDIT = 1
AFTER_A_DELETION = 4
AFTER_A_START = 3
# A call may take 30 s to fail, an overdue write lands after that, and the retry comes within 10 s.
AFTER_A_SLOW_API_FAULT = 50
AFTER_AN_API_FAULT = 22
# Keycloak is looked at every 30 s. A call may take 20 s to fail, and so may the probe after it.
AFTER_MEDDLING = 35
AFTER_A_SLOW_KEYCLOAK_FAULT = 45
AFTER_A_KEYCLOAK_FAULT = 5
# A failing source is asked again within 5 minutes, and a hanging one is given up after 1.
CONVERGENCE = 370
# An approval can bring out a conflict, which counts as a rename under way for 30 s.
RENAME = 35
# A restore is waited for so long.
RESTORE = 600
# Nothing may be written for so long afterwards.
QUIET = 65
_BY_FILE = {file_of(entity_id): entity_id for entity_id in ENTITIES}
_RETRIED = ("FetchFailed", "MetadataExpired", "PublishFailed")
_SLOW = ("hangs", "overdue", "late", "stale")
_OUTPUT = ("configMaps", "lostConfigMaps")
_SCHEDULE = ("lastFetchTime", "lastSuccessTime", "nextRefreshTime", "failureCount")


def condition(status, kind):
    return next((each for each in status.get("conditions", ()) if each["type"] == kind), {})


class Checks:
    def __init__(self, world):
        self._world, self._failures = world, []
        # What the operator has written, in words.
        self.writes = []
        # These are monotonic times. Until the first, a status may be behind the cluster.
        self._statuses_true_from = 0
        # Until this one, the operator may not know what Keycloak has.
        self._keycloak_known_from = 0
        # Until these, the clients may be behind the cluster.
        self._edits_applied_from = self._keycloak_written_from = 0
        self._keycloak_answers_from = 0
        # By entityID: the name and the vendors of a registration whose deletion this operator has surely seen.
        self._seen_to_go = {}

    def fail(self, message):
        self._failures.append(f"at {time.monotonic() - 1000:.2f} s, {message}")

    # What happens in the world.

    def on_edit(self, is_of_the_realm=False):
        self._put_off("_edits_applied_from", AFTER_A_DELETION)
        if is_of_the_realm:
            self._seen_to_go.clear()
            self._put_off("_statuses_true_from", AFTER_AN_EDIT)

    def on_deletion(self, name, spec, namespace, status):
        if self.is_calm():
            self._seen_to_go |= dict.fromkeys(self._published_by(namespace, status), (name, set(spec["sources"])))

    def on_start(self):
        self._seen_to_go.clear()
        self._put_off("_statuses_true_from", AFTER_A_START)
        self._put_off("_edits_applied_from", AFTER_A_START + AFTER_A_DELETION)
        self._after_a_blind_spell(AFTER_A_START)

    def on_meddling(self):
        self._put_off("_keycloak_known_from", AFTER_MEDDLING + max(self._keycloak_answers_from - time.monotonic(), 0))

    def on_api_fault(self, fault):
        self._seen_to_go.clear()
        seconds = AFTER_A_SLOW_API_FAULT if fault.effect == "overdue" else AFTER_AN_API_FAULT
        self._put_off("_statuses_true_from", seconds)
        self._put_off("_edits_applied_from", seconds + AFTER_A_DELETION)
        self._after_a_blind_spell(seconds)

    def on_keycloak_fault(self, fault):
        seconds = AFTER_A_SLOW_KEYCLOAK_FAULT if fault.effect in _SLOW else AFTER_A_KEYCLOAK_FAULT
        if fault.status == 403:
            seconds = AFTER_MEDDLING
        self._put_off("_keycloak_written_from", seconds)
        if fault.effect == "stale":
            self.on_meddling()
        elif fault.effect in _SLOW:
            self._put_off("_keycloak_answers_from", seconds)
            self._after_a_blind_spell(seconds)

    def _after_a_blind_spell(self, seconds):
        """Meddling that the operator has yet to see cannot be seen for so long."""
        if self._world.operator is None or time.monotonic() < self._keycloak_known_from:
            self._put_off("_keycloak_known_from", seconds)

    def _put_off(self, name, seconds):
        setattr(self, name, max(getattr(self, name), time.monotonic() + seconds))

    def on_client_written(self, cluster, method, url, body):
        self.writes.append(f"{method} {url} {body}"[:300])
        if cluster.name == "staging":
            self.fail(f"another cluster wrote to Keycloak: {self.writes[-1]}")
        if "evil" in str(body):
            self.fail("an edited ConfigMap was delivered")

    def on_object_written(self, key, old, new):
        def substance(body):
            return {name: value for name, value in body["status"].items() if name not in _SCHEDULE}

        if key[0] != REGISTRATIONS or substance(old) != substance(new):
            self.writes.append(f"{key}: {new.get('status') or new.get('message')}")
        if key[0] == REGISTRATIONS and any(old["status"].get(name) != new["status"].get(name) for name in _OUTPUT):
            self._put_off("_edits_applied_from", AFTER_AN_EDIT)
        if key[0] == REGISTRATIONS and self._are_statuses_due():
            self._check_login_ready()

    # The checks.

    def _are_statuses_due(self):
        is_late_enough = time.monotonic() >= max(self._statuses_true_from, self._keycloak_known_from)
        return is_late_enough and self._world.operator is not None and self._world.has_keycloak

    def is_calm(self):
        """Whether the operator has had the time to act on all that happened."""
        return self._are_statuses_due() and time.monotonic() >= max(
            self._edits_applied_from, self._keycloak_written_from
        )

    def check_now(self):
        if self._are_statuses_due():
            self._check_login_ready()
            if time.monotonic() >= max(self._edits_applied_from, self._keycloak_answers_from):
                self._check_that_a_failed_block_shows()
        if self.is_calm():
            for entity_id in ENTITIES:
                self._check_client(entity_id)
        assert not self._failures, self._failures[0]

    def _is_kept(self, client):
        """Whether a client is this cluster's to keep."""
        settings, here = self._world.realm["keycloak"], self._world.realm_status.get("cluster")
        cluster, _, owner_id = client["attributes"]["saml-operator.io/cluster"].partition("/")
        has_our_owner_id = owner_id in (settings.get("ownerID", "default"), *settings.get("formerOwnerIDs", ()))
        named = settings.get("owningCluster")
        return cluster == here if named is None else named == here and (cluster == here or has_our_owner_id)

    def _registrations(self):
        """Yields the slot, namespace, spec and status of each in the realm whose status is for its present spec."""
        world = self._world
        for slot, (_, spec) in world.registrations.items():
            body = world.body_of(slot)
            if body and body["status"]["observedGeneration"] == body["metadata"]["generation"] and "realm" not in spec:
                yield slot, SLOTS[slot][0], spec, body["status"]

    def _published_by(self, namespace, status):
        """The entities that have a row in `saml-operator list`."""
        if status.get("entityCount") == 1 and "reservedEntityID" in status:
            return [status["reservedEntityID"]]
        found = self._listed_config_maps(namespace, status)
        return [_BY_FILE[name] for each in found if each for name in each.get("data", ()) if name in _BY_FILE]

    def _listed_config_maps(self, namespace, status):
        """The ConfigMaps that a status lists, with None for each that is gone."""
        return [self._world.api.get("configmaps", namespace, each["name"]) for each in status.get("configMaps", ())]

    def _wanted(self, namespace, spec, entity_id):
        return model.Login(self._world.realm, namespace, spec, self._world.is_approved(entity_id))

    def _wanted_logins(self, namespace, spec, entity_id):
        return model.as_far_as_promised(self._wanted(namespace, spec, entity_id).logins(), self._world.realm, entity_id)

    def _real_logins(self, entity_id, by_broker=True):
        return model.as_far_as_promised(self._world.keycloak.logins(entity_id, by_broker), self._world.realm, entity_id)

    def _check_login_ready(self):
        """Where LoginReady is True, the model and Keycloak agree."""
        world = self._world
        for slot, namespace, spec, status in self._registrations():
            if condition(status, "LoginReady").get("status") != "True":
                continue
            if not (model.is_valid(spec) and model.is_valid(world.realm)):
                self.fail(f"{slot} is LoginReady, and its spec or its realm is invalid")
            refused = {each["entityID"] for each in status.get("delivery", {}).get("refused", ())}
            for entity_id in [spec["entityID"]] if "entityID" in spec else self._published_by(namespace, status):
                if self._is_contested(slot, entity_id):
                    continue
                real, wanted = self._real_logins(entity_id), self._wanted_logins(namespace, spec, entity_id)
                if entity_id in refused and "entityID" not in spec:
                    continue
                if model.is_blocked(world.realm, namespace, entity_id):
                    wanted = dict.fromkeys(wanted)
                problem = model.excess(real, wanted) or (None if any(real.values()) else "nobody gets in")
                if problem is None and "pendingCount" not in status and real != wanted:
                    problem = f"the logins are {real}, and not {wanted}"
                if problem:
                    self.fail(f"{slot} is LoginReady, and at {entity_id} {problem}")

    def _is_contested(self, slot, entity_id):
        """Whether the entity may be changing hands, which one status learns before the other."""
        others = (spec for other, (_, spec) in self._world.registrations.items() if other != slot)
        return not self.is_calm() and any(model.covers(spec, entity_id) for spec in others)

    def _check_that_a_failed_block_shows(self):
        world = self._world
        for entity_id in ENTITIES:
            client = world.keycloak.client(entity_id)
            if client is None or not self._is_kept(client):
                continue
            is_open = client["enabled"] and model.is_blocked(world.realm, _namespace_of(client), entity_id)
            if is_open and condition(world.realm_status, "Ready").get("status") == "True":
                self.fail(f"{entity_id} is blocked and its client is enabled, and the realm is Ready")

    def _check_client(self, entity_id):
        """An enabled client is accounted for, and gives no more than the realm and its registration say."""
        world, client = self._world, self._world.keycloak.client(entity_id)
        if client is None or not (client["enabled"] and self._is_kept(client)):
            return
        namespace = _namespace_of(client)
        # A way round the second factor is reported, and shuts no client.
        real = self._real_logins(entity_id, by_broker=False)
        if model.is_blocked(world.realm, namespace, entity_id):
            self.fail(f"{entity_id} is blocked, and its client is enabled")
        if world.keycloak.has_open_broker and any(real.values()) and not all(real.values()):
            self.fail(f"{entity_id} is for some groups, and its client is enabled beside a way with no gate")
        if not model.is_valid(world.realm):
            return
        if problem := model.breach_of_the_realm(world.realm, namespace, real):
            self.fail(f"at {entity_id} {problem}")
        if model.is_reserved(world.realm, namespace, entity_id):
            self.fail(f"{entity_id} is reserved, and a tenant's client is enabled")
        self._check_who_answers_for(entity_id, namespace, real)

    def _check_who_answers_for(self, entity_id, namespace, real):
        world = self._world
        for slot, (_, spec) in world.registrations.items():
            status = world.status_of(slot)
            if status.get("realm") == "default" and entity_id in self._published_by(SLOTS[slot][0], status):
                if status["observedGeneration"] == world.body_of(slot)["metadata"]["generation"]:
                    self._check_that_less_is_never_held(slot, spec, entity_id, real)
                return
        if all(each["entityID"] != entity_id for each in world.realm_status.get("leftovers", ())):
            self.fail(f"{entity_id} has an enabled client, and neither a row in list nor a place in the realm's status")
        if not (self._has_heir(entity_id, namespace) or self._may_be_restoring()):
            self.fail(f"{entity_id} has an enabled client, and no registration could be its successor")

    def _has_heir(self, entity_id, namespace):
        """Whether a registration has lost its copy of the entity, or could be the successor of one that had it."""
        world = self._world
        former = self._seen_to_go.get(entity_id)
        for slot, (name, spec) in world.registrations.items():
            if SLOTS[slot][0] != namespace:
                continue
            if self._has_lost_output(namespace, world.status_of(slot)):
                return True
            is_related = former is None or "entityID" in spec or name == former[0] or {*spec["sources"]} & former[1]
            if is_related and model.is_valid(spec) and model.covers(spec, entity_id):
                return True
        return False

    def _has_lost_output(self, namespace, status):
        return "lostConfigMaps" in status or None in self._listed_config_maps(namespace, status)

    def _may_be_restoring(self):
        status = self._world.realm_status
        return status.get("restoreEnds", "") > time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 1))

    def _check_that_less_is_never_held(self, slot, spec, entity_id, real):
        if not model.is_valid(spec):
            spec = spec | {"login": {name: value for name, value in spec["login"].items() if name != "rename"}}
        wanted = self._wanted_logins(SLOTS[slot][0], spec, entity_id)
        if problem := model.excess(real, wanted, may_lack_encryption=True):
            self.fail(f"{slot} asks for less, and at {entity_id} {problem}")

    async def check_convergence(self):
        """Once faults stop, all that can work does, and then nothing more is written."""
        world = self._world
        world.stop_faults()
        await world.pass_time(AFTER_A_SLOW_API_FAULT)
        world.name_this_cluster()
        # What a vendor has changed is otherwise seen only at the next refresh.
        for slot in world.registrations:
            if condition(world.body_of(slot)["status"], "Refreshed").get("reason") not in _RETRIED:
                world.refresh(slot)
        await world.pass_time(CONVERGENCE - AFTER_A_SLOW_API_FAULT)
        while [slot for slot in world.registrations if world.approve(slot)]:
            await world.pass_time(RENAME)
        if world.has_keycloak and self._may_be_restoring():
            await world.pass_time(RESTORE)
        self._check_that_all_works()
        self.writes.clear()
        await world.pass_time(QUIET)
        assert not self.writes, f"written at rest: {self.writes[0]}"

    def _check_that_all_works(self):
        world = self._world
        for body in (*world.api.all(REGISTRATIONS), *world.api.all(REALMS)):
            if body["status"]["observedGeneration"] != body["metadata"]["generation"]:
                self.fail(f"{body['metadata']['name']} has no status for its spec")
        if not (world.has_keycloak and model.is_valid(world.realm)):
            return
        if "metadata" not in world.realm and condition(world.realm_status, "Ready")["status"] != "True":
            self.fail(f"the realm is not Ready: {condition(world.realm_status, 'Ready')}")
        for slot, namespace, spec, status in self._registrations():
            if self._can_work(slot, namespace, spec) and condition(status, "LoginReady")["status"] != "True":
                self.fail(f"nothing stands in the way of {slot}, and it is {condition(status, 'LoginReady')}")

    def _can_work(self, slot, namespace, spec):
        world = self._world
        offered = [each for vendor in spec["sources"] for each in VENDORS[vendor] if model.covers(spec, each)]
        rivals = [other for name, (_, other) in world.registrations.items() if name != slot]
        hindrances = {"suspend", "filter", "pinnedIdPCertificates"} & spec.keys()
        is_plain = not (hindrances or "gone" in spec["sources"] or world.bounds.get(namespace))
        needs_the_idps_metadata = spec.get("target", {}).get("identityProvider") and "metadata" in world.realm
        shares_its_target = "name" in spec.get("target", {}) and any(
            "name" in each.get("target", {}) for each in rivals
        )
        if not (offered and is_plain and model.is_valid(spec)) or needs_the_idps_metadata or shares_its_target:
            return False
        return all(
            self._wanted(namespace, spec, entity_id).is_granted_whole()
            and any(self._wanted(namespace, spec, entity_id).logins().values())
            and not model.is_blocked(world.realm, namespace, entity_id)
            and not model.is_reserved(world.realm, namespace, entity_id)
            and not (model.keeps_mappers(world.realm, entity_id) and self._wanted(namespace, spec, entity_id).has_roles)
            and not any(model.covers(other, entity_id) for other in rivals)
            and not self._is_kept_by_an_invalid_spec(entity_id)
            for entity_id in offered
        )

    def _is_kept_by_an_invalid_spec(self, entity_id):
        """Whether a registration whose spec cannot be read may have had the entity before. It keeps what it had."""
        world = self._world
        for slot, (_, spec) in world.registrations.items():
            if model.is_valid(spec):
                continue
            namespace, status = SLOTS[slot][0], world.status_of(slot)
            if entity_id in self._published_by(namespace, status) or self._has_lost_output(namespace, status):
                return True
        return False


def _namespace_of(client):
    return client["attributes"]["saml-operator.io/registration"].partition("/")[0]
