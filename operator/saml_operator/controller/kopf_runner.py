"""Runs kopf so that it writes nothing: GitOps tools would see its finalizer and annotations as drift."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any, cast

import kopf

from saml_operator.api import names
from saml_operator.kube.client import Cluster
from saml_operator.kube.watch import Watch

_MAX_LAG_SECONDS = 10
log = logging.getLogger(__name__)


class _NoProgress(kopf.ProgressStorage):
    """Stores nothing. Our handlers end at once and never fail, so kopf has no progress to remember."""

    def fetch(self, **_: Any) -> None: ...
    def store(self, **_: Any) -> None: ...
    def purge(self, **_: Any) -> None: ...
    def touch(self, **_: Any) -> None: ...
    def clear(self, *, essence: kopf.BodyEssence) -> kopf.BodyEssence:
        return essence


def new_registry(cluster: Cluster) -> kopf.OperatorRegistry:
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    async def log_in(**_: Any) -> kopf.ConnectionInfo:
        """Gives kopf our credentials. It calls this again after a 401, and so gets a rotated token."""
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

    return registry


def _settings(last_seen: kopf.DiffBaseStorage) -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    settings.persistence.diffbase_storage = last_seen
    settings.persistence.progress_storage = _NoProgress()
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
    registry: kopf.OperatorRegistry,
    last_seen: kopf.DiffBaseStorage,
    lag: Callable[[], float],
    watch: Watch,
    reclaim_signals: Callable[[], None],
) -> None:
    """Runs kopf for one namespace, and starts it again when it stops or hangs.

    kopf stops for good on an API error that lasts, so each namespace has its own. `watch` is ours on the same objects,
    and says when they can be read.
    """
    while True:
        while not watch.listed.is_set() or watch.failing_since is not None:
            await asyncio.sleep(0.02 if watch.failing_since is None else 0.5)
        tasks = await kopf.spawn_tasks(
            registry=registry,
            lifecycle=kopf.lifecycles.all_at_once,
            settings=_settings(last_seen),
            standalone=True,
            # kopf would make one up from the user's name, which an arbitrary uid lacks, and a reverse DNS look-up.
            identity=cast(Any, names.MANAGER),
            clusterwide=not watch.namespace,
            namespaces=[watch.namespace] if watch.namespace else [],
        )
        reclaim_signals()
        try:
            done, _ = await asyncio.wait(tasks, timeout=_MAX_LAG_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            while not done and lag() < _MAX_LAG_SECONDS:
                done, _ = await asyncio.wait(tasks, timeout=2, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        log.warning("kopf has stopped delivering %s; starting it again", watch.name)
        await asyncio.sleep(1)
