"""Reads a realm export. It holds secrets and private keys, so no message repeats a value of it."""

import json
from functools import cached_property
from typing import IO, Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from saml_operator.api.model import Json
from saml_operator.api.text import decode_text
from saml_operator.idps.keycloak.flows import Step

LARGEST_EXPORT = 100_000_000
_DEEPEST_FLOW = 20


class _Part(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _as_keycloak_reads_it(cls, given: Any) -> Any:
        """Drops nulls, and turns true in a map of text into "true", as Keycloak does."""
        if not isinstance(given, dict):
            return given
        found = {name: value for name, value in given.items() if value is not None}
        for name in ("attributes", "config"):
            if isinstance(texts := found.get(name), dict):
                found[name] = {
                    k: json.dumps(v) if isinstance(v, bool) else v for k, v in texts.items() if v is not None
                }
        return found


class Mapper(_Part):
    name: str = ""
    protocol: str = "saml"
    protocol_mapper: str
    config: dict[str, str] = {}


class Client(_Part):
    client_id: str
    enabled: bool = True
    standard_flow_enabled: bool = True
    bearer_only: bool = False
    consent_required: bool = False
    full_scope_allowed: bool = True
    frontchannel_logout: bool = True
    root_url: str = ""
    admin_url: str = ""
    redirect_uris: list[str] = []
    attributes: dict[str, str] = {}
    authentication_flow_binding_overrides: dict[str, str] = {}
    protocol_mappers: list[Mapper] = []
    default_client_scopes: list[str] = []
    optional_client_scopes: list[str] = []

    def is_on(self, attribute: str, default: bool = False) -> bool:
        return self.attributes.get(attribute, str(default).lower()) == "true"


class _Scope(_Part):
    name: str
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


class _Roles(_Part):
    client: dict[str, list[Any]] = {}


class _User(_Part):
    attributes: dict[str, Any] = {}


class Export(_Part):
    realm: str
    # Each is read on its own, so that one damaged client costs no other.
    clients: list[Json]
    client_scopes: list[_Scope] = []
    authentication_flows: list[_Flow] = []
    authenticator_config: list[_Config] = []
    roles: _Roles = _Roles()
    users: list[_User] = []
    attributes: dict[str, str] = {}
    organizations_enabled: bool = False

    @cached_property
    def mappers_by_scope(self) -> dict[str, list[Mapper]]:
        return {each.name: each.protocol_mappers for each in self.client_scopes}

    @cached_property
    def scopes_that_flows_ask_for(self) -> set[str]:
        return {each.config["client_scope"] for each in self.authenticator_config if "client_scope" in each.config}

    @cached_property
    def user_attributes(self) -> set[str]:
        return {name for user in self.users for name in user.attributes}

    def flow_alias(self, flow_id: str) -> str | None:
        return next((each.alias for each in self.authentication_flows if each.id == flow_id), None)

    def steps_of(self, alias: str, above: frozenset[str] = frozenset()) -> list[Step]:
        flow = next((each for each in self.authentication_flows if each.alias == alias), None)
        if flow is None or alias in above or len(above) > _DEEPEST_FLOW:
            return []
        return [
            Step(
                each.authenticator,
                {},
                each.requirement,
                each.flow_alias,
                self.steps_of(each.flow_alias, above | {alias}),
            )
            for each in flow.authentication_executions
        ]


Part = TypeVar("Part", bound=_Part)


def read_part(model: type[Part], given: Any) -> Part:
    try:
        return model.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part)[:80] for part in first["loc"])
        problem = "is missing" if first["type"] == "missing" else "has a value of the wrong kind"
        raise ValueError(f"it is damaged: {place} {problem}") from None


def read_export(file: IO[bytes], realm: str | None) -> Export:
    """Reads one Keycloak realm from an export of it or of a whole server. Raises ValueError."""
    if len(data := file.read(LARGEST_EXPORT + 1)) > LARGEST_EXPORT:
        raise ValueError(f"it is larger than {LARGEST_EXPORT // 10**6} MB; export the realm without its users")
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise ValueError("it is compressed; unpack it")
    if not (text := decode_text(data)).strip():
        raise ValueError("it is empty")
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not JSON: {_why_not_json(error)}") from None
    except RecursionError:
        raise ValueError("it is nested far deeper than a realm export") from None
    realms = [
        each for each in (found if isinstance(found, list) else [found]) if isinstance(each, dict) and "realm" in each
    ]
    if not realms:
        raise ValueError(
            'it is not a realm export, for it names no "realm"; export the whole realm, and not one client'
        )
    chosen = [each for each in realms if each["realm"] == realm or (realm is None and each["realm"] != "master")]
    if len(chosen := chosen or ([] if realm else realms)) != 1:
        names = ", ".join(str(each["realm"])[:80] for each in realms[:20])
        raise ValueError(f"it holds the realms {names}; choose one of them with --keycloak-realm")
    if "clients" not in chosen[0]:
        raise ValueError('it has no "clients"; export the realm again, with its clients included')
    return read_part(Export, chosen[0])


def _why_not_json(error: json.JSONDecodeError) -> str:
    before = error.doc[: error.pos].rstrip()
    rest = error.doc[error.pos :].strip()
    if rest.startswith(("```", "//", "/*", "#")):
        problem = "a comment or a Markdown fence is in it; remove that"
    elif rest.startswith(("]", "}", ",")) and (before + rest[0]).endswith((",]", ",}", ",")):
        problem = "a comma has nothing after it; remove that"
    else:
        problem = "it is damaged or was cut off; export the realm again"
    return f"at line {error.lineno}, column {error.colno}, {problem}"
