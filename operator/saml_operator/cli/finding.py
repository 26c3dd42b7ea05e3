"""Finds the published application that a question of `explain` is about."""

from collections.abc import Sequence

from saml_operator.api import names
from saml_operator.api.failure import Reason
from saml_operator.api.mistakes import did_you_mean
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Status
from saml_operator.cli.reading import Listed, may_list_all, owner_among, readable_identity_providers
from saml_operator.cli.settings import Flags
from saml_operator.explaining.addresses import consumers_of
from saml_operator.explaining.answer import Application, Point, quoted
from saml_operator.kube.client import Cluster, data_of
from saml_operator.kube.published import published_entities
from saml_operator.metadata import xml
from saml_operator.metadata.xml import Element


class Finder:
    def __init__(self, cluster: Cluster, listed: Listed, flags: Flags) -> None:
        self._cluster = cluster
        self._listed = listed
        self._flags = flags
        self._registrations = [each for each in listed.registrations() if flags["realm"] in (None, each.spec.realm)]

    async def by_entity_id(self, entity_id: str) -> Application | None:
        """Where several realms have the entity, the one named default goes first."""
        asking = self._asking_for(entity_id)
        for realm in sorted({each.spec.realm for each in asking}, key=lambda name: (name != "default", name)):
            if owner := await owner_among(self._cluster, asking, entity_id, realm, self._flags):
                entity = xml.parse(owner.copy.candidate.entity.body())
                return Application(owner.registration, entity, await self._idp_of(owner.registration))
        return None

    async def by_consumer(self, addresses: Sequence[str]) -> Application | None:
        """Reads every published entity, so it is for a response that names none."""
        for body in self._listed.bodies if addresses else ():
            if not (body.get("status") or {}).get("entityCount"):
                continue
            status = Status.model_validate(body["status"])
            async for each in published_entities(self._cluster, Key.of(body).namespace, status):
                is_its = any(one.location in addresses for one in consumers_of(xml.parse(each.form.body)))
                if is_its and (found := await self.by_entity_id(each.entity_id)):
                    return found
        return None

    def registration_for(self, name: str) -> Registration | None:
        """Finds one that asks for this entityID, or else the only one that has this name."""
        named = [each for each in self._registrations if each.key.name == name and each.spec.entity_id]
        return next(iter(self._asking_for(name) or (named if len(named) == 1 else ())), None)

    async def why_not_published(self, entity_id: str, consumer: str = "") -> Point:
        """`consumer` is the address that the message is to be answered at."""
        for registration in self._asking_for(entity_id):
            status = registration.status
            skipped = [each for each in status.skipped or () if each.entity_id == entity_id]
            is_blocked = status.blocked and entity_id in (status.blocked.entity_ids or ())
            why = skipped[0] if skipped else status.condition("Ready")
            if why and (skipped or is_blocked or registration.spec.entity_id):
                is_still_enabled = status.delivery and entity_id in (status.delivery.still_enabled or ())
                may_work = is_still_enabled or why.reason == Reason.ENTITY_CONFLICT
                words = f"{registration.key} does not publish {quoted(entity_id)} ({why.reason}): {why.message}"
                return Point("doubt" if may_work else "refusal", "issuer", words)
        return await self._about_unknown(quoted(entity_id), consumer)

    async def _about_unknown(self, entity_id: str, consumer: str) -> Point:
        """A team sees only its own, so it takes a sign that the entityID is a slip for one of those."""
        words = f"no registration {self._listed.where} publishes {entity_id}"
        near = did_you_mean(entity_id, (each.spec.entity_id for each in self._registrations if each.spec.entity_id))
        if not (near or await may_list_all(self._cluster)):
            if (application := await self.by_consumer([consumer] if consumer else [])) is None:
                missing = f"you lack the right to list {names.PLURAL} in all namespaces"
                return Point("doubt", "issuer", f"{words}, and {missing}; register it, or ask an administrator")
            near = f" (its address is that of {application}, which is {application.entity_id})"
        mend = "give the application the entityID that is registered, or register this one"
        return Point("refusal", "issuer", f"{words}{near}; {mend}")

    def _asking_for(self, entity_id: str) -> list[Registration]:
        return [each for each in self._registrations if each.spec.covers(entity_id)]

    async def _idp_of(self, registration: Registration) -> Element | None:
        """Reads the IdP's metadata from the realm, or with a team's rights from the ConfigMap <name>-idp."""
        idp = (await readable_identity_providers(self._cluster, self._flags) or {}).get(registration.spec.realm)
        if idp and idp.status.metadata:
            return xml.parse(idp.status.metadata.encode())
        written = registration.status.identity_provider_config_map
        if written is None or written.reason:
            return None
        body = await self._cluster.get("configmaps", Key(registration.key.namespace, registration.idp_config_map_name))
        try:
            return xml.parse(data_of(body or {}).get("metadata.xml", b""))
        except SyntaxError:
            return None
