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
from saml_operator.idps.keycloak.importing.export import Client, Export, read_part
from saml_operator.idps.keycloak.importing.release import Catalogue, Release
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.idps.keycloak.importing.source import source_for
from saml_operator.idps.keycloak.limits import refusals
from saml_operator.idps.keycloak.links import LINK_NAME
from saml_operator.idps.keycloak.marks import OWNER


class Imported(NamedTuple):
    client_id: str
    # None if it was passed over, or could not be imported.
    resource: Json | None
    notes: list[str]
    has_failed: bool = False


class RealmImport:
    def __init__(self, export: Export, idp: Key, namespace: str, now: float) -> None:
        self._export = export
        self._idp = idp
        self._namespace = namespace
        self._now = now
        self._catalogue = Catalogue()
        self._names = set[str]()
        self._adopted = list[str]()
        self._mfa_flow: str | None = None

    def registrations(self) -> Iterator[Imported]:
        seen = set()
        for given in (each for each in self._export.clients if each.get("protocol") == "saml"):
            client_id = str(given.get("clientId"))
            try:
                client = read_part(Client, given)
                if client_id in seen:
                    raise ValueError("the export has two clients with this clientId")
                seen.add(client_id)
                if client.attributes.get(OWNER):
                    yield Imported(client_id, None, ["passed over: an operator keeps it already"])
                else:
                    yield self._registration(client)
            except ValueError as error:
                yield Imported(client_id, None, [f"NOT IMPORTED: {error}"], has_failed=True)

    def identity_provider(self, url: str) -> Json:
        """Makes the SamlIdentityProvider for the registrations so far. Raises ValueError."""
        keycloak = {"url": url, "realm": self._export.realm, "secretRef": {"name": "keycloak"}, "adopt": self._adopted}
        spec = {
            "product": "Keycloak",
            "keycloak": keycloak | ({"allowInsecure": True} if url.startswith("http:") else {}),
            "attributes": self._catalogue.to_json(),
        } | ({"mfa": {"keycloakFlow": self._mfa_flow}} if self._mfa_flow else {})
        resource = _resource(names.IDP_KIND, self._idp, spec)
        if problem := IdentityProvider.from_json(resource).problem:
            raise ValueError(f"its {names.IDP_KIND} would be refused: {problem.message}")
        return resource

    def _registration(self, client: Client) -> Imported:
        if client.client_id != client.client_id.strip():
            raise ValueError("its clientId has white space at an end, which an entityID cannot have")
        remarks = Remarks()
        source, entity = source_for(client, remarks)
        login = Release(client, self._export, self._catalogue, remarks).login() | _signing(client, remarks)
        login |= {"mfa": True} if self._has_second_factor(client, remarks) else {}
        _check_who_gets_in(client, self._export, remarks)
        for problem in refusals(entity, GrantedLogin(encrypt=login.get("encrypt")), self._now):
            remarks.would_lose(problem.message)
        spec: Json = {} if self._idp.name == "default" else {"realm": self._idp.name}
        spec |= {"entityID": client.client_id, "sources": [source], "login": login}
        spec |= {} if remarks.may_publish else {"suspend": True}
        resource = _resource(names.KIND, Key(self._namespace, self._new_name(client.client_id)), spec)
        if failure := Registration.from_json(resource).problem:
            raise ValueError(failure.message)
        self._adopted += [client.client_id] if remarks.may_adopt else []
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
        steps = self._export.steps_of(alias := self._export.flow_alias(flow_id) or flow_id)
        if proof_in(steps) is Proof.KNOWN_STEP and self._mfa_flow in (None, alias):
            self._mfa_flow = alias
            return True
        remarks.would_widen(
            f"its own browser flow, {alias}, may keep people out; say that with login.allow or login.mfa"
        )
        return False


def _resource(kind: str, key: Key, spec: Json) -> Json:
    metadata = {"name": key.name, "namespace": key.namespace}
    return {"apiVersion": names.API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}


def _signing(client: Client, remarks: Remarks) -> Json:
    response = client.is_on("saml.server.signature", default=True)
    assertion = client.is_on("saml.assertion.signature")
    if not (response or assertion):
        remarks.note("nothing that it is sent is signed, and the response will be")
    if (algorithm := client.attributes.get("saml.signature.algorithm", "RSA_SHA256")) != "RSA_SHA256":
        remarks.note(f"it is sent {algorithm} signatures, and will get RSA_SHA256")
    sign = "Response" if not assertion else "Both" if response else "Assertion"
    return {"sign": sign} | ({"encrypt": True} if client.is_on("saml.encrypt") else {})


def _check_who_gets_in(client: Client, export: Export, remarks: Remarks) -> None:
    if not (client.enabled and client.standard_flow_enabled) or client.bearer_only:
        remarks.would_widen("it is disabled, or takes no login")
    for scope in sorted(
        export.scopes_that_flows_ask_for & {*client.default_client_scopes, *client.optional_client_scopes}
    ):
        remarks.would_widen(f"a flow asks for its client scope {scope}, which it would lose; see login.allow")
    if client.attributes.get("minimum.acr.value"):
        remarks.would_widen("it demands a minimum ACR; say that with login.mfa")
    if client.is_on("saml.allow.ecp.flow"):
        remarks.would_lose("it may log in by ECP, which would be turned off")
    for has_it, what in ((client.consent_required, "consent screen"), (client.attributes.get(LINK_NAME), "login link")):
        if has_it:
            remarks.note(f"its {what} stays on the adopted client, but is not in the registration")
