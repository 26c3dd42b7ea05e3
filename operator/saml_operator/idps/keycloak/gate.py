"""The names of the gate's flows, scopes and roles. They are a stored format.

A client's own browser flow is not run for a brokered login, a registration or a password reset. So `setup-keycloak`
puts the gate into the realm's flows for those too, where it does nothing for a client without its scopes.
`gating/steps.py` has what the gate does.
"""

import hashlib
import re
from collections.abc import Iterable
from functools import lru_cache

PREFIX = "saml-operator"
# The browser flows that only our clients use: the realm's own, and mfa.keycloakFlow, each with the gate.
BROWSER_FLOW = f"{PREFIX} browser"
BROWSER_FLOW_WITH_MFA = f"{PREFIX} browser with mfa"
# The beginning of a flow that all clients pass through. The alias of the flow whose place it took follows.
SHARED_FLOW = f"{PREFIX} after "
# The beginnings of the two parts of each of those flows.
COPY_ALIAS = f"{PREFIX} copy "
GATE_ALIAS = f"{PREFIX} gate "
# Scopes. A client has GATED with the scopes of its groups, or ANYONE.
GATED = f"{PREFIX}-gated"
ANYONE = f"{PREFIX}-anyone"
MFA = f"{PREFIX}-mfa"
# Beside MFA, it has the assertion say so.
CONTEXT = f"{PREFIX}-mfa-context"
REFUSAL = "You are not in a group that may use this application. Ask its owner for access."
_MEMBER = f"{PREFIX}-member-"
_ALLOW = f"{PREFIX}-allow-"
_TELL = f"{PREFIX}-tell-"
# No group id has it.
_NUMBERED = "_"


def group_path(source: str) -> str:
    return "/" + source.removeprefix("/")


def is_within(path: str, source: str) -> bool:
    """Whether a group's path is that of `source`, or of one of its subgroups."""
    return f"{path}/".startswith(f"{group_path(source).rstrip('/')}/")


@lru_cache(maxsize=1024)
def group_id(source: str) -> str:
    """Names a group in the gate. This is a stored format.

    It comes from Keycloak's own name alone, so that a changed `from` never finds the old group's role.
    """
    path = group_path(source)
    words = re.sub(r"[^a-z0-9]+", "-", path.lower())[:40].strip("-")
    return f"{words}-{hashlib.sha256(path.encode()).hexdigest()[:12]}"


def slot(group: str, number: int) -> str:
    """Names the place for a group's nth value in `roles`. This is a stored format.

    Keycloak sends one value for a role. So each slot has a role and a scope of its own, and the first is the group's.
    """
    return group if number == 1 else f"{group}{_NUMBERED}{number}"


def group_of(slot: str) -> str:
    return slot.partition(_NUMBERED)[0]


def member_role(slot: str) -> str:
    return _MEMBER + slot


def allow_scope(group: str) -> str:
    """Names the scope by which a client lets the group in."""
    return _ALLOW + group


def tell_scope(slot: str) -> str:
    """Names the scope that puts a slot's role within a client's sight, for `roles`."""
    return _TELL + slot


def is_tell_scope(name: str) -> bool:
    return name.startswith(_TELL)


def is_of_a_group(scope: str) -> bool:
    return scope.startswith((_ALLOW, _TELL))


def is_our_scope(name: str) -> bool:
    return name in (GATED, ANYONE, MFA, CONTEXT) or is_of_a_group(name)


def is_our_flow(alias: str) -> bool:
    """Whether it is one of the flows that end in the gate."""
    return alias in (BROWSER_FLOW, BROWSER_FLOW_WITH_MFA) or alias.startswith(SHARED_FLOW)


def groups_among(roles: Iterable[str]) -> list[str]:
    """The group ids in these role names."""
    return [each for each in slots_among(roles) if each == group_of(each)]


def slots_among(roles: Iterable[str]) -> list[str]:
    return _after(_MEMBER, roles)


def groups_allowed_by(scopes: Iterable[str]) -> list[str]:
    return _after(_ALLOW, scopes)


def slots_told_by(scopes: Iterable[str]) -> list[str]:
    return _after(_TELL, scopes)


def _after(prefix: str, names: Iterable[str]) -> list[str]:
    return sorted(name.removeprefix(prefix) for name in names if name.startswith(prefix))
