"""Keycloak's authentication flows, read as trees."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from urllib.parse import quote

from saml_operator.api.model import Json
from saml_operator.idps.keycloak.admin import Admin

REQUIRED = "REQUIRED"
CONDITIONAL = "CONDITIONAL"
ALTERNATIVE = "ALTERNATIVE"
DISABLED = "DISABLED"
FLOWS = "/authentication/flows"
# The setting by which a condition names another sub-flow.
FLOW_TO_CHECK = "flow_to_check"
Shape = tuple[object, ...]


@dataclass
class Step:
    """An authenticator, or a sub-flow with its `alias` and `steps`."""

    provider: str = ""
    config: dict[str, str] = field(default_factory=dict)
    requirement: str = REQUIRED
    alias: str = ""
    steps: list["Step"] = field(default_factory=list)
    # As the Admin API lists it.
    execution: Json = field(default_factory=dict, compare=False)

    @property
    def config_id(self) -> str | None:
        return self.execution.get("authenticationConfig")


def flow_path(alias: str) -> str:
    return f"{FLOWS}/{quote(alias, safe='')}"


def config_path(step: Step) -> str:
    return f"/authentication/config/{step.config_id}"


async def read_steps(admin: Admin, alias: str) -> list[Step] | None:
    """Reads a flow, without the settings of its steps. None if it is missing, or if a step's plug-in is."""
    executions = await admin.find(f"{flow_path(alias)}/executions", list)
    if executions is None:
        return None
    levels: list[list[Step]] = [[]]
    for each in executions:
        name = each.get("displayName", "") if each.get("authenticationFlow") else ""
        step = Step(each.get("providerId", ""), requirement=each["requirement"], alias=name, execution=each)
        levels[each["level"]].append(step)
        levels[each["level"] + 1 :] = [step.steps]
    return levels[0]


def walk(steps: Sequence[Step]) -> Iterator[Step]:
    for step in steps:
        yield step
        yield from walk(step.steps)


def shape_of(steps: Sequence[Step]) -> Shape:
    """Reduces steps to what a copy has in common with its original: all but the aliases."""
    numbers = {step.alias: number for number, step in enumerate(walk(steps)) if step.alias}

    def shape(step: Step) -> Shape:
        config: dict[str, object] = dict(step.config)
        if step.config.get(FLOW_TO_CHECK) in numbers:
            config[FLOW_TO_CHECK] = numbers[step.config[FLOW_TO_CHECK]]
        return step.provider, step.requirement, frozenset(config.items()), tuple(map(shape, step.steps))

    return tuple(map(shape, steps))
