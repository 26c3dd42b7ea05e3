"""The gate: the steps at the end of each way in, and the scopes by which a client asks for them.

A client's own browser flow is not run for a brokered login, a registration or a password reset. So `setup-keycloak`
puts the gate into the realm's flows for those too, where it does nothing for a client without its scopes.

Keycloak takes a condition on a missing role or scope for false. So each step that lets someone in has such a
condition, and the step that refuses has as few as it can.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence

from saml_operator.idps.keycloak.flows import CONDITIONAL, REQUIRED, Step

PREFIX = "saml-operator"
# The browser flows that only our clients use: the realm's own, and mfa.keycloakFlow, each with the gate.
BROWSER_FLOW = f"{PREFIX} browser"
BROWSER_FLOW_WITH_MFA = f"{PREFIX} browser with mfa"
# Scopes. A client has GATED with the scopes of its groups, or ANYONE.
GATED = f"{PREFIX}-gated"
ANYONE = f"{PREFIX}-anyone"
MFA = f"{PREFIX}-mfa"
GATE_ALIAS = f"{PREFIX} gate "
REFUSAL = "You are not in a group that may use this application. Ask its owner for access."
_MEMBER = f"{PREFIX}-member-"
_ALLOW = f"{PREFIX}-allow-"
_TELL = f"{PREFIX}-tell-"


def group_path(source: str) -> str:
    return "/" + source.removeprefix("/")


def group_id(source: str) -> str:
    """Names a group in the gate. This is a stored format.

    It comes from Keycloak's own name alone, so that a changed `from` never finds the old group's role.
    """
    path = group_path(source)
    words = re.sub(r"[^a-z0-9]+", "-", path.lower())[:40].strip("-")
    return f"{words}-{hashlib.sha256(path.encode()).hexdigest()[:12]}"


def member_role(group: str) -> str:
    return _MEMBER + group


def allow_scope(group: str) -> str:
    """Names the scope by which a client lets the group in."""
    return _ALLOW + group


def tell_scope(group: str) -> str:
    """Names the scope that puts the group's role within a client's sight, for `roles`."""
    return _TELL + group


def is_tell_scope(name: str) -> bool:
    return name.startswith(_TELL)


def is_of_a_group(scope: str) -> bool:
    return scope.startswith((_ALLOW, _TELL))


def groups_among(roles: Iterable[str]) -> list[str]:
    """The group ids in these role names."""
    return _after(_MEMBER, roles)


def groups_allowed_by(scopes: Iterable[str]) -> list[str]:
    return _after(_ALLOW, scopes)


def groups_told_by(scopes: Iterable[str]) -> list[str]:
    return _after(_TELL, scopes)


def _after(prefix: str, names: Iterable[str]) -> list[str]:
    return sorted(name.removeprefix(prefix) for name in names if name.startswith(prefix))


def gate_step(alias: str, groups: Sequence[str], is_shared: bool) -> Step:
    """Makes the gate for these groups. A flow `is_shared` if clients that are not ours pass through it too."""

    def when(name: str, *steps: Step) -> Step:
        return Step(requirement=CONDITIONAL, alias=f"{alias} {name}", steps=list(steps))

    def has_scope(name: str) -> Step:
        return Step("conditional-client-scope", {"client_scope": name})

    go_on = Step("allow-access-authenticator")
    passes = [
        when(
            group,
            has_scope(allow_scope(group)),
            Step("conditional-user-role", {"condUserRole": member_role(group)}),
            go_on,
        )
        for group in groups
    ]
    passes += [] if is_shared else [when("anyone", has_scope(ANYONE), go_on)]
    none_passed = (
        Step("conditional-sub-flow-executed", {"flow_to_check": each.alias, "check_result": "not-executed"})
        for each in passes
    )
    refuse = Step("deny-access-authenticator", {"denyErrorMessage": REFUSAL})
    # The login before the gate may have asked already, and Keycloak takes no code twice.
    not_yet_asked = Step("conditional-credential", {"credentials": "otp##webauthn", "included": "false"})
    steps = [
        # A flow in which no step runs counts as failed.
        go_on,
        *passes,
        when("refuse", *([has_scope(GATED)] if is_shared else []), *none_passed, refuse),
        when("second factor", has_scope(MFA), not_yet_asked, Step("auth-otp-form")),
    ]
    return Step(alias=alias, steps=steps)


def groups_gated_by(flow: Sequence[Step] | None, is_shared: bool) -> list[str] | None:
    """Lists the groups in a flow's gate. None unless it ends in a gate that is exactly as `gate_step` makes it."""
    required = [step for step in flow or () if step.requirement in (REQUIRED, CONDITIONAL)]
    if not required or not required[-1].alias.startswith(GATE_ALIAS):
        return None
    gate = required[-1]
    groups = groups_among(each.config.get("condUserRole", "") for step in gate.steps for each in step.steps)
    return groups if gate == gate_step(gate.alias, groups, is_shared) else None
