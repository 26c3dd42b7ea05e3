"""`saml-operator resolve`."""

import asyncio
import contextlib
import json
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import click

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import GrantedLogin, Status
from saml_operator.api.text import printable
from saml_operator.api.times import format_instant
from saml_operator.cli.manifests import BadInput, Manifests, realms_missing_for, to_yaml
from saml_operator.cli.settings import Flags, cache_directory, policy_from
from saml_operator.downloads.fetch import Observer
from saml_operator.idps import product_named
from saml_operator.idps.summary import roles_and_constants, summary_of, unlisted_in
from saml_operator.resolution.offline import resolve_all

_OUTPUT_FILE = re.compile(r"([0-9a-f]{40}|metadata)\.xml")
_QUIET_SECONDS = 0.5
_REDRAW_SECONDS = 0.1


class _Progress(Observer):
    """One line on a terminal, for work that takes long enough to wonder about."""

    def __init__(self) -> None:
        self._began = self._drawn = time.monotonic()
        self._text = "fetching"
        self._is_shown = False

    def progress(self, label: str, entities: int) -> None:
        self.show(f"{entities:,} entities read from {label}")

    def show(self, text: str) -> None:
        self._text, now = text, time.monotonic()
        if now - self._began > _QUIET_SECONDS and now - self._drawn > _REDRAW_SECONDS and sys.stderr.isatty():
            self._drawn, self._is_shown = now, True
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            click.echo("\r\x1b[K" + f"{now - self._began:.0f}s {text}"[: width - 1], err=True, nl=False)

    async def tick(self) -> None:
        while True:
            await asyncio.sleep(_QUIET_SECONDS / 2)
            self.show(self._text)

    def clear(self) -> None:
        if self._is_shown:
            click.echo("\r\x1b[K", err=True, nl=False)


class _Writer:
    def __init__(self, root: Path, progress: _Progress) -> None:
        self._root = root
        self._progress = progress
        self._written: set[Path] = set()

    def write(self, config_map: Key, data: Mapping[str, bytes]) -> None:
        folder = self._root.joinpath(*config_map)
        self._progress.show(f"writing {config_map}")
        folder.mkdir(parents=True, exist_ok=True)
        _remove_output(folder, but=data)
        for key, content in data.items():
            _write_file(f"{folder}/{key}", content)
        self._written.add(folder)

    def remove_stale_shards(self) -> None:
        """An earlier run into the same directory may have split a registration otherwise."""
        for namespace in {folder.parent for folder in self._written}:
            for folder in namespace.iterdir():
                shard = re.fullmatch(r"(.+)-[0-9a-f]{1,8}", folder.name)
                if shard and folder not in self._written and namespace / shard[1] in self._written:
                    with contextlib.suppress(OSError):
                        _remove_output(folder, but={})
                        folder.rmdir()


def _write_file(path: str, content: bytes) -> None:
    """Half the system calls of `open`, which tells on thousands of small files."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    try:
        while content:
            content = content[os.write(descriptor, content) :]
    finally:
        os.close(descriptor)


def _remove_output(folder: Path, but: Mapping[str, bytes]) -> None:
    for name in os.listdir(folder):
        if name not in but and _OUTPUT_FILE.fullmatch(name):
            (folder / name).unlink()


def resolve(flags: Flags) -> int:
    policy, manifests, progress = policy_from(flags), Manifests(flags["namespace"]), _Progress()
    manifests.read(flags["files"])
    counted = manifests.realms_in(flags["operator_namespace"])
    for realm in sorted(realms_missing_for(manifests.registrations, counted)):
        click.echo(
            f"note: a login needs the {names.IDP_KIND} {realm} among the files. An administrator can hand it out; "
            f"to fetch it takes the right to get {names.IDP_PLURAL} in the namespace {flags['operator_namespace']}",
            err=True,
        )
    writer = _Writer(flags["out"], progress) if flags["out"] else None
    clock = time.time if flags["now"] is None else lambda: float(flags["now"])

    async def work(directory: Path) -> dict[Key, Status]:
        ticking = asyncio.create_task(progress.tick())
        try:
            write = writer.write if writer else None
            return await resolve_all(
                manifests.registrations,
                manifests.objects,
                manifests.bounds,
                policy,
                directory,
                clock,
                write,
                progress,
                counted,
            )
        finally:
            ticking.cancel()
            progress.clear()

    try:
        with cache_directory(flags["cache_dir"]) as directory:
            statuses = asyncio.run(work(directory))
        if writer:
            writer.remove_stale_shards()
    except OSError as error:
        raise BadInput(f"{error.filename or flags['out']}: {error.strerror}") from None
    items = [resource | {"status": statuses[key].to_json()} for key, resource in manifests.resources.items()]
    listing = {"apiVersion": "v1", "kind": "List", "items": items}
    if flags["output"] == "json":
        click.echo(json.dumps(listing, indent=2, default=str))
    elif flags["output"] == "yaml":
        click.echo(to_yaml(listing), nl=False)
    else:
        _print_table({key: statuses[key] for key in manifests.resources}, _kept(manifests.registrations, counted))
    wanted = "LoginReady" if flags.get("strict") else "Ready"
    return 0 if all(status.holds(wanted) for status in statuses.values()) else 1


def _kept(registrations: Iterable[Registration], idps: Iterable[IdentityProvider]) -> set[Key]:
    """Finds the registrations of one entity whose IdP's own administrators say what it is sent."""
    realms = {idp.key.name: idp.spec for idp in idps}
    return {
        each.key
        for each in registrations
        if (realm := realms.get(each.spec.realm))
        and each.spec.entity_id
        and product_named(realm.product).leaves_release_alone(realm, each.spec.entity_id)
    }


def _describe(status: Status, is_kept: bool) -> Iterator[str]:
    login = status.login or GrantedLogin()
    withheld = f"; not granted: {', '.join(login.withheld)}" if login.withheld else ""
    if is_kept:
        yield f"released: what its client's own mappers send (keycloak.keepMappers){withheld}"
    elif status.login or status.summary:
        unlisted = unlisted_in(status.summary, login) if status.summary else []
        yield f"released: {', '.join([*sorted(login.released), *unlisted]) or 'nothing'}{withheld}"
        yield from (f"also sent: {each}" for each in roles_and_constants(login))
    if login.url:
        yield f"the login starts at {login.url}"
    if status.product or status.summary:
        yield f"may log in: {summary_of(status).may_log_in}"
    if status.summary:
        yield f"second factor (MFA): {status.summary.mfa}"
        yield f"NameID: {status.summary.name_id}"


def _print_table(statuses: Mapping[Key, Status], kept: set[Key]) -> None:
    rows = [("NAMESPACE", "NAME", "READY", "LOGIN", "VERIFIED", "ENTITIES", "VALID-UNTIL", "REASON", "MESSAGE")]
    for key, status in statuses.items():
        ready = status.conditions[0]
        until = format_instant(status.valid_until) if status.valid_until else "-"
        rows.append(
            (
                *key,
                ready.status,
                str(status.holds("LoginReady")),
                str(status.holds("SignatureVerified")),
                str(status.entity_count),
                until,
                ready.reason,
                printable(status.message or ""),
            )
        )
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]) - 1)]
    for *cells, message in rows:
        click.echo("  ".join([*map(str.ljust, cells, widths), message]))
    for key, status in statuses.items():
        for line in _describe(status, key in kept):
            click.echo(printable(f"{key}: {line}"))
        if (result := status.identity_provider_config_map) and result.message:
            click.echo(printable(f"{key}: {result.reason}: {result.message}"))
        for pending in status.pending or ():
            click.echo(
                printable(
                    f"{key}: waits for approval: "
                    f"{json.dumps({'entityID': pending.entity_id, 'digest': pending.digest})}"
                )
            )
        if more := (status.pending_count or 0) - len(status.pending or ()):
            click.echo(f"{key}: and {more} more wait, which are listed once these are approved")
        for skip in status.skipped or ():
            click.echo(printable(f"{key}: skipped {skip.entity_id} ({skip.reason}): {skip.message}"))
        for finding in status.findings or ():
            click.echo(printable(f"{key}: {finding.severity} {finding.code} in {finding.entity_id}: {finding.message}"))
        if more := (status.finding_count or 0) - len(status.findings or ()):
            click.echo(f"{key}: and {more} more findings")
