"""`saml-operator sync`."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import httpx
from prometheus_client import CollectorRegistry, Gauge

from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import earliest
from saml_operator.delivery.directory import SCRIPTS, SCRIPTS_IN_METADATA, Directory, File
from saml_operator.delivery.entities import Served, entity_id_in
from saml_operator.delivery.member import Member
from saml_operator.delivery.view import Scope, View
from saml_operator.idps.cas import definitions
from saml_operator.idps.cas.hand_kept import HandKept
from saml_operator.idps.cas.name_id import Salts
from saml_operator.idps.cas.script import Locations
from saml_operator.idps.cas.services import Plan, Services
from saml_operator.kube.client import Cluster
from saml_operator.kube.lifecycle import CannotRun, Lifecycle
from saml_operator.kube.probes import Address, Probes, listening
from saml_operator.metadata.changes import listed
from saml_operator.metadata.entity import Published, entity_key
from saml_operator.net.labels import label_of
from saml_operator.net.threads import in_thread
from saml_operator.net.waiting import wait_for_event

# Changes come in bursts, one for each shard.
_SETTLE_SECONDS = 0.1
_RETRY_SECONDS = 2
# Puts back a file of ours that someone changed.
_RECHECK_SECONDS = 30
_RELOAD_TIMEOUT = 30
# Fewer than these may well all have been deleted.
_SUSPICIOUSLY_MANY = 20
# By registration: its member, and the XML of each entity by entityID.
_Delivered = dict[Key, tuple[Member, dict[str, bytes]]]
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
    cas_salts: Salts = field(default_factory=Salts)


class Sync:
    def __init__(self, view: View, settings: Settings) -> None:
        self.has_synced = False
        self._view = view
        self._settings = settings
        self._directory = Directory(settings.directory)
        scope = settings.scope
        self._scripts, location, locations = _places(settings)
        shared = definitions.Settings(location, locations, scope.cache_duration, settings.cas_salts)
        self._services = Services(shared, scope.trust)
        self._hand_kept = HandKept([settings.directory / "services", *settings.cas_services], location)
        # The entityIDs that tenants publish and hand-kept definitions may be for.
        self.refused: set[str] = set()
        self.without_salt: set[str] = set()
        self._reload_due = asyncio.Event()
        self._writing = asyncio.Lock()

    async def once(self) -> None:
        if not await wait_for_event(self._view.ready, self._settings.timeout):
            raise CannotRun(f"the cluster could not be listed within {self._settings.timeout:g}s; nothing was changed")
        await self._write()
        if self._reload_due.is_set():
            await self._reload()
        if self.problem:
            raise CannotRun(self.problem)

    @property
    def failures(self) -> dict[str, str]:
        return self._directory.failures

    @property
    def problem(self) -> str | None:
        if not (failures := self.failures):
            return None
        why = failures[min(failures)]
        return f"cannot write {listed(sorted(failures)[:3], len(failures))} in {self._settings.directory}: {why}"

    async def follow(self) -> None:
        await self._view.ready.wait()
        while True:
            self._view.changed.clear()
            earlier = self.problem
            wait = min(await self._write() - time.time(), _RECHECK_SECONDS)
            if self.problem:
                wait = min(wait, _RETRY_SECONDS)
                if self.problem != earlier:
                    log.error("%s; retrying", self.problem)
            if await wait_for_event(self._view.changed, max(wait, 0.001)):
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
        async with self._writing:
            await self._read_hand_kept()
            return await self._write_files()

    async def _write_files(self) -> float:
        if not self.has_synced:
            self._refuse_to_wipe()
        now, wanted = time.time(), {}
        entries = self._without_take_overs(list(self._view.entries(now)))
        delivered: _Delivered = {}
        logins: dict[Key, Json] = {}
        # One that exists goes before the deleted one of its name.
        for key, member, served in sorted(entries, key=lambda entry: not self._is_live(entry[1])):
            owner = member.registration.key
            if owner not in logins:
                logins[owner] = _login_of(member)
            document = partial(self._document, served)
            wanted[f"metadata/{key}.xml"] = File(served.digest, document, str(owner), logins[owner])
            delivered.setdefault(owner, (member, {}))[1][served.entity_id] = served.body
        kept = {path: found for path in self._directory.ours - wanted.keys() if (found := self._last_good(path, now))}
        owners = self._directory.owners
        for path, (entity_id, body) in kept.items():
            keeper = self._view.members.get(Key(*owners[path].partition("/")[::2])) if owners.get(path) else None
            # With no status of its own it has nothing to say about the definition, which then stays as it is.
            if keeper and _lists_output(keeper.registration):
                delivered.setdefault(keeper.registration.key, (keeper, {}))[1][entity_id] = body
        plan = self._plan(delivered)
        wanted |= self._files_of(plan, {key: _login_of(member) for key, (member, _) in delivered.items()})
        if self._hand_kept.has_catch_all:
            # That definition would serve them, with policies that are meant for other SPs.
            for path in (f"metadata/{entity_key(entity_id)}.xml" for entity_id in plan.undefined):
                wanted.pop(path, None)
                kept.pop(path, None)
        undefined = {owners.get(path, "") for path in kept} - set(map(str, delivered))
        held = {
            path for path in self._directory.ours if path.startswith("services/") and owners.get(path, "") in undefined
        }
        # Until its next reload CAS has the earlier definitions, and refuses every login to one whose script is gone.
        scripts = {path for path in self._directory.ours if (held or plan.definitions) and path.endswith(".groovy")}
        could_be_held = {*kept, *held, *scripts}
        if await in_thread(lambda: self._directory.apply(wanted, could_be_held)):
            log.info(
                "%s has %d entities and %d service definitions",
                self._settings.directory,
                len(entries),
                len(plan.definitions),
            )
            self._reload_due.set()
        self.has_synced |= not self.failures
        return earliest(*{served.valid_until for _, _, served in entries}) or now + _RECHECK_SECONDS

    def _document(self, served: Served) -> bytes:
        return served.form(self._settings.scope.cache_duration).render()

    async def keep_reading_hand_kept(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            # While files are being written, ours could be taken for another's.
            async with self._writing:
                if await self._read_hand_kept():
                    self._view.changed.set()

    async def _read_hand_kept(self) -> bool:
        services = (self._directory.root / "services").resolve()
        ours = {services / Path(path).name for path in self._directory.ours if path.startswith("services/")}
        return await in_thread(partial(self._hand_kept.read, ours))

    def _without_take_overs(self, entries: list[tuple[str, Member, Served]]) -> list[tuple[str, Member, Served]]:
        refused = set()
        for key, member, served in entries:
            if not member.competitor.trusted and (why := self._why_refused(key, member, served.entity_id)):
                refused.add(served.entity_id)
                if served.entity_id not in self.refused:
                    about = {"registration": str(member.registration.key)}
                    log.warning("%s is not delivered: %s", served.entity_id, why, extra=about)
        self.refused = refused
        return [entry for entry in entries if entry[2].entity_id not in refused]

    def _why_refused(self, key: str, member: Member, entity_id: str) -> str | None:
        if path := self._hand_kept.definition_of(entity_id):
            return f"the administrator's {path} defines it"
        delivered_for = self._directory.owners.get(f"metadata/{key}.xml", "").partition("/")[0]
        if (path := self._hand_kept.unknown_catch_all) and delivered_for != member.registration.key.namespace:
            return f"the administrator's {path} may define it"
        return None

    def _is_live(self, member: Member) -> bool:
        return self._view.members.get(member.registration.key) is member

    def _refuse_to_wipe(self) -> None:
        count, scope = sum(path.endswith(".xml") for path in self._directory.ours), self._settings.scope
        if count >= _SUSPICIOUSLY_MANY and not self._view.members and not self._settings.allow_empty:
            raise CannotRun(
                f"{self._settings.directory} has {count} entities, and there is no registration at all in the realm "
                f"{scope.realm}; nothing was changed. Check --realm, --namespace and --selector, or give --allow-empty"
            )

    def _plan(self, delivered: _Delivered) -> Plan:
        members = self._view.members | {key: member for key, (member, _) in delivered.items()}
        documents = {key: bodies for key, (_, bodies) in delivered.items()}
        registrations = [member.registration for member in members.values()]
        plan = self._services.plan(registrations, documents, self._hand_kept.last_order)
        self.without_salt = plan.without_salt
        return plan

    def _files_of(self, plan: Plan, logins: dict[Key, Json]) -> dict[str, File]:
        files = {f"{self._scripts}/{each.name}": File(each.name, each.text.encode) for each in plan.scripts}
        for owner, name, content in plan.definitions:
            files[f"services/{name}"] = File(content, partial(_json, content), str(owner), logins[owner])
        return files

    def _last_good(self, path: str, now: float) -> tuple[str, bytes] | None:
        """The entityID and the XML in a file that nobody publishes, if it may stay: at most until it expires."""
        if not path.endswith(".xml"):
            return None
        written_for = self._directory.owners.get(path, "")
        owner = Key(*written_for.partition("/")[::2]) if written_for else None
        try:
            form = Published.split((self._directory.root / path).read_bytes())
            entity_id = entity_id_in(form)
        except (OSError, ValueError, SyntaxError):
            return None
        is_taken_over = self._hand_kept.definition_of(entity_id) and not (owner and self._view.trusts(owner.namespace))
        if is_taken_over or (form.valid_until or math.inf) <= now:
            return None
        login = GrantedLogin.model_validate(self._directory.logins.get(written_for, {}))
        for doubt in self._view.doubts_about(entity_id, owner, now):
            # Its own registration's definition is written anew, with the login in force.
            is_its_own = doubt.heir is not None and doubt.heir.key == owner and _lists_output(doubt.heir)
            if is_its_own or doubt.allows(login):
                return entity_id, form.body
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


def _places(settings: Settings) -> tuple[str, str, Locations]:
    """Returns the folder for the scripts, the definitions' metadataLocation, and where CAS finds both folders."""
    root, given = f"file://{settings.directory.absolute()}", settings.cas_metadata_location
    if given and not given.startswith(("http://", "https://")):
        return SCRIPTS_IN_METADATA, given, Locations(given, f"{given.rstrip('/')}/{Path(SCRIPTS_IN_METADATA).name}")
    return SCRIPTS, given or f"{root}/metadata", Locations(f"{root}/metadata", f"{root}/{SCRIPTS}")


def _login_of(member: Member) -> Json:
    return (member.registration.status.login or GrantedLogin()).to_json()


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
        text = "Tenants' entities that are not delivered, as a hand-kept CAS definition may be for them."
        Gauge("saml_operator_sync_refused_entities", text, registry=registry).set_function(lambda: len(syncing.refused))
        text = "Entities that CAS is given no definition for, as their NameID needs --cas-salt-file."
        without_salt = Gauge("saml_operator_sync_entities_without_salt", text, registry=registry)
        without_salt.set_function(lambda: len(syncing.without_salt))
        text = "Files that could not be written or removed at the last attempt."
        unwritten = Gauge("saml_operator_sync_unwritten_files", text, registry=registry)
        unwritten.set_function(lambda: len(syncing.failures))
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
