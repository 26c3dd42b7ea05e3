"""kopf, which delivers registrations to the controller.

Only an `on.event` handler that returns nothing is used: any other kind would put a finalizer or kopf's annotations on
users' objects, and GitOps tools see those as drift.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any, cast

import kopf

from saml_operator.api import names
from saml_operator.controller.controller import Controller
from saml_operator.kube.client import Cluster

_MAX_LAG_SECONDS = 10
log = logging.getLogger(__name__)


def _registry(cluster: Cluster, controller: Controller) -> kopf.OperatorRegistry:
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    async def log_in(**_: Any) -> kopf.ConnectionInfo:
        """kopf calls this again after a 401, which is how it gets a rotated token."""
        await cluster.reload_token()
        settings = cluster.configuration
        authorization = (await settings.auth_settings()).get("BearerToken", {}).get("value") or ""
        return kopf.ConnectionInfo(
            server=settings.host,
            ca_path=settings.ssl_ca_cert,
            insecure=not settings.verify_ssl,
            token=authorization.strip().rpartition(" ")[2] or None,
            certificate_path=settings.cert_file,
            private_key_path=settings.key_file,
            proxy_url=settings.proxy,
        )

    @kopf.on.event(names.GROUP, names.VERSION, names.PLURAL, registry=registry)
    async def on_event(event: kopf.RawEvent, **_: Any) -> None:
        controller.on_registration(dict(event["object"]), event["type"] == "DELETED")

    return registry


class _NoDiffs(kopf.DiffBaseStorage):
    """Spares kopf a deep copy of every object, for diffs that no handler of ours asks for."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        return None


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    settings.persistence.diffbase_storage = _NoDiffs()
    # Scanning needs rights on all CRDs and namespaces, which a namespaced install does not have.
    settings.scanning.disabled = True
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.watching.connect_timeout = 10
    settings.watching.reconnect_backoff = 0.5
    settings.watching.chunk_size = 250
    settings.networking.error_backoffs = (0.5, 1, 2)
    settings.queueing.idle_timeout = 0.5
    # kopf would otherwise kill the process some minutes after we restart it.
    settings.process.ultimate_exiting_timeout = None
    return settings


async def run_kopf(
    cluster: Cluster, controller: Controller, namespaces: Sequence[str], reclaim_signals: Callable[[], None]
) -> None:
    """kopf stops for good on an API error that lasts, and a watch of its can hang. Either way it is started again."""
    while True:
        tasks = await kopf.spawn_tasks(
            registry=_registry(cluster, controller),
            settings=_settings(),
            standalone=True,
            # kopf would make one up from the user's name, which an arbitrary uid lacks, and a reverse DNS look-up.
            identity=cast(Any, names.MANAGER),
            clusterwide=not namespaces,
            namespaces=namespaces,
        )
        reclaim_signals()
        try:
            done, _ = await asyncio.wait(tasks, timeout=_MAX_LAG_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            while not done and controller.kopf_lag() < _MAX_LAG_SECONDS:
                done, _ = await asyncio.wait(tasks, timeout=2, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        log.warning("kopf has stopped delivering registrations; starting it again")
        await asyncio.sleep(1)
