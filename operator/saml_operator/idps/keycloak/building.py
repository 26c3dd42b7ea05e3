"""Builds one flow of ours: a copy of one of the realm's own flows, and then the gate."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial

from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.flows import DISABLED, REQUIRED, Step, flow_path, read_flow, walk

_COPY_ALIAS = f"{gate.PREFIX} copy "
_FLOWS = "/authentication/flows"
_EXECUTIONS = "/authentication/executions"
# The order of the two parts.
_COPY_PLACE = 10
_GATE_PLACE = 20
Change = tuple[str, Callable[[], Awaitable[object]]]


@dataclass
class GatedFlow:
    admin: Admin
    alias: str
    # Makes the aliases of the new parts unique, which they must be in the whole realm.
    token: str

    async def changes(self, original: str, groups: Sequence[str], is_shared: bool) -> list[Change]:
        """Lists what the flow lacks. It keeps its id, since clients are bound to that. `original` may be empty."""
        steps = await read_flow(self.admin, self.alias)
        changes: list[Change] = [] if steps is not None else [(f"make the flow {self.alias}", self._make)]
        copies = [each for each in steps or () if each.alias.startswith(_COPY_ALIAS)]
        copy = next((each for each in reversed(copies) if each.requirement == REQUIRED), None)
        # A shared flow has taken its original's place, so the copy is what administrators edit from then on.
        if copy and not is_shared and _shape(copy.steps) != _shape(await read_flow(self.admin, original) or ()):
            copy = None
        if original and copy is None:
            changes.append((f"copy the flow {original} into {self.alias}", partial(self._copy, original)))
        gates = [each for each in steps or () if each.alias.startswith(gate.GATE_ALIAS)]
        whole = next((each for each in gates if gate.groups_gated_by([each], is_shared) == groups), None)
        others = [each for each in steps or () if each not in gates]
        if whole and any(each.execution["priority"] >= whole.execution["priority"] for each in others):
            whole = None
        if whole is None:
            new = gate.gate_step(gate.GATE_ALIAS + self.token, groups, is_shared)
            place = max([_GATE_PLACE, *(each.execution["priority"] + 1 for each in others)])
            changes.append((f"put the gate at the end of {self.alias}", partial(self._add_gate, new, place)))
        for old in (*copies, *gates):
            if old is not copy and old is not whole:
                remove = partial(self.admin.write, "DELETE", f"{_EXECUTIONS}/{old.execution['id']}")
                changes.append((f"remove the outdated {old.alias} from {self.alias}", remove))
        return changes

    async def _make(self) -> None:
        description = "Made by saml-operator setup-keycloak. Leave the gate at its end as it is."
        body = {"alias": self.alias, "description": description, "providerId": "basic-flow", "topLevel": True}
        await self.admin.write("POST", _FLOWS, body)

    async def _copy(self, original: str) -> None:
        """Has Keycloak copy a flow into ours. Only its own copy keeps secrets that it never shows, as reCAPTCHA's."""
        for stray in await self.admin.get(_FLOWS):
            if stray["alias"].startswith(_COPY_ALIAS):
                await self.admin.write("DELETE", f"{_FLOWS}/{stray['id']}")
        alias = _COPY_ALIAS + self.token
        await self.admin.write("POST", f"{flow_path(original)}/copy", {"newName": alias})
        copy = await self._top_level(alias)
        steps = list(walk(await read_flow(self.admin, alias) or ()))
        for step in steps:
            # A copy's condition would still name the original's sub-flow.
            if (renamed := f"{alias} {step.config.get('flow_to_check')}") in (each.alias for each in steps):
                path = f"/authentication/config/{step.execution['authenticationConfig']}"
                body = await self.admin.get(path, dict) | {"config": step.config | {"flow_to_check": renamed}}
                await self.admin.write("PUT", path, body)
        await self.admin.write("PUT", f"{_FLOWS}/{copy['id']}", copy | {"topLevel": False})
        await self._attach(await self._top_level(self.alias), copy["id"], REQUIRED, _COPY_PLACE)

    async def _add_gate(self, step: Step, place: int) -> None:
        parent = await self._top_level(self.alias)
        flow = await self._sub_flow(step.alias)
        execution = await self._attach(parent, flow, DISABLED, place)
        await self._fill(flow, step)
        body = {"id": execution, "requirement": REQUIRED, "priority": place}
        await self.admin.write("PUT", f"{flow_path(self.alias)}/executions", body)

    async def _fill(self, flow: str, parent: Step) -> None:
        for place, step in enumerate(parent.steps, 1):
            if step.alias:
                inner = await self._sub_flow(step.alias)
                await self._attach({"id": flow}, inner, step.requirement, place)
                await self._fill(inner, step)
                continue
            body = {"parentFlow": flow, "authenticator": step.provider, "requirement": REQUIRED, "priority": place}
            execution = await self.admin.write("POST", _EXECUTIONS, body)
            if step.config:
                config = {"alias": f"{parent.alias} {place}", "config": step.config}
                await self.admin.write("POST", f"{_EXECUTIONS}/{execution}/config", config)

    async def _sub_flow(self, alias: str) -> str:
        return await self.admin.write("POST", _FLOWS, {"alias": alias, "providerId": "basic-flow", "topLevel": False})

    async def _attach(self, parent: Json, flow: str, requirement: str, place: int) -> str:
        body = {"parentFlow": parent["id"], "flowId": flow, "authenticatorFlow": True}
        return await self.admin.write("POST", _EXECUTIONS, body | {"requirement": requirement, "priority": place})

    async def _top_level(self, alias: str) -> Json:
        return dict(next(each for each in await self.admin.get(_FLOWS) if each["alias"] == alias))


def _shape(steps: Sequence[Step]) -> list[object]:
    """Reduces steps to what a copy has in common with its original: all but the aliases."""
    return [
        (
            each.provider,
            each.requirement,
            {k: v for k, v in each.config.items() if k != "flow_to_check"},
            _shape(each.steps),
        )
        for each in steps
    ]
