"""One guarded HTTP download."""

import asyncio
import contextlib
import hashlib
import ssl
import tempfile
import time
import zlib
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from importlib.metadata import version
from typing import IO

import httpcore
import httpx

from saml_operator.api.failure import Failure, Reason
from saml_operator.net.connection import Connection, Reach, basic_authorization, tls_context
from saml_operator.net.egress import Guard, is_address, look_up, operator_proxy
from saml_operator.net.threads import in_thread

USER_AGENT = f"saml-operator/{version('saml-operator')}"
MAX_REDIRECTS = 5
_IN_MEMORY_BYTES = 128 * 1024
_INFLATE_BYTES = 1024 * 1024
# How long one of a host's addresses may take before the next is tried.
_SECONDS_PER_ADDRESS = 5
_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


@dataclass(frozen=True)
class Validator:
    etag: bytes | None
    last_modified: bytes | None
    sha256: bytes


@dataclass(frozen=True)
class Download:
    body: IO[bytes]
    validator: Validator


class NotFound(Failure):
    pass


async def _addresses_of(host: str) -> list[str]:
    return [host] if is_address(host) else await in_thread(lambda: look_up(host))


class _GuardedBackend(httpcore.AnyIOBackend):
    """Connects to the very address that was checked, so a second DNS answer cannot differ from the first."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[httpcore.SOCKET_OPTION] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        *others, last = self._guard.choose(host, await _addresses_of(host))
        for address in others:
            with contextlib.suppress(httpcore.ConnectError, httpcore.ConnectTimeout):
                return await super().connect_tcp(address, port, _SECONDS_PER_ADDRESS)
        return await super().connect_tcp(last, port)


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
    if previous and method == "GET":
        offered = {b"if-none-match": previous.etag, b"if-modified-since": previous.last_modified}
        conditions = {name: value for name, value in offered.items() if value}
        common.update(conditions)
    try:
        async with _follow(reach, method, _checked_url(address), connection, common) as response:
            if response.status_code == 304 and conditions:
                return None
            if response.status_code not in (200, 203):
                raise _status_failure(response)
            result = await _save(reach, response)
    except httpx.TransportError as error:
        raise Failure(Reason.FETCH_FAILED, _explain(error)) from None
    except ssl.SSLError as error:
        raise Failure(Reason.FETCH_FAILED, f"TLS failed ({error.reason}); check ca, tls.crt and tls.key") from None
    if previous and result.validator == previous:
        result.body.close()
        return None
    return result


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
    url, at_home = first, True
    for _ in range(MAX_REDIRECTS + 1):
        at_home = at_home and (url.scheme, url.host, url.port) == (first.scheme, first.host, first.port)
        headers = common.copy()
        headers.update(private if at_home else {})
        async with await _transport(reach, url, connection, with_certificate=at_home) as transport:
            response = await transport.handle_async_request(httpx.Request(method, url, headers=headers))
            try:
                if not response.has_redirect_location:
                    yield response
                    return
            finally:
                await response.aclose()
        url = _redirect_target(url, response.headers["location"])
        method = method if response.status_code in (307, 308) else "GET"
    raise Failure(Reason.FETCH_FAILED, f"it redirects more than {MAX_REDIRECTS} times; use the final address")


def _redirect_target(origin: httpx.URL, location: str) -> httpx.URL:
    try:
        target = _checked_url(str(origin.join(location)))
    except (httpx.InvalidURL, ValueError, Failure):
        raise Failure(Reason.FETCH_FAILED, "it redirects to something that is not an http or https URL") from None
    if origin.scheme == "https" and target.scheme != "https":
        raise Failure(Reason.FETCH_FAILED, "it redirects from https to plain http, which is refused")
    return target


async def _transport(
    reach: Reach, url: httpx.URL, connection: Connection, *, with_certificate: bool
) -> httpx.AsyncHTTPTransport:
    proxy = connection.proxy or operator_proxy(str(url))
    if proxy:
        await in_thread(lambda: reach.guard.check_proxied(url.raw_host.decode()))
    tls = _NO_TLS
    if url.scheme == "https":
        certificate = connection.client_certificate if with_certificate else None
        tls = await in_thread(lambda: tls_context(connection.ca, certificate, reach.scratch))
    transport = httpx.AsyncHTTPTransport(verify=tls, proxy=_checked_url(proxy) if proxy else None)
    if connection.proxy or not proxy:
        # httpx has no argument for httpcore's backend. The guard's tests fail should this stop working.
        transport._pool._network_backend = _GuardedBackend(reach.guard)
    return transport


async def _save(reach: Reach, response: httpx.Response) -> Download:
    limits = reach.limits
    declared = response.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limits.document_size:
        raise limits.too_large()
    with contextlib.ExitStack() as on_failure:
        body = on_failure.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(reach.scratch)))
        digest, inflater, received = hashlib.sha256(), _Inflater(), 0
        async for chunk in response.aiter_raw():
            received += len(chunk)
            for piece in inflater.feed(chunk):
                digest.update(piece)
                body.write(piece)
                if max(received, body.tell()) > limits.document_size:
                    raise limits.too_large()
                if len(piece) == _INFLATE_BYTES:
                    await asyncio.sleep(0)
        inflater.finish()
        body.seek(0)
        on_failure.pop_all()
    raw = {name.lower(): value for name, value in response.headers.raw}
    return Download(body, Validator(raw.get(b"etag"), raw.get(b"last-modified"), digest.digest()))


class _Inflater:
    """Knows gzip by its first byte, so a .xml.gz file works too, and inflates a bounded piece at a time."""

    def __init__(self) -> None:
        self._is_gzip: bool | None = None
        self._member = zlib.decompressobj(wbits=31)

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        if self._is_gzip is None and chunk:
            self._is_gzip = chunk[0] == 0x1F
        if not self._is_gzip:
            yield chunk
            return
        while True:
            if self._member.eof:
                if not chunk:
                    return
                self._member = zlib.decompressobj(wbits=31)
            try:
                piece = self._member.decompress(chunk, _INFLATE_BYTES)
            except zlib.error:
                raise Failure(Reason.FETCH_FAILED, "its gzip data is corrupt") from None
            yield piece
            chunk = self._member.unused_data if self._member.eof else self._member.unconsumed_tail
            if not chunk and len(piece) < _INFLATE_BYTES:
                return

    def finish(self) -> None:
        if self._is_gzip and not self._member.eof:
            raise Failure(Reason.FETCH_FAILED, "its gzip data was cut off")


def _status_failure(response: httpx.Response) -> Failure:
    code = response.status_code
    advice = {
        304: "though nothing conditional was asked; check any cache in front of it",
        401: "check the credentials in secretRef",
        403: "check the credentials in secretRef",
        404: "check the address",
        407: "check the proxy's credentials",
    }.get(code, "ask its operator if this lasts")
    kind = NotFound if code == 404 else Failure
    message = f"the server answered HTTP {code} {httpx.codes.get_reason_phrase(code)}".rstrip() + f"; {advice}"
    return kind(Reason.FETCH_FAILED, message, _retry_after(response.headers.get("retry-after", "").strip()))


def _retry_after(value: str) -> float:
    try:
        return float(value) if value.isdecimal() else max(0, parsedate_to_datetime(value).timestamp() - time.time())
    except (ValueError, OverflowError):
        return 0


def _explain(error: httpx.TransportError) -> str:
    """The libraries' own words can quote a header or the reply, so they are not passed on."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"its TLS certificate is not trusted ({cause.verify_message}); set ca if it has a private one"
        if isinstance(cause, ssl.SSLError) and cause.reason:
            return f"TLS failed ({cause.reason}); check the scheme, tls.crt and tls.key"
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpx.ProxyError):
        return "the proxy refused to connect to it; check the proxy's rules and credentials"
    if isinstance(error, httpx.ConnectError):
        return "could not connect; check the address and that the server is up"
    return "the connection was cut off, or the reply was not HTTP; ask the server's operator if this lasts"
