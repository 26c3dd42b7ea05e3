"""Keycloak's Admin API. Its replies can hold secrets and private keys, so nothing of them is logged or passed on."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Any

import httpx

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.model import Json
from saml_operator.api.source import Source
from saml_operator.net.http import api_client, explain
from saml_operator.sources.base import Context
from saml_operator.sources.support.connection import connection_from
from saml_operator.sources.support.references import read_secret

_TIMEOUT = 20
_PAGE = 100
_ADVICE = {
    401: "it refused the service account's token",
    403: "the service account lacks a right; give it manage-clients and view-clients of realm-management",
    404: "check keycloak.url and keycloak.realm",
}


class Rejected(Failure):
    """Keycloak works, and would not take this one client. Any other Failure is about Keycloak as a whole."""

    def __init__(self, status: int) -> None:
        super().__init__(
            Reason.DELIVERY_FAILED, f"Keycloak answered HTTP {status} to its client; Keycloak's own log says why"
        )
        self.status = status


class Admin:
    def __init__(self, settings: Keycloak, context: Context) -> None:
        self._settings, self._context = settings, context
        self._http: httpx.AsyncClient | None = None
        self._token, self._renew_at = "", 0.0
        self._logging_in = asyncio.Lock()

    async def close(self) -> None:
        """The next call reads the Secret and `ca` again."""
        http, self._http, self._renew_at = self._http, None, 0
        if http:
            await http.aclose()

    async def clients(self) -> AsyncIterator[Json]:
        """Keycloak cannot search by our attribute, so all are listed."""
        first = 0
        while page := await self._call("GET", "/clients", params={"first": first, "max": _PAGE}):
            for client in page:
                yield client
            first += len(page)

    async def find(self, client_id: str) -> Json | None:
        found = await self._call("GET", "/clients", params={"clientId": client_id})
        return next((client for client in found if client["clientId"] == client_id), None)

    async def flow_id(self, alias: str) -> str | None:
        return next(
            (flow["id"] for flow in await self._call("GET", "/authentication/flows") if flow["alias"] == alias), None
        )

    async def create(self, client: Json) -> None:
        await self._call("POST", "/clients", json=client)

    async def update(self, found: Json, changes: Json) -> None:
        path = f"/clients/{found['id']}"
        await self._call("PUT", path, json={"clientId": found["clientId"]} | changes)
        # A PUT leaves scopes as they are.
        for field, kind in (("defaultClientScopes", "default"), ("optionalClientScopes", "optional")):
            for scope in (
                await self._call("GET", f"{path}/{kind}-client-scopes") if field in changes and found.get(field) else ()
            ):
                await self._call("DELETE", f"{path}/{kind}-client-scopes/{scope['id']}")

    async def delete(self, found: Json) -> None:
        await self._call("DELETE", f"/clients/{found['id']}")

    async def _call(self, method: str, path: str, **options: Any) -> Any:
        for is_last in (False, True):
            headers = {"authorization": f"Bearer {await self._current_token()}"}
            reply = await self._send(method, self._settings.address("/admin", path), headers=headers, **options)
            if reply.status_code != 401 or is_last:
                break
            self._renew_at = 0
        if reply.is_success:
            return _json(reply, list) if method == "GET" else None
        if method != "GET" and reply.status_code in (400, 404, 409, 500):
            raise Rejected(reply.status_code)
        raise _unusable(
            f"it answered HTTP {reply.status_code}; {_ADVICE.get(reply.status_code, 'see its log if this lasts')}"
        )

    async def _current_token(self) -> str:
        async with self._logging_in:
            if time.monotonic() >= self._renew_at:
                await self._log_in()
        return self._token

    async def _log_in(self) -> None:
        settings = self._settings
        source = Source.model_construct(secret_ref=settings.secret_ref, ca=settings.ca)
        secret = await read_secret(self._context, source, "clientID", "clientSecret")
        if len(secret) < 2:
            raise Failure(
                Reason.REFERENCE_NOT_FOUND,
                f"the Secret {settings.secret_ref.name} needs both clientID and clientSecret",
            )
        if self._http is None:
            connection = await connection_from(self._context, source, {})
            self._http = await api_client(self._context.reach, settings.url, connection, _TIMEOUT)
        form = {
            "grant_type": "client_credentials",
            "client_id": secret["clientID"],
            "client_secret": secret["clientSecret"],
        }
        reply = await self._send("POST", settings.address("", "/protocol/openid-connect/token"), data=form)
        if reply.status_code in (400, 401):
            raise _unusable(
                f"it refused the credentials in the Secret {settings.secret_ref.name}; check them, "
                "and that the client has a service account"
            )
        if not reply.is_success:
            raise _unusable(f"it answered HTTP {reply.status_code} to the login; {_ADVICE[404]}")
        token = _json(reply, dict)
        self._token, self._renew_at = (
            str(token.get("access_token")),
            time.monotonic() + 0.8 * float(token.get("expires_in", 60)),
        )

    async def _send(self, method: str, url: str, **options: Any) -> httpx.Response:
        assert self._http is not None
        try:
            # httpx's own limit is for each read, which a reply that drips never reaches.
            async with asyncio.timeout(_TIMEOUT):
                return await self._http.request(method, url, **options)
        except (TimeoutError, httpx.TimeoutException):
            raise _unusable(f"it did not answer within {_TIMEOUT} s") from None
        except httpx.TransportError as error:
            raise _unusable(explain(error)) from None


def _json(reply: httpx.Response, kind: type) -> Any:
    try:
        value = reply.json()
    except ValueError:
        value = None
    if not isinstance(value, kind):
        raise _unusable(f"its reply is not the Admin API's; {_ADVICE[404]}")
    return value


def _unusable(problem: str) -> Failure:
    return Failure(Reason.DELIVERY_FAILED, f"Keycloak: {problem}")
