"""Keycloak's Admin API. Its replies can hold secrets and private keys, so nothing of them is logged or passed on."""

import asyncio
import base64
import json
import time
from typing import Any, NamedTuple

import httpx

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.model import Json
from saml_operator.api.source import Source
from saml_operator.net.http import api_client, explain
from saml_operator.sources.base import Context
from saml_operator.sources.support.connection import connection_from
from saml_operator.sources.support.references import read_secret

WRITERS = 4
_TIMEOUT = 20
# One call of set-up can copy or delete a whole gate.
_ADMINISTRATORS_TIMEOUT = 600
_PAGE = 1000
# In place of an HTTP status: a call got no answer, or a write was answered and had no effect.
NO_ANSWER = 0
NOT_APPLIED = 1
_ADVICE = {
    401: "it refused the token",
    403: "the account lacks a right; saml-operator setup-keycloak gives the service account those that it needs",
    404: "check keycloak.url and keycloak.realm",
}


class Refused(Failure):
    """Keycloak, or a proxy before it, answered one call with an error."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(Reason.DELIVERY_FAILED, message)
        self.status = status


class Administrator(NamedTuple):
    realm: str
    username: str
    password: str


class Admin:
    """Calls the Admin API as the service account, or as the administrator that it is given."""

    def __init__(self, settings: Keycloak, context: Context, administrator: Administrator | None = None) -> None:
        self._settings = settings
        self._context = context
        self._administrator = administrator
        self._timeout = _ADMINISTRATORS_TIMEOUT if administrator else _TIMEOUT
        self._http: httpx.AsyncClient | None = None
        self._token = ""
        self._renew_at = 0.0
        self._logging_in = asyncio.Lock()

    async def close(self) -> None:
        """Closes the connection. The next call reads the Secret and `ca` again."""
        http = self._http
        self._http = None
        self._renew_at = 0
        if http:
            await http.aclose()

    def forget_token(self) -> None:
        self._renew_at = 0

    async def get(self, path: str, kind: type = list, **query: str | int) -> Any:
        return _json(await self._call("GET", self._settings.address("/admin", path), params=query), kind)

    async def get_all(self, path: str) -> list[Json]:
        """Reads every page of a list."""
        found: list[Json] = []
        while len(page := await self.get(path, first=len(found), max=_PAGE)) == _PAGE:
            found += page
        return [*found, *page]

    async def find(self, path: str, kind: type = dict) -> Any:
        """Reads something that may not be there, and then returns None."""
        try:
            return await self.get(path, kind)
        except Refused as refused:
            if refused.status != 404:
                raise
            return None

    async def find_client(self, client_id: str) -> Json | None:
        found = await self.get("/clients", clientId=client_id)
        return next((each for each in found if each["clientId"] == client_id), None)

    async def write(self, method: str, path: str, body: object = None) -> str:
        """Makes one change, and returns the id of what that has made, if anything."""
        reply = await self._call(method, self._settings.address("/admin", path), json=body)
        return str(reply.headers.get("location", "")).rpartition("/")[2]

    async def export(self) -> Json:
        """Reads the whole realm but its users. That takes an administrator, and changes nothing."""
        query = {"exportGroupsAndRoles": "true", "exportClients": "true"}
        reply = await self._call("POST", self._settings.address("/admin", "/partial-export"), params=query)
        return dict(_json(reply, dict))

    async def server_info(self) -> Json:
        return dict(_json(await self._call("GET", f"{self._settings.url.rstrip('/')}/admin/serverinfo"), dict))

    def has_role(self, role: str) -> bool | None:
        """Whether the token has a role of realm-management. None where it does not list its roles."""
        try:
            claims = json.loads(base64.urlsafe_b64decode(self._token.split(".")[1] + "=="))
            return role in claims["resource_access"]["realm-management"]["roles"]
        except (ValueError, LookupError, TypeError):
            return None

    async def _call(self, method: str, url: str, **options: Any) -> httpx.Response:
        for is_last in (False, True):
            headers = {"authorization": f"Bearer {await self._current_token()}"}
            reply = await self._send(method, url, headers=headers, **options)
            if reply.status_code != 401 or is_last:
                break
            self._renew_at = 0
        if reply.is_success:
            return reply
        advice = _ADVICE.get(reply.status_code, "see its log if this lasts")
        raise Refused(reply.status_code, f"Keycloak: it answered HTTP {reply.status_code}; {advice}")

    async def _current_token(self) -> str:
        async with self._logging_in:
            if time.monotonic() >= self._renew_at:
                await self._log_in()
        return self._token

    async def _log_in(self) -> None:
        settings = self._settings
        person = self._administrator
        source = Source.model_construct(secret_ref=settings.secret_ref, ca=settings.ca)
        if person:
            settings = settings.model_copy(update={"realm": person.realm})
            form = {
                "grant_type": "password",
                "client_id": "admin-cli",
                "username": person.username,
                "password": person.password,
            }
            advice = f"it refused {person.username} of the realm {person.realm}; check the name and the password"
        else:
            form = await self._service_account(source)
            advice = (
                f"it refused the credentials in the Secret {settings.secret_ref.name}; check them, "
                "and that the client has a service account"
            )
        if self._http is None:
            connection = await connection_from(self._context, source, {})
            self._http = await api_client(self._context.reach, settings.url, connection, self._timeout)
        reply = await self._send("POST", settings.address("", "/protocol/openid-connect/token"), data=form)
        if reply.status_code in (400, 401):
            raise _unusable(advice)
        if not reply.is_success:
            raise _unusable(f"it answered HTTP {reply.status_code} to the login; {_ADVICE[404]}")
        token = _json(reply, dict)
        self._token = str(token.get("access_token"))
        self._renew_at = time.monotonic() + 0.8 * float(token.get("expires_in", 60))

    async def _service_account(self, source: Source) -> dict[str, str]:
        secret = await read_secret(self._context, source, "clientID", "clientSecret")
        if len(secret) < 2:
            name = self._settings.secret_ref.name
            raise Failure(Reason.REFERENCE_NOT_FOUND, f"the Secret {name} needs both clientID and clientSecret")
        return {
            "grant_type": "client_credentials",
            "client_id": secret["clientID"],
            "client_secret": secret["clientSecret"],
        }

    async def _send(self, method: str, url: str, **options: Any) -> httpx.Response:
        assert self._http is not None
        try:
            # httpx's own limit is for each read, which a reply that drips never reaches.
            async with asyncio.timeout(self._timeout):
                return await self._http.request(method, url, **options)
        except (TimeoutError, httpx.TimeoutException):
            raise _unusable(f"it did not answer within {self._timeout} s") from None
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
