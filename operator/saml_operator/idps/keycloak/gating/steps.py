"""The steps of the gate: a second factor, then the groups, then the level that the assertion states.

Keycloak takes a condition on a missing role or scope for false. So each step that lets someone in has such a
condition, and whoever meets none of them is refused.
"""

from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import ALTERNATIVE, CONDITIONAL, FLOW_TO_CHECK, Step
from saml_operator.idps.keycloak.gating.factors import (
    ONE_TIME_CODE,
    PASSKEY,
    RECOVERY_CODE,
    SECOND_FACTORS,
    SECURITY_KEY,
)

LEVEL_CONDITION = "conditional-level-of-authentication"
# The level of a login that has given a second factor. Any higher one would pass for a step of the site's own.
MFA_LEVEL = 0
# The ends of two aliases, by which those parts are found in a copy too.
WHO = " who may log in"
GROUPS = " groups"
# A flow in which no step runs counts as failed.
GO_ON = Step("allow-access-authenticator")
REFUSE = Step("deny-access-authenticator", {"denyErrorMessage": gate.REFUSAL})
# The login before the gate may have asked already, and Keycloak takes no code twice.
_NOT_YET = Step("conditional-credential", {"credentials": "##".join(SECOND_FACTORS.values()), "included": "false"})
# It holds if the user has what a step beside it asks for. It does not look into sub-flows.
_USER_HAS_IT = Step("conditional-user-configured")


class Features(NamedTuple):
    """The parts of the gate that a server may have switched off."""

    webauthn: bool
    recovery_codes: bool
    levels: bool

    @classmethod
    def among(cls, providers: Container[str]) -> "Features":
        return cls(SECURITY_KEY in providers, RECOVERY_CODE in providers, LEVEL_CONDITION in providers)


def gate_step(alias: str, features: Features, is_shared: bool, groups: Step | None = None) -> Step:
    """Makes the gate. A flow `is_shared` if clients that are not ours pass through it too."""
    # The groups come after the second factor, which may end with another user than it began with.
    steps = [GO_ON, _second_factor(alias, features), _who(alias, is_shared, groups)]
    if features.levels:
        level = Step(LEVEL_CONDITION, {"loa-condition-level": str(MFA_LEVEL), "loa-max-age": "36000"})
        steps.append(when(f"{alias} context", has_scope(gate.MFA), has_scope(gate.CONTEXT), level, GO_ON))
    return Step(alias=alias, steps=steps)


def groups_step(alias: str, steps: list[Step]) -> Step:
    """Makes the part that holds a `group_step` for each group. It fails unless one of those runs."""
    return Step(requirement=ALTERNATIVE, alias=alias + GROUPS, steps=steps)


def group_step(alias: str, group: str) -> Step:
    # The role comes first: to find a scope by its name, Keycloak goes through all of the realm's.
    return when(f"{alias} {group}", has_role(group), has_scope(gate.allow_scope(group)), GO_ON)


def when(alias: str, *steps: Step) -> Step:
    return Step(requirement=CONDITIONAL, alias=alias, steps=list(steps))


def has_scope(name: str) -> Step:
    return Step("conditional-client-scope", {"client_scope": name})


def has_role(group: str) -> Step:
    return Step("conditional-user-role", {"condUserRole": gate.member_role(group)})


def _who(alias: str, is_shared: bool, groups: Step | None) -> Step:
    choices = [*([groups] if groups else []), replace(REFUSE, requirement=ALTERNATIVE)]
    if is_shared:
        return when(alias + WHO, has_scope(gate.GATED), *choices)
    is_open = when(f"{alias} open to all", has_scope(gate.ANYONE), GO_ON)
    return Step(alias=alias + WHO, steps=[_either(f"{alias} anyone", is_open), *choices])


def _second_factor(alias: str, features: Features) -> Step:
    """Asks for what the user has. Only a user who has nothing comes to the last step, which enrols a code."""
    choices = [Step(ONE_TIME_CODE, requirement=ALTERNATIVE)]
    if features.webauthn:
        choices.append(Step(SECURITY_KEY, requirement=ALTERNATIVE))
    if features.recovery_codes:
        # In a sub-flow, so that a user with a passkey and recovery codes is asked for the passkey.
        choices.append(_either(f"{alias} or a recovery code", Step(RECOVERY_CODE, requirement=ALTERNATIVE)))
    # Keycloak weighs a condition anew at each request, and a sub-flow that has succeeded never.
    steps = [Step(alias=f"{alias} ask once", steps=[GO_ON, when(f"{alias} code or key", _USER_HAS_IT, *choices)])]
    if features.webauthn:
        steps += _passkey(alias)
    if features.recovery_codes:
        steps.append(when(f"{alias} recovery code", _NOT_YET, _USER_HAS_IT, Step(RECOVERY_CODE)))
    steps.append(when(f"{alias} enrol", _NOT_YET, Step(ONE_TIME_CODE)))
    return when(f"{alias} second factor", has_scope(gate.MFA), _NOT_YET, *steps)


def _passkey(alias: str) -> list[Step]:
    """Asks for a passkey, and from then on takes nothing else.

    That form takes a username, and goes on as that user with no password. Beside another step it would let one user
    guess another's code, or enrol one for them.
    """
    asked = Step(alias=f"{alias} passkey asked", steps=[GO_ON])
    was_asked = Step("conditional-sub-flow-executed", {FLOW_TO_CHECK: asked.alias, "check_result": "executed"})
    return [
        when(f"{alias} passkey", _NOT_YET, _USER_HAS_IT, asked, Step(PASSKEY)),
        when(f"{alias} passkey not given", _NOT_YET, was_asked, Step(REFUSE.provider)),
    ]


def _either(alias: str, step: Step) -> Step:
    return Step(requirement=ALTERNATIVE, alias=alias, steps=[step])
