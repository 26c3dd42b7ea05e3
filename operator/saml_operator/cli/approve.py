"""`saml-operator approve`."""

import click

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.text import printable
from saml_operator.cli.manifests import to_yaml
from saml_operator.cli.reading import registration_named
from saml_operator.cli.settings import Flags
from saml_operator.kube.client import MERGE_PATCH, ApiError, Cluster, path_of

_TRIES = 50


async def approve(cluster: Cluster, flags: Flags) -> int:
    registration = await registration_named(cluster, flags["registration"])
    key = registration.key
    status = registration.status
    if status.observed_generation != registration.generation:
        raise click.ClickException(
            f"the operator has not yet looked at the present spec of {key}; try again in a moment"
        )
    if not status.pending:
        unlisted = ", but its source must answer before it can be shown" if status.pending_count else ""
        click.echo(f"Something waits for {key}{unlisted}." if unlisted else f"Nothing waits for {key}.", err=True)
        return 1 if unlisted else 0
    for pending in status.pending:
        lines = (f"  {line}" for line in [*pending.changes.splitlines(), pending.digest])
        click.echo("\n".join(map(printable, [pending.entity_id, *lines])), err=flags["print"])
    if more := (status.pending_count or 0) - len(status.pending):
        click.echo(f"{more} more wait. Run this again when these are approved.", err=flags["print"])
    note = {"note": flags["note"]} if flags["note"] else {}
    entries = [{"entityID": each.entity_id, "digest": each.digest} | note for each in status.pending]
    idp = Key(flags["operator_namespace"], registration.spec.realm)
    if flags["print"]:
        click.echo(to_yaml(entries, [f"For spec.approvals of the {names.IDP_KIND} {idp}"]), nl=False)
    elif flags["yes"] or click.confirm(
        f"Approve for the namespace {key.namespace}, in the {names.IDP_KIND} {idp}?", abort=True
    ):
        await _add(cluster, idp, entries)
        click.echo(f"Approved {len(entries)}.")
    return 0


async def _add(cluster: Cluster, idp: Key, entries: list[Json]) -> None:
    for _ in range(_TRIES):
        if (body := await cluster.get(names.IDP_PLURAL, idp)) is None:
            raise click.ClickException(f"there is no {names.IDP_KIND} {idp}; check --operator-namespace")
        listed = body["spec"].get("approvals", [])
        known = {(each["entityID"], each["digest"]) for each in listed}
        approvals = [*listed, *(each for each in entries if (each["entityID"], each["digest"]) not in known)]
        # With the resourceVersion it fails rather than overwrite what another approver has just added.
        patch = {"metadata": {"resourceVersion": body["metadata"]["resourceVersion"]}, "spec": {"approvals": approvals}}
        try:
            await cluster.call("PATCH", path_of(names.IDP_PLURAL, *idp), patch, content_type=MERGE_PATCH)
            return
        except ApiError as error:
            if error.status != 409:
                raise
    raise click.ClickException(f"the {names.IDP_KIND} {idp} keeps changing; nothing was approved")
