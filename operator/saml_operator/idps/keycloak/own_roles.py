"""Finds the roles that a client sees besides those of our scopes. Keycloak would send them in `roles` too.

They are the client's own roles and its scope mappings, as an adopted client may have.
"""

import math
import time
from collections.abc import Iterable, Mapping

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.details import Details
from saml_operator.metadata.changes import listed

_TURN_EVERY = 30


class OwnRoles:
    def __init__(self, admin: Admin) -> None:
        self._details = Details(admin)
        # The monotonic time at which the oldest answers are read again.
        self.next_turn = math.inf
        # By clientId, for the clients that have any.
        self.failures: dict[str, Failure] = {}

    def note_new(self, key: str) -> None:
        """Takes note of a client that has just been made, and so has none. `key` is Keycloak's id for it."""
        self._details.note(_roles(key), [])
        self._details.note(_mappings(key), {})

    def forget(self, keys: Iterable[str]) -> None:
        self._details.forget(path for key in keys for path in (_roles(key), _mappings(key)))

    def forget_all(self) -> None:
        self._details.forget_all_but()

    async def check(self, keys: Mapping[str, str]) -> None:
        """`keys` has Keycloak's id for each clientId whose login has `roles`."""
        is_turn = time.monotonic() >= self.next_turn or self.next_turn == math.inf
        if is_turn:
            self._details.forget_the_oldest()
        self.forget(keys[client_id] for client_id in self.failures.keys() & keys.keys())
        roles = await self._details.read(map(_roles, keys.values()), list)
        mappings = await self._details.read(map(_mappings, keys.values()), dict)
        self._details.forget_all_but(roles | mappings)
        if is_turn:
            self.next_turn = time.monotonic() + _TURN_EVERY if keys else math.inf
        found = {client_id: _names(roles[_roles(key)], mappings[_mappings(key)]) for client_id, key in keys.items()}
        self.failures = {client_id: _failure(names) for client_id, names in found.items() if names}


def _roles(key: str) -> str:
    return f"/clients/{key}/roles"


def _mappings(key: str) -> str:
    return f"/clients/{key}/scope-mappings"


def _names(roles: list[Json] | None, mappings: Json | None) -> list[str]:
    return sorted({*(each["name"] for each in roles or ()), *mapped_roles(mappings or {})})


def mapped_roles(mappings: Json) -> list[str]:
    """Names the roles in the scope mappings of a client or a client scope."""
    of_clients = (role for each in (mappings.get("clientMappings") or {}).values() for role in each["mappings"])
    return sorted({each["name"] for each in (*(mappings.get("realmMappings") or ()), *of_clients)})


def _failure(names: list[str]) -> Failure:
    return Failure(
        Reason.NOT_ENFORCEABLE,
        f"whoever has the Keycloak role {listed(names)} is sent that in login.roles too; an administrator deletes the "
        "client's own roles, and those in its dedicated scope",
    )
