"""/healthz, /readyz and /metrics, for the kubelet and Prometheus."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from ssl import SSLContext
from typing import NamedTuple

from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from saml_operator.kube.lifecycle import CannotRun
from saml_operator.net.threads import in_thread

# Returns what is wrong, or None.
Probe = Callable[[], str | None]
Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


# A host, or None for every interface, and a port.
Address = tuple[str | None, int]


class Probes(NamedTuple):
    liveness: Probe
    readiness: Probe
    registry: CollectorRegistry | None = None

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        registry = self.registry
        if request.path == "/metrics" and registry:
            body = await in_thread(lambda: generate_latest(registry))
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
        probe = {"/healthz": self.liveness, "/readyz": self.readiness}.get(request.path)
        if probe is None:
            return web.Response(status=404, text="not found\n")
        problem = probe()
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")


@contextlib.asynccontextmanager
async def listening(address: Address | None, handler: Handler, tls: SSLContext | None = None) -> AsyncIterator[None]:
    if address is None:
        yield
        return
    # An entityID of 1,024 characters can be 12 times as long in a URL.
    runner = web.ServerRunner(web.Server(handler, access_log=None, max_line_size=16384), shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address, ssl_context=tls, backlog=1024).start()
        except OSError as error:
            raise CannotRun(f"cannot listen on {address[0] or ''}:{address[1]}: {error.strerror}") from None
        yield
    finally:
        await runner.cleanup()
