"""Access widens only by an explicit edit or an approval.

While one registration has an entity, `checks.py` holds its logins to its manifest and the realm's, so only an edit of
those can widen them. This file checks the other way: an entity that passes from one registration to another.
"""

from typing import NamedTuple

from tests.simulation import model
from tests.simulation.keycloak import namespace_of


class Publisher(NamedTuple):
    namespace: str
    name: str
    uid: str
    is_named: bool
    # As it was asked for.
    login: dict

    @property
    def is_protected(self):
        return "allow" in self.login or bool(self.login.get("mfa"))

    def __str__(self):
        return f"{self.namespace}/{self.name}"


class Widening:
    def __init__(self, world, fail):
        self._world, self._fail = world, fail
        # By entityID: the last registration that has published it with a right to.
        self._last = {}
        # By entityID: each namespace that has had a right to it.
        self._entitled = {}
        # By uid: the entityIDs that its last status listed.
        self._listed = {}
        # Each entityID that an administrator has approved for a namespace, with the namespace that held it.
        self._hand_overs = set()
        # The entityIDs that an administrator has freed, and that have not changed hands since.
        self._freed = set()
        # The entityIDs whose owner only Keycloak knows. A rival may publish them until Keycloak has been read.
        self._only_marked = set()

    def on_hand_over(self, entity_id, holder, namespace):
        self._hand_overs.add((entity_id, holder, namespace))

    def on_freed(self, entity_id):
        self._freed.add(entity_id)

    def on_rebuild(self, marked):
        """Nothing is left of the cluster. `marked` has the registration of each Keycloak client, by entityID."""
        self._last = {name: each for name, each in self._last.items() if marked.get(name) == str(each)}
        self._entitled = {name: each for name, each in self._entitled.items() if name in self._last}
        self._only_marked = set(self._last)

    def on_status(self, body):
        metadata, status = body["metadata"], body["status"]
        namespace, uid = metadata["namespace"], metadata["uid"]
        listed = (
            set(self._world.metadata_published_by(namespace, status)) if status.get("realm") == "default" else set()
        )
        before, self._listed[uid] = self._listed.get(uid, set()), listed
        named = body["spec"].get("entityID")
        is_named = "reservedEntityID" in status or named is not None
        new = Publisher(namespace, metadata["name"], uid, is_named, status.get("requestedLogin", {}))
        if status.get("product") and new.login == body["spec"].get("login", {}):
            # An edit of its login counts even while it publishes nothing.
            self._last |= {name: new for name, each in self._last.items() if each.uid == uid and name == named}
        for entity_id in listed:
            last = self._last.get(entity_id, new)
            if last.uid != uid and entity_id in before:
                continue
            if last.uid != uid and (problem := self._why_not(entity_id, last, new)):
                if entity_id not in self._only_marked:
                    self._fail(f"{entity_id} has passed from {last} to {new}, {problem}")
                continue
            if last.uid != uid:
                self._freed.discard(entity_id)
            self._last[entity_id] = new
            self._entitled.setdefault(entity_id, set()).add(namespace)

    def on_client_written(self, body):
        entity_id = body.get("clientId") if isinstance(body, dict) and "attributes" in body else None
        namespace = entity_id and namespace_of(body)
        is_known = entity_id in self._entitled and entity_id not in self._freed
        if namespace and is_known and namespace not in self._entitled[entity_id]:
            self._fail(f"the client of {entity_id} was written for {namespace}, which has no right to it")

    def _why_not(self, entity_id, last, new):
        if entity_id in self._freed or (entity_id, last.namespace, new.namespace) in self._hand_overs:
            return None
        is_trusted = new.namespace == model.TRUSTED
        if last.namespace != new.namespace:
            return None if is_trusted and (new.is_named or not last.is_protected) else "and nobody has approved that"
        if new.is_named:
            return None
        before, after = (self._logins_of(each) for each in (last, new))
        if is_trusted and not (last.is_named and last.is_protected):
            before, after = model.admissions(before), model.admissions(after)
        problem = model.excess(after, before, may_lack_encryption=True)
        return problem and f"where {problem}"

    def _logins_of(self, publisher):
        spec = {"entityID": "", "login": publisher.login}
        return model.Login(self._world.realm, publisher.namespace, spec, [publisher.login]).logins()
