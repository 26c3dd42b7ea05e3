"""Looks at every way into a Keycloak realm, and works out what a login can be promised there."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedGroup, GrantedLogin
from saml_operator.idps.clients import Assurance
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin, Refused, a_few_at_a_time
from saml_operator.idps.keycloak.flows import always_demands_second_factor, read_flow

_MEND = "an administrator runs saml-operator setup-keycloak"
_BROWSER = "a password or an existing session"
_PAGE = 1000


class Protection(NamedTuple):
    """What a client is given, so that only the right people get in."""

    # The id of its browser flow.
    flow: str = ""
    scopes: tuple[str, ...] = ()
    # `mfa` has no flow, so no client is made, and one that exists keeps the flow that it has.
    lacks_flow: bool = False
    assurance: Assurance = Assurance()


class _Checked(NamedTuple):
    """What one flow was found to do."""

    # None where it has no gate.
    groups: list[str] | None = None
    always_demands_second_factor: bool = False


@dataclass
class Survey:
    """The gate and the ways in, as they were last seen."""

    # Ids by name.
    flows: dict[str, str] = field(default_factory=dict)
    scopes: dict[str, str] = field(default_factory=dict)
    # The rest takes view-realm and view-identity-providers.
    has_rights: bool = False
    # Each way in besides the browser flow, in words, and its flow's alias.
    ways: dict[str, str] = field(default_factory=dict)
    checked: dict[str, _Checked] = field(default_factory=dict)
    # The groups whose role exists, and is still given to a group.
    groups: set[str] = field(default_factory=set)

    def protection_for(self, login: GrantedLogin) -> Protection:
        """Works out the flow and the scopes for a client with this login, and what they assure."""
        told = [group for group in login.roles.groups if self._has(group, gate.tell_scope)] if login.roles else []
        scopes = [gate.tell_scope(gate.group_id(group.source)) for group in told]
        missing = [group for group in login.roles.groups if group not in told] if login.roles else []
        if not (login.allow or login.mfa):
            return Protection("", tuple(sorted(set(scopes))), assurance=Assurance(_not_found(missing)))
        alias = _browser_flow(login)
        ways = {_BROWSER: alias} | self.ways
        flow = self.flows.get(alias, "")
        scopes += [gate.MFA] if login.mfa else []
        if login.allow:
            if open_way := self._open_to_all(ways):
                return Protection(assurance=Assurance(open_way, is_open=True))
            allowed = [group for group in login.allow.groups if self._has(group, gate.allow_scope, ways)]
            missing += (group for group in login.allow.groups if group not in allowed)
            scopes += [gate.GATED, *(gate.allow_scope(gate.group_id(group.source)) for group in allowed)]
        elif not flow:
            return Protection(lacks_flow=True, assurance=Assurance(_no_flow(login)))
        elif alias == gate.BROWSER_FLOW:
            scopes.append(gate.ANYONE)
        assurance = self._about_mfa(ways, scopes) if login.mfa else Assurance()
        failure = assurance.failure or _not_found(missing)
        present = tuple(sorted(self.scopes.keys() & set(scopes)))
        return Protection(flow, present, assurance=assurance._replace(failure=failure))

    def _has(self, group: GrantedGroup, scope_of: Callable[[str], str], ways: dict[str, str] | None = None) -> bool:
        """Whether Keycloak has the group's role and this scope of it, and the gate of each of these ways knows it."""
        name = gate.group_id(group.source)
        is_in_gates = all(name in (self.checked[alias].groups or ()) for alias in (ways or {}).values())
        return is_in_gates and scope_of(name) in self.scopes and (name in self.groups or not self.has_rights)

    def _open_to_all(self, ways: dict[str, str]) -> Failure | None:
        """Says why `allow` cannot be kept, if it cannot."""
        ungated = [way for way, alias in ways.items() if self.checked.get(alias, _Checked()).groups is None]
        if not self.has_rights:
            problem = "the service account may not see whether every way in is gated"
        elif ungated:
            problem = f"anyone could get in by {' or by '.join(ungated)}, where Keycloak has no gate"
        elif gate.GATED not in self.scopes:
            problem = f"the gate's client scope {gate.GATED} is gone"
        else:
            return None
        return Failure(Reason.NOT_ENFORCEABLE, f"its client is disabled, because {problem}; {_MEND}")

    def _about_mfa(self, ways: dict[str, str], scopes: list[str]) -> Assurance:
        if gate.ANYONE in scopes and gate.ANYONE not in self.scopes:
            problem = f"the gate's client scope {gate.ANYONE} is gone, so nobody gets in; {_MEND}"
            return Assurance(Failure(Reason.NOT_ENFORCEABLE, problem))
        if not self.has_rights:
            return Assurance(
                warning="a brokered login, a registration or a password reset may get round the second factor, "
                f"and the service account may not look; {_MEND}"
            )
        bypasses = [way for way, alias in ways.items() if not self._demands_second_factor(alias)]
        problem = f"a user can get in with no second factor by {' or by '.join(bypasses)}; {_MEND}"
        return Assurance(Failure(Reason.MFA_BYPASSABLE, problem) if bypasses else None)

    def _demands_second_factor(self, alias: str) -> bool:
        checked = self.checked.get(alias, _Checked())
        return checked.always_demands_second_factor or (checked.groups is not None and gate.MFA in self.scopes)


def needs_survey(login: GrantedLogin) -> bool:
    return bool(login.allow or login.mfa or login.roles)


async def survey(admin: Admin, logins: list[GrantedLogin]) -> Survey:
    """Reads the flows, scopes and roles that these logins depend on."""
    found = Survey(
        {each["alias"]: each["id"] for each in await admin.get("/authentication/flows")},
        {each["name"]: each["id"] for each in await admin.get("/client-scopes")},
    )
    try:
        # Without view-realm this is answered too, but says nothing of registration.
        if "registrationAllowed" not in (realm := await admin.get("", dict)):
            return found
        found.ways = _open_ways(realm, await identity_providers(admin))
        browser_flows = (_browser_flow(login) for login in logins if login.allow or login.mfa)
        for alias in {*found.ways.values(), *browser_flows} & found.flows.keys():
            steps = await read_flow(admin, alias) or []
            is_shared = alias not in (gate.BROWSER_FLOW, gate.BROWSER_FLOW_WITH_MFA)
            groups = gate.groups_gated_by(steps, is_shared)
            found.checked[alias] = _Checked(groups, always_demands_second_factor(steps))
        await a_few_at_a_time(partial(_check_group, admin, name, found) for name in _groups_of(logins))
    except Refused as refused:
        if refused.status != 403:
            raise
        return Survey(found.flows, found.scopes)
    found.has_rights = True
    return found


async def identity_providers(admin: Admin) -> list[Json]:
    found: list[Json] = []
    while len(page := await admin.get("/identity-provider/instances", first=len(found), max=_PAGE)) == _PAGE:
        found += page
    return [*found, *page]


def _open_ways(realm: Json, providers: list[Json]) -> dict[str, str]:
    ways = {
        f"the identity provider {each['alias']}": each.get("postBrokerLoginFlowAlias", "")
        for each in providers
        if each.get("enabled") and not each.get("linkOnly")
    }
    # An organisation's invitation leads to the registration form even where that is off.
    if realm["registrationAllowed"] or realm.get("organizationsEnabled"):
        ways["self-registration"] = realm.get("registrationFlow", "")
    if realm.get("resetPasswordAllowed"):
        ways['a password reset ("Forgot password?")'] = realm.get("resetCredentialsFlow", "")
    return ways


async def _check_group(admin: Admin, name: str, found: Survey) -> None:
    """Adds the group to the survey if its role exists. Only with query-groups can we see that a group has it."""
    role = f"/roles/{gate.member_role(name)}"
    look_up = admin.find(f"{role}/groups", list) if admin.has_role("query-groups") else admin.find(role)
    if await look_up:
        found.groups.add(name)


def _groups_of(logins: list[GrantedLogin]) -> set[str]:
    return set(map(gate.group_id, {group.source for login in logins for group in login.named_groups}))


def _browser_flow(login: GrantedLogin) -> str:
    own = login.mfa_provider if login.mfa else None
    if login.allow:
        return gate.BROWSER_FLOW_WITH_MFA if own else gate.BROWSER_FLOW
    return own or gate.BROWSER_FLOW


def _no_flow(login: GrantedLogin) -> Failure:
    if login.mfa_provider:
        return Failure(Reason.DELIVERY_FAILED, f"Keycloak has no flow {login.mfa_provider}; correct mfa.keycloakFlow")
    return Failure(Reason.NOT_ENFORCEABLE, f"Keycloak has no gate that could demand a second factor; {_MEND}")


def _not_found(groups: list[GrantedGroup]) -> Failure | None:
    names = ", ".join(dict.fromkeys(group.name for group in groups))
    problem = f"{names}: Keycloak lacks the group, or the gate's role or scope for it, so it counts for nobody; {_MEND}"
    return Failure(Reason.GROUP_NOT_FOUND, problem) if groups else None
