"""One process of the operator: the real controller and handlers, with a stand-in for kopf's watch."""

import asyncio
import contextlib
import contextvars

import kopf

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.spec import Spec
from saml_operator.controller import handlers
from saml_operator.controller.controller import Controller
from saml_operator.controller.metrics import Metrics
from saml_operator.controller.operator import liveness_problem
from saml_operator.kube.client import ApiError, path_of
from saml_operator.policy import Policy
from tests.simulation.api_server import REALMS, REGISTRATIONS, Connection
from tests.simulation.model import TRUSTED

# In each task of a process: the API server of its cluster.
SERVER = contextvars.ContextVar("server")
_POLICY = Policy(trusted_namespaces=frozenset({TRUSTED}))
_METRICS = Metrics()
# As in `kopf_runner.py`.
_MAX_LAG_SECONDS = 10


class Process:
    def __init__(self, server, faults, directory):
        self.cluster = Connection(server, faults)
        self.controller = controller = Controller(self.cluster, _POLICY, (), TRUSTED, directory, 2**30, _METRICS)
        controller.watches.append(handlers.handle_cluster_wide_invalidation(self.cluster, controller, TRUSTED))
        self._is_leader, realms = asyncio.Event(), controller.realms
        self.cluster.may_write = self._is_leader.is_set
        registrations = _Kopf(
            handlers.handle_registrations(kopf.OperatorRegistry(), controller),
            handlers.LastSeen(Spec, lambda body: state.registration if (state := controller.state_of(body)) else None),
        )
        identity_providers = _Kopf(
            handlers.handle_identity_providers(kopf.OperatorRegistry(), realms),
            handlers.LastSeen(
                IdentityProviderSpec, lambda body: keeper.idp if (keeper := realms.keeper_of(body)) else None
            ),
        )
        parts = (
            controller.run(self._is_leader),
            registrations.run(self.cluster, path_of(REGISTRATIONS), controller.kopf_lag),
            identity_providers.run(self.cluster, path_of(REALMS, TRUSTED), realms.census.lag),
        )
        context = contextvars.copy_context()
        context.run(SERVER.set, server)
        self._tasks = [asyncio.create_task(part, context=context.copy()) for part in parts]

    def lead(self):
        self._is_leader.set()
        return self

    def liveness_problem(self):
        """Raises what has ended a part of the process."""
        for task in self._tasks:
            if task.done():
                task.result()
        return liveness_problem(self.controller) or self.controller.realms.liveness_problem()

    def kill(self):
        self._is_leader.clear()
        for task in self._tasks:
            task.cancel()
        for state in self.controller.states.values():
            state.end_fetch()


class _Kopf:
    """Calls the handlers as kopf does. Like kopf, it misses a deletion while its watch is down."""

    def __init__(self, registry, last_seen):
        self._registry, self._last_seen = registry, last_seen

    async def run(self, cluster, path, lag):
        while True:
            task = asyncio.create_task(self._follow(cluster, path))
            try:
                await asyncio.wait([task], timeout=_MAX_LAG_SECONDS)
                while not task.done() and lag() < _MAX_LAG_SECONDS:
                    await asyncio.wait([task], timeout=_MAX_LAG_SECONDS)
                if task.done():
                    task.result()
            finally:
                task.cancel()

    async def _follow(self, cluster, path):
        known = set()
        while True:
            with contextlib.suppress(ApiError):
                listed = await cluster.call("GET", path)
                for body in listed["items"]:
                    await self._handle(None, body, known)
                async for event in cluster.watch(path, listed["metadata"], 300):
                    if event:
                        await self._handle(event["type"], event["object"], known)
            await asyncio.sleep(0.5)

    async def _handle(self, kind, body, known):
        old, new = self._last_seen.fetch(body=body), self._last_seen.build(body=body)
        is_initial = kind is None and body["metadata"]["uid"] not in known and old is not None
        known.add(body["metadata"]["uid"])
        for handler in self._registry._watching.get_all_handlers():
            if handler.when(type=kind, body=body):
                await handler.fn(body=body)
        reason = "create" if old is None else "update" if old != new else None
        for handler in () if kind == "DELETED" else self._registry._changing.get_all_handlers():
            part = handler.field[0] if handler.field else None
            is_caused = handler.reason == reason and (part is None or old[part] != new[part])
            if is_initial if handler.initial else is_caused:
                await handler.fn(body=body)
