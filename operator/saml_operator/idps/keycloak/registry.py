"""The clients that Keycloak has, and the writes to them.

Our role could change any client. Only this file keeps to ours.
"""

from collections.abc import Callable
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin, Refused
from saml_operator.idps.keycloak.clients import (
    LINK_NAME,
    OWNER,
    REALM,
    REGISTRATION,
    RELAY_STATE,
    digest_of,
    has_our_link,
)

# What we last set `enabled` to. A client that is disabled while this says true was disabled by an administrator.
LEFT_ENABLED = "saml-operator.io/enabled"
_PAGE = 100


class Known(NamedTuple):
    is_ours: bool
    # Of the registration that it was last written for.
    namespace: str
    is_enabled: bool
    # None for a client that format version 2 wrote, which had no LEFT_ENABLED.
    was_left_enabled: bool | None
    has_mark: bool
    digest: str

    @property
    def is_disabled_by_hand(self) -> bool:
        return self.is_ours and not self.is_enabled and bool(self.was_left_enabled)


class Registry:
    def __init__(self, admin: Admin, settings: Keycloak, realm: str, may_write: Callable[[], bool]) -> None:
        # By clientId.
        self.known: dict[str, Known] = {}
        self._admin = admin
        self._settings = settings
        self._realm = realm
        self._may_write = may_write

    async def read_all(self) -> None:
        """Keycloak cannot search by our attribute, so all are listed."""
        known: dict[str, Known] = {}
        first = 0
        while page := await self._admin.get("/clients", first=first, max=_PAGE):
            known |= {client["clientId"]: self._summarise(client) for client in page}
            first += len(page)
        self.known = known

    async def read(self, client_id: str) -> Json | None:
        client = await self._admin.find_client(client_id)
        if client is None:
            self.known.pop(client_id, None)
        else:
            self.known[client_id] = self._summarise(client)
        return client

    def note_delivered(self, client_id: str) -> None:
        """For a client with no mark, whose registration's status shows that we left it enabled."""
        if (known := self.known.get(client_id)) and known.was_left_enabled is None:
            self.known[client_id] = known._replace(was_left_enabled=True)

    async def put(self, client: Json, is_enabled: bool, may_adopt: bool) -> None:
        client_id = client["clientId"]
        if client_id not in self.known and await self._create(client, is_enabled):
            return
        found = await self.read(client_id)
        if found is None and await self._create(client, is_enabled):
            return
        if found and not self.known[client_id].is_ours and may_adopt and _is_adoptable(found):
            # If it is disabled, then an administrator did that.
            self.known[client_id] = self.known[client_id]._replace(is_ours=True, was_left_enabled=True)
        if not (found and self.known[client_id].is_ours):
            raise Failure(
                Reason.DELIVERY_CONFLICT,
                "Keycloak has a client with this clientId that is not ours; delete it, or list it in keycloak.adopt, "
                "which takes a trusted namespace or an approval",
            )
        await self._update(found, client, is_enabled)

    async def restrict(self, client_id: str, namespace: str, release: Callable[[Json], Json], may_stay: bool) -> None:
        """For an entity whose metadata is refused: its client keeps its endpoints, and follows the login."""
        if (found := await self._read_ours(client_id)) is None:
            return
        known = self.known[client_id]
        if known.namespace == namespace and may_stay:
            await self._update(found, release(found), known.is_enabled)
        else:
            await self._update(found, {}, is_enabled=False)

    async def withdraw(self, client_id: str, may_delete: bool) -> None:
        if (found := await self._read_ours(client_id)) is None:
            return
        # Made anew, it would be enabled.
        if may_delete and not self.known[client_id].is_disabled_by_hand:
            await self._write("DELETE", f"/clients/{found['id']}")
            del self.known[client_id]
        else:
            await self._update(found, {}, is_enabled=False)

    async def _read_ours(self, client_id: str) -> Json | None:
        found = await self.read(client_id)
        return found if found and self.known[client_id].is_ours else None

    async def _create(self, client: Json, is_enabled: bool) -> bool:
        """False when its clientId is taken."""
        attributes = {name: value for name, value in client["attributes"].items() if value}
        client = client | {"enabled": is_enabled, "attributes": attributes | {LEFT_ENABLED: str(is_enabled).lower()}}
        try:
            await self._write("POST", "/clients", client)
        except Refused as refused:
            if refused.status == 409:
                return False
            raise
        self.known[client["clientId"]] = self._summarise(client)
        return True

    async def _update(self, found: Json, changes: Json, is_enabled: bool) -> None:
        """A PUT merges, and "" removes an attribute."""
        known = self.known[found["clientId"]]
        old = found.get("attributes") or {}
        attributes = dict(changes.get("attributes", {}))
        if changes and has_our_link(found):
            attributes = {LINK_NAME: "", RELAY_STATE: ""} | attributes
        if not known.is_disabled_by_hand and is_enabled != known.is_enabled:
            changes = changes | {"enabled": is_enabled}
        attributes[LEFT_ENABLED] = str(is_enabled or known.is_disabled_by_hand).lower()
        wanted = found | changes | {"attributes": old | attributes}
        is_unmarked = known.is_disabled_by_hand and not known.has_mark
        if digest_of(wanted) == digest_of(found) and "enabled" not in changes and not is_unmarked:
            return
        path = f"/clients/{found['id']}"
        (before, after) = await self._scope_changes(found, wanted)
        if changes.get("enabled") is False:
            before, after = [], [*before, *after]
        for method, scope in before:
            await self._write(method, f"{path}/{scope}")
        await self._write("PUT", path, changes | {"clientId": found["clientId"], "attributes": attributes})
        for method, scope in after:
            await self._write(method, f"{path}/{scope}")
        self.known[found["clientId"]] = self._summarise(wanted)

    async def _scope_changes(self, found: Json, wanted: Json) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        """A PUT leaves scopes as they are. Returns the calls for before it and for after it.

        At no moment may a client lack a scope that guards it, or see a role that it has no mapper for. An
        adopted client keeps the attributes of its old scopes until it has its own.
        """
        before = list[tuple[str, str]]()
        after = list[tuple[str, str]]()
        changes = []
        for kind in ("optional", "default"):
            old, new = (set(each.get(f"{kind}ClientScopes") or ()) for each in (found, wanted))
            changes += [("PUT", kind, name) for name in sorted(new - old)]
            changes += [("DELETE", kind, name) for name in sorted(old - new)]
        ids = {each["name"]: each["id"] for each in await self._admin.get("/client-scopes")} if changes else {}
        for method, kind, name in changes:
            is_late = gate.is_tell_scope(name) if method == "PUT" else not gate.is_of_a_group(name)
            (after if is_late else before).append((method, f"{kind}-client-scopes/{ids.get(name, name)}"))
        return before, sorted(after)

    async def _write(self, method: str, path: str, body: Json | None = None) -> None:
        if not self._may_write():
            raise Failure(Reason.DELIVERY_FAILED, "this replica is no longer the leader")
        await self._admin.write(method, path, body)

    def _summarise(self, client: Json) -> Known:
        attributes = client.get("attributes") or {}
        is_enabled = bool(client.get("enabled"))
        # Two realms of one cluster may share a Keycloak realm, and the default ownerID.
        is_ours = attributes.get(OWNER) == self._settings.owner_id and attributes.get(REALM, self._realm) == self._realm
        if LEFT_ENABLED in attributes:
            was_left_enabled: bool | None = attributes[LEFT_ENABLED] == "true"
        else:
            earlier = self.known.get(client["clientId"])
            was_left_enabled = True if is_enabled else earlier.was_left_enabled if earlier else None
        namespace = attributes.get(REGISTRATION, "").partition("/")[0]
        return Known(
            is_ours,
            namespace,
            is_enabled,
            was_left_enabled,
            LEFT_ENABLED in attributes,
            digest_of(client) if is_ours else "",
        )


def _is_adoptable(client: Json) -> bool:
    return client.get("protocol") == "saml" and not (client.get("attributes") or {}).get(OWNER)
