"""Tells whether a flow ends in a gate that is exactly as set-up makes it, or as format version 3 made it."""

from collections.abc import Sequence
from typing import NamedTuple

from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import CONDITIONAL, DISABLED, FLOW_TO_CHECK, REQUIRED, Step, shape_of, walk
from saml_operator.idps.keycloak.gating.factors import ONE_TIME_CODE
from saml_operator.idps.keycloak.gating.steps import (
    GO_ON,
    GROUPS,
    REFUSE,
    Features,
    gate_step,
    group_step,
    groups_step,
    has_role,
    has_scope,
    when,
)


class Gate(NamedTuple):
    groups: frozenset[str]
    # None for the gate of format version 3, which knows only one-time codes.
    features: Features | None


def gate_of(flow: Sequence[Step], is_shared: bool) -> Gate | None:
    required = [step for step in flow if step.requirement in (REQUIRED, CONDITIONAL)]
    if not required or required[-1].requirement != REQUIRED or not is_gate(required[-1]):
        return None
    last = required[-1]
    if (features := features_of(last, is_shared)) is None:
        return _gate_of_version_3(last, is_shared)
    part = part_of(last, GROUPS)
    # Set-up switches a group's step on only when it is whole.
    groups = [group_of(step) for step in (part.steps if part else ()) if step.requirement != DISABLED]
    return Gate(frozenset(filter(None, groups)), features) if all(groups) else None


def is_gate(step: Step) -> bool:
    return step.alias.startswith(gate.GATE_ALIAS)


def copy_in(flow: Sequence[Step]) -> Step | None:
    """Finds the part of one of our flows that is the copy of its original."""
    copies = (step for step in reversed(flow) if step.alias.startswith(gate.COPY_ALIAS))
    return next((step for step in copies if step.requirement == REQUIRED), None)


def part_of(step: Step, ending: str) -> Step | None:
    return next((each for each in walk(step.steps) if each.alias.endswith(ending)), None)


def features_of(step: Step, is_shared: bool) -> Features | None:
    """Returns what a gate was made for. None if any of it has been edited, but for the steps of its groups."""
    features = Features.among({each.provider for each in walk(step.steps)})
    part = part_of(step, GROUPS)
    expected = gate_step(step.alias, features, is_shared, groups_step(step.alias, part.steps) if part else None)
    return features if shape_of(step.steps) == shape_of(expected.steps) else None


def group_of(step: Step) -> str | None:
    """Returns the group that a step lets in, if it is exactly that group's step."""
    return next((each for each in _groups_in(step) if shape_of([step]) == shape_of([group_step("", each)])), None)


def _groups_in(step: Step) -> list[str]:
    return gate.groups_among(each.config.get("condUserRole", "") for each in walk(step.steps))


def _gate_of_version_3(step: Step, is_shared: bool) -> Gate | None:
    groups = _groups_in(step)
    passes = [when(group, has_scope(gate.allow_scope(group)), has_role(group), GO_ON) for group in groups]
    passes += [] if is_shared else [when("anyone", has_scope(gate.ANYONE), GO_ON)]
    none_passed = [
        Step("conditional-sub-flow-executed", {FLOW_TO_CHECK: each.alias, "check_result": "not-executed"})
        for each in passes
    ]
    not_yet = Step("conditional-credential", {"credentials": "otp##webauthn", "included": "false"})
    expected = [
        GO_ON,
        *passes,
        when("refuse", *([has_scope(gate.GATED)] if is_shared else []), *none_passed, REFUSE),
        when("second factor", has_scope(gate.MFA), not_yet, Step(ONE_TIME_CODE)),
    ]
    return Gate(frozenset(groups), None) if shape_of(step.steps) == shape_of(expected) else None
