"""A realm export as registrations and their SamlIdentityProvider."""

import re
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.api.text import object_name
from saml_operator.idps.keycloak.gating.factors import Proof, proof_in
from saml_operator.idps.keycloak.importing.export import Client, Export, read_client
from saml_operator.idps.keycloak.importing.release import Catalogue, Release
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.idps.keycloak.importing.settings import check_settings, signing_and_encryption
from saml_operator.idps.keycloak.importing.source import UNKNOWN_ACS, source_for
from saml_operator.idps.keycloak.limits import refusals
from saml_operator.idps.keycloak.marks import OWNER

# Keycloak translates a name with ${, and an adopted client keeps that as it is.
_PLAIN_NAME = re.compile(r"\w([\w .,&()/:+'-]{0,98}[\w.)])?")


class Imported(NamedTuple):
    client_id: str
    # None if it was passed over, or could not be imported.
    resource: Json | None
    notes: list[str]
    has_failed: bool = False


class RealmImport:
    def __init__(self, export: Export, idp: Key, namespace: str, now: float, taken: set[str]) -> None:
        """`taken` has the registrations' names so far, of all realms."""
        self._export = export
        self._idp = idp
        self._namespace = namespace
        self._now = now
        self._catalogue = Catalogue()
        self._names = taken
        self._adopted = list[str]()
        self._keeping_mappers = list[str]()
        self._mfa_flow: str | None = None

    def registrations(self) -> Iterator[Imported]:
        seen = set()
        for given in (each for each in self._export.clients if each.get("protocol") == "saml"):
            client_id = str(given.get("clientId"))
            try:
                client, unreadable = read_client(given)
                if client_id in seen:
                    raise ValueError("the export has two clients with this clientId")
                seen.add(client_id)
                if client.attributes.get(OWNER):
                    yield Imported(client_id, None, ["passed over: an operator keeps it already"])
                else:
                    yield self._registration(client, unreadable)
            except ValueError as error:
                yield Imported(client_id, None, [f"NOT IMPORTED: {error}"], has_failed=True)

    def identity_provider(self, url: str, secret: str) -> Json:
        """Makes the SamlIdentityProvider for the registrations so far. Raises ValueError."""
        keycloak: Json = {"url": url, "realm": self._export.realm, "secretRef": {"name": secret}}
        keycloak |= {"allowInsecure": True} if url.startswith("http:") else {}
        keycloak |= {"keepMappers": self._keeping_mappers} if self._keeping_mappers else {}
        spec: Json = {"product": "Keycloak", "keycloak": keycloak | {"adopt": self._adopted}}
        spec["attributes"] = self._catalogue.to_json()
        # Its assertions state no context today, and no request is refused for naming one.
        spec |= {"mfa": {"keycloakFlow": self._mfa_flow, "assertContext": False}} if self._mfa_flow else {}
        resource = _resource(names.IDP_KIND, self._idp, spec)
        if problem := IdentityProvider.from_json(resource).problem:
            raise ValueError(f"its {names.IDP_KIND} would be refused: {problem.message}")
        return resource

    def _registration(self, client: Client, unreadable: list[str]) -> Imported:
        remarks = Remarks()
        if unreadable:
            remarks.suspend(f"its {', '.join(unreadable)} is a placeholder or is damaged, and is left out")
        if client.client_id != client.client_id.strip():
            remarks.suspend("its clientId has white space at an end, which an entityID cannot have")
        check_settings(client, self._export, remarks)
        login = Release(client, self._export, self._catalogue, remarks).login() | signing_and_encryption(
            client, remarks
        )
        login |= {"mfa": True} if self._has_second_factor(client, remarks) else {}
        spec: Json = {} if self._idp.name == "default" else {"realm": self._idp.name}
        spec |= {"entityID": client.client_id.strip()}
        spec |= {"displayName": client.name} if _PLAIN_NAME.fullmatch(client.name) else {}
        resource = _resource(names.KIND, Key(self._namespace, self._new_name(client.client_id)), spec)
        try:
            source, entity = source_for(client, remarks)
            spec |= {"sources": [source], "login": login}
            _check(resource)
            granted = GrantedLogin(encrypt=login.get("encrypt"), name_id=login.get("nameID"))
            for problem in refusals(entity, granted, self._now) if remarks.may_publish else ():
                remarks.hold_back(problem.message)
        except ValueError as error:
            remarks.suspend(f"write its source and its login yourself: {error}")
            spec |= {"sources": [{"generate": {"assertionConsumerServiceURL": UNKNOWN_ACS}}], "login": {}}
            _check(resource)
        spec |= {} if remarks.may_publish else {"suspend": True}
        self._adopted += [client.client_id] if remarks.may_adopt else []
        self._keeping_mappers += [client.client_id] if remarks.kept else []
        return Imported(client.client_id, resource, remarks.all())

    def _new_name(self, client_id: str) -> str:
        stem = object_name(re.sub(r"^https?://", "", client_id), "client")
        name = next(name for n in count(1) if (name := stem if n == 1 else f"{stem}-{n}") not in self._names)
        self._names.add(name)
        return name

    def _has_second_factor(self, client: Client, remarks: Remarks) -> bool:
        """Whether its own browser flow can become `mfa`. A realm has only one mfa.keycloakFlow."""
        if not (flow_id := client.authentication_flow_binding_overrides.get("browser")):
            return False
        steps = self._export.steps_of(alias := self._export.flow_alias(flow_id))
        if proof_in(steps) is Proof.KNOWN_STEP and self._mfa_flow in (None, alias):
            self._mfa_flow = alias
            return True
        remarks.suspend(f"its own browser flow, {alias}, may keep people out; say that with login.allow or login.mfa")
        return False


def _resource(kind: str, key: Key, spec: Json) -> Json:
    metadata = {"name": key.name, "namespace": key.namespace}
    return {"apiVersion": names.API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}


def _check(registration: Json) -> None:
    if failure := Registration.from_json(registration).problem:
        raise ValueError(failure.message)
