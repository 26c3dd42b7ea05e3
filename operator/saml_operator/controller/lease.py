"""Leader election on a coordination.k8s.io Lease."""

import asyncio
import contextlib
import logging
import secrets
import socket
import time
from datetime import UTC, datetime

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import ApiError, Cluster, path_of
from saml_operator.kube.lifecycle import CannotRun

_DURATION = 15
# A leader stops this long after its last renewal began, which is well before anyone else may take over.
_RENEW_DEADLINE = 10
_RENEW_EVERY = 1
_POLL_EVERY = 0.5
_CALL_TIMEOUT = 3
log = logging.getLogger(__name__)


class Lease:
    def __init__(self, cluster: Cluster, namespace: str, name: str = names.MANAGER) -> None:
        self.identity = f"{socket.gethostname()}_{secrets.token_hex(4)}"
        self._cluster = cluster
        self._key = Key(namespace, name)
        self._body: Json = {}
        self._valid_until = 0.0

    def is_held(self) -> bool:
        """Whether we lead. It goes by the clock, so it is right even in a process that was frozen until just now."""
        return time.monotonic() < self._valid_until

    async def acquire(self) -> None:
        """Waits until the Lease is free or has run out, and takes it."""
        log.info("waiting for the Lease %s", self._key)
        last_seen = None
        seen_at = time.monotonic()
        complained = False
        while True:
            try:
                self._body = await self._cluster.get("leases", self._key) or {}
                spec = self._body.get("spec", {})
                # Only our own clock is used: the holder's may differ.
                if spec != last_seen:
                    last_seen = spec
                    seen_at = time.monotonic()
                has_run_out = time.monotonic() - seen_at > spec.get("leaseDurationSeconds", _DURATION)
                if not spec.get("holderIdentity") or has_run_out:
                    await self._hold({"acquireTime": _now(), "leaseTransitions": spec.get("leaseTransitions", -1) + 1})
                    log.info("leading as %s", self.identity)
                    return
            except ApiError as error:
                if error.status != 409 and not complained:
                    complained = True
                    log.warning("the Lease %s: %s; retrying", self._key, error)
            await asyncio.sleep(_POLL_EVERY)

    async def keep(self) -> None:
        """Renews the Lease, and raises when it is lost."""
        while self.is_held():
            await asyncio.sleep(_RENEW_EVERY)
            try:
                await self._renew()
            except ApiError as error:
                log.warning("renewing the Lease: %s", error)
        raise CannotRun(f"the Lease {self._key} was lost")

    async def release(self) -> None:
        was_held = self.is_held()
        self._valid_until = 0
        if was_held:
            with contextlib.suppress(ApiError):
                # A renewal that was cancelled may still have been applied.
                if await self._is_ours():
                    await self._write({"holderIdentity": None})

    async def _renew(self) -> None:
        try:
            await self._hold({})
        except ApiError as error:
            if error.status not in (404, 409):
                raise
            if not await self._is_ours():
                self._valid_until = 0

    async def _is_ours(self) -> bool:
        self._body = await self._cluster.get("leases", self._key) or {}
        return bool(self._body.get("spec", {}).get("holderIdentity") == self.identity)

    async def _hold(self, changes: Json) -> None:
        began = time.monotonic()
        await self._write(
            changes | {"holderIdentity": self.identity, "leaseDurationSeconds": _DURATION, "renewTime": _now()}
        )
        self._valid_until = began + _RENEW_DEADLINE

    async def _write(self, changes: Json) -> None:
        """Writes the Lease. The resourceVersion in the body makes this a compare-and-swap."""
        body = {"metadata": {"name": self._key.name}} | self._body | {"spec": self._body.get("spec", {}) | changes}
        method, name = ("PUT", self._key.name) if self._body else ("POST", None)
        self._body = await self._cluster.call(
            method, path_of("leases", self._key.namespace, name), body, timeout=_CALL_TIMEOUT
        )


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
