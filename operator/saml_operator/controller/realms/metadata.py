"""Keeps an identity provider's own metadata current, for the ConfigMaps <name>-idp."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from saml_operator.api.failure import Failure, Reason, frames_of
from saml_operator.api.identity_provider import IdentityProvider, SigningCertificate
from saml_operator.api.source import Source
from saml_operator.controller.events import Event
from saml_operator.downloads.fetch import Fetcher
from saml_operator.downloads.schedule import next_refresh
from saml_operator.net.waiting import wait_for_event
from saml_operator.policy import Policy
from saml_operator.resolution.login.idp_metadata import IdpMetadata, fetch_idp_metadata

# Nothing watches the ConfigMaps, Secrets and files that its source names.
_LOCAL_SECONDS = 10
# The address that a product has by default gives no cacheDuration, and its keys change with no notice.
_DESCRIPTOR_SECONDS = 30
log = logging.getLogger(__name__)


class MetadataFollower:
    def __init__(self, fetcher: Fetcher, policy: Policy, idp: IdentityProvider, changed: Callable[[], None]) -> None:
        # The last that was fetched, and why the last attempt failed.
        self.latest: IdpMetadata | None = None
        self.failure: Failure | None = None
        self._fetcher = fetcher
        self._policy = policy
        self._idp = idp
        self._changed = changed
        self._failures = 0
        self._invalidated: float | None = None
        self._is_due = asyncio.Event()

    @property
    def source(self) -> Source | None:
        return self._idp.spec.metadata_source if self._idp.spec else None

    @property
    def document(self) -> bytes | None:
        """The last good copy. Until the first fetch, and while the spec is invalid, that is the status's."""
        if self.source is None and self._idp.problem is None:
            return None
        if self.latest:
            return self.latest.document
        stored = self._idp.status.metadata
        return stored.encode() if stored else None

    def follow(self, idp: IdentityProvider) -> None:
        before = self._selection()
        self._idp = idp
        if self._selection() != before:
            self._is_due.set()

    def invalidate(self) -> None:
        self._invalidated = time.monotonic()
        self._is_due.set()

    async def run(self) -> None:
        while True:
            self._is_due.clear()
            source = self.source
            wait = await self._fetch(source) if source else None
            await wait_for_event(self._is_due, wait)

    def _selection(self) -> object:
        return self.source, self._idp.spec and self._idp.spec.entity_id

    async def _fetch(self, source: Source) -> float:
        """Fetches once, and returns the seconds until the next time."""
        invalidated = self._invalidated
        self._invalidated = None
        now = time.time()
        before = self.document, self.failure, self.latest and self.latest.valid_until, self.latest is None
        try:
            self.latest = await fetch_idp_metadata(
                self._fetcher, self._policy, self._idp, source, now, self.latest, invalidated
            )
            self.failure = None
        except Failure as failure:
            self.failure = failure.detached()
        except Exception as error:
            log.error("reading the metadata of the realm %s failed\n%s", self._idp.key.name, frames_of(error))
            self.failure = Failure(Reason.FETCH_FAILED, "see the operator's log")
        self._failures = self._failures + 1 if self.failure else 0
        if before != (self.document, self.failure, self.latest and self.latest.valid_until, self.latest is None):
            self._changed()
        return self._seconds_until_next(source, now)

    def _seconds_until_next(self, source: Source, asked_at: float) -> float:
        interval = self.latest.refresh_interval if self.latest else self._policy.default_refresh_interval
        if self._idp.spec and not self._idp.spec.metadata:
            interval = min(interval, _DESCRIPTOR_SECONDS)
        due = next_refresh(asked_at, interval, self.latest and self.latest.valid_until, failures=self._failures)
        is_local = source.config_map or source.file or source.cas_json
        return min(max(due - time.time(), 0), interval, _LOCAL_SECONDS if is_local else math.inf)


def about_certificates(old: list[SigningCertificate] | None, new: list[SigningCertificate] | None) -> Event | None:
    """Says how the IdP's certificates have changed. That they are first seen is no change."""
    if not (old and new):
        return None
    before = {each.fingerprint: each.state for each in old}
    after = {each.fingerprint: each.state for each in new}
    words = [f"it now signs with {new[0].fingerprint}"] if new[0].fingerprint != old[0].fingerprint else []
    words += [f"certificate added: {each.fingerprint}" for each in new[1:] if each.fingerprint not in before]
    words += [f"certificate removed: {fingerprint}" for fingerprint in before if fingerprint not in after]
    message = f"The IdP's keys changed: {'; '.join(words)}. saml-operator rollover says who is ready"
    return Event("Normal", "CertificatesChanged", message) if words else None
