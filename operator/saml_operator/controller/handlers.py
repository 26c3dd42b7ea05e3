"""Where everything starts: kopf says what happened to a registration or a SamlIdentityProvider.

Each handler tells `controller.py`, which queues the registration for `reconciler.py`. None waits or returns a value.
"""

from collections.abc import Callable
from typing import Any

import kopf

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import Json, Model
from saml_operator.api.registration import Key, Registration, annotations_fingerprint
from saml_operator.controller.controller import Controller
from saml_operator.controller.realms.known import Realms
from saml_operator.kube.client import Cluster, version_of
from saml_operator.kube.watch import Watch

_REGISTRATIONS = names.GROUP, names.VERSION, names.PLURAL
_IDENTITY_PROVIDERS = names.GROUP, names.VERSION, names.IDP_PLURAL


def _is_gone(type: str | None, body: Any, **_: Any) -> bool:
    return type == "DELETED" or "deletionTimestamp" in body["metadata"]


def handle_registrations(registry: kopf.OperatorRegistry, controller: Controller) -> kopf.OperatorRegistry:
    def is_newer(body: Any, **_: Any) -> bool:
        state = controller.state_of(body)
        return state is not None and version_of(body) > state.version

    @kopf.on.create(*_REGISTRATIONS, registry=registry)
    @kopf.on.resume(*_REGISTRATIONS, registry=registry)
    async def created_or_resumed(body: Any, **_: Any) -> None:
        controller.add(body)

    @kopf.on.update(*_REGISTRATIONS, field="spec", registry=registry)
    async def spec_changed(body: Any, **_: Any) -> None:
        if state := controller.state_of(body):
            controller.update(state, body)

    @kopf.on.update(*_REGISTRATIONS, field="metadata.annotations", registry=registry)
    async def annotations_changed(body: Any, **_: Any) -> None:
        """Invalidates what is cached for the registration."""
        if state := controller.state_of(body):
            state.invalidate()
            controller.update(state, body)

    # `on.delete` runs only under a finalizer.
    @kopf.on.event(*_REGISTRATIONS, when=_is_gone, registry=registry)
    async def deleted(body: Any, **_: Any) -> None:
        if state := controller.state_of(body):
            controller.remove(state, body)

    @kopf.on.event(*_REGISTRATIONS, when=is_newer, registry=registry)
    async def status_written_elsewhere(body: Any, **_: Any) -> None:
        """Takes a status that another leader or a restore has written."""
        if state := controller.state_of(body):
            controller.take_status(state, body)

    return registry


def handle_identity_providers(registry: kopf.OperatorRegistry, realms: Realms) -> kopf.OperatorRegistry:
    @kopf.on.create(*_IDENTITY_PROVIDERS, registry=registry)
    @kopf.on.resume(*_IDENTITY_PROVIDERS, registry=registry)
    @kopf.on.update(*_IDENTITY_PROVIDERS, registry=registry)
    async def realm_declared_or_changed(body: Any, **_: Any) -> None:
        realms.take(body)

    @kopf.on.event(*_IDENTITY_PROVIDERS, when=_is_gone, registry=registry)
    async def realm_deleted(body: Any, **_: Any) -> None:
        if realms.keeper_of(body):
            realms.remove(body["metadata"]["name"])

    return registry


def handle_cluster_wide_invalidation(cluster: Cluster, controller: Controller, operator_namespace: str) -> Watch:
    """Watches the ConfigMap saml-operator-cache. The watch is ours, since work must wait for its first list."""

    async def cache_annotations_changed(_: Key, body: Json | None) -> None:
        controller.invalidate_all(body["metadata"] if body else {})

    by_name = {"fieldSelector": f"metadata.name={names.CACHE_CONFIG_MAP}"}
    return Watch(cluster, "configmaps", operator_namespace, cache_annotations_changed, selectors=by_name)


class LastSeen(kopf.DiffBaseStorage):
    """What kopf compares an event with to find its cause. It would otherwise keep that in an annotation."""

    def __init__(self, spec: type[Model], held: Callable[[Json], Registration | IdentityProvider | None]) -> None:
        super().__init__()
        self._spec = spec
        self._held = held

    def build(self, *, body: Any, **_: Any) -> Any:
        metadata = body["metadata"]
        annotations = annotations_fingerprint(metadata, self._spec)
        return {"spec": metadata["generation"], "metadata": {"annotations": annotations}}

    def fetch(self, *, body: Any) -> Any:
        if held := self._held(body):
            return {"spec": held.generation, "metadata": {"annotations": held.annotations}}
        return self.build(body=body) if "conditions" in body.get("status", ()) else None

    def store(self, **_: Any) -> None: ...
