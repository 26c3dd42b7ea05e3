"""Makes sub-flows in Keycloak, and puts them into flows.

After each write Keycloak loads all of the realm's flows again. So a sub-flow is made step by step only once, and
Keycloak copies it from then on, in one write.
"""

from dataclasses import replace

from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.flows import (
    DISABLED,
    FLOW_TO_CHECK,
    FLOWS,
    Shape,
    Step,
    config_path,
    flow_path,
    read_steps,
    shape_of,
    walk,
)

_EXECUTIONS = "/authentication/executions"
# A copy puts its own alias before those of its parts, and the whole may have this many characters.
_LONGEST_ALIAS = 255
# The priorities of steps are this far apart, which leaves room between them.
SPACING = 10


class Builder:
    def __init__(self, admin: Admin) -> None:
        self._admin = admin
        # For each shape that there is a sub-flow of: its alias, and the length of the longest alias in it.
        self._models: dict[Shape, tuple[str, int]] = {}

    def remember(self, step: Step, made_as: Step | None = None) -> None:
        """Takes a sub-flow as the model for others like it. It must not change while one of those may be made."""
        model = made_as or step
        aliases = (alias for each in walk([step, model]) for alias in (each.alias, each.execution.get("alias", "")))
        # The alias of a step's settings is that of its sub-flow and a number.
        self._models.setdefault(_key(step), (model.alias, max(map(len, aliases)) + 3))

    def has_model_for(self, step: Step) -> bool:
        model = self._models.get(_key(step))
        return model is not None and len(step.alias) + 1 + model[1] <= _LONGEST_ALIAS

    async def make(self, step: Step) -> str:
        """Makes a sub-flow that is in no flow yet. Returns its id."""
        if self.has_model_for(step):
            has_references = any(FLOW_TO_CHECK in each.config for each in walk(step.steps))
            return await self.copy(self._models[_key(step)][0], step.alias, has_references)
        flow = await self._make_step_by_step(step)
        self.remember(step)
        return flow

    async def _make_step_by_step(self, step: Step) -> str:
        flow = await self.make_empty(step.alias)
        for number, each in enumerate(step.steps, 1):
            if each.alias:
                await self.attach(flow, await self.make(each), each.requirement, number * SPACING)
                continue
            body = {"parentFlow": flow, "authenticator": each.provider, "requirement": each.requirement}
            execution = await self._admin.write("POST", _EXECUTIONS, body | {"priority": number * SPACING})
            if each.config:
                config = {"alias": f"{step.alias} {number}", "config": each.config}
                await self._admin.write("POST", f"{_EXECUTIONS}/{execution}/config", config)
        return flow

    async def make_empty(self, alias: str, description: str = "") -> str:
        body = {"alias": alias, "description": description, "providerId": "basic-flow", "topLevel": False}
        return await self._admin.write("POST", FLOWS, body)

    async def copy(self, original: str, alias: str, has_references: bool = True) -> str:
        """Has Keycloak copy a flow. Only its own copy keeps secrets that it never shows, as reCAPTCHA's."""
        flow = await self._admin.write("POST", f"{flow_path(original)}/copy", {"newName": alias})
        steps = list(walk(await read_steps(self._admin, alias) or ())) if has_references else []
        for step in steps:
            if step.provider != "conditional-sub-flow-executed" or not step.config_id:
                continue
            # A copy's condition would still name the original's sub-flow.
            body = await self._admin.get(config_path(step), dict)
            if (renamed := f"{alias} {body['config'].get(FLOW_TO_CHECK)}") in (each.alias for each in steps):
                await self._admin.write(
                    "PUT", config_path(step), body | {"config": body["config"] | {FLOW_TO_CHECK: renamed}}
                )
        return flow

    async def update(self, flow: str, **changes: object) -> None:
        await self._admin.write("PUT", f"{FLOWS}/{flow}", await self._admin.get(f"{FLOWS}/{flow}", dict) | changes)

    async def attach(self, parent: str, flow: str, requirement: str, priority: int) -> str:
        """Puts a sub-flow into a flow. Returns the id of its execution there."""
        body = {"parentFlow": parent, "flowId": flow, "authenticatorFlow": True, "requirement": requirement}
        return await self._admin.write("POST", _EXECUTIONS, body | {"priority": priority})

    async def switch(self, within: str, execution: str, requirement: str, priority: int) -> None:
        """Sets a step's requirement and priority. `within` is the alias of any flow that it is in."""
        body = {"id": execution, "requirement": requirement, "priority": priority}
        await self._admin.write("PUT", f"{flow_path(within)}/executions", body)

    async def remove(self, within: str, step: Step) -> None:
        """Deletes a step. It is switched off first, since a login may find it half gone."""
        if step.requirement != DISABLED:
            await self.switch(within, step.execution["id"], DISABLED, step.execution["priority"])
        await self._admin.write("DELETE", f"{_EXECUTIONS}/{step.execution['id']}")


def _key(step: Step) -> Shape:
    return shape_of([replace(step, requirement=DISABLED)])
