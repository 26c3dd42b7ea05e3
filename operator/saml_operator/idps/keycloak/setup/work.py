"""One run's connection to Keycloak, what it found there, and how it tells of what it does."""

from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import quote

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.flows import Step, read_steps, walk
from saml_operator.idps.keycloak.gating.protection import lacks_a_plug_in
from saml_operator.idps.keycloak.gating.survey import PROVIDERS
from saml_operator.idps.keycloak.server import Server
from saml_operator.idps.keycloak.setup.inventory import Inventory, Owner
from saml_operator.metadata.changes import listed

NOTE = "Made by saml-operator setup-keycloak."
# The realm's settings that name a flow for a way in, besides the browser flow.
BINDINGS = ("registrationFlow", "resetCredentialsFlow")
POST_LOGIN_FLOW = "postBrokerLoginFlowAlias"
# It stands for the flow that an identity provider with no post-login flow has.
NO_FLOW = "a brokered login"


@dataclass(frozen=True)
class Work:
    admin: Admin
    server: Server
    # The realm as it was when the run began.
    found: Inventory
    owner: Owner
    is_dry_run: bool
    # Told of each change before it is made.
    tell: Callable[[str], None]
    # Told of what is left as it is, and why.
    remark: Callable[[str], None]

    def will(self, words: str) -> bool:
        """Tells of a change, and returns whether it is really to be made."""
        self.tell(words)
        return not self.is_dry_run

    async def change(self, words: str, method: str, path: str, body: object = None) -> str:
        """Makes a change that is one call. Returns the id of what that has made, if anything."""
        return await self.admin.write(method, path, body) if self.will(words) else ""

    async def flow(self, alias: str) -> list[Step]:
        """Reads a flow that has not changed in this run. One that does not exist has no steps."""
        if alias not in self.found.flows:
            return []
        if (steps := await read_steps(self.admin, alias)) is None:
            gone = sorted(set(self.found.providers_in(alias)) - self.server.steps)
            raise wrong(lacks_a_plug_in(alias, f"the step {listed(gone)}"))
        for step in walk(steps):
            step.config = self.found.configs.get(step.config_id or "", {})
        return steps

    async def make_role(self, name: str, attributes: Json | None = None) -> Json:
        """Returns the new role. In a dry run that has no id."""
        role = {"name": name, "description": NOTE, "attributes": attributes or {}}
        await self.change(f"make the role {name}", "POST", "/roles", role)
        return role if self.is_dry_run else dict(await self.admin.get(f"/roles/{name}", dict))

    async def ensure_scope(self, name: str) -> str:
        """Makes a client scope unless it is there. Returns its id."""
        if name in self.found.scopes:
            return str(self.found.scopes[name]["id"])
        body = {"name": name, "protocol": "saml", "description": NOTE}
        return await self.change(f"make the client scope {name}", "POST", "/client-scopes", body)

    async def delete_scope(self, name: str) -> None:
        if name in self.found.scopes:
            path = f"/client-scopes/{self.found.scopes[name]['id']}"
            await self.change(f"delete the client scope {name}", "DELETE", path)

    async def bind(self, binding: str, alias: str) -> None:
        if self.will(f"set the realm's {binding} to {alias}"):
            # Without the attributes, Keycloak would set those for CIBA and PAR to their defaults.
            attributes = (await self.admin.get("", dict)).get("attributes") or {}
            await self.admin.write("PUT", "", {binding: alias, "attributes": attributes})

    async def bind_provider(self, provider: str, alias: str) -> None:
        if self.will(f"set the post-login flow of {provider} to {alias or 'none'}"):
            path = f"{PROVIDERS}/{quote(provider, safe='')}"
            await self.admin.write("PUT", path, await self.admin.get(path, dict) | {POST_LOGIN_FLOW: alias})


def original_of(shared_flow: str) -> str:
    """Names the flow whose place one of ours has taken. Empty if there was none."""
    original = shared_flow.removeprefix(gate.SHARED_FLOW)
    return "" if original == NO_FLOW else original


def wrong(problem: str) -> Failure:
    return Failure(Reason.INVALID_SPEC, problem)
