"""A client's mappers and NameID as a login, and the attributes that the realm must list for them."""

import contextlib
import re
from collections.abc import Container
from itertools import count

from pydantic import ValidationError

from saml_operator.api.identity_provider import KEYCLOAK_SOURCES, KNOWN_URIS, Attribute
from saml_operator.api.login import Login, default_name_format
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import mappers as kinds
from saml_operator.idps.keycloak.clients import CONTEXTS
from saml_operator.idps.keycloak.importing.export import Client, Export, Mapper
from saml_operator.idps.keycloak.importing.files import PLACEHOLDER
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.idps.keycloak.server import CONTEXT_MAPPER

_NAMES = {source: name for name, source in KEYCLOAK_SOURCES.items()}
_NAME_FORMATS = {word: name for name, word in kinds.NAME_FORMATS.items()}
_NAME_ID_URIS = {word: uri for uri, word in kinds.NAME_ID_FORMATS.items()}
_NAMING = {"attribute.name", "attribute.nameformat"}
# The mappers that a login can say: the settings that may have any value, and those that must have one.
_KNOWN: dict[str, tuple[set[str], dict[str, str]]] = {
    kinds.PROPERTY_MAPPER: (_NAMING | {"friendly.name", "user.attribute"}, {}),
    kinds.ATTRIBUTE_MAPPER: (_NAMING | {"friendly.name", "user.attribute"}, {"aggregate.attrs": "false"}),
    kinds.GROUPS_MAPPER: (_NAMING | {"friendly.name"}, {"single": "true", "full.path": "false"}),
    kinds.CONSTANT_MAPPER: (_NAMING | {"attribute.value"}, {}),
}


class Catalogue:
    """The attributes of the SamlIdentityProvider. None is selfService: the import grants a tenant nothing."""

    def __init__(self) -> None:
        # Each one's SAML name and source, by name.
        self._listed: dict[str, tuple[str, str]] = {}

    def name_for(
        self, source: str, wanted: str | None = None, uri: str | None = None, taken: Container[str] = ()
    ) -> str:
        """Lists an attribute and returns its name. Raises ValidationError for what cannot be listed."""
        stem = wanted or _NAMES.get(source) or source
        stem = re.sub(r"[^A-Za-z0-9_.-]+", "-", re.sub(r"^[^A-Za-z]+", "", stem))[:60] or "attribute"
        entry = (uri or KNOWN_URIS.get(stem, stem), source)
        Attribute.model_validate({"name": stem, "uri": entry[0], "from": source})
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        return next(name for name in names if name not in taken and self._listed.setdefault(name, entry) == entry)

    def to_json(self) -> list[Json]:
        return [
            {"name": name}
            | ({} if uri == KNOWN_URIS.get(name, name) else {"uri": uri})
            | ({} if source == KEYCLOAK_SOURCES.get(name, name) else {"from": source})
            for name, (uri, source) in self._listed.items()
        ]


class Release:
    """What one client is sent. What no login can say exactly is left out, and puts it in keepMappers."""

    def __init__(self, client: Client, export: Export, catalogue: Catalogue, remarks: Remarks) -> None:
        self._client = client
        self._export = export
        self._catalogue = catalogue
        self._kept = remarks.kept
        self._attributes: list[str] = []
        self._rename: dict[str, str] = {}
        self._constants: dict[str, str] = {}
        # By SAML name.
        self._formats: dict[str, str] = {}

    def login(self) -> Json:
        scopes = self._export.scopes_of(self._client)
        self._kept += (f"what its client scope {name} sends" for name in scopes if not self._is_idle_scope(name))
        mappers = [each for each in self._client.protocol_mappers if not self._is_idle(each)]
        for mapper in (each for each in mappers if each.protocol_mapper != kinds.NAME_ID_MAPPER):
            try:
                self._carry_over(mapper)
            except ValueError as error:
                why = "a name or a value that no login may have" if isinstance(error, ValidationError) else error
                self._kept.append(f"its mapper {mapper.name} ({why})")
        name_id = self._name_id([each.config for each in mappers if each.protocol_mapper == kinds.NAME_ID_MAPPER])
        optional = {
            "nameID": name_id,
            "rename": self._rename,
            "constants": self._constants,
            "nameFormat": self._name_format(),
        }
        return {"attributes": self._attributes} | {name: value for name, value in optional.items() if value}

    def _is_idle_scope(self, name: str) -> bool:
        """Whether it is known to do nothing. One with no mapper may be a mark that a flow looks for."""
        scope = self._export.scopes.get(name)
        if scope is None or not (scope.protocol_mappers or scope.protocol == "openid-connect"):
            return False
        return all(map(self._is_idle, scope.protocol_mappers))

    def _is_idle(self, mapper: Mapper) -> bool:
        if mapper.protocol_mapper == CONTEXT_MAPPER:
            maps = self._client.attributes.get(CONTEXTS), *map(self._export.attributes.get, (CONTEXTS, "acr.uri.map"))
            return all(each in (None, "{}") for each in maps)
        if mapper.protocol_mapper == kinds.ORGANIZATIONS_MAPPER:
            return self._export.organizations_enabled is False
        if mapper.protocol_mapper == kinds.PROPERTY_MAPPER and not mapper.config.get("user.attribute", "").strip():
            return True
        return mapper.protocol == "openid-connect"

    def _carry_over(self, mapper: Mapper) -> None:
        config = mapper.config
        name = config.get("attribute.name", "")
        if mapper.protocol_mapper not in _KNOWN or mapper.protocol != "saml":
            raise ValueError(f"a {mapper.protocol_mapper}")
        free, fixed = _KNOWN[mapper.protocol_mapper]
        for setting in sorted({*config, *fixed}):
            if PLACEHOLDER.search(config.get(setting, "")):
                raise ValueError(f"a placeholder in {setting}")
            if setting not in free and config.get(setting, "false") != fixed.get(setting):
                raise ValueError(f"its setting {setting}")
        if name in self._formats:
            raise ValueError(f"another mapper sends {name} too")
        if mapper.protocol_mapper == kinds.CONSTANT_MAPPER:
            constant = {name: config.get("attribute.value", "")}
            self._constants |= Login.model_validate({"constants": constant}).constants or {}
        else:
            self._add_attribute(_source_of(mapper), name, config.get("friendly.name", "").strip())
        self._formats[name] = _NAME_FORMATS.get(config.get("attribute.nameformat", ""), "Basic")

    def _add_attribute(self, source: str, saml_name: str, friendly_name: str) -> None:
        """Adds an attribute to the login. Its FriendlyName will be its name in the realm, or what it is renamed to."""
        Login.model_validate({"rename": {"any": saml_name}})
        if friendly_name in ("", saml_name):
            name = self._catalogue.name_for(source, taken=self._attributes)
            self._rename[name] = saml_name
        elif (name := self._catalogue.name_for(source, friendly_name, saml_name, self._attributes)) != friendly_name:
            self._kept.append(f"the FriendlyName of {saml_name}")
        self._attributes.append(name)

    def _name_format(self) -> str | None:
        if all(found == default_name_format(name) for name, found in self._formats.items()):
            return None
        if len(formats := set(self._formats.values())) == 1:
            return formats.pop()
        self._kept.append("that its attributes have several NameFormats")
        return None

    def _name_id(self, mappers: list[dict[str, str]]) -> Json | None:
        uri = _NAME_ID_URIS.get(self._client.attributes.get("saml_name_id_format", "username"), "")
        name = uri.rpartition(":")[2]
        sources = [each.get("user.attribute", "") for each in mappers if each.get("mapper.nameid.format") == uri]
        is_plain = uri and not any(PLACEHOLDER.search(" ".join(each.values())) for each in mappers)
        match sources or {"unspecified": ["username"], "emailAddress": ["email"]}.get(name):
            case None if is_plain:
                return {"format": name}
            case [source] if is_plain and name != "transient" and source not in ("id", "groups"):
                with contextlib.suppress(ValidationError):
                    return {"format": name, "attribute": self._catalogue.name_for(source)}
        self._kept.append("its NameID")
        return None


def _source_of(mapper: Mapper) -> str:
    source = mapper.config.get("user.attribute", "")
    if mapper.protocol_mapper == kinds.GROUPS_MAPPER:
        return "groups"
    # Keycloak finds a property by its getter, so Email is email.
    as_property = source[:1].lower() + source[1:]
    if mapper.protocol_mapper == kinds.PROPERTY_MAPPER and as_property in kinds.USER_PROPERTIES:
        return as_property
    # To a login, these two names mean something else.
    if mapper.protocol_mapper == kinds.ATTRIBUTE_MAPPER and source not in ("id", "groups"):
        return source
    raise ValueError(f"from {source[:80]}")
