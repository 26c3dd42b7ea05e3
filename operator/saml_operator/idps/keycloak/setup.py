"""Makes the service account and the gate in a Keycloak realm.

Each change is made only if it is missing, and a new part of a flow is switched on only when it is whole. So a second
run changes nothing, and one that was interrupted can be repeated.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.building import GatedFlow
from saml_operator.idps.keycloak.survey import identity_providers

ROLES = ("manage-clients", "view-clients", "view-realm", "view-identity-providers")
_SHARED_FLOW = f"{gate.PREFIX} after "
# It stands for the flow that an identity provider with no post-login flow has.
_NO_FLOW = "a brokered login"
_NOTE = "Made by saml-operator setup-keycloak."


@dataclass
class Setup:
    admin: Admin
    idp: IdentityProviderSpec
    client_id: str
    is_dry_run: bool
    # Told of each change before it is made.
    tell: Callable[[str], None]

    async def run(self) -> str | None:
        """Makes all that is missing. Returns the service account's secret, unless it is a dry run."""
        if complaint := await self.admin.too_old():
            raise complaint
        realm = await self.admin.get("", dict)
        found = {each.source or each.name: await self._group(each.source or each.name) for each in self.idp.groups}
        own_flow = self.idp.mfa.keycloak_flow
        flows = await self.admin.get("/authentication/flows")
        if own_flow and all(each["alias"] != own_flow for each in flows):
            raise _wrong(f"Keycloak has no flow {own_flow}; correct mfa.keycloakFlow, or leave it out")
        client = await self._service_account()

        scopes = {each["name"]: each["id"] for each in await self.admin.get("/client-scopes")}
        for name in (gate.GATED, gate.ANYONE, gate.MFA):
            await self._scope(name, scopes)
        for source, group in found.items():
            await self._role_and_scopes(gate.group_id(source), group, scopes)
        # Another cluster may share the realm, so the groups of earlier runs stay.
        roles = await self.admin.get("/roles", search=gate.member_role(""), first=0, max=100_000)
        groups = sorted({*gate.groups_among(each["name"] for each in roles), *map(gate.group_id, found)})

        await self._flow(gate.BROWSER_FLOW, realm["browserFlow"], groups, is_shared=False)
        if own_flow:
            await self._flow(gate.BROWSER_FLOW_WITH_MFA, own_flow, groups, is_shared=False)
        await self._shared_flows(realm, groups)
        if self.is_dry_run:
            return None
        secret = await self.admin.get(f"/clients/{client}/client-secret", dict)
        return str(secret["value"])

    async def _group(self, source: str) -> Json:
        group: Json | None = await self.admin.find(f"/group-by-path{quote(gate.group_path(source))}")
        if group is None:
            raise _wrong(f"Keycloak has no group {gate.group_path(source)}; make it there, or correct its from")
        return group

    async def _service_account(self) -> str:
        """Makes the service account and gives it its roles. Returns its client's id."""
        found = await self.admin.find_client(self.client_id)
        if found and not found.get("serviceAccountsEnabled"):
            raise _wrong(f"the client {self.client_id} exists and has no service account; give another --client-id")
        body = {
            "clientId": self.client_id,
            "description": _NOTE,
            "serviceAccountsEnabled": True,
            "standardFlowEnabled": False,
        }
        if found:
            client = found["id"]
        else:
            client = await self._change(f"make the service account {self.client_id}", "POST", "/clients", body)
        if (management := await self.admin.find_client("realm-management")) is None:
            raise _wrong("the realm has no client realm-management; use a realm other than master")
        user = (await self.admin.get(f"/clients/{client}/service-account-user", dict))["id"] if client else ""
        path = f"/users/{user}/role-mappings/clients/{management['id']}"
        held = {each["name"] for each in await self.admin.get(path)} if user else set()
        roles = await self.admin.get(f"/clients/{management['id']}/roles")
        if missing := [each for each in roles if each["name"] in ROLES and each["name"] not in held]:
            await self._change(
                f"give the service account {', '.join(sorted(each['name'] for each in missing))}", "POST", path, missing
            )
        return str(client)

    async def _scope(self, name: str, scopes: dict[str, str]) -> str:
        if name not in scopes:
            body = {"name": name, "protocol": "saml", "description": _NOTE}
            scopes[name] = await self._change(f"make the client scope {name}", "POST", "/client-scopes", body)
        return scopes[name]

    async def _role_and_scopes(self, name: str, group: Json, scopes: dict[str, str]) -> None:
        role_name = gate.member_role(name)
        if (role := await self.admin.find(f"/roles/{role_name}")) is None:
            await self._change(
                f"make the role {role_name}", "POST", "/roles", {"name": role_name, "description": _NOTE}
            )
            role = await self.admin.find(f"/roles/{role_name}")
        await self._scope(gate.allow_scope(name), scopes)
        tell = await self._scope(gate.tell_scope(name), scopes)
        for holder, path in (
            (f"the group {group['path']}", f"/groups/{group['id']}/role-mappings/realm"),
            (
                f"the client scope {gate.tell_scope(name)}",
                f"/client-scopes/{tell}/scope-mappings/realm" if tell else "",
            ),
        ):
            if not path or all(each["name"] != role_name for each in await self.admin.get(path)):
                await self._change(f"give {holder} the role {role_name}", "POST", path, [role])

    async def _shared_flows(self, realm: Json, groups: Sequence[str]) -> None:
        """Gates each other way in, even one that is off: whoever turns that on then opens nothing."""
        made: dict[str, str] = {}

        async def gated(alias: str) -> str:
            original = alias.removeprefix(_SHARED_FLOW)
            if original not in made:
                made[original] = _SHARED_FLOW + (original or _NO_FLOW)
                await self._flow(made[original], "" if original == _NO_FLOW else original, groups, is_shared=True)
            return made[original]

        for binding in ("registrationFlow", "resetCredentialsFlow"):
            if (alias := await gated(realm[binding])) != realm[binding]:
                await self._change(f"set the realm's {binding} to {alias}", "PUT", "", {binding: alias})
        for provider in await identity_providers(self.admin):
            old = provider.get("postBrokerLoginFlowAlias")
            if (alias := await gated(old or _NO_FLOW)) != old:
                path = f"/identity-provider/instances/{quote(provider['alias'], safe='')}"
                body = await self.admin.get(path, dict) | {"postBrokerLoginFlowAlias": alias}
                await self._change(f"set the post-login flow of {provider['alias']} to {alias}", "PUT", path, body)

    async def _flow(self, alias: str, original: str, groups: Sequence[str], is_shared: bool) -> None:
        flow = GatedFlow(self.admin, alias, secrets.token_hex(3))
        for words, change in await flow.changes(original, groups, is_shared):
            self.tell(words)
            if not self.is_dry_run:
                await change()

    async def _change(self, words: str, method: str, path: str, body: object) -> str:
        self.tell(words)
        return "" if self.is_dry_run else await self.admin.write(method, path, body)


def _wrong(problem: str) -> Failure:
    return Failure(Reason.INVALID_SPEC, problem)
