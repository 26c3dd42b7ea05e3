"""`saml-operator run`."""

import asyncio
import time
from collections.abc import Coroutine, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.spec import Spec
from saml_operator.controller.controller import Controller
from saml_operator.controller.handlers import (
    LastSeen,
    handle_cluster_wide_invalidation,
    handle_identity_providers,
    handle_registrations,
)
from saml_operator.controller.kopf_runner import new_registry, run_kopf
from saml_operator.controller.lease import Lease
from saml_operator.controller.metrics import Metrics, RealmCollector, RegistrationCollector
from saml_operator.kube.client import Cluster
from saml_operator.kube.lifecycle import Lifecycle
from saml_operator.kube.probes import Address, Probes, listening
from saml_operator.policy import Policy
from saml_operator.sources import kinds

_DEAD_WATCH_SECONDS = 30
_DEAD_WORKERS_SECONDS = 120


@dataclass(frozen=True)
class Settings:
    policy: Policy
    namespaces: Sequence[str]
    operator_namespace: str
    metrics_address: Address | None
    directory: Path
    cache_size: int
    leader_elect: bool


def liveness_problem(controller: Controller) -> str | None:
    """Names a watch or the workers, if they have stopped in a way that a restart may mend."""
    for watch in controller.watches:
        # A restart would not bring a deleted namespace back.
        if watch.is_refused and watch.namespace in controller.namespaces.refused():
            continue
        if watch.failing_since is not None and time.monotonic() - watch.failing_since > _DEAD_WATCH_SECONDS:
            return f"the watch on {watch.name} is dead"
    if controller.kopf_lag() > _DEAD_WATCH_SECONDS:
        return "kopf's watch on registrations is dead"
    if controller.is_working and controller.queue.stalled_for() > _DEAD_WORKERS_SECONDS:
        return "the workers are stuck"
    return None


def _kopfs(cluster: Cluster, controller: Controller, lifecycle: Lifecycle) -> Iterator[Coroutine[Any, Any, None]]:
    registry = handle_registrations(new_registry(cluster), controller)
    realms = controller.realms
    last_seen = LastSeen(Spec, lambda body: state.registration if (state := controller.state_of(body)) else None)
    for watch in controller.registration_watches:
        yield run_kopf(registry, last_seen, controller.kopf_lag, watch, lifecycle.claim_signals)
    registry = handle_identity_providers(new_registry(cluster), realms)
    last_seen = LastSeen(IdentityProviderSpec, lambda body: keeper.idp if (keeper := realms.keeper_of(body)) else None)
    yield run_kopf(registry, last_seen, realms.census.lag, realms.watch, lifecycle.claim_signals)


async def run_operator(settings: Settings) -> None:
    kinds.import_all()
    lifecycle = Lifecycle()
    cluster = await Cluster.connect()
    metrics = Metrics()
    namespaces = settings.namespaces
    controller = Controller(
        cluster,
        settings.policy,
        namespaces,
        settings.operator_namespace,
        settings.directory,
        settings.cache_size,
        metrics,
    )
    controller.watches.append(handle_cluster_wide_invalidation(cluster, controller, settings.operator_namespace))
    lease = Lease(cluster, settings.operator_namespace) if settings.leader_elect else None
    is_leading = lease.is_held if lease else lambda: True
    cluster.may_write = is_leading
    metrics.leader.set_function(lambda: is_leading())
    metrics.record_writable.set_function(lambda: controller.owners.problem is None)
    metrics.queue_depth.set_function(lambda: controller.queue.depth)
    metrics.cache_bytes.set_function(lambda: controller.cache.size)
    metrics.registry.register(
        RegistrationCollector(lambda: [state.registration for state in list(controller.states.values())])
    )
    metrics.registry.register(RealmCollector(lambda: list(controller.realms.keepers.values())))
    metrics.registry.register(controller.namespaces)
    # A standby is ready: a rollout would otherwise wait for it for ever.
    probes = Probes(
        lambda: liveness_problem(controller) or controller.realms.liveness_problem(),
        lambda: "still listing" if is_leading() and not controller.is_working else None,
        metrics.registry,
    )
    is_leader = asyncio.Event()

    async def lead() -> None:
        if lease:
            await lease.acquire()
        is_leader.set()
        await (lease.keep() if lease else asyncio.Future())

    try:
        async with listening(settings.metrics_address, probes.handle):
            await lifecycle.run(controller.run(is_leader), *_kopfs(cluster, controller, lifecycle), lead())
    finally:
        cluster.may_write = lambda: False
        for state in controller.states.values():
            state.end_fetch()
        if lease:
            await lease.release()
        await cluster.close()
