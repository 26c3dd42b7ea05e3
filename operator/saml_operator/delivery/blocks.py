"""Reads a realm's blocks and reservedEntityIDs from its SamlIdentityProvider.

They so act in `serve` and `sync` with no write by the operator, which a tenant or a fault could hold up.
"""

import asyncio
from collections.abc import Callable
from functools import partial

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider, IdentityProviderSpec
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import Cluster
from saml_operator.kube.watch import Watch


class Blocks:
    def __init__(self, cluster: Cluster, realm: str, on_changed: Callable[[], None]) -> None:
        self._cluster = cluster
        self._realm = realm
        self._on_changed = on_changed
        # These are by the operator's namespace. As a rule there is one.
        self._watches: dict[str, Watch] = {}
        # The last valid spec. It stays when the object is deleted or turns invalid.
        self._specs: dict[str, IdentityProviderSpec] = {}
        # The valid fields of an invalid spec.
        self._additions: dict[str, IdentityProviderSpec] = {}
        self._deleted: set[str] = set()
        self._to_start: asyncio.Queue[Watch] = asyncio.Queue()

    def follow(self, namespace: str) -> None:
        if namespace not in self._watches:
            by_name = {"fieldSelector": f"metadata.name={self._realm}"}
            handler = partial(self._on_realm, namespace)
            self._watches[namespace] = Watch(self._cluster, names.IDP_PLURAL, namespace, handler, selectors=by_name)
            self._to_start.put_nowait(self._watches[namespace])

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                tasks.create_task((await self._to_start.get()).run())

    @property
    def are_known(self) -> bool:
        """Where the realm cannot be read, the statuses have to do."""
        return all(watch.listed.is_set() or watch.failing_since is not None for watch in self._watches.values())

    def cut_off(self, namespace: str, entity_id: str, is_trusted: bool, is_governed: bool = True) -> bool:
        """`is_governed` is False once the entity's status names no realm, as when a deleted one was given up."""
        return any(
            spec.cuts_off(namespace, entity_id, is_trusted) and (is_governed or home not in self._deleted)
            for specs in (self._specs, self._additions)
            for home, spec in specs.items()
        )

    async def _on_realm(self, namespace: str, _: Key, body: Json | None) -> None:
        before = self._specs.get(namespace), self._additions.get(namespace), namespace in self._deleted
        if body is None:
            self._deleted.add(namespace)
        else:
            self._deleted.discard(namespace)
            idp = IdentityProvider.from_json(body)
            self._additions.pop(namespace, None)
            if spec := idp.spec or idp.valid_fields:
                (self._specs if idp.spec else self._additions)[namespace] = _only_blocks(spec)
        if before != (self._specs.get(namespace), self._additions.get(namespace), namespace in self._deleted):
            self._on_changed()


def _only_blocks(spec: IdentityProviderSpec) -> IdentityProviderSpec:
    return IdentityProviderSpec.model_construct(
        product=spec.product, blocked=spec.blocked, reserved_entity_ids=spec.reserved_entity_ids
    )
