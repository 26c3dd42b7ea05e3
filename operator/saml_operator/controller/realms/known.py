"""The SamlIdentityProviders, as kopf reports them. Each has a `RealmKeeper`, which runs while this replica leads.

A deleted one keeps its keeper, until an administrator gives up the realm.
"""

import asyncio
from functools import partial

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider, Leftover
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Delivery
from saml_operator.controller.census import Census
from saml_operator.controller.realms.keeper import RealmKeeper, Surroundings
from saml_operator.controller.realms.leftovers import leftover_files
from saml_operator.controller.records.realms import RealmStore
from saml_operator.kube.client import version_of
from saml_operator.kube.watch import Watch
from saml_operator.resolution.login.realm import Realm, unreadable


class Realms:
    def __init__(self, around: Surroundings, namespace: str) -> None:
        self.keepers: dict[str, RealmKeeper] = {}
        # Realms that some registration's status shows to have had a SamlIdentityProvider.
        self._governed: set[str] = set()
        self.store = RealmStore(around.cluster, namespace, self._review)
        self.census = Census(self._held, lambda key, _: self.remove(key.name))
        self.watch = Watch(
            around.cluster,
            names.IDP_PLURAL,
            namespace,
            self._on_metadata,
            metadata_only=True,
            on_listed=self._review_all,
        )
        self._around = around
        self.namespace = namespace
        # The newest resourceVersion that was taken under each name.
        self._versions: dict[str, int] = {}
        # By registration: its realm, and what `serve` and `sync` may hold for it.
        self._files: dict[Key, tuple[str, Leftover]] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        # Set while this replica leads.
        self._task_group: asyncio.TaskGroup | None = None
        self._has_all_statuses = False

    def get(self, name: str) -> Realm | None:
        """Returns a realm, or None if it has never had a SamlIdentityProvider, or was given up."""
        if keeper := self.keepers.get(name):
            return keeper.realm
        if Key(self.namespace, name) in self.census.undelivered:
            return Realm(None, unreadable(name, "it has only just been made"))
        if not self.watch.listed.is_set() and self._was_governed(name):
            return Realm(None, unreadable(name, f"check its CRD and the operator's Role ({self.watch.refusal})"))
        return None

    def delivery_of(self, registration: Registration) -> Delivery | None:
        """Returns what was seen of a registration's clients. None if it has none."""
        if keeper := self.keepers.get(registration.spec.realm):
            return keeper.delivery_of(registration)
        return registration.status.delivery if self.get(registration.spec.realm) else None

    @property
    def is_known(self) -> bool:
        """Whether work can start. It starts without the realms if their CRD is missing, or it may not list them."""
        if not self.store.watch.is_answered:
            return False
        if self.watch.listed.is_set():
            return not self.census.undelivered
        return self.watch.refusal is not None and self.watch.refusal.status in (403, 404)

    def liveness_problem(self) -> str | None:
        crashing = (name for name, keeper in self.keepers.items() if keeper.is_crashing)
        return next((f"keeping the realm {name} fails again and again" for name in crashing), None)

    def keeper_of(self, body: Json) -> RealmKeeper | None:
        keeper = self.keepers.get(body["metadata"]["name"])
        return keeper if keeper and keeper.idp.uid == body["metadata"]["uid"] and not keeper.idp.is_deleted else None

    def take(self, body: Json) -> None:
        """Takes a SamlIdentityProvider from an event or a reply, unless a newer one has come first."""
        name = body["metadata"]["name"]
        if version_of(body) <= self._versions.get(name, 0) or self.census.is_gone(body):
            return
        self._versions[name] = version_of(body)
        idp = IdentityProvider.from_json(body)
        if keeper := self.keeper_of(body):
            keeper.update(idp)
        else:
            self._keep(idp)
        self.census.on_delivered(idp.key, version_of(body))
        self.store.save_soon()
        self._around.wake_realm(name)

    def remove(self, name: str) -> None:
        """Takes the deletion of a SamlIdentityProvider."""
        keeper = self.keepers.get(name)
        if keeper and not keeper.idp.is_deleted:
            keeper.update(self.store.deleted(name, keeper.idp))
            self._around.wake_realm(name)
            self._review(name)

    def note_governed(self, name: str) -> None:
        if name not in self._governed:
            self._governed.add(name)
            self._review(name)

    def find_deleted(self) -> None:
        """Looks for the realms that were deleted before the start. Call it before any registration is reconciled."""
        self._has_all_statuses = True
        self._review_all()

    def note_files(self, key: Key, registration: Registration | None) -> None:
        """Takes note of what `serve` and `sync` may hold for a registration. None is one that was deleted."""
        leftover = leftover_files(registration) if registration else None
        old = self._files.pop(key, None)
        new = (registration.spec.realm, leftover) if registration and leftover else None
        if new:
            self._files[key] = new
        if new == old:
            return
        for realm, _ in filter(None, (old, new)):
            if keeper := self.keepers.get(realm):
                keeper.report_soon()

    async def catch_up(self) -> None:
        """Reads each one anew. kopf reports no change of status, and the last leader has left its knowledge there."""
        for name in list(self.keepers):
            if self.watch.is_refused:
                return
            body = await self._around.cluster.get(names.IDP_PLURAL, Key(self.namespace, name))
            if body and name in self.keepers:
                self.take(body)

    async def lead(self) -> None:
        """Runs the keepers. An exception that one of them lets out ends the operator."""
        async with asyncio.TaskGroup() as self._task_group:
            for name in self.keepers:
                self._start(name)
            try:
                await self.store.run(lambda: (keeper.idp for keeper in self.keepers.values()))
            finally:
                self._task_group = None

    def _was_governed(self, name: str) -> bool:
        return (name in self._governed or name in self.store.stored) and not self.store.is_given_up(name, None)

    def _review_all(self) -> None:
        for name in sorted((self._governed | self.store.stored.keys()) - self.keepers.keys()):
            self._review(name)
            self._around.wake_realm(name)

    def _review(self, name: str) -> None:
        """Starts the keeper of a realm that is found to have been deleted, or ends that of one that is given up."""
        if keeper := self.keepers.get(name):
            if keeper.idp.is_deleted and self.store.is_given_up(name, keeper.idp):
                self._end(name)
                self._governed.discard(name)
                self._around.wake_realm(name)
            return
        is_absent = self.watch.listed.is_set() and Key(self.namespace, name) not in self.census.undelivered
        if self._has_all_statuses and is_absent and self._was_governed(name):
            self._keep(self.store.deleted(name, None))
            self.store.save_soon()
            self._around.wake_realm(name)

    def _keep(self, idp: IdentityProvider) -> None:
        name = idp.key.name
        self._end(name)
        self.keepers[name] = RealmKeeper(self._around, idp, partial(self._files_in, name))
        self._start(name)

    def _end(self, name: str) -> None:
        self.keepers.pop(name, None)
        if task := self._tasks.pop(name, None):
            task.cancel()

    def _start(self, name: str) -> None:
        if self._task_group:
            self._tasks[name] = self._task_group.create_task(self.keepers[name].run())

    def _files_in(self, name: str) -> list[Leftover]:
        return [leftover for realm, leftover in self._files.values() if realm == name]

    def _held(self, key: Key) -> tuple[str, int] | None:
        keeper = self.keepers.get(key.name)
        return (keeper.idp.uid, self._versions[key.name]) if keeper and not keeper.idp.is_deleted else None

    async def _on_metadata(self, key: Key, body: Json | None) -> None:
        was_undelivered = key in self.census.undelivered
        await self.census.on_object(key, body)
        if body and (keeper := self.keeper_of(body)):
            keeper.on_version(version_of(body))
        if was_undelivered and body is None:
            self._review(key.name)
            self._around.wake_realm(key.name)
