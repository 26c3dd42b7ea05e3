"""`saml-operator serve`."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from saml_operator.delivery import mdq
from saml_operator.delivery.actuator import CACHE_ROUTE, HEALTH_ROUTE, ActuatorRoutes
from saml_operator.delivery.replies import Replies
from saml_operator.delivery.view import Scope, View
from saml_operator.kube.client import Cluster
from saml_operator.kube.lifecycle import CannotRun, Lifecycle
from saml_operator.kube.probes import Address, Probes, listening
from saml_operator.metadata.signing import SigningKey
from saml_operator.net.threads import in_thread

T = TypeVar("T")
# A key's file and its certificate's.
Pair = tuple[Path, Path]
_RELOAD_SECONDS = 1
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    scope: Scope
    address: Address
    metrics_address: Address | None
    operator_namespace: str
    reply_validity: float
    signing: Pair | None
    tls: Pair | None


class _Reloaded(Generic[T]):
    """Loads a key pair again when its files change. A bad or half-written pair leaves the last good one in use."""

    def __init__(self, purpose: str, files: Pair, load: Callable[[bytes, bytes], T]) -> None:
        self._purpose, self._files, self._load = purpose, files, load
        try:
            self._contents = self._read()
            self.value = load(*self._contents)
        except (OSError, ValueError) as error:
            raise CannotRun(f"the {purpose} key pair is unusable: {error}") from None

    def _read(self) -> tuple[bytes, bytes]:
        return self._files[0].read_bytes(), self._files[1].read_bytes()

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_RELOAD_SECONDS)
            try:
                if (contents := self._read()) != self._contents:
                    self._contents = contents
                    self.value = await in_thread(lambda: self._load(*self._contents))
                    log.info("loaded a new %s key pair", self._purpose)
            except (OSError, ValueError) as error:
                log.warning("keeping the old %s key pair: %s", self._purpose, error)


def _tls_context(files: Pair) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(files[1], files[0], password="")
    return context


def _renewing(current: _Reloaded[ssl.SSLContext]) -> ssl.SSLContext:
    """The listener keeps its first context, so each handshake is handed over to the newest."""

    def switch(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = current.value

    current.value.sni_callback = switch
    return current.value


async def serve(settings: Settings) -> None:
    lifecycle, tls_files = Lifecycle(), settings.tls
    key = _Reloaded("signing", settings.signing, SigningKey.load) if settings.signing else None
    tls = _Reloaded("TLS", tls_files, lambda *_: _tls_context(tls_files)) if tls_files else None
    cluster = await Cluster.connect()
    view = View(cluster, settings.scope)
    entities = mdq.MdqRoutes(
        view, Replies(lambda: key.value if key else None, settings.scope.cache_duration, settings.reply_validity)
    )
    actuator = ActuatorRoutes(cluster, view, settings.operator_namespace)

    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    requests = Counter("saml_operator_mdq_requests", "MDQ requests.", ["code"], registry=registry)
    seconds = Histogram(
        "saml_operator_mdq_request_duration_seconds",
        "Time to answer an MDQ request.",
        buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10),
        registry=registry,
    )
    connected = Gauge("saml_operator_view_connected", "1 while the watches on the API server work.", registry=registry)
    connected.set_function(lambda: view.is_connected)
    registry.register(view.namespaces)
    # An outage of the API server fails neither probe: a restart would lose the copy that is being served.
    probes = Probes(lambda: None, lambda: None if view.ready.is_set() else "still listing", registry)

    async def route(request: web.BaseRequest) -> web.StreamResponse:
        path = request.rel_url.raw_path
        if path == mdq.PREFIX or path.startswith(f"{mdq.PREFIX}/"):
            began = time.perf_counter()
            response = await entities.handle(request)
            requests.labels(response.status).inc()
            seconds.observe(time.perf_counter() - began)
            return response
        return await (actuator.handle if path in (CACHE_ROUTE, HEALTH_ROUTE) else probes.handle)(request)

    try:
        async with (
            listening(settings.address, route, _renewing(tls) if tls else None),
            listening(settings.metrics_address, probes.handle),
        ):
            await lifecycle.run(view.run(), *(files.follow() for files in (key, tls) if files))
    finally:
        await cluster.close()
