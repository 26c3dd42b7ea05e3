"""Keeps one SamlIdentityProvider's own metadata, its clients and its status current."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.identity_provider import IdentityProvider, IdentityProviderStatus
from saml_operator.api.registration import Key, Registration
from saml_operator.api.source import Source
from saml_operator.api.status import Condition, Delivery
from saml_operator.controller.realms.delivery import ClientDelivery
from saml_operator.delivery.view import Scope, View
from saml_operator.downloads.fetch import Fetcher
from saml_operator.downloads.schedule import next_refresh
from saml_operator.idps import product_named
from saml_operator.idps.clients import Connection
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.policy import Policy
from saml_operator.resolution.login.idp_metadata import (
    IdpMetadata,
    application_data,
    as_registration,
    fetch_idp_metadata,
)
from saml_operator.resolution.login.realm import Realm, unreadable

# Nothing watches the ConfigMaps, Secrets and files that its source names.
_LOCAL_SECONDS = 10
# The address that a product has by default gives no cacheDuration, and its keys change with no notice.
_DESCRIPTOR_SECONDS = 30
_RETRY_SECONDS = 5
_NOT_YET = Failure(Reason.FETCH_FAILED, "it has not answered yet")
log = logging.getLogger(__name__)


@dataclass
class RealmKeeper:
    cluster: Cluster
    fetcher: Fetcher
    policy: Policy
    idp: IdentityProvider
    namespaces: Sequence[str]
    wake: Callable[[Key], None]
    wake_realm: Callable[[str], None]

    def __post_init__(self) -> None:
        self._metadata: IdpMetadata | None = None
        self._failure: Failure | None = None
        self._failures = 0
        self._invalidated: float | None = None
        self._is_due = asyncio.Event()
        self._changed = asyncio.Event()
        self._delivery: ClientDelivery | None = None
        self._delivery_task: asyncio.Task[None] | None = None
        self.realm = self._realm()

    def update(self, idp: IdentityProvider) -> None:
        old = self.idp
        source = self._source()
        self.idp = idp
        self.realm = self._realm()
        self._changed.set()
        if idp.annotations != old.annotations:
            self.invalidate()
        elif self._source() != source or (idp.spec and idp.spec.entity_id) != (old.spec and old.spec.entity_id):
            self._is_due.set()

    def invalidate(self) -> None:
        self._invalidated = time.monotonic()
        self._is_due.set()
        if self._delivery:
            self._delivery.invalidate()

    def delivery_of(self, registration: Registration) -> Delivery | None:
        """For its status. What that says stands until the clients have been looked at."""
        spec = self.idp.spec
        said = registration.status.delivery
        if spec is None or not product_named(spec.product).has_clients(spec):
            return None if spec else said
        uid, result = self._delivery.results.get(registration.key, ("", None)) if self._delivery else ("", None)
        return result if uid == registration.uid else said or Delivery()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._follow_metadata())
            while True:
                self._changed.clear()
                self._follow_clients(tasks)
                await self._report()
                await self._changed.wait()

    def _follow_clients(self, tasks: asyncio.TaskGroup) -> None:
        spec = self.idp.spec
        if spec and self._delivery and self._delivery.clients.is_for(spec):
            self._delivery.follow(spec)
            return
        if self._delivery_task:
            self._delivery_task.cancel()
        self._delivery = self._delivery_task = None
        if spec and spec.metadata_source and (product := product_named(spec.product)).has_clients(spec):
            realm = self.idp.key.name
            context = self.fetcher.context(as_registration(self.idp, spec.metadata_source))
            clients = product.client_keeper(spec, Connection(realm, context, lambda: self.cluster.may_write()))
            view = View(self.cluster, Scope(realm, self.namespaces, None, self.policy.trusted_namespaces))
            self._delivery = ClientDelivery(spec, clients, view, self.wake, self._changed.set)
            self._delivery_task = tasks.create_task(self._delivery.run())

    def _source(self) -> Source | None:
        return self.idp.spec.metadata_source if self.idp.spec else None

    def _document(self) -> bytes | None:
        stored = self.idp.status.metadata
        is_wanted = self._source() or self.idp.problem
        return (
            (self._metadata.document if self._metadata else stored.encode() if stored else None) if is_wanted else None
        )

    def _realm(self) -> Realm:
        idp = self.idp
        document = self._document()
        problem = unreadable(idp.key.name, idp.problem.message) if idp.problem else None
        if document:
            return Realm(idp.spec, problem, application_data(document))
        return Realm(idp.spec, problem, None, self._failure or _NOT_YET if self._source() else None)

    async def _follow_metadata(self) -> None:
        while True:
            self._is_due.clear()
            source = self._source()
            wait = await self._fetch(source) if source else None
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._is_due.wait(), wait)

    async def _fetch(self, source: Source) -> float:
        """Returns the seconds until the next."""
        invalidated = self._invalidated
        self._invalidated = None
        now = time.time()
        try:
            self._metadata = await fetch_idp_metadata(
                self.fetcher, self.policy, self.idp, source, now, self._metadata, invalidated
            )
            self._failure = None
            self._failures = 0
        except Failure as failure:
            self._failure = failure.detached()
            self._failures = self._failures + 1
        except Exception as error:
            log.error(
                "reading the metadata of the realm %s failed unexpectedly\n%s", self.idp.key.name, frames_of(error)
            )
            self._failure = Failure(Reason.FETCH_FAILED, "see the operator's log")
            self._failures = self._failures + 1
        self._changed.set()
        old = self.realm
        self.realm = self._realm()
        if (old.application_data, str(old.application_problem)) != (
            self.realm.application_data,
            str(self.realm.application_problem),
        ):
            self.wake_realm(self.idp.key.name)
        interval = self._metadata.refresh_interval if self._metadata else self.policy.default_refresh_interval
        if self.idp.spec and not self.idp.spec.metadata:
            interval = min(interval, _DESCRIPTOR_SECONDS)
        due = next_refresh(now, interval, self._metadata and self._metadata.valid_until, failures=self._failures)
        is_local = source.config_map or source.file or source.cas_json
        return min(max(due - time.time(), 0), _LOCAL_SECONDS if is_local else math.inf)

    def _verdict(self) -> tuple[bool, str, str] | None:
        """None while there is nothing to say yet."""
        if self.idp.problem:
            return False, self.idp.problem.reason, self.idp.problem.message
        if self._delivery and (failure := self._delivery.failure or self._delivery.clients.complaint):
            return False, failure.reason, failure.message
        if self._delivery and not self._delivery.has_answer:
            return None
        if self._source() and self._failure:
            if self._document():
                return (
                    True,
                    "ServingLastGood",
                    f"Applications keep the last good copy of its metadata. {self._failure.message}",
                )
            return False, self._failure.reason, f"spec.metadata: {self._failure.message}"
        if self._source() and self._metadata is None:
            return None
        return True, "InForce", f"It governs the realm {self.idp.key.name}"

    async def _report(self) -> None:
        idp = self.idp
        verdict = self._verdict()
        document = self._document()
        if verdict is None:
            return
        holds, reason, message = verdict
        ready = Condition(
            type="Ready",
            status="True" if holds else "False",
            reason=str(reason),
            message=message,
            observed_generation=idp.generation,
        )
        before = next((each for each in idp.status.conditions if each.status == ready.status), None)
        ready.last_transition_time = before.last_transition_time if before else math.floor(time.time())
        status = IdentityProviderStatus(observed_generation=idp.generation, conditions=[ready])
        if document:
            known = self._metadata or idp.status
            status.metadata = document.decode()
            status.entity_id = known.entity_id
            status.valid_until = known.valid_until
        if status.to_json() == idp.status.to_json():
            return
        try:
            await self.cluster.write_status(names.IDP_PLURAL, idp.key, idp.uid, status.to_json())
            self.idp = replace(self.idp, status=status)
        except ApiError as error:
            log.warning("writing the status of the SamlIdentityProvider %s: %s; retrying", idp.key.name, error)
            await asyncio.sleep(_RETRY_SECONDS)
            self._changed.set()
