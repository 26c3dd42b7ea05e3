"""`saml-operator list`."""

import csv
import io
import json
import time
from collections.abc import Iterator, Mapping, Sequence

import click

from saml_operator.api import names
from saml_operator.api.identity_provider import KEYCLOAK_SOURCES, IdentityProvider
from saml_operator.api.status import GrantedLogin
from saml_operator.api.text import printable
from saml_operator.cli.audit import about_unused_approvals, certificate_rows, not_used_since
from saml_operator.cli.free import about_held_entity_ids
from saml_operator.cli.reading import list_registrations, readable_identity_providers
from saml_operator.cli.rows import ALSO_SENT, HEADINGS, LAST_LOGIN, PERHAPS, Row, rows_of
from saml_operator.cli.settings import Flags
from saml_operator.cli.wording import table
from saml_operator.idps.cas.release import NAMED_BY_CAS
from saml_operator.kube.client import Cluster
from saml_operator.resolution.login.sent import Sent

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


async def list_entities(cluster: Cluster, flags: Flags) -> int:
    now = time.time()
    listed = await list_registrations(cluster, flags["namespace"])
    readable = await readable_identity_providers(cluster, flags)
    idps = {realm: idp for realm, idp in (readable or {}).items() if flags["realm"] in (None, realm)}
    rows = [row async for row in rows_of(cluster, listed.bodies, flags["realm"], now)]
    if flags["expiring"] and not flags["unused"]:
        rows += certificate_rows(idps.values())
        if readable is None:
            missing = f"list {names.IDP_PLURAL} in the namespace {flags['operator_namespace']}"
            click.echo(f"note: you lack the right to {missing}, so the IdP's certificates are left out", err=True)
    if flags["attribute"]:
        rows = list(_sent_all_of(flags["attribute"], rows, idps))
    rows = sorted((row for row in rows if _is_wanted(row, flags, now)), key=lambda row: row[:3])
    if flags["unused"]:
        rows = await not_used_since(cluster, flags, rows, now - flags["unused"])
    _print(rows, (*HEADINGS, LAST_LOGIN) if flags["unused"] else HEADINGS, flags["output"])
    is_filtered = flags["attribute"] or flags["group"] or flags["expiring"]
    # Whoever names namespaces, and the operator's among them, is taken to name all that it watches.
    if not is_filtered and flags["operator_namespace"] in (listed.namespaces or [flags["operator_namespace"]]):
        for line in about_unused_approvals(idps, listed):
            click.echo(line, err=flags["output"] != "table")
    if not (is_filtered or flags["unused"]):
        for line in await about_held_entity_ids(cluster, flags, listed):
            click.echo(line, err=flags["output"] != "table")
    return 0


def _print(rows: Sequence[Row], headings: Sequence[str], output: str) -> None:
    if output == "json":
        objects = [
            {
                name: value
                for name, value in each.items()
                if name in headings or (name in (ALSO_SENT, PERHAPS) and value)
            }
            for each in map(Row.values, rows)
        ]
        click.echo(json.dumps(objects, indent=2))
        return
    lines = [[each[name] for name in headings] for each in map(Row.cells, rows)]
    if output == "csv":
        csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(
            [headings, *([_as_text(printable(cell)) for cell in line] for line in lines)]
        )
        click.echo(text.getvalue(), nl=False)
    else:
        click.echo(table([[each.upper() for each in headings], *lines]))


def _names_of_what_is_sent(sent: Sent, idp: IdentityProvider | None) -> set[str]:
    """All the names that an auditor may know its attributes by."""
    plain = {name for each in sent.login.attributes or () for name in (each.uri, each.sent_as)}
    listed = idp.spec.releasable if idp and idp.spec else {}
    sources = KEYCLOAK_SOURCES | {name: each.source for name, each in listed.items()}
    computed_from = {each.source for each in sent.computed if each.source}
    by_source = {name for name, source in sources.items() if source in computed_from}
    return sent.released | plain | {each.name for each in sent.computed} | computed_from | by_source


def _sent_all_of(names: Sequence[str], rows: Sequence[Row], idps: Mapping[str, IdentityProvider]) -> Iterator[Row]:
    """Yields the rows that are sent these attributes, and those on CAS of which that cannot be ruled out."""
    for row in rows:
        if _names_of_what_is_sent(row.sent, idps.get(row.realm)).issuperset(names):
            yield row
        elif set(row.unlisted) - {NAMED_BY_CAS}:
            yield row._replace(is_perhaps=True)


def _is_wanted(row: Row, flags: Flags, now: float) -> bool:
    login = row.login or GrantedLogin()
    if flags["group"]:
        named = {group.name for group in login.named_groups}
        if not named.issuperset(flags["group"]):
            return False
    return flags["expiring"] is None or (row.expiry is not None and row.expiry <= now + flags["expiring"])


def _as_text(cell: str) -> str:
    """A spreadsheet runs what begins like a formula. Where it splits at ; it does so inside our quotes too."""
    return ";".join("'" + part if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in cell.split(";"))
