"""What the checks read in the simulated cluster and its IdP."""

import time

from tests.simulation import model
from tests.simulation.api_server import REALMS, REGISTRATIONS
from tests.simulation.documents import entities_in, has_digest
from tests.simulation.keycloak import is_made_by_hand, namespace_of
from tests.simulation.site import ENTITIES, SLOTS
from tests.support.saml import file_of

_BY_FILE = {file_of(entity_id): entity_id for entity_id in ENTITIES}


class Readings:
    """The part of `World` that changes nothing."""

    def status_of(self, slot):
        return self.body_of(slot).get("status", {})

    def body_of(self, slot):
        return self.api.get(REGISTRATIONS, SLOTS[slot][0], self.registrations[slot][0]) or {}

    @property
    def has_keycloak(self):
        return self.realm["product"] == "Keycloak"

    @property
    def idp(self):
        return self.keycloak if self.realm["product"] == "Keycloak" else self.cas

    @property
    def realm_status(self):
        body = self.api.get(REALMS, model.TRUSTED, "default")
        return body["status"] if body else self.deleted_realm_status or {}

    @property
    def may_be_restoring(self):
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 1))
        return self.realm_status.get("restoreEnds", "") > now

    def current_registrations(self):
        """Yields the slot, namespace, spec and status of each in the realm whose status is for its present spec."""
        for slot, (_, spec) in self.registrations.items():
            body = self.body_of(slot)
            if body and body["status"]["observedGeneration"] == body["metadata"]["generation"] and "realm" not in spec:
                yield slot, SLOTS[slot][0], spec, body["status"]

    def listed_by(self, namespace, status):
        """The entities that have a row in `saml-operator list`."""
        if status.get("entityCount") == 1 and "reservedEntityID" in status:
            return [status["reservedEntityID"]]
        return [
            _BY_FILE[name] for _, data in self._output_of(namespace, status) for name in data or () if name in _BY_FILE
        ]

    def metadata_published_by(self, namespace, status):
        """By entityID. It leaves out each ConfigMap that is not as the status lists it."""
        whole = [
            data for entry, data in self._output_of(namespace, status) if data and has_digest(data, entry["digest"])
        ]
        texts = (text for data in whole for text in data.values())
        return {each.entity_id: each.metadata for text in texts for each in entities_in(text)}

    def has_lost_output(self, namespace, status):
        return "lostConfigMaps" in status or any(data is None for _, data in self._output_of(namespace, status))

    def _output_of(self, namespace, status):
        """Yields each ConfigMap that a status lists, with its data, or None if it is gone."""
        for entry in status.get("configMaps", ()):
            body = self.api.get("configmaps", namespace, entry["name"])
            yield entry, body and body.get("data", {})

    def namespace_with_a_login_at(self, entity_id):
        """Whose CAS definition the entity has, or whose enabled client, if that is this cluster's to keep."""
        if not self.has_keycloak:
            return self.cas.namespace_of(entity_id)
        client = self.keycloak.client(entity_id)
        is_ours = client and client["enabled"] and not is_made_by_hand(client) and self._is_kept(client)
        return namespace_of(client) if is_ours else None

    def _is_kept(self, client):
        settings, here = self.realm["keycloak"], self.realm_status.get("cluster")
        cluster, _, owner_id = client["attributes"]["saml-operator.io/cluster"].partition("/")
        has_our_owner_id = owner_id in (settings.get("ownerID", "default"), *settings.get("formerOwnerIDs", ()))
        named = settings.get("owningCluster")
        return cluster == here if named is None else named == here and (cluster == here or has_our_owner_id)
