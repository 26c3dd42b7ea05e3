"""`saml-operator sync`."""

import asyncio
import contextlib
import json
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx
from prometheus_client import CollectorRegistry, Gauge

from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import earliest
from saml_operator.delivery.directory import Directory, File
from saml_operator.delivery.entities import Served, entity_id_in
from saml_operator.delivery.member import Member
from saml_operator.delivery.view import Scope, View
from saml_operator.idps.cas.definitions import DEFAULT_SALT
from saml_operator.idps.cas.hand_kept import HandKept
from saml_operator.idps.cas.services import Services
from saml_operator.kube.client import Cluster
from saml_operator.kube.lifecycle import CannotRun, Lifecycle
from saml_operator.kube.probes import Address, Probes, listening
from saml_operator.metadata.entity import Published
from saml_operator.net.labels import label_of
from saml_operator.net.threads import in_thread

# Changes come in bursts, one for each shard.
_SETTLE_SECONDS = 0.1
_RETRY_SECONDS = 2
# Puts back a file of ours that someone changed.
_RECHECK_SECONDS = 30
_RELOAD_TIMEOUT = 30
# Fewer than these may well all have been deleted.
_SUSPICIOUSLY_MANY = 20
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    scope: Scope
    directory: Path
    once: bool
    # How long `once` waits for the API server.
    timeout: float
    cas_metadata_location: str | None
    reload_url: str | None
    reload_method: str
    metrics_address: Address | None
    allow_empty: bool = False
    cas_services: Sequence[Path] = ()
    cas_salt: str = DEFAULT_SALT


class Sync:
    def __init__(self, view: View, settings: Settings) -> None:
        self.has_synced = False
        self._view = view
        self._settings = settings
        self._directory = Directory(settings.directory)
        location = settings.cas_metadata_location or f"file://{settings.directory.absolute() / 'metadata'}"
        scope = settings.scope
        self._services = Services(location, scope.trusted_namespaces, scope.cache_duration, settings.cas_salt)
        self._hand_kept = HandKept([settings.directory / "services", *settings.cas_services], location)
        # The entityIDs that tenants publish and hand-kept definitions match.
        self.refused: set[str] = set()
        self._reload_due = asyncio.Event()
        self._writing = asyncio.Lock()

    async def once(self) -> None:
        try:
            await asyncio.wait_for(self._view.ready.wait(), self._settings.timeout)
        except TimeoutError:
            raise CannotRun(
                f"the cluster could not be listed within {self._settings.timeout:g}s; nothing was changed"
            ) from None
        await self._write()
        if self._reload_due.is_set():
            await self._reload()

    async def follow(self) -> None:
        await self._view.ready.wait()
        while True:
            self._view.changed.clear()
            try:
                wait = min(await self._write() - time.time(), _RECHECK_SECONDS)
            except OSError as error:
                log.error("writing to %s: %s; retrying", self._settings.directory, error)
                # Some files may have changed before it failed.
                self._reload_due.set()
                wait = _RETRY_SECONDS
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._view.changed.wait(), max(wait, 0.001))
                await asyncio.sleep(_SETTLE_SECONDS)

    async def keep_reloading(self) -> None:
        """The IdP may not be up yet, so a reload is owed until one succeeds."""
        while await self._reload_due.wait():
            self._reload_due.clear()
            if not await self._reload():
                self._reload_due.set()
                await asyncio.sleep(_RETRY_SECONDS)

    async def _write(self) -> float:
        """Returns when the first entity expires."""
        if not self.has_synced:
            self._refuse_to_wipe()
        now, wanted = time.time(), {}
        await self._read_hand_kept()
        entries = self._without_take_overs(list(self._view.entries(now)))
        delivered: dict[Key, tuple[Member, list[str]]] = {}
        logins: dict[Key, Json] = {}
        # One that exists goes before the deleted one of its name.
        for key, member, served in sorted(entries, key=lambda entry: not self._is_live(entry[1])):
            owner = member.registration.key
            if owner not in logins:
                logins[owner] = (member.registration.status.login or GrantedLogin()).to_json()
            document = partial(self._document, served)
            wanted[f"metadata/{key}.xml"] = File(served.digest, document, str(owner), logins[owner])
            delivered.setdefault(owner, (member, []))[1].append(served.entity_id)
        kept = {
            path: entity_id
            for path in self._directory.ours - wanted.keys()
            if (entity_id := self._last_good(path, now))
        }
        owners = self._directory.owners
        for path, entity_id in kept.items():
            keeper = self._view.members.get(Key(*owners[path].partition("/")[::2])) if owners.get(path) else None
            # With no status of its own it has nothing to say about the definition, which then stays as it is.
            if keeper and _lists_output(keeper.registration):
                delivered.setdefault(keeper.registration.key, (keeper, []))[1].append(entity_id)
        definitions = self._definitions(delivered)
        wanted |= definitions
        undefined = {owners.get(path, "") for path in kept} - set(map(str, delivered))
        could_be_held = {
            *kept,
            *(
                path
                for path in self._directory.ours
                if path.startswith("services/") and owners.get(path, "") in undefined
            ),
        }
        async with self._writing:
            has_changed = await in_thread(lambda: self._directory.apply(wanted, could_be_held))
        if has_changed:
            log.info(
                "%s has %d entities and %d service definitions",
                self._settings.directory,
                len(entries),
                len(definitions),
            )
            self._reload_due.set()
        self.has_synced = True
        return earliest(*{served.valid_until for _, _, served in entries}) or now + _RECHECK_SECONDS

    def _document(self, served: Served) -> bytes:
        return served.form(self._settings.scope.cache_duration).render()

    async def keep_reading_hand_kept(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            with contextlib.suppress(OSError):
                if await self._read_hand_kept():
                    self._view.changed.set()

    async def _read_hand_kept(self) -> bool:
        # While files are being written, ours could be taken for another's.
        async with self._writing:
            services = (self._directory.root / "services").resolve()
            ours = {services / Path(path).name for path in self._directory.ours if path.startswith("services/")}
            return await in_thread(partial(self._hand_kept.read, ours))

    def _without_take_overs(self, entries: list[tuple[str, Member, Served]]) -> list[tuple[str, Member, Served]]:
        refused = set()
        for _, member, served in entries:
            if not member.competitor.trusted and (path := self._hand_kept.definition_of(served.entity_id)):
                refused.add(served.entity_id)
                if served.entity_id not in self.refused:
                    about = {"registration": str(member.registration.key)}
                    log.warning(
                        "%s is not delivered: the administrator's %s defines it", served.entity_id, path, extra=about
                    )
        self.refused = refused
        return [entry for entry in entries if entry[2].entity_id not in refused]

    def _is_live(self, member: Member) -> bool:
        return self._view.members.get(member.registration.key) is member

    def _refuse_to_wipe(self) -> None:
        count, scope = sum(path.startswith("metadata/") for path in self._directory.ours), self._settings.scope
        if count >= _SUSPICIOUSLY_MANY and not self._view.members and not self._settings.allow_empty:
            raise CannotRun(
                f"{self._settings.directory} has {count} entities, and there is no registration at all in the realm "
                f"{scope.realm}; nothing was changed. Check --realm, --namespace and --selector, or give --allow-empty"
            )

    def _definitions(self, delivered: dict[Key, tuple[Member, list[str]]]) -> dict[str, File]:
        members = self._view.members | {key: member for key, (member, _) in delivered.items()}
        entity_ids = {key: names for key, (_, names) in delivered.items()}
        documents = {key: [each.body for each in member.entities.values()] for key, (member, _) in delivered.items()}
        found = self._services.definitions([member.registration for member in members.values()], entity_ids, documents)
        return {f"services/{name}": File(content, partial(_json, content), str(key)) for key, name, content in found}

    def _last_good(self, path: str, now: float) -> str | None:
        """The entityID in a file that nobody publishes, if it may stay. It does so at most until it expires."""
        if not path.startswith("metadata/"):
            return None
        written_for = self._directory.owners.get(path, "")
        owner = Key(*written_for.partition("/")[::2]) if written_for else None
        try:
            form = Published.split((self._directory.root / path).read_bytes())
            entity_id = entity_id_in(form)
        except (OSError, ValueError, SyntaxError):
            return None
        is_trusted = owner is not None and owner.namespace in self._settings.scope.trusted_namespaces
        if (not is_trusted and self._hand_kept.definition_of(entity_id)) or (form.valid_until or math.inf) <= now:
            return None
        login = GrantedLogin.model_validate(self._directory.logins.get(written_for, {}))
        for doubt in self._view.doubts_about(entity_id, owner, now):
            # Its own registration's definition is written anew, with the login in force.
            is_its_own = doubt.heir is not None and doubt.heir.key == owner and _lists_output(doubt.heir)
            if is_its_own or doubt.allows(login):
                return entity_id
        return None

    async def _reload(self) -> bool:
        url = self._settings.reload_url
        if not url:
            return True
        try:
            async with httpx.AsyncClient(timeout=_RELOAD_TIMEOUT, trust_env=False) as client:
                reply = await client.request(self._settings.reload_method, url)
            problem = None if reply.is_success else f"HTTP {reply.status_code}"
        except httpx.HTTPError as error:
            problem = type(error).__name__
        if problem:
            log.warning("calling %s: %s", label_of(url), problem)
        return problem is None


def _lists_output(registration: Registration) -> bool:
    return bool(registration.status.config_maps or registration.status.lost_config_maps)


def _json(content: Json) -> bytes:
    return json.dumps(content, indent=2).encode() + b"\n"


async def sync(settings: Settings) -> None:
    lifecycle, cluster = Lifecycle(), await Cluster.connect()
    try:
        view = View(cluster, settings.scope)
        syncing = Sync(view, settings)
        if settings.once:
            if not await lifecycle.run(view.run(), syncing.once()):
                raise CannotRun("stopped before the directory was complete")
            return
        registry = CollectorRegistry()
        registry.register(view.namespaces)
        text = "Tenants' entities that are not delivered, as a hand-kept CAS definition matches them."
        Gauge("saml_operator_sync_refused_entities", text, registry=registry).set_function(lambda: len(syncing.refused))
        probes = Probes(
            lambda: None, lambda: None if syncing.has_synced else "the directory is not complete yet", registry
        )
        async with listening(settings.metrics_address, probes.handle):
            await lifecycle.run(
                view.run(), syncing.follow(), syncing.keep_reloading(), syncing.keep_reading_hand_kept()
            )
    except OSError as error:
        raise CannotRun(f"cannot write to {settings.directory}: {error.strerror}") from None
    finally:
        await cluster.close()
