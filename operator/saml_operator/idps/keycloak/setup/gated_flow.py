"""Brings one flow of ours in step: a copy of one of the realm's own flows, and then the gate.

A new part is switched on only when it is whole, and the old one is switched off after that. So the gate is never open.
"""

import secrets
from collections.abc import Collection

from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import ALTERNATIVE, CONDITIONAL, DISABLED, REQUIRED, Step, read_steps, shape_of
from saml_operator.idps.keycloak.gating.recognising import copy_in, features_of, group_of, is_gate, part_of
from saml_operator.idps.keycloak.gating.steps import GROUPS, WHO, Features, gate_step, group_step, groups_step
from saml_operator.idps.keycloak.setup.building import SPACING, Builder
from saml_operator.idps.keycloak.setup.work import NOTE, Work

# Priorities. The groups stand between the first two steps of the part that they are in.
_COPY_PLACE = 10
_GATE_PLACE = 20
_GROUPS_PLACE = SPACING + SPACING // 2


class GatedFlow:
    """Set-up calls each of `read`, `prepare`, `fill` and `finish` for all flows, before it goes on to the next.

    Most writes so come while the realm has few flows, and Keycloak is quick.
    """

    def __init__(self, work: Work, builder: Builder, alias: str, original: str) -> None:
        """`original` is empty for a flow that has only the gate."""
        self._work = work
        self._builder = builder
        self._alias = alias
        self._original = original
        self._is_shared = alias.startswith(gate.SHARED_FLOW)
        self._features = Features.among(work.server.steps)
        # It makes the aliases of new parts unique, which they must be in the whole realm.
        self._token = secrets.token_hex(3)
        self._id: str = work.found.flows.get(alias, {}).get("id", "")
        self._steps: list[Step] = []
        # The parts that stay, or are new.
        self._copy: Step | None = None
        self._gate: Step | None = None

    async def read(self) -> None:
        self._steps = await self._work.flow(self._alias)
        self._copy = copy_in(self._steps)
        # A shared flow has taken its original's place, so the copy is what administrators edit from then on.
        if self._original and not (self._copy and self._is_shared):
            original = await self._work.flow(self._original)
            if self._copy and shape_of(self._copy.steps) != shape_of(original):
                self._copy = None
        gates = (each for each in reversed(self._steps) if is_gate(each))
        self._gate = next((each for each in gates if features_of(each, self._is_shared) == self._features), None)

    async def prepare(self) -> None:
        """Makes the flow, the copy, and a gate that has no groups yet and is switched off."""
        if not self._id and self._work.will(f"make the flow {self._alias}"):
            self._id = await self._builder.make_empty(self._alias, f"{NOTE} Leave the gate at its end as it is.")
        if self._original and not self._copy and self._work.will(f"copy the flow {self._original} into {self._alias}"):
            copy = await self._builder.copy(self._original, gate.COPY_ALIAS + self._token)
            await self._builder.update(copy, topLevel=False)
            self._copy = await self._add(copy, _COPY_PLACE)
        if not self._gate and self._work.will(f"put the gate at the end of {self._alias}"):
            new = gate_step(gate.GATE_ALIAS + self._token, self._features, self._is_shared)
            self._gate = await self._add(await self._builder.make(new), self._gate_place)

    async def fill(self, groups: Collection[str]) -> None:
        """Gives the gate a step for each of these groups, and no other."""
        if self._gate is None:
            return
        alias = gate.GATE_ALIAS + self._token
        wanted = groups_step(alias, [group_step(alias, each) for each in sorted(groups)])
        part = part_of(self._gate, GROUPS) or await self._make_groups(self._gate, wanted)
        if part is None:
            return
        kept = set()
        for step in part.steps:
            if (group := group_of(step)) in groups and group not in kept:
                kept.add(group)
            elif self._work.will(f"remove {group or step.alias} from the gate of {self._alias}"):
                await self._builder.remove(self._alias, step)
        missing = sorted(set(groups) - kept)
        for number, group in enumerate(missing, 1):
            if self._work.will(f"add {group} to the gate of {self._alias} ({number} of {len(missing)})"):
                await self._add_group(part, group_step(alias, group))
        # The order of the groups means nothing, so it is a model for them in any order.
        self._builder.remember(wanted, made_as=part)

    async def finish(self) -> None:
        """Switches the new parts on, and takes the old ones out. A new flow is shown only now."""
        new_gate = self._gate
        if new_gate and (new_gate.requirement != REQUIRED or new_gate.execution["priority"] < self._gate_place):
            await self._switch_on(new_gate, self._gate_place)
        if self._copy and self._copy.requirement != REQUIRED:
            await self._switch_on(self._copy, _COPY_PLACE)
        for old in self._steps:
            is_outdated = _is_our_part(old) and old is not self._copy and old is not self._gate
            if is_outdated and self._work.will(f"remove the outdated {old.alias} from {self._alias}"):
                await self._builder.remove(self._alias, old)
        is_shown = self._work.found.flows.get(self._alias, {}).get("topLevel")
        if not is_shown and self._id and self._work.will(f"show the flow {self._alias}"):
            await self._builder.update(self._id, topLevel=True)

    async def _switch_on(self, part: Step, priority: int) -> None:
        if self._work.will(f"switch on {part.alias} in {self._alias}"):
            await self._builder.switch(self._alias, part.execution["id"], REQUIRED, priority)

    @property
    def _gate_place(self) -> int:
        return max([_GATE_PLACE, *(each.execution["priority"] + 1 for each in self._steps if each is not self._gate)])

    async def _add(self, flow: str, priority: int) -> Step:
        """Puts a part into the flow, switched off, and reads it back."""
        execution = await self._builder.attach(self._id, flow, DISABLED, priority)
        steps = await read_steps(self._work.admin, self._alias) or ()
        return next(each for each in steps if each.execution["id"] == execution)

    async def _make_groups(self, in_gate: Step, wanted: Step) -> Step | None:
        """Makes the part for the groups. Returns it if it is empty, and None if it is a copy that has them all."""
        is_copied = self._builder.has_model_for(wanted)
        if not self._work.will(f"{'copy' if is_copied else 'make room for'} the groups in the gate of {self._alias}"):
            return None
        flow = await (self._builder.make(wanted) if is_copied else self._builder.make_empty(wanted.alias))
        who = part_of(in_gate, WHO)
        assert who is not None
        await self._builder.attach(who.execution["flowId"], flow, ALTERNATIVE, _GROUPS_PLACE)
        return None if is_copied else Step(alias=wanted.alias, execution={"flowId": flow})

    async def _add_group(self, part: Step, step: Step) -> None:
        assert self._gate is not None
        # A login may load the realm between two writes. It passes over a step that is off, even one that it lacks.
        is_in_use = self._gate.requirement != DISABLED
        flow = await self._builder.make(step)
        requirement = DISABLED if is_in_use else CONDITIONAL
        execution = await self._builder.attach(part.execution["flowId"], flow, requirement, 0)
        if is_in_use:
            await self._builder.switch(self._alias, execution, CONDITIONAL, 0)


def _is_our_part(step: Step) -> bool:
    return step.alias.startswith((gate.COPY_ALIAS, gate.GATE_ALIAS))
