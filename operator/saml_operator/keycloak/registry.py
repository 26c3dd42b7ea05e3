"""The clients that Keycloak has, and the writes to them. Our role could change any client; only this file keeps to
ours."""

from collections.abc import Callable
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.model import Json
from saml_operator.keycloak.admin import Admin, Rejected
from saml_operator.keycloak.clients import OWNER, REALM, REGISTRATION, digest_of


class Known(NamedTuple):
    is_ours: bool
    # Of the registration that it was last written for.
    namespace: str
    is_enabled: bool
    digest: str


class Registry:
    def __init__(self, admin: Admin, settings: Keycloak, realm: str, may_write: Callable[[], bool]) -> None:
        # By clientId.
        self.known: dict[str, Known] = {}
        self._admin, self._settings, self._realm, self._may_write = admin, settings, realm, may_write

    async def read_all(self) -> None:
        self.known = {client["clientId"]: self._summarise(client) async for client in self._admin.clients()}

    async def read(self, client_id: str) -> Json | None:
        """Returns it only if it is ours."""
        client = await self._admin.find(client_id)
        if client is None:
            self.known.pop(client_id, None)
            return None
        self.known[client_id] = self._summarise(client)
        return client if self.known[client_id].is_ours else None

    async def put(self, client: Json) -> Failure | None:
        """Returns why this client could not be written."""
        client_id = client["clientId"]
        try:
            if client_id not in self.known and await self._create(client):
                return None
            found = await self.read(client_id)
            if found and digest_of(found) != digest_of(client):
                self._check_lease()
                await self._admin.update(found, client)
                self.known[client_id] = self._summarise(client)
            if found or (client_id not in self.known and await self._create(client)):
                return None
        except Rejected as rejected:
            return rejected.detached()
        return Failure(
            Reason.DELIVERY_CONFLICT,
            "Keycloak has a client with this clientId that is not ours; delete it, "
            f"or hand it over by setting its attribute {OWNER} to {self._settings.owner_id}",
        )

    async def restrict(self, client_id: str, namespace: str, release: Json) -> None:
        """For an entity whose metadata is refused: its client keeps its last good endpoints, and releases what is
        granted now."""
        if (found := await self.read(client_id)) is None:
            return
        if self.known[client_id].namespace != namespace:
            await self._disable(found)
        elif digest_of(found) != digest_of(
            found | release | {"attributes": found["attributes"] | release["attributes"]}
        ):
            self._check_lease()
            await self._admin.update(found, release)
            await self.read(client_id)

    async def withdraw(self, client_id: str) -> None:
        if (found := await self.read(client_id)) is None:
            return
        if self._settings.prune:
            self._check_lease()
            await self._admin.delete(found)
            del self.known[client_id]
        else:
            await self._disable(found)

    async def _disable(self, found: Json) -> None:
        if found.get("enabled"):
            self._check_lease()
            await self._admin.update(found, {"enabled": False})
            self.known[found["clientId"]] = self._summarise(found | {"enabled": False})

    async def _create(self, client: Json) -> bool:
        """False when its clientId is taken."""
        self._check_lease()
        try:
            await self._admin.create(
                client | {"attributes": {name: value for name, value in client["attributes"].items() if value}}
            )
        except Rejected as rejected:
            if rejected.status == 409:
                return False
            raise
        self.known[client["clientId"]] = self._summarise(client)
        return True

    def _check_lease(self) -> None:
        if not self._may_write():
            raise Failure(Reason.DELIVERY_FAILED, "this replica is no longer the leader")

    def _summarise(self, client: Json) -> Known:
        attributes = client.get("attributes") or {}
        # Two realms of one cluster may share a Keycloak realm, and the default ownerID.
        is_ours = attributes.get(OWNER) == self._settings.owner_id and attributes.get(REALM, self._realm) == self._realm
        namespace = attributes.get(REGISTRATION, "").partition("/")[0]
        return Known(is_ours, namespace, bool(client.get("enabled")), digest_of(client) if is_ours else "")
