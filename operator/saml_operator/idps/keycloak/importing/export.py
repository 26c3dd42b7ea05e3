"""The parts of a realm that the import reads. What is absent has the value that Keycloak then takes."""

import json
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from saml_operator.api.model import Json
from saml_operator.idps.keycloak.flows import Step

_DEEPEST_FLOW = 20


class _Part(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _as_keycloak_reads_it(cls, given: Any) -> Any:
        """Drops what is empty, and turns true in a map of text into "true"."""
        if not isinstance(given, dict):
            return given
        found = {name: value for name, value in given.items() if value is not None}
        for name in ("attributes", "config"):
            if isinstance(texts := found.get(name), dict):
                given_texts = ((key, each) for key, each in texts.items() if _is_usable(key, each))
                found[name] = {key: each if isinstance(each, str) else json.dumps(each) for key, each in given_texts}
        return found


def _is_usable(setting: str, value: Any) -> bool:
    """A constant with no quotes may have been written as Y or 012, which cannot be told from true or 10."""
    return value not in (None, "") and (isinstance(value, str) or setting != "attribute.value")


class Mapper(_Part):
    name: str = ""
    protocol: str = "saml"
    protocol_mapper: str
    config: dict[str, str] = {}


class Client(_Part):
    model_config = ConfigDict(extra="allow")

    client_id: str
    name: str = ""
    enabled: bool = True
    standard_flow_enabled: bool = True
    bearer_only: bool = False
    consent_required: bool = False
    frontchannel_logout: bool = False
    root_url: str = ""
    admin_url: str = ""
    redirect_uris: list[str] = []
    attributes: dict[str, str] = {}
    authentication_flow_binding_overrides: dict[str, str] = {}
    protocol_mappers: list[Mapper] = []
    default_client_scopes: list[str] | None = None
    optional_client_scopes: list[str] | None = None

    def is_on(self, attribute: str) -> bool:
        return self.attributes.get(attribute) == "true"


class Scope(_Part):
    name: str
    protocol: str = "saml"
    protocol_mappers: list[Mapper] = []


class _Execution(_Part):
    authenticator: str = ""
    requirement: str
    flow_alias: str = ""


class _Flow(_Part):
    id: str = ""
    alias: str
    authentication_executions: list[_Execution] = []


class _Config(_Part):
    config: dict[str, str] = {}


class Export(_Part):
    realm: str
    # Each is read on its own, so that one damaged client costs no other.
    clients: list[Json] = []
    client_scopes: list[Scope] = []
    default_default_client_scopes: list[str] = ["role_list"]
    authentication_flows: list[_Flow] = []
    authenticator_config: list[_Config] = []
    attributes: dict[str, str] = {}
    # None where the file does not say.
    organizations_enabled: Any = None

    @cached_property
    def scopes(self) -> dict[str, Scope]:
        return {each.name: each for each in self.client_scopes}

    @cached_property
    def scopes_that_flows_ask_for(self) -> set[str]:
        return {each.config["client_scope"] for each in self.authenticator_config if "client_scope" in each.config}

    def scopes_of(self, client: Client) -> list[str]:
        """Names those that apply to a login. SAML has no way to ask for an optional one."""
        names_none = client.default_client_scopes is None and client.optional_client_scopes is None
        return self.default_default_client_scopes if names_none else client.default_client_scopes or []

    def flow_alias(self, flow_id: str) -> str:
        return next((each.alias for each in self.authentication_flows if each.id == flow_id), flow_id)

    def steps_of(self, alias: str, above: frozenset[str] = frozenset()) -> list[Step]:
        flow = next((each for each in self.authentication_flows if each.alias == alias), None)
        if flow is None or alias in above or len(above) > _DEEPEST_FLOW:
            return []
        path = above | {alias}
        return [
            Step(each.authenticator, {}, each.requirement, each.flow_alias, self.steps_of(each.flow_alias, path))
            for each in flow.authentication_executions
        ]


def read_export(given: Json) -> Export:
    try:
        return Export.model_validate(given)
    except ValidationError as error:
        place = ".".join(str(part)[:80] for part in error.errors()[0]["loc"])
        raise ValueError(f"it is damaged: {place} is missing, or has a value of the wrong kind") from None


def read_client(given: Json) -> tuple[Client, list[str]]:
    """Returns what can be read of a client, and the fields that cannot. Raises ValueError if it has no clientId."""
    try:
        return Client.model_validate(given), []
    except ValidationError as error:
        unreadable = sorted({str(each["loc"][0]) for each in error.errors()})
    if "clientId" in unreadable:
        raise ValueError("it has no clientId")
    return Client.model_validate({name: given[name] for name in given.keys() - unreadable}), unreadable
