"""Says what the administrators' mappers send: those of a client scope, or of a client that keeps its own."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.api.status import Computed
from saml_operator.idps.keycloak import mappers as kinds
from saml_operator.idps.keycloak.server import CONTEXT_MAPPER
from saml_operator.metadata.changes import listed

_LONGEST = 255
# These add no attribute of their own.
_SILENT = (kinds.ROLE_NAME_MAPPER, kinds.CONSTANT_ROLE_MAPPER, CONTEXT_MAPPER, *kinds.AUDIENCE_MAPPERS)


class Mapper(NamedTuple):
    name: str
    kind: str
    config: tuple[tuple[str, str], ...]

    def get(self, setting: str) -> str:
        return dict(self.config).get(setting) or ""


def mappers_of(holder: Json) -> tuple[Mapper, ...]:
    """Reads those of a client or a client scope that run in a SAML login."""
    found = (each for each in holder.get("protocolMappers") or () if each.get("protocol", "saml") == "saml")
    return tuple(
        sorted(
            Mapper(each["name"], each["protocolMapper"], tuple(sorted((each.get("config") or {}).items())))
            for each in found
        )
    )


class Scope(NamedTuple):
    """An administrator's client scope."""

    name: str
    mappers: tuple[Mapper, ...]
    # It applies only to who holds one of these. Keycloak also puts them within the client's sight.
    roles: tuple[str, ...] = ()

    def sends(self, has_full_scope: bool = False) -> Iterator[Computed]:
        limit = f", for holders of the role {listed(list(self.roles))}" if self.roles else ""
        for each in sent_by(self.mappers, has_full_scope):
            how = f"{each.how}, by the client scope {self.name}{limit}"
            yield each.model_copy(update={"how": how[: 2 * _LONGEST], "scope": self.name})


def sent_by(mappers: Iterable[Mapper], has_full_scope: bool) -> Iterator[Computed]:
    for mapper in mappers:
        if how := _how(mapper, has_full_scope):
            source = "groups" if mapper.kind == kinds.GROUPS_MAPPER else mapper.get("user.attribute")[:_LONGEST]
            yield Computed(name=_name(mapper)[:_LONGEST], how=how[:_LONGEST], source=source or None)


def _name(mapper: Mapper) -> str:
    fixed = {kinds.NAME_ID_MAPPER: Computed.NAME_ID, kinds.ORGANIZATIONS_MAPPER: "organization"}
    return fixed.get(mapper.kind) or mapper.get("attribute.name") or mapper.name


def _how(mapper: Mapper, has_full_scope: bool) -> str | None:
    """Says where its values come from. None if it sends nothing."""
    source = mapper.get("user.attribute").strip()
    match mapper.kind:
        case kinds.PROPERTY_MAPPER:
            return f"the user's {source}" if source else None
        case kinds.ATTRIBUTE_MAPPER if mapper.get("aggregate.attrs").lower() == "true":
            return f"the attribute {source} of the user and of their groups"
        case kinds.ATTRIBUTE_MAPPER:
            return f"the user's attribute {source}"
        case kinds.NAME_ID_MAPPER:
            name_id_format = mapper.get("mapper.nameid.format").rpartition(":")[2]
            return f"the user's attribute {source}, where the format is {name_id_format}"
        case kinds.GROUPS_MAPPER:
            return "the user's groups"
        case kinds.ORGANIZATIONS_MAPPER:
            return "the user's organizations, if any"
        case kinds.CONSTANT_MAPPER:
            return f"the constant {mapper.get('attribute.value')}"
        case kinds.ROLE_LIST_MAPPER:
            return "all of the user's roles" if has_full_scope else "the user's roles that the client sees"
    return None if mapper.kind in _SILENT else f"a mapper of the kind {mapper.kind}"
