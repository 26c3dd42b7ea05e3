"""One guarded HTTP download."""

import contextlib
import hashlib
import ssl
import tempfile
import time
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import partial
from importlib.metadata import version
from typing import IO

import httpx

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.files import blocks_of, is_gzip
from saml_operator.net.connection import Connection, Reach, basic_authorization
from saml_operator.net.egress import operator_proxy
from saml_operator.net.labels import label_of
from saml_operator.net.threads import in_thread
from saml_operator.net.tls import explain_tls, tls_context
from saml_operator.net.transport import GuardedTransport

USER_AGENT = f"saml-operator/{version('saml-operator')}"
MAX_REDIRECTS = 5
_IN_MEMORY_BYTES = 128 * 1024
_BLOCK_BYTES = 1024 * 1024
_CUT_OFF = "the connection was cut off, or the reply was not HTTP; ask the server's operator if this lasts"
_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


@dataclass
class Validator:
    etag: bytes | None
    last_modified: bytes | None
    sha256: bytes

    def __hash__(self) -> int:
        """The other two are replaced when a server gives the same bytes new ones."""
        return hash(self.sha256)


@dataclass(frozen=True)
class Download:
    body: IO[bytes]
    validator: Validator


class NotFound(Failure):
    pass


async def download(
    reach: Reach,
    address: str,
    connection: Connection,
    previous: object,
    *,
    bypass_caches: bool,
    method: str = "GET",
    headers: Mapping[str, str] | None = None,
) -> Download | None:
    """None when the content is what it was. The caller sets the deadline."""
    previous = previous if isinstance(previous, Validator) else None
    common = httpx.Headers(
        {
            "user-agent": USER_AGENT,
            "accept": "application/samlmetadata+xml, application/xml;q=0.9, */*;q=0.8",
            "accept-encoding": "gzip",
            **({"cache-control": "no-cache", "pragma": "no-cache"} if bypass_caches else {}),
            **(headers or {}),
        }
    )
    conditions = {}
    if previous and method == "GET" and not bypass_caches:
        offered = {b"if-none-match": previous.etag, b"if-modified-since": previous.last_modified}
        conditions = {name: value for name, value in offered.items() if value}
        common.update(conditions)
    try:
        async with _follow(reach, method, _checked_url(address), connection, common) as response:
            if response.status_code == 304 and conditions:
                return None
            if response.status_code not in (200, 203):
                raise _status_failure(response, _checked_url(address), connection)
            result = await _save(reach, response)
    except httpx.TransportError as error:
        raise Failure(Reason.FETCH_FAILED, explain(error)) from None
    except ssl.SSLError as error:
        raise Failure(Reason.FETCH_FAILED, explain_tls(error) or _CUT_OFF) from None
    if previous and result.validator.sha256 == previous.sha256:
        previous.etag, previous.last_modified = result.validator.etag, result.validator.last_modified
        result.body.close()
        return None
    return result


async def api_client(reach: Reach, address: str, connection: Connection, timeout: float) -> httpx.AsyncClient:
    """For many calls to one server, under the same guard and trust as a download. It follows no redirect."""
    transport = await _transport(reach, _checked_url(address), connection, with_certificate=True)
    return httpx.AsyncClient(transport=transport, timeout=timeout, trust_env=False, headers={"user-agent": USER_AGENT})


def _checked_url(address: str) -> httpx.URL:
    with contextlib.suppress(httpx.InvalidURL, UnicodeError):
        url = httpx.URL(address)
        if url.scheme in ("http", "https") and url.host and 0 < (url.port or 1) < 65536:
            return url
    raise Failure(Reason.INVALID_SPEC, "the address is not a valid http or https URL")


@contextlib.asynccontextmanager
async def _follow(
    reach: Reach, method: str, first: httpx.URL, connection: Connection, common: httpx.Headers
) -> AsyncIterator[httpx.Response]:
    private = dict(connection.headers)
    if first.userinfo:
        private.setdefault("authorization", basic_authorization(first.username, first.password))
    url, at_home, visited = first, True, []
    # Some servers set one and send the client back for it. They last for this download only.
    cookies = httpx.Cookies()
    for _ in range(MAX_REDIRECTS + 1):
        at_home = at_home and (url.scheme, url.host, url.port) == (first.scheme, first.host, first.port)
        headers = common.copy()
        headers.update(private if at_home else {})
        async with await _transport(reach, url, connection, with_certificate=at_home) as transport:
            request = httpx.Request(method, url, headers=headers, cookies=cookies or None)
            response = await transport.handle_async_request(request)
            response.request = request
            try:
                if not response.has_redirect_location:
                    yield response
                    return
            finally:
                await response.aclose()
        cookies.extract_cookies(response)
        visited.append(url)
        url = _redirect_target(url, response.headers["location"])
        method = method if response.status_code in (307, 308) else "GET"
    advice = (
        ", in a circle; it may want a login, or its operator must mend it"
        if url in visited
        else "; use the final address"
    )
    trail = " > ".join(dict.fromkeys(label_of(str(each)) for each in (*visited, url)))
    raise Failure(Reason.FETCH_FAILED, f"it redirects more than {MAX_REDIRECTS} times ({trail}){advice}")


def _redirect_target(origin: httpx.URL, location: str) -> httpx.URL:
    try:
        target = _checked_url(str(origin.join(location)))
    except (httpx.InvalidURL, ValueError, Failure):
        raise Failure(
            Reason.FETCH_FAILED,
            "it redirects to something that is not an http or https URL; its operator must mend that",
        ) from None
    if origin.scheme == "https" and target.scheme != "https":
        raise Failure(
            Reason.FETCH_FAILED,
            f"it redirects from https to plain http ({label_of(str(target))}), which is refused; "
            "use the https address that it leads to, if there is one",
        )
    return target


async def _transport(
    reach: Reach, url: httpx.URL, connection: Connection, *, with_certificate: bool
) -> GuardedTransport:
    proxy = connection.proxy or operator_proxy(str(url))
    if proxy:
        await in_thread(lambda: reach.guard.check_proxied(url.raw_host.decode()))
    tls = _NO_TLS
    if url.scheme == "https":
        certificate = connection.client_certificate if with_certificate else None
        tls = await in_thread(lambda: tls_context(connection.ca, certificate, reach.scratch))
    is_operators_proxy = bool(proxy) and not connection.proxy
    guard = None if is_operators_proxy else reach.guard
    return GuardedTransport(guard, tls, await _proxy(reach, proxy, connection) if proxy else None)


async def _proxy(reach: Reach, address: str, connection: Connection) -> httpx.Proxy:
    url = _checked_url(address)
    # The operator's own proxy is not a registration's to vouch for.
    ca = connection.ca if connection.proxy else None
    tls = await in_thread(lambda: tls_context(ca, None, reach.scratch)) if url.scheme == "https" else None
    return httpx.Proxy(url, ssl_context=tls)


async def _save(reach: Reach, response: httpx.Response) -> Download:
    """Knows gzip by its first bytes and not by a header, so that a .xml.gz file works too."""
    declared = response.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > reach.limits.document_size:
        raise reach.limits.too_large()
    with contextlib.ExitStack() as on_failure:
        body = on_failure.enter_context(contextlib.closing(_Body(reach)))
        async for chunk in response.aiter_raw():
            body.add(chunk)
        if is_gzip(body.file):
            packed, body = body, on_failure.enter_context(contextlib.closing(_Body(reach)))
            await in_thread(partial(body.unpack, packed.file))
            packed.close()
        body.file.seek(0)
        on_failure.pop_all()
    raw = {name.lower(): value for name, value in response.headers.raw}
    return Download(body.file, Validator(raw.get(b"etag"), raw.get(b"last-modified"), body.digest.digest()))


class _Body:
    """A reply's bytes in a temporary file, and their hash."""

    def __init__(self, reach: Reach) -> None:
        self.file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(reach.scratch))  # noqa: SIM115
        self.digest = hashlib.sha256()
        self._limits = reach.limits

    def add(self, data: bytes) -> None:
        self.digest.update(data)
        self.file.write(data)
        if self.file.tell() > self._limits.document_size:
            raise self._limits.too_large()

    def unpack(self, packed: IO[bytes]) -> None:
        for block in blocks_of(packed, _BLOCK_BYTES, Reason.FETCH_FAILED):
            self.add(block)

    def close(self) -> None:
        self.file.close()


def _status_failure(response: httpx.Response, asked: httpx.URL, connection: Connection) -> Failure:
    code, url = response.status_code, response.request.url
    if not (connection.headers or connection.client_certificate or asked.userinfo):
        about_login = "it wants a login or refuses this client; set secretRef, or use a public address"
    elif (url.scheme, url.host, url.port) != (asked.scheme, asked.host, asked.port):
        about_login = "it redirected to another origin, which gets no credentials; use the final address"
    else:
        about_login = "check the credentials in secretRef"
    advice = {
        **dict.fromkeys((301, 302, 303, 307, 308), "it names no Location to go to, which its operator must mend"),
        304: "though nothing conditional was asked; check any cache in front of it",
        401: about_login,
        403: about_login,
        404: "check the address" if url == asked else "that was after a redirect; check the address",
        407: "check the proxy's credentials",
    }.get(code, "ask its operator if this lasts")
    # A 404 at the end of a redirect may be a maintenance page's, and says nothing about what was asked for.
    kind = NotFound if code == 404 and url == asked else Failure
    message = f"the server answered HTTP {code} {httpx.codes.get_reason_phrase(code)}".rstrip() + f"; {advice}"
    return kind(Reason.FETCH_FAILED, message, _retry_after(response.headers.get("retry-after", "").strip()))


def _retry_after(value: str) -> float:
    try:
        return float(value) if value.isdecimal() else max(0, parsedate_to_datetime(value).timestamp() - time.time())
    except (ValueError, OverflowError):
        return 0


def explain(error: httpx.TransportError) -> str:
    """The libraries' own words can quote a header or the reply, so they are not passed on."""
    if advice := explain_tls(error):
        return advice
    if isinstance(error, httpx.ProxyError):
        return "the proxy refused to connect to it; check the proxy's rules and credentials"
    if isinstance(error, httpx.ConnectError):
        return "could not connect; check the address and that the server is up"
    return _CUT_OFF
