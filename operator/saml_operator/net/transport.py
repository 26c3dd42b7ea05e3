"""An httpx transport whose connections pass the egress guard.

httpx's own transport takes no network backend. httpcore's pool does, so this one is built on that.
"""

import contextlib
import ssl
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator

import httpcore
import httpx

from saml_operator.net.egress import Guard, is_address, look_up
from saml_operator.net.threads import in_thread

# How long one of a host's addresses may take before the next is tried.
_SECONDS_PER_ADDRESS = 5
_KEEP_ALIVE_SECONDS = 5
# The first that fits is raised.
_ERRORS: tuple[tuple[type[Exception], type[httpx.TransportError]], ...] = (
    (httpcore.TimeoutException, httpx.TimeoutException),
    (httpcore.ProxyError, httpx.ProxyError),
    (httpcore.ConnectError, httpx.ConnectError),
    (httpcore.NetworkError, httpx.NetworkError),
    (httpcore.ProtocolError, httpx.ProtocolError),
    (httpcore.UnsupportedProtocol, httpx.UnsupportedProtocol),
)


class GuardedTransport(httpx.AsyncBaseTransport):
    def __init__(self, guard: Guard | None, tls: ssl.SSLContext, proxy: httpx.Proxy | None) -> None:
        """`guard` is None only for the operator's own proxy, which may be at any address."""
        self._pool = httpcore.AsyncConnectionPool(
            ssl_context=tls,
            proxy=httpcore.Proxy(str(proxy.url), proxy.raw_auth, ssl_context=proxy.ssl_context) if proxy else None,
            keepalive_expiry=_KEEP_ALIVE_SECONDS,
            network_backend=_GuardedBackend(guard) if guard else None,
        )

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        target = httpcore.URL(scheme=url.raw_scheme, host=url.raw_host, port=url.port, target=url.raw_path)
        asked = httpcore.Request(
            request.method, target, headers=request.headers.raw, content=request.stream, extensions=request.extensions
        )
        with _as_httpx_errors():
            reply = await self._pool.handle_async_request(asked)
        return httpx.Response(reply.status, headers=reply.headers, stream=_Body(reply), extensions=reply.extensions)

    async def aclose(self) -> None:
        await self._pool.aclose()


class _Body(httpx.AsyncByteStream):
    def __init__(self, reply: httpcore.Response) -> None:
        self._reply = reply

    async def __aiter__(self) -> AsyncIterator[bytes]:
        assert isinstance(self._reply.stream, AsyncIterable)
        with _as_httpx_errors():
            async for piece in self._reply.stream:
                yield piece

    async def aclose(self) -> None:
        await self._reply.aclose()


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
        addresses = [host] if is_address(host) else await in_thread(lambda: look_up(host))
        *others, last = self._guard.choose(host, addresses)
        for address in others:
            with contextlib.suppress(httpcore.ConnectError, httpcore.ConnectTimeout):
                return await super().connect_tcp(address, port, _SECONDS_PER_ADDRESS)
        return await super().connect_tcp(last, port)


@contextlib.contextmanager
def _as_httpx_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for theirs, ours in _ERRORS:
            if isinstance(error, theirs):
                raise ours(str(error)) from error
        raise
