"""The SamlIdentityProviders, as kopf reports them. Each has a `RealmKeeper` while this replica leads."""

import asyncio
from collections.abc import Callable

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Delivery
from saml_operator.controller.census import Census
from saml_operator.controller.realms.keeper import RealmKeeper
from saml_operator.kube.client import Cluster, version_of
from saml_operator.kube.watch import Watch
from saml_operator.resolution.login.realm import Realm, unreadable


class Realms:
    def __init__(
        self,
        cluster: Cluster,
        namespace: str,
        new_keeper: Callable[[IdentityProvider], RealmKeeper],
        wake_realm: Callable[[str], None],
    ) -> None:
        self.keepers: dict[str, RealmKeeper] = {}
        # Realms that some registration's status shows to have had one.
        self.governed: set[str] = set()
        self.census = Census(self._held, lambda key, _: self.remove(key.name))
        self.watch = Watch(
            cluster, names.IDP_PLURAL, namespace, self._on_metadata, metadata_only=True, on_listed=self._wake_governed
        )
        self._namespace = namespace
        self._new_keeper = new_keeper
        self._wake_realm = wake_realm
        self._versions: dict[str, int] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._is_leading = False

    def get(self, name: str) -> Realm | None:
        if keeper := self.keepers.get(name):
            return keeper.realm
        if Key(self._namespace, name) in self.census.undelivered:
            return Realm(None, unreadable(name, "it has only just been made"))
        if not self.watch.listed.is_set() and name in self.governed:
            return Realm(None, unreadable(name, f"check its CRD and the operator's Role ({self.watch.refusal})"))
        return None

    def delivery_of(self, registration: Registration) -> Delivery | None:
        if keeper := self.keepers.get(registration.spec.realm):
            return keeper.delivery_of(registration)
        return registration.status.delivery if self.get(registration.spec.realm) else None

    @property
    def is_known(self) -> bool:
        """After an upgrade the CRD or the Role may not be there yet, and work goes on without them."""
        if self.watch.listed.is_set():
            return not self.census.undelivered
        return self.watch.refusal is not None and self.watch.refusal.status in (403, 404)

    def keeper_of(self, body: Json) -> RealmKeeper | None:
        keeper = self.keepers.get(body["metadata"]["name"])
        return keeper if keeper and keeper.idp.uid == body["metadata"]["uid"] else None

    def take(self, body: Json) -> None:
        idp = IdentityProvider.from_json(body)
        name = idp.key.name
        if keeper := self.keeper_of(body):
            keeper.update(idp)
        elif self._versions.get(name, 0) < version_of(body):
            self.remove(name)
            self.keepers[name] = self._new_keeper(idp)
            self._start(name)
        else:
            return
        self._versions[name] = version_of(body)
        self.census.on_delivered(idp.key, version_of(body))
        self._wake_realm(name)

    def remove(self, name: str) -> None:
        if self.keepers.pop(name, None):
            if task := self._tasks.pop(name, None):
                task.cancel()
            self._wake_realm(name)

    async def catch_up(self, cluster: Cluster) -> None:
        """kopf reports no change of status, where the last leader has put the newest copy of each one's metadata."""
        for name in list(self.keepers):
            if not self.watch.is_refused and (body := await cluster.get(names.IDP_PLURAL, Key(self._namespace, name))):
                self.take(body)

    async def lead(self) -> None:
        self._is_leading = True
        try:
            for name in self.keepers:
                self._start(name)
            await asyncio.Future()
        finally:
            for task in self._tasks.values():
                task.cancel()

    def _start(self, name: str) -> None:
        if self._is_leading:
            self._tasks[name] = asyncio.create_task(self.keepers[name].run())

    def _held(self, key: Key) -> tuple[str, int] | None:
        return (self.keepers[key.name].idp.uid, self._versions[key.name]) if key.name in self.keepers else None

    async def _on_metadata(self, key: Key, body: Json | None) -> None:
        was_undelivered = key in self.census.undelivered
        await self.census.on_object(key, body)
        if was_undelivered and body is None:
            self._wake_realm(key.name)

    def _wake_governed(self) -> None:
        for name in self.governed - self.keepers.keys():
            self._wake_realm(name)
