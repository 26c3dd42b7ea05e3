"""The clients that Keycloak has, and the writes to them.

Our role could change any client. Only this file keeps to ours.
"""

from collections.abc import Callable
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.idps.clients import Connection
from saml_operator.idps.keycloak import gate, kept
from saml_operator.idps.keycloak.admin import NOT_APPLIED, Admin, Refused
from saml_operator.idps.keycloak.clients import CONTEXTS, digest_of, has_our_contexts
from saml_operator.idps.keycloak.handiwork import removed_by, sparing_what_users_see
from saml_operator.idps.keycloak.keys import KeysInUse
from saml_operator.idps.keycloak.links import LINK_NAME, RELAY_STATE, has_our_link, is_link_misplaced, with_link_placed
from saml_operator.idps.keycloak.marks import LEFT_ENABLED, REGISTRATION, Holder, Marks
from saml_operator.idps.keycloak.seen import LoginParts

PAGE = 100
# An HTTP method, and a path below the client's.
_ScopeCall = tuple[str, str]


class Known(NamedTuple):
    """What was last seen of one client."""

    holder: Holder
    # The one that it was last written for.
    registration: Key
    is_enabled: bool
    is_disabled_by_hand: bool = False
    # Its marks, or the name of its link, have to be written.
    needs_marks: bool = False
    keys_in_use: KeysInUse = KeysInUse()
    # These three are only for ours. The first is Keycloak's id for it.
    key: str = ""
    digest: str = ""
    parts: LoginParts | None = None

    @property
    def is_ours(self) -> bool:
        return self.holder is Holder.US


class Registry:
    def __init__(self, admin: Admin, marks: Marks, connection: Connection) -> None:
        # By clientId.
        self.known: dict[str, Known] = {}
        # The clients that have not been read since a write to them failed. It may have been applied, or in part.
        self.unsure: set[str] = set()
        self.keeping_mappers = set(marks.settings.keep_mappers)
        self._adoptable = set(marks.settings.adopt)
        self._admin = admin
        self._marks = marks
        self._connection = connection

    def digest_of(self, client: Json) -> str:
        """Hashes what is ours of a client."""
        return digest_of(kept.our_part(client) if client["clientId"] in self.keeping_mappers else client)

    async def read_all(self) -> None:
        """Lists every client, since Keycloak cannot search by our attribute."""
        known: dict[str, Known] = {}
        first = 0
        while page := await self._admin.get("/clients", first=first, max=PAGE):
            known |= {client["clientId"]: self._summarise(client) for client in page}
            first += len(page)
        self.known = known
        self.unsure.clear()

    async def read(self, client_id: str) -> Json | None:
        client = await self._admin.find_client(client_id)
        if client is None:
            self.known.pop(client_id, None)
        else:
            self.known[client_id] = self._summarise(client)
        self.unsure.discard(client_id)
        return client

    async def put(self, client: Json, is_enabled: bool, may_take_over: bool) -> bool:
        """Makes or updates a client, and returns whether it is new. Raises Failure if its clientId is another's."""
        client_id = client["clientId"]
        found = await self.read(client_id) if client_id in self.known else None
        if found is None:
            if await self._create(client, is_enabled):
                return True
            found = await self.read(client_id)
        if found is None:
            raise Refused(NOT_APPLIED, "Keycloak says that its clientId is taken, and shows no such client")
        known = self.known[client_id]
        # A client that works by hand is not taken over only to be shut.
        may_adopt = may_take_over and is_enabled and client_id in self._adoptable
        changes_hands = not client["attributes"][REGISTRATION].startswith(f"{known.registration.namespace}/")
        if known.holder is Holder.NOBODY and may_adopt and found.get("protocol") == "saml":
            known = known._replace(is_disabled_by_hand=not known.is_enabled, needs_marks=True)
        elif not known.is_ours:
            raise self._marks.conflict_with(self._marks.read(found))
        elif client_id in self.keeping_mappers and changes_hands and not may_take_over:
            raise kept.is_anothers()
        await self._update(found, known, client, is_enabled)
        return False

    async def restrict(self, client_id: str, namespace: str, release: Callable[[Json], Json], may_stay: bool) -> None:
        """Updates only the login of a client whose new metadata is refused, or disables it."""
        if (found := await self._read_ours(client_id)) is None:
            return
        known = self.known[client_id]
        if known.registration.namespace == namespace and may_stay:
            await self._update(found, known, release(found), known.is_enabled)
        else:
            await self._update(found, known, {}, is_enabled=False)

    async def disable(self, client_id: str) -> None:
        if found := await self._read_ours(client_id):
            await self._update(found, self.known[client_id], {}, is_enabled=False)

    async def delete(self, client_id: str) -> None:
        """Deletes a client, unless an administrator has disabled it: made anew, it would be enabled."""
        found = await self._read_ours(client_id)
        if found is None or self.known[client_id].is_disabled_by_hand:
            return
        await self._write(client_id, "DELETE", f"/clients/{found['id']}")
        if await self.read(client_id):
            raise _not_applied()

    async def renew_marks(self, client_id: str) -> None:
        if found := await self._read_ours(client_id):
            known = self.known[client_id]
            await self._update(found, known, {}, known.is_enabled)

    async def _read_ours(self, client_id: str) -> Json | None:
        found = await self.read(client_id)
        return found if found and self.known[client_id].is_ours else None

    async def _create(self, client: Json, is_enabled: bool) -> bool:
        """Makes a client. Returns False when its clientId is taken."""
        client_id = client["clientId"]
        placed = with_link_placed(client["attributes"], {}, is_enabled)
        attributes = {name: value for name, value in placed.items() if value}
        attributes |= self._marks.current | {LEFT_ENABLED: str(is_enabled).lower()}
        client = client | {"enabled": is_enabled, "attributes": attributes}
        try:
            key = await self._write(client_id, "POST", "/clients", client)
        except Refused as refused:
            if refused.status == 409:
                return False
            raise
        if not key:
            # The answer names no new client, so it is no evidence that there is one.
            await self._confirm(client_id, self.digest_of(client), is_enabled)
            return True
        self.known[client_id] = self._summarise(client | {"id": key})
        self.unsure.discard(client_id)
        return True

    async def _update(self, found: Json, known: Known, changes: Json, is_enabled: bool) -> None:
        """Writes what differs, and reads the client back. A PUT merges, and "" removes an attribute."""
        client_id = found["clientId"]
        changes = sparing_what_users_see(changes, found)
        if client_id in self.keeping_mappers:
            changes = kept.changes_to_kept(changes, found)
        attributes = self._attributes_to_write(found, known, changes, is_enabled)
        wanted = found | changes | {"attributes": (found.get("attributes") or {}) | attributes}
        is_switched = is_enabled != known.is_enabled and not known.is_disabled_by_hand
        if self.digest_of(wanted) == self.digest_of(found) and not is_switched and not known.needs_marks:
            return
        body = changes | {"clientId": client_id, "attributes": attributes}
        before, after = await self._scope_changes(found, wanted, is_adopted=not known.is_ours)
        path = f"/clients/{found['id']}"
        # A client is disabled first and enabled last, so that it never works with half of its login.
        is_enabled_last = is_switched and is_enabled and bool(after)
        if is_switched and not is_enabled:
            after = [*before, *after]
            before = []
        if not (known.is_disabled_by_hand or is_enabled_last):
            body = _switched(body, is_enabled, is_switched)
        for method, scope in before:
            await self._write(client_id, method, f"{path}/{scope}")
        await self._write(client_id, "PUT", path, body)
        for method, scope in after:
            await self._write(client_id, method, f"{path}/{scope}")
        if is_enabled_last:
            await self._write(client_id, "PUT", path, _switched({"clientId": client_id}, True, is_switched))
        await self._confirm(client_id, self.digest_of(wanted), is_enabled)
        if known.is_ours and (removed := removed_by(wanted, found)):
            self._connection.after_removal(client_id, removed)

    def _attributes_to_write(self, found: Json, known: Known, changes: Json, is_enabled: bool) -> dict[str, str]:
        attributes = {LINK_NAME: "", RELAY_STATE: ""} if changes and has_our_link(found) else {}
        if "defaultClientScopes" in changes and has_our_contexts(found):
            attributes[CONTEXTS] = ""
        attributes |= changes.get("attributes", {}) | self._marks.current
        if known.is_disabled_by_hand:
            attributes[LEFT_ENABLED] = "true"
        is_usable = is_enabled and not known.is_disabled_by_hand
        return with_link_placed(attributes, found.get("attributes") or {}, is_usable)

    async def _confirm(self, client_id: str, digest: str, is_enabled: bool) -> None:
        """Raises unless the client is now as it was written."""
        await self.read(client_id)
        known = self.known.get(client_id)
        if known is None or known.digest != digest or known.needs_marks:
            raise _not_applied()
        if known.is_enabled != is_enabled and not known.is_disabled_by_hand:
            raise _not_applied()

    async def _scope_changes(
        self, found: Json, wanted: Json, is_adopted: bool
    ) -> tuple[list[_ScopeCall], list[_ScopeCall]]:
        """Returns the calls that change a client's scopes: those for before its PUT, and those for after it.

        A PUT leaves scopes as they are. At no moment may a client lack a scope that guards it, see a role that it has
        no mapper for, or send one login's scopes to another's address. An adopted client keeps the attributes of its
        old scopes until it has its own.
        """
        changes = []
        for kind in ("optional", "default"):
            old = set(found.get(f"{kind}ClientScopes") or ())
            new = set(wanted.get(f"{kind}ClientScopes") or ())
            changes += [("PUT", kind, name) for name in sorted(new - old)]
            changes += [("DELETE", kind, name) for name in sorted(old - new)]
        ids = {each["name"]: each["id"] for each in await self._admin.get("/client-scopes")} if changes else {}
        before = list[_ScopeCall]()
        after = list[_ScopeCall]()
        for method, kind, name in changes:
            if gate.is_our_scope(name):
                is_late = gate.is_tell_scope(name) if method == "PUT" else not gate.is_of_a_group(name)
            else:
                is_late = method == "PUT" or is_adopted
            calls = after if is_late else before
            calls.append((method, f"{kind}-client-scopes/{ids.get(name, name)}"))
        return before, sorted(after)

    async def _write(self, client_id: str, method: str, path: str, body: Json | None = None) -> str:
        self._connection.before_write(client_id)
        self.unsure.add(client_id)
        return await self._admin.write(method, path, body)

    def _summarise(self, client: Json) -> Known:
        attributes = self._marks.read(client)
        holder = self._marks.holder_of(attributes)
        namespace, _, name = attributes.get(REGISTRATION, "").partition("/")
        is_enabled = bool(client.get("enabled"))
        known = Known(holder, Key(namespace, name), is_enabled, keys_in_use=KeysInUse.of(client))
        if not known.is_ours:
            return known
        return known._replace(
            is_disabled_by_hand=attributes[LEFT_ENABLED] == "true" and not is_enabled,
            needs_marks=self._marks.are_outdated(client["attributes"]) or is_link_misplaced(attributes, is_enabled),
            key=client["id"],
            digest=self.digest_of(client),
            parts=LoginParts.of(client),
        )


def _switched(body: Json, is_enabled: bool, is_changed: bool) -> Json:
    """Adds to a PUT whether we leave the client enabled. Unless that changes, the switch itself is not sent."""
    attributes = body.get("attributes", {}) | {LEFT_ENABLED: str(is_enabled).lower()}
    return body | {"attributes": attributes} | ({"enabled": is_enabled} if is_changed else {})


def _not_applied() -> Refused:
    return Refused(NOT_APPLIED, "Keycloak took a write to its client, and the client is not as it was written")
