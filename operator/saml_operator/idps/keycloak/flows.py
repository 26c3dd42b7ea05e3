"""Keycloak's authentication flows, read as trees."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import quote

from saml_operator.api.model import Json
from saml_operator.idps.keycloak.admin import Admin, a_few_at_a_time

REQUIRED = "REQUIRED"
CONDITIONAL = "CONDITIONAL"
ALTERNATIVE = "ALTERNATIVE"
DISABLED = "DISABLED"
# Keycloak's own steps that prove no second factor. Any other may be a plug-in that does.
_FIRST_FACTORS = (
    "allow-access-", "auth-cookie", "auth-password-form", "auth-spnego", "auth-username-", "conditional-",
    "auth-conditional-otp-form", "identity-provider-redirector", "idp-", "organization", "registration-", "reset-",
)  # fmt: skip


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


def flow_path(alias: str) -> str:
    return f"/authentication/flows/{quote(alias, safe='')}"


async def read_flow(admin: Admin, alias: str) -> list[Step] | None:
    """Reads a flow with the settings of its steps. None if there is no such flow."""
    executions = await admin.find(f"{flow_path(alias)}/executions", list)
    if executions is None:
        return None
    levels: list[list[Step]] = [[]]
    for each in executions:
        name = each.get("displayName", "") if each.get("authenticationFlow") else ""
        step = Step(each.get("providerId", ""), requirement=each["requirement"], alias=name, execution=each)
        levels[each["level"]].append(step)
        levels[each["level"] + 1 :] = [step.steps]

    async def read_config(step: Step) -> None:
        found = await admin.find(f"/authentication/config/{step.execution['authenticationConfig']}")
        step.config = (found or {}).get("config") or {}

    await a_few_at_a_time(
        partial(read_config, each) for each in walk(levels[0]) if "authenticationConfig" in each.execution
    )
    return levels[0]


def walk(steps: Sequence[Step]) -> Iterator[Step]:
    for step in steps:
        yield step
        yield from walk(step.steps)


def always_demands_second_factor(steps: Sequence[Step]) -> bool:
    """Whether every way through these steps has one. Alternatives run only beside no required or conditional step."""

    def demands(step: Step) -> bool:
        return always_demands_second_factor(step.steps) if step.alias else not step.provider.startswith(_FIRST_FACTORS)

    if any(step.requirement in (REQUIRED, CONDITIONAL) for step in steps):
        return any(demands(step) for step in steps if step.requirement == REQUIRED)
    alternatives = [step for step in steps if step.requirement == ALTERNATIVE]
    return bool(alternatives) and all(map(demands, alternatives))
