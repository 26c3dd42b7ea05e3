"""Keeps one SamlIdentityProvider's own metadata, its clients and its status current."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.identity_provider import IdentityProvider, IdentityProviderStatus, Leftover
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Condition, Delivery
from saml_operator.api.times import earliest
from saml_operator.controller.events import Subject, post
from saml_operator.controller.realms.delivery import ClientDelivery
from saml_operator.controller.realms.evidence import Evidence
from saml_operator.controller.realms.metadata import MetadataFollower, about_certificates
from saml_operator.controller.realms.tenure import Tenure, cluster_ids_of
from saml_operator.controller.records.owners import OwnerStore
from saml_operator.delivery.view import Scope, View
from saml_operator.downloads.fetch import Fetcher
from saml_operator.idps import client_settings_of
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.migrations import UnmarkedClients
from saml_operator.net.waiting import wait_for_event
from saml_operator.policy import Policy, Trust
from saml_operator.resolution.login.idp_metadata import application_data, as_registration
from saml_operator.resolution.login.realm import NOT_YET, Realm
from saml_operator.resolution.outcome import Verdict
from saml_operator.resolution.ownership.claims import Claims

_RETRY_SECONDS = 2
# The least time between two writes of the status.
_PAUSE_SECONDS = 0.2
_LEFTOVERS_SHOWN = 1000
# So many crashes in so many seconds fail the liveness probe.
_CRASHES = 5
_CRASH_SECONDS = 60
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Surroundings:
    """What the keepers of all realms share."""

    cluster: Cluster
    fetcher: Fetcher
    policy: Policy
    namespaces: Sequence[str]
    owners: OwnerStore
    claims: Claims
    wake: Callable[[Key], None]
    wake_realm: Callable[[str], None]


class RealmKeeper:
    """A standby has one too, and does not `run` it."""

    def __init__(self, around: Surroundings, idp: IdentityProvider, files: Callable[[], list[Leftover]]) -> None:
        """`files` names what `serve` and `sync` may hold beyond what is published."""
        self.idp = idp
        self.delivery: ClientDelivery | None = None
        self._around = around
        self._files = files
        self._metadata = MetadataFollower(around.fetcher, around.policy, idp, self._on_news)
        self._evidence = Evidence(idp.key.name, around.wake, around.wake_realm)
        self._evidence.trusts_statuses = _is_observed(idp)
        self._tenure: Tenure | None = None
        self._unmarked = UnmarkedClients()
        self._delivery_task: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._is_running = False
        # The resourceVersions of our last write of the status, and of the last change by anyone.
        self._written_version = 0
        self._latest_version = 0
        # Their monotonic times.
        self._crashes: deque[float] = deque(maxlen=_CRASHES)
        self.realm = self._realm()

    @property
    def is_crashing(self) -> bool:
        return len(self._crashes) == _CRASHES and time.monotonic() - self._crashes[0] < _CRASH_SECONDS

    def update(self, idp: IdentityProvider) -> None:
        old = self.idp
        # Once we write the status, an event can only have an older one.
        self.idp = idp = replace(idp, status=old.status) if self._is_running else idp
        self._metadata.follow(idp)
        self.realm = self._realm()
        if not self._is_running:
            self._evidence.trusts_statuses = _is_observed(idp)
        if client_settings_of(idp) != client_settings_of(old):
            self._stop_delivery()
        if self._is_running and _address_of(idp) != _address_of(old):
            self._evidence.forget_all()
        if self.delivery:
            self.delivery.follow(idp)
        if idp.annotations != old.annotations:
            self.invalidate()
        self.report_soon()

    def invalidate(self) -> None:
        self._metadata.invalidate()
        if self.delivery:
            self.delivery.invalidate()

    def on_version(self, version: int) -> None:
        """Has the status written again if this change may have been to it: a restore, or a write that came late."""
        self._latest_version = version
        if not self._is_running:
            self._written_version = version
        if version > self._written_version:
            self.report_soon()

    def report_soon(self) -> None:
        self._changed.set()

    def delivery_of(self, registration: Registration) -> Delivery | None:
        """Returns what was seen of a registration's clients. None if the product has none."""
        if client_settings_of(self.idp) is None:
            return None
        self._unmarked.remember(registration)
        return self._evidence.of(registration)

    async def run(self) -> None:
        """Keeps the realm until it is cancelled. After a crash it says so, and starts again."""
        self._is_running = True
        while True:
            try:
                await self._keep()
            except Failure as failure:
                crash = failure.detached()
                log.warning("the realm %s: %s; retrying", self.idp.key.name, failure.message)
            except Exception as error:
                cause = _cause_of(error)
                crash = Failure(Reason.DELIVERY_FAILED, f"an unexpected {type(cause).__name__}; see the operator's log")
                log.error("keeping the realm %s failed; starting again\n%s", self.idp.key.name, frames_of(cause))
                self._crashes.append(time.monotonic())
            self._stop_delivery()
            self._evidence.forget_all()
            if self._tenure:
                await self._write(self._with_ready(self.idp.status, Verdict.of(crash)))
            await asyncio.sleep(_RETRY_SECONDS)

    async def _keep(self) -> None:
        if self._tenure is None:
            cluster_ids = await cluster_ids_of(self._around.cluster, self.idp)
            self._tenure = Tenure.of(self.idp, cluster_ids)
            settings = client_settings_of(self.idp)
            self._unmarked.read_realm(self.idp.status, settings.owner_id if settings else None, cluster_ids)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._metadata.run())
            while True:
                self._changed.clear()
                self._start_delivery(tasks, self._tenure)
                await self._report(self._tenure)
                first_to_end = earliest(*(each.until for each in self._leftovers()))
                await wait_for_event(self._changed, first_to_end and max(first_to_end - time.time(), 1))

    def _start_delivery(self, tasks: asyncio.TaskGroup, tenure: Tenure) -> None:
        settings = client_settings_of(self.idp)
        if self.delivery or settings is None:
            return
        around = self._around
        context = around.fetcher.context(as_registration(self.idp, settings.descriptor()))
        trust = Trust(around.policy.trusted_namespaces)
        view = View(around.cluster, Scope(self.idp.key.name, around.namespaces, None, trust))
        self.delivery = ClientDelivery(
            self.idp,
            around.cluster,
            context,
            view,
            tenure,
            self._unmarked,
            self._evidence,
            around.owners,
            around.claims,
            lambda: around.cluster.may_write(),
            self._on_pass,
        )
        self._delivery_task = tasks.create_task(self.delivery.run())

    def _stop_delivery(self) -> None:
        if self._delivery_task:
            self._delivery_task.cancel()
        self.delivery = None
        self._delivery_task = None

    def _on_pass(self) -> None:
        if self._attributes_without_source() != self.realm.attributes_without_source:
            self._on_news()
        self.report_soon()

    def _on_news(self) -> None:
        old = self.realm
        self.realm = self._realm()
        self.report_soon()
        if self.realm != old:
            self._around.wake_realm(self.idp.key.name)

    def _realm(self) -> Realm:
        metadata = self._metadata
        if document := metadata.document:
            realm = Realm.of(self.idp, application_data(document))
        else:
            realm = Realm.of(self.idp, why_no_data=(metadata.failure or NOT_YET) if metadata.source else None)
        return replace(realm, attributes_without_source=self._attributes_without_source())

    def _attributes_without_source(self) -> frozenset[str]:
        """Returns what the product has last told, or until it has, what an earlier run was told."""
        told = self.delivery.attributes_without_source if self.delivery else None
        stored = self.idp.status.attributes_without_source if client_settings_of(self.idp) else None
        return frozenset((stored or ()) if told is None else told)

    def _verdict(self) -> Verdict | None:
        """Says whether the realm is Ready. None while there is nothing to say yet of this generation."""
        metadata = self._metadata
        if self.idp.problem:
            return Verdict.of(self.idp.problem)
        if self.delivery and self.delivery.problem:
            return Verdict.of(self.delivery.problem)
        if self.delivery and self.delivery.answered_generation != self.idp.generation:
            return None
        if metadata.source and metadata.failure:
            if metadata.document is None:
                return Verdict.no(metadata.failure.reason, f"spec.metadata: {metadata.failure.message}")
            message = f"Applications keep the last good copy of its metadata. {metadata.failure.message}"
            return Verdict(True, "ServingLastGood", message)
        if metadata.source and metadata.latest is None:
            return None
        sentences = [f"It governs the realm {self.idp.key.name}", self.delivery.advice if self.delivery else None]
        return Verdict(True, "InForce", ". ".join(filter(None, sentences)))

    def _leftovers(self) -> list[Leftover]:
        if client_settings_of(self.idp) is None:
            return [each for each in self._files() if (each.until or math.inf) > time.time()]
        if self.delivery and self.delivery.answered_generation is not None:
            return self.delivery.withdrawals.leftovers
        return self.idp.status.leftovers or []

    async def _report(self, tenure: Tenure) -> None:
        if (verdict := self._verdict()) is None:
            return
        leftovers = sorted(self._leftovers(), key=lambda each: (each.registration, each.entity_id))
        status = IdentityProviderStatus(
            conditions=self.idp.status.conditions,
            cluster=tenure.cluster_ids[0],
            unmarked_owner_id=self._unmarked.owner_id,
            restore_ends=tenure.restore_ends,
            leftovers=leftovers[:_LEFTOVERS_SHOWN] or None,
            leftover_count=len(leftovers) or None,
            certificates=self.realm.certificates or None,
            attributes_without_source=sorted(self.realm.attributes_without_source) or None,
        )
        if document := self._metadata.document:
            known = self._metadata.latest or self.idp.status
            status.metadata = document.decode()
            status.entity_id = known.entity_id
            status.valid_until = known.valid_until
        await self._write(self._with_ready(status, verdict))

    def _with_ready(self, status: IdentityProviderStatus, verdict: Verdict) -> IdentityProviderStatus:
        holds = "True" if verdict.holds else "False"
        before = next((each for each in status.conditions if each.status == holds), None)
        ready = Condition(
            type="Ready",
            status="True" if verdict.holds else "False",
            reason=str(verdict.reason),
            message=verdict.message,
            observed_generation=self.idp.generation,
            last_transition_time=before.last_transition_time if before else math.floor(time.time()),
        )
        return status.model_copy(update={"observed_generation": self.idp.generation, "conditions": [ready]})

    async def _write(self, status: IdentityProviderStatus) -> None:
        idp = self.idp
        if idp.is_deleted:
            # The metrics still read it.
            self.idp = replace(idp, status=status)
            return
        if status.to_json() == idp.status.to_json() and self._latest_version <= self._written_version:
            return
        try:
            version = await self._around.cluster.write_status(names.IDP_PLURAL, idp.key, idp.uid, status.to_json())
        except ApiError as error:
            log.warning("writing the status of the SamlIdentityProvider %s: %s; retrying", idp.key.name, error)
            await asyncio.sleep(_RETRY_SECONDS)
            self.report_soon()
            return
        self._written_version = version
        self.idp = replace(self.idp, status=status)
        if event := about_certificates(idp.status.certificates, status.certificates):
            await post(self._around.cluster, Subject(names.IDP_KIND, idp.key, idp.uid), event)
        await asyncio.sleep(_PAUSE_SECONDS)


def _address_of(idp: IdentityProvider) -> str | None:
    settings = client_settings_of(idp)
    return settings.descriptor().url if settings else None


def _cause_of(error: Exception) -> Exception:
    return _cause_of(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error


def _is_observed(idp: IdentityProvider) -> bool:
    """Whether the last run knew this spec, so that what it saw is about the same clients."""
    return idp.status.observed_generation == idp.generation
