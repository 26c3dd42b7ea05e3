"""Looks at every way into a Keycloak realm, and at who holds the roles that the gate asks for."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin, Refused
from saml_operator.idps.keycloak.details import Details
from saml_operator.idps.keycloak.flows import FLOWS, Shape, Step, config_path, read_steps, shape_of, walk
from saml_operator.idps.keycloak.gating.factors import Proof, proof_in
from saml_operator.idps.keycloak.gating.recognising import Gate, copy_in, gate_of, is_gate
from saml_operator.idps.keycloak.gating.steps import LEVEL_CONDITION
from saml_operator.idps.keycloak.server import CONTEXT_MAPPER, Server

PROVIDERS = "/identity-provider/instances"
_BROWSER_FLOWS = (gate.BROWSER_FLOW, gate.BROWSER_FLOW_WITH_MFA)
# Set-up may delete a step between the call that lists it and the call that reads its settings.
_TRIES = 3
# The holders of so many roles are read at each look.
_FEW_GROUPS = 30


class SeenFlow(NamedTuple):
    """What one flow was found to do."""

    gate: Gate | None = None
    proof: Proof = Proof.NONE
    # It has the site's own step-up conditions.
    sets_levels: bool = False
    # A step's plug-in is gone, so Keycloak does not show all of it.
    is_unreadable: bool = False
    # Of all but a gate, and of the part that is a copy.
    shape: Shape = ()
    copy: Shape | None = None


class Holders(NamedTuple):
    """Who has one group's role."""

    # Paths. None without the right query-groups.
    groups: tuple[str, ...] | None
    # The realm's roles that contain it.
    roles: tuple[str, ...] = ()


@dataclass
class Survey:
    """The gate and the ways in, as they were last seen."""

    # The flows' ids, by alias.
    flow_ids: dict[str, str] = field(default_factory=dict)
    scopes: frozenset[str] = frozenset()
    # The rest takes view-realm and view-identity-providers.
    has_rights: bool = False
    # The alias of the realm's own.
    browser_flow: str = ""
    # Each way in besides a browser flow, in words, and its flow's alias.
    ways: dict[str, str] = field(default_factory=dict)
    # Likewise, the identity providers that are known to let nobody in for now.
    shut_ways: dict[str, str] = field(default_factory=dict)
    flows: dict[str, SeenFlow] = field(default_factory=dict)
    # By slot, for each whose role exists. A group's first slot is its id.
    holders: dict[str, Holders] = field(default_factory=dict)
    # A user who has no second factor can set up a code.
    can_enrol: bool = True
    # The server can state a context, and the realm has none of its own that requests may name.
    can_assert_context: bool = False
    has_context_mapper: bool = False

    def flow(self, alias: str) -> SeenFlow:
        return self.flows.get(alias, SeenFlow())


class Surveyor:
    """Makes one survey. It reads the structure anew, and takes the rest from `details`."""

    def __init__(self, admin: Admin, details: Details, server: Server) -> None:
        self._admin = admin
        self._details = details
        self._server = server
        self._paths_in_use: set[str] = set()

    async def survey(self, own_flows: Collection[str]) -> Survey:
        """`own_flows` are the values of mfa.keycloakFlow that logins have."""
        # What names a flow is read before the flows, so that it names none that is newer than their list.
        realm, providers = await self._realm_and_providers()
        listed = {each["alias"]: each for each in await self._admin.get(FLOWS)}
        scopes = {each["name"]: each for each in await self._admin.get("/client-scopes")}
        found = Survey({alias: each["id"] for alias, each in listed.items()}, frozenset(scopes))
        if realm is None:
            return found
        found.has_rights = True
        found.browser_flow = realm.get("browserFlow", "")
        found.ways, found.shut_ways = _ways(realm, providers, self._server)
        aliases = {*found.ways.values(), *found.shut_ways.values(), *own_flows, found.browser_flow, *_BROWSER_FLOWS}
        for alias in sorted(aliases & listed.keys()):
            found.flows[alias] = await self._flow(listed[alias])
        found.holders = await self._holders()
        actions = await self._admin.get("/authentication/required-actions")
        found.can_enrol = any(each["alias"] == "CONFIGURE_TOTP" and each.get("enabled") for each in actions)
        found.can_assert_context = can_assert_context(realm, self._server)
        found.has_context_mapper = has_context_mapper(scopes.get(gate.CONTEXT, {}))
        self._details.forget_all_but(self._paths_in_use)
        return found

    async def _realm_and_providers(self) -> tuple[Json | None, list[Json]]:
        """The realm is None if the service account may not look."""
        try:
            realm = await self._admin.get("", dict)
            # Without view-realm this is answered too, but says nothing of registration.
            if "registrationAllowed" in realm:
                return realm, await self._admin.get_all(PROVIDERS)
        except Refused as refused:
            if refused.status != 403:
                raise
        return None, []

    async def _flow(self, listed: Json) -> SeenFlow:
        alias = listed["alias"]
        for _ in range(_TRIES):
            whole = await read_steps(self._admin, alias)
            steps = await self._readable_parts(listed) if whole is None else whole
            gates = [each for each in steps if is_gate(each)]
            others = [each for each in steps if not is_gate(each)]
            # The site's own steps have few settings, and are compared with their copies. So those are never old.
            self._details.forget(map(config_path, walk(others)))
            if await self._read_configs(steps):
                break
        else:
            raise Failure(Reason.DELIVERY_FAILED, f"Keycloak: its flow {alias} keeps changing while it is read")
        copy = copy_in(steps)
        seen = SeenFlow(
            gate_of(steps, is_shared=alias not in _BROWSER_FLOWS),
            proof_in(others),
            any(each.provider == LEVEL_CONDITION for each in walk(others)),
            whole is None,
            shape_of(others),
            shape_of(copy.steps) if copy else None,
        )
        self._paths_in_use.update(map(config_path, walk(gates)))
        return seen

    async def _readable_parts(self, listed: Json) -> list[Step]:
        """Reads a flow one sub-flow at a time. A step whose plug-in is gone then hides only the one that it is in."""
        parts = []
        for each in listed.get("authenticationExecutions") or ():
            alias = each.get("flowAlias", "")
            steps = await read_steps(self._admin, alias) if alias else None
            parts.append(Step(each.get("authenticator", ""), {}, each["requirement"], alias, steps or []))
        return parts

    async def _read_configs(self, steps: list[Step]) -> bool:
        """Gives the steps their settings. Returns False if one of those has just been deleted."""
        configured = [each for each in walk(steps) if each.config_id]
        answers = await self._details.read(map(config_path, configured), dict)
        for step in configured:
            step.config = (answers[config_path(step)] or {}).get("config") or {}
        return None not in answers.values()

    async def _holders(self) -> dict[str, Holders]:
        roles = await self._admin.get("/roles")
        groups = gate.slots_among(each["name"] for each in roles)
        composites = {f"/roles-by-id/{each['id']}/composites/realm": each for each in roles if each.get("composite")}
        containing: dict[str, tuple[str, ...]] = dict.fromkeys(groups, ())
        for path, parts in (await self._read(composites)).items():
            for group in gate.slots_among(each["name"] for each in parts or ()):
                containing[group] = (*containing.get(group, ()), composites[path]["name"])
                # So that the mend is seen at the next look.
                self._details.forget([path])
        paths = await self._paths_of_holders(groups)
        return {group: Holders(paths.get(group), containing[group]) for group in groups}

    async def _paths_of_holders(self, groups: list[str]) -> Mapping[str, tuple[str, ...]]:
        asked = {f"/roles/{gate.member_role(group)}/groups": group for group in groups}
        if len(asked) <= _FEW_GROUPS:
            self._details.forget(asked)
        try:
            answers = await self._read(asked)
        except Refused as refused:
            if refused.status != 403:
                raise
            return {}
        found = {asked[path]: tuple(sorted(each["path"] for each in answers[path] or ())) for path in asked}
        # Likewise for each role that is not held by its own group alone.
        self._details.forget(
            path for path, slot in asked.items() if [*map(gate.group_id, found[slot])] != [gate.group_of(slot)]
        )
        return found

    async def _read(self, paths: Collection[str]) -> dict[str, Any]:
        self._paths_in_use.update(paths)
        return await self._details.read(paths, list)


def can_assert_context(realm: Json, server: Server) -> bool:
    """A client's contexts take the place of the realm's, so a request for one of those would no longer log in."""
    realms_own = (realm.get("attributes") or {}).get("acr.uri.map")
    return server.can_assert_context and LEVEL_CONDITION in server.steps and realms_own in (None, "", "{}")


def has_context_mapper(scope: Json) -> bool:
    return any(each["protocolMapper"] == CONTEXT_MAPPER for each in scope.get("protocolMappers") or ())


def _ways(realm: Json, providers: Iterable[Json], server: Server) -> tuple[dict[str, str], dict[str, str]]:
    """Returns the ways that may be open, and the identity providers that are known not to be."""
    ways: dict[str, str] = {}
    shut_ways: dict[str, str] = {}
    for each in providers:
        is_off = each.get("enabled") is False or each.get("linkOnly") is True
        among = shut_ways if is_off and server.obeys_provider_switches else ways
        among[f"the identity provider {each['alias']}"] = each.get("postBrokerLoginFlowAlias", "")
    # An organisation's invitation leads to the registration form even where that is off.
    if realm["registrationAllowed"] or realm.get("organizationsEnabled"):
        ways["self-registration"] = realm.get("registrationFlow", "")
    if realm.get("resetPasswordAllowed") is not False:
        ways['a password reset ("Forgot password?")'] = realm.get("resetCredentialsFlow", "")
    return ways, shut_ways
