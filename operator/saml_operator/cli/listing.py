"""`saml-operator list`."""

import csv
import io
import json
import time
from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple

import click

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.status import GrantedLogin
from saml_operator.api.text import printable
from saml_operator.api.times import earliest, format_instant, parse_instant
from saml_operator.cli.settings import Flags
from saml_operator.kube.client import ALL_NAMESPACES, Cluster, path_of
from saml_operator.kube.published import published_entities
from saml_operator.resolution.login.words import who_may_log_in

_HEADINGS = ("entityID", "registration", "realm", "loginReady", "reason", "attributes", "allow", "mfa", "nextExpiry")
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


class Row(NamedTuple):
    entity_id: str
    registration: str
    realm: str
    login_ready: str
    reason: str
    login: GrantedLogin | None
    expiry: float | None

    @property
    def attributes(self) -> list[str] | None:
        """With that of the NameID. None: left to the IdP's own rules."""
        return sorted(self.login.released) if self.login and self.login.attributes is not None else None

    def to_json(self) -> Json:
        login = self.login or GrantedLogin()
        allow = [group.name for group in login.allow.groups] if login.allow else None
        values = (*self[:5], self.attributes, allow, bool(login.mfa), self.expiry and format_instant(self.expiry))
        return dict(zip(_HEADINGS, values, strict=True))

    def cells(self) -> list[str]:
        attributes = "the IdP's own rules" if self.attributes is None else ", ".join(self.attributes) or "none"
        mfa, expiry = "yes" if self.login and self.login.mfa else "no", self.expiry and format_instant(self.expiry)
        return list(map(printable, (*self[:5], attributes, who_may_log_in(self.login), mfa, expiry or "never")))


async def list_entities(cluster: Cluster, flags: Flags) -> int:
    now = time.time()
    rows = sorted([row async for row in _rows(cluster, flags, now) if _is_wanted(row, flags, now)], key=lambda r: r[:3])
    if flags["output"] == "json":
        click.echo(json.dumps([row.to_json() for row in rows], indent=2))
    elif flags["output"] == "csv":
        csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(
            [_HEADINGS, *([_as_text(cell) for cell in row.cells()] for row in rows)]
        )
        click.echo(text.getvalue(), nl=False)
    else:
        click.echo("\n".join(_table([[each.upper() for each in _HEADINGS], *(row.cells() for row in rows)])))
    return 0


async def _rows(cluster: Cluster, flags: Flags, now: float) -> AsyncIterator[Row]:
    """From the JSON as it is: making a Registration of each would take longer than all the rest."""
    for scope in sorted(set(flags["namespace"])) or [ALL_NAMESPACES]:
        # Version 0 is answered from the API server's cache, and not from etcd.
        listed = await cluster.call("GET", path_of(names.PLURAL, scope), query={"resourceVersion": "0"})
        for body in listed["items"]:
            status, key = body.get("status") or {}, Key.of(body)
            realm = status.get("realm", "default")
            if not status.get("entityCount") or flags["realm"] not in (None, realm):
                continue
            login = GrantedLogin.model_validate(status["login"]) if "login" in status else None
            ready: Json = next((each for each in status["conditions"] if each["type"] == "LoginReady"), {})
            for_all, for_one = (ready.get("status", "Unknown"), ready.get("reason", "")), _faults_by_entity(status)
            for entity_id, expiry in await _expiries(cluster, body, now):
                is_faulty = entity_id in for_one and for_all[0] == "True"
                is_ready, reason = ("False", for_one[entity_id]) if is_faulty else for_all
                yield Row(entity_id, str(key), realm, is_ready, reason, login, expiry)


def _faults_by_entity(status: Json) -> dict[str, str]:
    """A pattern is LoginReady while some of its entities are not."""
    refused = {each["entityID"]: each["reason"] for each in status.get("delivery", {}).get("refused", ())}
    return refused | {
        each["entityID"]: each["code"] for each in status.get("findings", ()) if each["severity"] == "error"
    }


async def _expiries(cluster: Cluster, body: Json, now: float) -> list[tuple[str, float | None]]:
    """The status says all that is needed of one entity. Those of a pattern are read from its ConfigMaps."""
    status, entity_id = body["status"], body["spec"].get("entityID")
    if entity_id and status["entityCount"] == 1 and status.get("reservedEntityID") == entity_id.strip():
        certificate = status.get("nextCertificateExpiry") or status.get("earliestCertificateExpiry")
        return [
            (entity_id.strip(), earliest(*map(parse_instant, filter(None, [certificate, status.get("validUntil")]))))
        ]
    return [(each.entity_id, each.next_expiry(now)) async for each in published_entities(cluster, body)]


def _is_wanted(row: Row, flags: Flags, now: float) -> bool:
    login = row.login or GrantedLogin()
    if flags["attribute"]:
        spellings = {name for each in login.attributes or () for name in (each.uri, each.sent_as)}
        if not (login.released | spellings).issuperset(flags["attribute"]):
            return False
    if flags["group"]:
        named = {group.name for group in login.named_groups}
        if not named.issuperset(flags["group"]):
            return False
    return flags["expiring"] is None or (row.expiry is not None and row.expiry <= now + flags["expiring"])


def _as_text(cell: str) -> str:
    """A spreadsheet runs what begins like a formula. Where it splits at ; it does so inside our quotes too."""
    return ";".join("'" + part if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in cell.split(";"))


def _table(lines: list[list[str]]) -> Iterator[str]:
    widths = [min(max(map(len, column)), 60) for column in zip(*lines, strict=True)]
    return ("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
