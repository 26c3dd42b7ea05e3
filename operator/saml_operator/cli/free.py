"""`saml-operator free`, and what `list` says of the entityIDs that are held with no registration."""

import time
from collections.abc import Iterator, Sequence

import click

from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.text import printable
from saml_operator.cli.reading import Listed, list_exactly
from saml_operator.cli.settings import Flags
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.kube.config_map_writer import ConfigMapWriter, Existing
from saml_operator.kube.ownership_pages import METADATA, Entries, list_pages, read_page, render_page
from saml_operator.kube.published import published_entities
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.ownership.claims import blocked_entities
from saml_operator.resolution.ownership.record import EntityInRealm, Owner

_TRIES = 20


async def free(cluster: Cluster, flags: Flags) -> int:
    if bool(flags["entity_ids"]) == bool(flags["held_by"]):
        raise click.UsageError("give either entityIDs or --held-by")
    home = flags["operator_namespace"]
    wanted = _chosen(await _read(cluster, home), flags)
    in_use = await _published(cluster, {owner.namespace for _, owner in wanted.values()})
    for entity in wanted.keys() & in_use if flags["entity_ids"] else ():
        entity_id, owner = wanted[entity]
        raise click.ClickException(
            f"{owner.key} publishes {entity_id}, so nothing was freed; delete that registration, or approve another"
        )
    unused = {entity: entry for entity, entry in wanted.items() if entity not in in_use}
    for entity, (entity_id, owner) in unused.items():
        click.echo(printable(f"{_name_of(entity, entity_id)}, held by {owner.key}"))
    question = "Free them? A registration that waits for one gets it, with the users' NameIDs"
    if unused and (flags["yes"] or click.confirm(question, abort=True)):
        await _mark_freed(cluster, home, unused)
    click.echo(f"Freed {len(unused)}.")
    return 0


async def about_held_entity_ids(cluster: Cluster, flags: Flags, listed: Listed) -> list[str]:
    """Names each entityID whose registration is gone, or asks for others now. A team may not read the record."""
    try:
        entries = await _read(cluster, flags["operator_namespace"])
    except ApiError as error:
        if error.status != 403:
            raise
        return []
    except click.ClickException as error:
        return [error.message]
    specs = {Key.of(body): body["spec"] for body in listed.bodies}
    return sorted(_held_with_no_registration(entries, specs, listed.namespaces, flags["realm"]))


def _held_with_no_registration(
    entries: Entries, specs: dict[Key, Json], namespaces: Sequence[str], realm: str | None
) -> Iterator[str]:
    for entity, (entity_id, owner) in entries.items():
        if owner.is_freed or realm not in (None, entity[0]) or (namespaces and owner.namespace not in namespaces):
            continue
        spec = specs.get(owner.key)
        if spec is None or spec.get("realm") != entity[0] or spec.get("entityID", entity_id).strip() != entity_id:
            name = _name_of(entity, entity_id)
            yield printable(f"Held with no registration in the realm {entity[0]}: {name}, last by {owner.key}")


def _name_of(entity: EntityInRealm, entity_id: str) -> str:
    return entity_id or f"{{sha1}}{entity[1]}"


async def _read(cluster: Cluster, home: str) -> Entries:
    entries: Entries = {}
    for body in reversed(await list_pages(cluster, home)):
        entries |= _entries_of(body)
    return entries


def _entries_of(body: Json) -> Entries:
    try:
        return read_page(body)
    except ValueError as error:
        raise click.ClickException(
            f"the ConfigMap {Key.of(body)} of the ownership record is damaged ({error})"
        ) from None


def _chosen(entries: Entries, flags: Flags) -> Entries:
    realm = flags["realm"]
    held = {entity: entry for entity, entry in entries.items() if entity[0] == realm and not entry[1].is_freed}
    if flags["held_by"]:
        namespace, _, name = flags["held_by"].partition("/")
        return {
            entity: (entity_id, owner)
            for entity, (entity_id, owner) in held.items()
            if owner.namespace == namespace and name in ("", owner.name)
        }
    chosen = {}
    for entity_id in flags["entity_ids"]:
        entity = realm, entity_key(entity_id.strip())
        if entity not in held:
            raise click.ClickException(
                f"nobody holds {entity_id} in the realm {realm}, so nothing was freed; check --realm and "
                "--operator-namespace"
            )
        chosen[entity] = held[entity]
    return chosen


async def _published(cluster: Cluster, namespaces: set[str]) -> set[EntityInRealm]:
    found: set[EntityInRealm] = set()
    registrations: list[Registration] = []
    if namespaces:
        registrations = (await list_exactly(cluster, sorted(namespaces))).registrations()
    for each in registrations:
        found |= blocked_entities(each.status)
        async for entity in published_entities(cluster, each.key.namespace, each.status):
            found.add((each.status.realm or "", entity_key(entity.entity_id)))
    return found


async def _mark_freed(cluster: Cluster, home: str, unused: Entries) -> None:
    """Leaves an entry with no owner. With none at all, the marks on a Keycloak client would count again."""
    owners = {id(owner): owner for _, owner in unused.values()}
    # By the id of the last owner, so that the entities of a feed still share one line.
    freed = {key: Owner(since=int(time.time()), predecessors=each.with_predecessors()) for key, each in owners.items()}
    for _ in range(_TRIES):
        try:
            for body in await list_pages(cluster, home):
                entries = _entries_of(body)
                # One that has changed hands since it was shown is left alone.
                same = (key for key, entry in entries.items() if unused.get(key) == entry)
                changes = {key: (unused[key][0], freed[id(unused[key][1])]) for key in same}
                if changes:
                    data = render_page(entries | changes)
                    await ConfigMapWriter(cluster).write(Key.of(body), METADATA, data, Existing.of(body))
            return
        except ApiError as error:
            if error.status != 409:
                raise
    raise click.ClickException("the ownership record keeps changing; run this again")
