"""Tells whether a flow ends in a gate that is exactly as set-up makes it."""

from collections.abc import Sequence
from typing import NamedTuple

from saml_operator import migrations
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import CONDITIONAL, DISABLED, REQUIRED, Step, shape_of, walk
from saml_operator.idps.keycloak.gating.steps import GROUPS, Features, gate_step, group_step, groups_step


class Gate(NamedTuple):
    groups: frozenset[str]
    features: Features
    # It works, and the next run of set-up replaces it.
    is_outdated: bool = False


def gate_of(flow: Sequence[Step], is_shared: bool) -> Gate | None:
    required = [step for step in flow if step.requirement in (REQUIRED, CONDITIONAL)]
    if not required or required[-1].requirement != REQUIRED or not is_gate(required[-1]):
        return None
    last = required[-1]
    if (features := features_of(last, is_shared)) is None:
        return _outdated_gate(last, is_shared)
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


def _outdated_gate(step: Step, is_shared: bool) -> Gate | None:
    groups = _groups_in(step)
    if shape_of(step.steps) != migrations.gate_of_version_3(groups, is_shared):
        return None
    return Gate(frozenset(groups), Features.among(()), is_outdated=True)
