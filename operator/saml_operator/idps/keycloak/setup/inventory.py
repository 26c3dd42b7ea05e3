"""All that set-up needs to know of a realm, from one export of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from saml_operator.api.identity_provider import IdentityProvider, Keycloak
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate, marks


@dataclass(frozen=True)
class Inventory:
    export: Json

    @cached_property
    def flows(self) -> dict[str, Json]:
        """By alias, with the sub-flows."""
        return {each["alias"]: each for each in self.export["authenticationFlows"]}

    @cached_property
    def configs(self) -> dict[str, dict[str, str]]:
        """The settings of steps, by id."""
        return {each["id"]: each.get("config") or {} for each in self.export.get("authenticatorConfig") or ()}

    @cached_property
    def scopes(self) -> dict[str, Json]:
        return {each["name"]: each for each in self.export.get("clientScopes") or ()}

    @cached_property
    def roles(self) -> dict[str, Json]:
        """The realm's own, by name."""
        return {each["name"]: each for each in self.export["roles"].get("realm") or ()}

    @cached_property
    def groups(self) -> list[Json]:
        return list(_with_subgroups(self.export.get("groups") or ()))

    @property
    def clients(self) -> list[Json]:
        return list(self.export["clients"])

    def roles_containing(self, name: str) -> list[Json]:
        """The composite roles, of the realm and of its clients, that have this role of the realm in them."""
        return [each for each in self._composites if name in (each["composites"].get("realm") or ())]

    @cached_property
    def _composites(self) -> list[Json]:
        of_clients = (role for roles in (self.export["roles"].get("client") or {}).values() for role in roles)
        return [each for each in (*self.roles.values(), *of_clients) if each.get("composites")]

    def roles_in_sight_of(self, kind: str, name: str) -> set[str]:
        """The realm's roles among the scope mappings of a client or a clientScope."""
        mappings = self.export.get("scopeMappings") or ()
        return {role for each in mappings if each.get(kind) == name for role in each["roles"]}

    def providers_in(self, alias: str) -> Iterator[str]:
        for each in self.flows[alias].get("authenticationExecutions") or ():
            if "authenticator" in each:
                yield each["authenticator"]
            if "flowAlias" in each:
                yield from self.providers_in(each["flowAlias"])

    def strays(self) -> list[Json]:
        """The parts of a flow that an interrupted run has made, and not put in their place."""
        executions = (each for flow in self.flows.values() for each in flow.get("authenticationExecutions") or ())
        placed = {each.get("flowAlias") for each in executions}
        parts = (alias for alias in self.flows if alias.startswith((gate.COPY_ALIAS, gate.GATE_ALIAS)))
        return [self.flows[alias] for alias in parts if alias not in placed]

    def clients_of_others(self, owner: "Owner") -> list[Json]:
        """The clients that another SamlIdentityProvider keeps in this Keycloak realm."""
        return [each for each in self.clients if (name := Owner.name_on(each)) and name not in owner.names]


@dataclass(frozen=True)
class Owner:
    """The SamlIdentityProvider that set-up runs for. Others may share its Keycloak realm."""

    # "<ownerID>/<its name>", and then the same for each former ownerID.
    names: tuple[str, ...]

    @classmethod
    def of(cls, idp: IdentityProvider, settings: Keycloak) -> "Owner":
        return cls(tuple(f"{each}/{idp.key.name}" for each in (settings.owner_id, *settings.former_owner_ids)))

    @staticmethod
    def name_on(client: Json) -> str | None:
        attributes = client.get("attributes") or {}
        return f"{attributes[marks.OWNER]}/{attributes.get(marks.REALM)}" if attributes.get(marks.OWNER) else None


def scopes_of(client: Json) -> set[str]:
    return {*(client.get("defaultClientScopes") or ()), *(client.get("optionalClientScopes") or ())}


def flows_of(client: Json) -> set[str]:
    """The ids of the flows that a client is bound to."""
    return set(filter(None, (client.get("authenticationFlowBindingOverrides") or {}).values()))


def _with_subgroups(groups: Iterable[Json]) -> Iterator[Json]:
    for group in groups:
        yield group
        yield from _with_subgroups(group.get("subGroups") or ())
