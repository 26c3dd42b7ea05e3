"""A client's mappers and NameID as a login, and the attributes that the realm must list for them."""

import re
from collections.abc import Container, Iterator
from itertools import count

from pydantic import ValidationError

from saml_operator.api.identity_provider import KEYCLOAK_SOURCES, KNOWN_URIS, Attribute
from saml_operator.api.login import Login, default_name_format
from saml_operator.api.model import Json
from saml_operator.idps.keycloak.importing.export import Client, Export, Mapper
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.idps.keycloak.limits import PERSISTENT_PREFIX
from saml_operator.idps.keycloak.mappers import (
    CONSTANT_MAPPER,
    NAME_FORMATS,
    NAME_ID_FORMATS,
    NAME_ID_MAPPER,
    ROLE_LIST_MAPPER,
    USER_PROPERTIES,
)

_NAMES = {source: name for name, source in KEYCLOAK_SOURCES.items()}
_NAME_FORMATS = {word: name for name, word in NAME_FORMATS.items()}
_NAME_ID_URIS = {word: uri for uri, word in NAME_ID_FORMATS.items()}
_ORGANIZATIONS = "saml-organization-membership-mapper"
_ACR = "saml-authn-context-class-ref-mapper"
# Every realm has these, so a realm file that was written by hand need not list them.
_STOCK_SCOPES = {
    scope: [Mapper.model_validate({"protocolMapper": kind, "config": {"attribute.name": "Role"}})]
    for scope, kind in (
        ("role_list", ROLE_LIST_MAPPER),
        ("saml_organization", _ORGANIZATIONS),
        ("AuthnContextClassRef", _ACR),
    )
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

    def uri_of(self, name: str) -> str:
        return self._listed[name][0]

    def to_json(self) -> list[Json]:
        return [
            {"name": name}
            | ({} if uri == KNOWN_URIS.get(name, name) else {"uri": uri})
            | ({} if source == KEYCLOAK_SOURCES.get(name, name) else {"from": source})
            for name, (uri, source) in self._listed.items()
        ]


class Release:
    """What one client is sent."""

    def __init__(self, client: Client, export: Export, catalogue: Catalogue, remarks: Remarks) -> None:
        self._client = client
        self._export = export
        self._catalogue = catalogue
        self._remarks = remarks
        self._attributes: list[str] = []
        self._rename: dict[str, str] = {}
        self._constants: dict[str, str] = {}
        # By SAML name.
        self._formats: dict[str, str] = {}

    def login(self) -> Json:
        mappers = [each for each in self._mappers() if each.protocol == "saml"]
        for mapper in mappers:
            try:
                self._carry_over(mapper)
            except ValueError as error:
                why = (
                    "a name or a value in it is not one that a login may have"
                    if isinstance(error, ValidationError)
                    else error
                )
                self._remarks.would_lose(f"the mapper {mapper.name} ({mapper.protocol_mapper}) is left out: {why}")
        optional = {"rename": self._rename, "constants": self._constants, "nameFormat": self._name_format()}
        return {"attributes": self._attributes, "nameID": self._name_id(mappers)} | {
            name: value for name, value in optional.items() if value
        }

    def _mappers(self) -> Iterator[Mapper]:
        """Yields its own mappers and those of its default scopes. SAML has no way to ask for an optional one."""
        yield from self._client.protocol_mappers
        for scope in self._client.default_client_scopes:
            mappers = self._export.mappers_by_scope.get(scope, _STOCK_SCOPES.get(scope))
            if mappers is None:
                self._remarks.would_lose(f"its client scope {scope} is not in the export, and is left out")
            yield from mappers or ()

    def _carry_over(self, mapper: Mapper) -> None:
        kind = mapper.protocol_mapper
        config = mapper.config
        name = config.get("attribute.name", "")
        if kind == NAME_ID_MAPPER or self._is_a_default_of_the_realm(mapper):
            return
        if kind == CONSTANT_MAPPER:
            constant = {name: config.get("attribute.value", "")}
            self._check_unused(name)
            self._constants |= Login.model_validate({"constants": constant}).constants or {}
        else:
            source = _source_of(mapper)
            self._check_unused(name)
            self._add_attribute(source, name, config.get("friendly.name", "").strip())
        self._formats[name] = _NAME_FORMATS.get(config.get("attribute.nameformat", ""), "Basic")

    def _check_unused(self, name: str) -> None:
        if name in self._formats:
            raise ValueError(f"another mapper sends {name} too")

    def _is_a_default_of_the_realm(self, mapper: Mapper) -> bool:
        """Whether it is a mapper that Keycloak gives every new client, and that this one has no use for."""
        client = self._client
        if mapper in client.protocol_mappers:
            return False
        if mapper.protocol_mapper == ROLE_LIST_MAPPER and not self._export.roles.client.get(client.client_id):
            self._remarks.note(
                f"the user's roles are no longer sent as {mapper.config.get('attribute.name')} (the client scope "
                "role_list); if the application reads them, set login.roles first"
            )
            return True
        if mapper.protocol_mapper == _ACR:
            return all(each.attributes.get("acr.loa.map", "{}") in ("", "{}") for each in (client, self._export))
        return mapper.protocol_mapper == _ORGANIZATIONS and not self._export.organizations_enabled

    def _add_attribute(self, source: str, saml_name: str, friendly_name: str) -> None:
        """Adds an attribute to the login. Its FriendlyName will be its name in the realm, or what it is renamed to."""
        Login.model_validate({"rename": {"any": saml_name}})
        if friendly_name in ("", saml_name):
            name = self._catalogue.name_for(source, taken=self._attributes)
            if self._catalogue.uri_of(name) != saml_name:
                self._rename[name] = saml_name
        elif (name := self._catalogue.name_for(source, friendly_name, saml_name, self._attributes)) != friendly_name:
            self._remarks.note(f"the FriendlyName of {saml_name} becomes {name}")
        self._attributes.append(name)

    def _name_format(self) -> str | None:
        if all(found == default_name_format(name) for name, found in self._formats.items()):
            return None
        if len(formats := set(self._formats.values())) == 1:
            return formats.pop()
        self._remarks.would_lose("its attributes have several NameFormats, and login.nameFormat is one for all")
        return None

    def _name_id(self, mappers: list[Mapper]) -> Json:
        word = self._client.attributes.get("saml_name_id_format", "")
        uri = _NAME_ID_URIS.get(word, _NAME_ID_URIS["username"])
        name_id = {"format": (name := uri.rpartition(":")[2])}
        if not self._client.is_on("saml_force_name_id_format"):
            self._about_a_choice_of_format(name)
        own = (each.config for each in mappers if each.protocol_mapper == NAME_ID_MAPPER)
        source = next((each.get("user.attribute") for each in own if each.get("mapper.nameid.format") == uri), None)
        if not (source := source or {"unspecified": "username", "emailAddress": "email"}.get(name)):
            return name_id
        if name != "transient" and source not in ("id", "groups"):
            try:
                return name_id | {"attribute": self._catalogue.name_for(source)}
            except ValidationError:
                pass
        self._remarks.would_lose(f"its {name} NameID cannot be made of the attribute {source}, and would be transient")
        return {"format": "transient"}

    def _about_a_choice_of_format(self, configured: str) -> None:
        if configured != "persistent" and PERSISTENT_PREFIX + self._client.client_id in self._export.user_attributes:
            self._remarks.would_lose(
                f"its NameID format is {configured}, but it has asked for persistent ones; set login.nameID to match"
            )
        else:
            self._remarks.note(
                f"it may ask for any NameID format, and will always get {configured}; "
                "if its requests name another, set login.nameID to that first"
            )


def _source_of(mapper: Mapper) -> str:
    kind = mapper.protocol_mapper
    config = mapper.config
    source = config.get("user.attribute", "")
    if kind == "saml-group-membership-mapper":
        if config.get("full.path") == "true":
            raise ValueError("it sends each group's full path, and isMemberOf sends the name alone")
        return "groups"
    if kind == "saml-user-property-mapper":
        # Keycloak finds a property by its getter, so Email is email.
        if (source := source[:1].lower() + source[1:]) not in USER_PROPERTIES:
            raise ValueError(f"only {', '.join(USER_PROPERTIES)} can be sent")
        return source
    if kind == "saml-user-attribute-mapper":
        if source in ("id", "groups"):
            raise ValueError(f"from: {source} would send the user's own {source}, and not an attribute of that name")
        if config.get("aggregate.attrs") == "true":
            raise ValueError("it adds the values of the user's groups")
        return source
    raise ValueError("write login.roles in its place" if "role" in kind else "a login has nothing of its kind")
