"""Tells of what the operator has taken off a client, since an administrator may have put it there on purpose."""

from saml_operator.api import names
from saml_operator.api.registration import Key
from saml_operator.controller.events import Event, Subject, post
from saml_operator.kube.client import Cluster
from saml_operator.metadata.changes import listed


class Removals:
    """Gathers them during a pass, for one Event on each registration."""

    def __init__(self) -> None:
        # What was removed, by entityID.
        self._untold: dict[Subject, dict[str, list[str]]] = {}

    def note(self, key: Key, uid: str, entity_id: str, removed: list[str]) -> None:
        self._untold.setdefault(Subject(names.KIND, key, uid), {})[entity_id] = removed

    async def post(self, cluster: Cluster) -> None:
        while self._untold:
            subject, by_entity = self._untold.popitem()
            removed = sorted({each for parts in by_entity.values() for each in parts})
            message = (
                f"Took {listed(removed)} off the client of {listed(sorted(by_entity))}, since the login in force does "
                "not have that. An administrator can list a scope as an attribute's keycloakScope, or the client in "
                "keycloak.keepMappers"
            )
            await post(cluster, subject, Event("Warning", "RemovedFromClient", message))
