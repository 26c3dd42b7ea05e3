"""Keeps each realm's last spec in a ConfigMap, so that deleting its SamlIdentityProvider lifts nothing."""

import asyncio
import contextlib
import json
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.client import CONFIG_MAP_PAGE, ApiError, Cluster, data_of, version_of
from saml_operator.kube.config_map_writer import ConfigMapWriter, Existing
from saml_operator.kube.watch import Watch
from saml_operator.net.waiting import wait_for_event

_PREFIX = "saml-operator-realm-"
_METADATA = {"labels": {names.RECORD_LABEL: "realm"}}
_SELECTOR = {"labelSelector": f"{names.RECORD_LABEL}=realm"}
# The longest that a registration's realm can be. A SamlIdentityProvider with a longer name governs nothing.
_LONGEST_NAME = 63
_LARGEST_SPEC = 1_000_000
_RETRY_SECONDS = 2

log = logging.getLogger(__name__)


class _Stored(NamedTuple):
    existing: Existing
    # The keys uid and spec.json. This is a stored format.
    data: dict[str, bytes]
    is_given_up: bool


class RealmStore:
    """A standby reads them too, and does not `run`."""

    def __init__(self, cluster: Cluster, namespace: str, on_changed: Callable[[str], None]) -> None:
        self.watch = Watch(
            cluster, "configmaps", namespace, self._on_stored, selectors=_SELECTOR, page_size=CONFIG_MAP_PAGE
        )
        # By realm.
        self.stored: dict[str, _Stored] = {}
        self._cluster = cluster
        self._namespace = namespace
        self._on_changed = on_changed
        self._is_due = asyncio.Event()

    def save_soon(self) -> None:
        self._is_due.set()

    def is_given_up(self, name: str, last: IdentityProvider | None) -> bool:
        """Whether an administrator has given up this realm. A mark from before `last` was made does not count."""
        stored = self.stored.get(name)
        if stored is None or not stored.is_given_up:
            return False
        return last is None or last.uid.encode() == stored.data.get("uid", b"")

    def deleted(self, name: str, last: IdentityProvider | None) -> IdentityProvider:
        """Stands in for a deleted SamlIdentityProvider. Like an invalid one, it can only take access away."""
        last = last or self._read(name)
        give_up = f"kubectl -n {self._namespace} annotate configmap {_PREFIX}{name} {names.GIVEN_UP_ANNOTATION}=true"
        problem = Failure(
            Reason.REFERENCE_NOT_FOUND,
            f"the SamlIdentityProvider {name} was deleted, so nothing new is published. An administrator applies it "
            f"again, or gives up the realm: {give_up}",
        )
        return replace(last, spec=None, problem=problem, valid_fields=last.spec or last.valid_fields, is_deleted=True)

    def _read(self, name: str) -> IdentityProvider:
        data = self.stored[name].data if name in self.stored else {}
        spec = None
        with contextlib.suppress(ValueError):
            spec = json.loads(data.get("spec.json", b""))
        metadata = {"namespace": self._namespace, "name": name, "uid": data.get("uid", b"").decode()}
        return IdentityProvider.from_json({"metadata": metadata, "spec": spec})

    async def run(self, realms: Callable[[], Iterable[IdentityProvider]]) -> None:
        failed: set[str] = set()
        await self.watch.listed.wait()
        while True:
            self._is_due.clear()
            earlier, failed = failed, set()
            for idp in list(realms()):
                try:
                    await self._save(idp)
                except ApiError as error:
                    failed.add(idp.key.name)
                    if idp.key.name not in earlier:
                        log.warning("writing the ConfigMap %s%s: %s; retrying", _PREFIX, idp.key.name, error)
            await wait_for_event(self._is_due, _RETRY_SECONDS if failed else None)

    async def _save(self, idp: IdentityProvider) -> None:
        name = idp.key.name
        data = _data_of(idp)
        old = self.stored.get(name)
        # A mark on a realm that exists is taken off, or it would wait for a deletion by mistake.
        is_current = old and data.items() <= old.data.items() and (idp.is_deleted or not old.is_given_up)
        if not is_current and len(name) <= _LONGEST_NAME:
            key = Key(self._namespace, f"{_PREFIX}{name}")
            stored = await ConfigMapWriter(self._cluster).write(key, _METADATA, data, old.existing if old else None)
            await self._on_stored(key, stored)

    async def _on_stored(self, key: Key, body: Json | None) -> None:
        name = key.name.removeprefix(_PREFIX)
        if body is None:
            self.stored.pop(name, None)
        elif name not in self.stored or self.stored[name].existing.version < version_of(body):
            mark = (body["metadata"].get("annotations") or {}).get(names.GIVEN_UP_ANNOTATION)
            self.stored[name] = _Stored(Existing.of(body), data_of(body), mark == "true")
        self.save_soon()
        self._on_changed(name)


def _data_of(idp: IdentityProvider) -> dict[str, bytes]:
    """Leaves out the approvals: they change often, and take nothing away."""
    spec = idp.spec or idp.valid_fields
    text = spec.model_dump_json(by_alias=True, exclude_defaults=True, exclude={"approvals"}).encode() if spec else b""
    return {"uid": idp.uid.encode(), "spec.json": text if len(text) <= _LARGEST_SPEC else b""}
