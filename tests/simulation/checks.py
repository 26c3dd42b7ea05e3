"""What must hold of the operator and `sync`, whatever happens. `deadlines.py` says from when."""

import time

from tests.simulation import model
from tests.simulation.api_server import REGISTRATIONS
from tests.simulation.deadlines import Deadlines
from tests.simulation.documents import entities_in
from tests.simulation.keycloak import is_made_by_hand, namespace_of
from tests.simulation.site import ENTITIES, SLOTS
from tests.simulation.widening import Widening

_OUTPUT = ("configMaps", "lostConfigMaps")
_SCHEDULE = ("lastFetchTime", "lastSuccessTime", "nextRefreshTime", "failureCount")


def condition(status, kind):
    return next((each for each in status.get("conditions", ()) if each["type"] == kind), {})


class Checks(Deadlines):
    def __init__(self, world):
        super().__init__(world)
        self._failures = []
        self.widening = Widening(world, self.fail)
        # What the operator has written, in words.
        self.writes = []
        # By entityID: the name and the vendors of a registration whose deletion this operator has surely seen.
        self._seen_to_go = {}
        # Each namespace, entityID and metadata that has ever been in a ConfigMap.
        self._ever_published = set()
        # The entityIDs that keycloak.adopt has ever listed.
        self._ever_adoptable = set()

    def fail(self, message):
        self._failures.append(f"at {time.monotonic() - 1000:.2f} s, {message}")

    # What happens in the world.

    def on_edit(self, is_of_the_realm=False):
        super().on_edit(is_of_the_realm)
        if is_of_the_realm:
            self._seen_to_go.clear()
            self._ever_adoptable.update(self._world.realm["keycloak"].get("adopt", ()))

    def on_deletion(self, name, spec, namespace, status):
        if self.is_calm():
            self._seen_to_go |= dict.fromkeys(self._world.listed_by(namespace, status), (name, set(spec["sources"])))

    def on_start(self):
        super().on_start()
        self._seen_to_go.clear()

    def on_api_fault(self, fault):
        super().on_api_fault(fault)
        self._seen_to_go.clear()

    def on_client_written(self, cluster, method, url, body, before):
        """`before` is the client as it was, unless it is new."""
        self.writes.append(f"{method} {url} {body}"[:300])
        if cluster.name == "staging":
            self.fail(f"another cluster wrote to Keycloak: {self.writes[-1]}")
        if "evil" in str(body):
            self.fail("an edited ConfigMap was delivered")
        self.widening.on_client_written(body)
        if before and is_made_by_hand(before):
            self._check_adoption(before["clientId"], body)

    def on_object_written(self, key, old, new):
        def substance(body):
            return {name: value for name, value in body["status"].items() if name not in _SCHEDULE}

        if key[0] != REGISTRATIONS or substance(old) != substance(new):
            self.writes.append(f"{key}: {new.get('status') or new.get('message')}")
        if key[0] == "configmaps" and new["metadata"].get("ownerReferences"):
            self._check_that_changes_are_held(key[1], new)
        if key[0] == REGISTRATIONS:
            self.widening.on_status(new)
        if key[0] == REGISTRATIONS and any(old["status"].get(name) != new["status"].get(name) for name in _OUTPUT):
            self.on_new_output()
        if key[0] == REGISTRATIONS and self._world.has_keycloak and self.are_statuses_due():
            self._check_login_ready()

    # The checks of a write.

    def _check_adoption(self, entity_id, body):
        """A client that was made by hand is taken over only if it is listed, and for a tenant only with an approval."""
        approvals = self._world.approvals
        # A call for a scope has no body, and may be for any namespace.
        namespaces = [namespace_of(body)] if body else [namespace for namespace, _ in SLOTS.values()]
        may_adopt = (each == model.TRUSTED or approvals.among(approvals.known, each, entity_id) for each in namespaces)
        if not (entity_id in self._ever_adoptable and any(may_adopt)):
            self.fail(f"the client of {entity_id} was made by hand, and was taken over with no right to it")

    def _check_that_changes_are_held(self, namespace, config_map):
        """Where approval is demanded, no ACS and no key is published that is new and has none."""
        world, approvals = self._world, self._world.approvals
        owners = {each["name"] for each in config_map["metadata"].get("ownerReferences", ())}
        specs = [spec for name, spec in world.registrations.values() if name in owners]
        is_demanded = self.are_edits_seen() and any(
            model.needs_approval(world.realm, namespace, each) for each in specs
        )
        documents = [text for name, text in config_map.get("data", {}).items() if name.endswith(".xml")]
        for entity_id, metadata, _ in (each for text in documents for each in entities_in(text)):
            is_new = entity_id in ENTITIES and (namespace, entity_id, metadata) not in self._ever_published
            if is_new and is_demanded and not approvals.among(approvals.known, namespace, entity_id, metadata):
                self.fail(f"{entity_id} is published with an ACS or a key that nobody has approved")
            if is_new and self.are_edits_seen() and not world.has_realm and any("realm" not in each for each in specs):
                self.fail(f"{entity_id} is published with a new ACS or key, and its realm is gone")
            self._ever_published.add((namespace, entity_id, metadata))

    # The checks of a moment.

    def check_now(self):
        if self.are_statuses_due():
            self._check_login_ready()
        if self._world.has_keycloak and self._world.has_realm and self.are_edits_seen():
            self._check_that_a_failed_block_shows()
        if self.are_withdrawals_due():
            for entity_id in ENTITIES:
                if namespace := self._world.namespace_with_a_login_at(entity_id):
                    self._check_login(entity_id, namespace)
        assert not self._failures, self._failures[0]

    def _wanted_logins(self, namespace, spec, entity_id, metadata):
        """`metadata` is what is published. Where that is not known, an approval of any counts."""
        world = self._world
        listed = [each["digest"] for each in world.realm.get("approvals", ())]
        approved = [each.login for each in world.approvals.among(listed, namespace, entity_id, metadata)]
        wanted = model.Login(world.realm, namespace, spec, approved)
        return model.as_far_as_promised(wanted.logins(), world.realm, entity_id)

    def _real_logins(self, entity_id, by_broker=True):
        return model.as_far_as_promised(self._world.idp.logins(entity_id, by_broker), self._world.realm, entity_id)

    def _check_login_ready(self):
        """Where LoginReady is True, the model and the IdP agree."""
        world = self._world
        for slot, namespace, spec, status in world.current_registrations():
            if condition(status, "LoginReady").get("status") != "True":
                continue
            if slot in world.slips or not (model.is_valid(spec) and model.is_valid(world.realm) and world.has_realm):
                self.fail(f"{slot} is LoginReady, and its spec or its realm is invalid or gone")
                continue
            refused = {each["entityID"] for each in status.get("delivery", {}).get("refused", ())}
            # A ConfigMap that is being rewritten is ahead of its status.
            is_named = "entityID" in spec
            for entity_id in [spec["entityID"]] if is_named else world.metadata_published_by(namespace, status):
                if self._is_contested(slot, entity_id) or (entity_id in refused and not is_named):
                    continue
                if problem := self._disagreement(namespace, spec, status, entity_id):
                    self.fail(f"{slot} is LoginReady, and at {entity_id} {problem}")

    def _disagreement(self, namespace, spec, status, entity_id):
        world = self._world
        published = world.metadata_published_by(namespace, status).get(entity_id)
        real, wanted = self._real_logins(entity_id), self._wanted_logins(namespace, spec, entity_id, published)
        if model.is_blocked(world.realm, namespace, entity_id):
            wanted = dict.fromkeys(wanted)
        if problem := model.excess(real, wanted) or (None if any(real.values()) else "nobody gets in"):
            return problem
        if "pendingCount" not in status and real != wanted:
            return f"the logins are {real}, and not {wanted}"
        if published and world.idp.metadata_of(entity_id) != published:
            return "the IdP does not have the published ACS and keys"
        return None

    def _is_contested(self, slot, entity_id):
        """Whether the entity may be changing hands, which one status learns before the other."""
        others = (spec for other, (_, spec) in self._world.registrations.items() if other != slot)
        return not self.is_calm() and any(model.covers(spec, entity_id) for spec in others)

    def _check_that_a_failed_block_shows(self):
        world = self._world
        for entity_id in ENTITIES:
            namespace = world.namespace_with_a_login_at(entity_id)
            is_open = namespace and model.is_blocked(world.realm, namespace, entity_id)
            if is_open and condition(world.realm_status, "Ready").get("status") == "True":
                self.fail(f"{entity_id} is blocked and its client is enabled, and the realm is Ready")

    def _check_login(self, entity_id, namespace):
        """A client or a definition is accounted for, and gives no more than the realm and its registration say."""
        world = self._world
        real = self._judged_logins(entity_id)
        if model.is_blocked(world.realm, namespace, entity_id):
            self.fail(f"{entity_id} is blocked, and the IdP still has it")
        if world.has_keycloak and world.keycloak.has_open_broker and any(real.values()) and not all(real.values()):
            self.fail(f"{entity_id} is for some groups, and its client is enabled beside a way with no gate")
        if not model.is_valid(world.realm):
            return
        specs = (spec for slot, (_, spec) in world.registrations.items() if SLOTS[slot][0] == namespace)
        is_opening = not self.is_calm() and any(
            model.covers(each, entity_id) and "allow" not in each.get("login", {}) for each in specs
        )
        if problem := model.breach_of_the_realm(world.realm, namespace, real, is_opening):
            self.fail(f"at {entity_id} {problem}")
        if model.is_reserved(world.realm, namespace, entity_id):
            self.fail(f"{entity_id} is reserved, and the IdP has it for a tenant")
        self._check_who_answers_for(entity_id, namespace, real)

    def _judged_logins(self, entity_id):
        # A way round the second factor is reported, and shuts no client.
        real = self._real_logins(entity_id, by_broker=False)
        # While Keycloak refuses some writes, only who gets in is promised.
        return real if self.is_calm() else model.admissions(real)

    def _check_who_answers_for(self, entity_id, namespace, real):
        world = self._world
        for slot, (_, spec) in world.registrations.items():
            status = world.status_of(slot)
            if status.get("realm") == "default" and entity_id in world.listed_by(SLOTS[slot][0], status):
                if status["observedGeneration"] == world.body_of(slot)["metadata"]["generation"]:
                    self._check_that_less_is_never_held(slot, spec, entity_id, real)
                return
        if world.has_keycloak and not world.has_realm:
            # No status says which clients wait for a restore.
            return
        leftovers = {each["entityID"] for each in world.realm_status.get("leftovers", ())}
        if world.has_keycloak and entity_id not in leftovers:
            self.fail(f"{entity_id} has an enabled client, and neither a row in list nor a place in the realm's status")
        if not (self._has_heir(entity_id, namespace) or (world.has_keycloak and world.may_be_restoring)):
            self.fail(f"the IdP has {entity_id}, and no registration could be its successor")

    def _has_heir(self, entity_id, namespace):
        """Whether a registration has lost its copy of the entity, or could be the successor of one that had it."""
        world = self._world
        former = self._seen_to_go.get(entity_id)
        for slot, (name, spec) in world.registrations.items():
            if SLOTS[slot][0] != namespace:
                continue
            if world.has_lost_output(namespace, world.status_of(slot)):
                return True
            is_related = former is None or "entityID" in spec or name == former[0] or {*spec["sources"]} & former[1]
            if is_related and model.is_valid(spec) and model.covers(spec, entity_id):
                return True
        return False

    def _check_that_less_is_never_held(self, slot, spec, entity_id, real):
        world, namespace = self._world, SLOTS[slot][0]
        if not model.is_valid(spec):
            spec = spec | {"login": {name: value for name, value in spec["login"].items() if name != "rename"}}
        published = world.metadata_published_by(namespace, world.status_of(slot)).get(entity_id)
        wanted = self._wanted_logins(namespace, spec, entity_id, published)
        if problem := model.excess(real, wanted, may_lack_encryption=True):
            self.fail(f"{slot} asks for less, and at {entity_id} {problem}")
