"""Reads the cluster with the rights of whoever runs the command. A team may have them in one namespace only."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import click

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.cli.settings import Flags, trusted_namespaces
from saml_operator.kube.client import ALL_NAMESPACES, ApiError, Cluster, own_namespace, path_of
from saml_operator.kube.published import Copy, published_copy
from saml_operator.resolution.ownership.precedence import Competitor, winner

_FORBIDDEN = re.compile(r'cannot (\w+) resource "([^"]+)" in API group "[^"]*"(?: in the namespace "([^"]+)")?')


class Listed(NamedTuple):
    """Registrations as the API server has them."""

    bodies: list[Json]
    # Empty if all were read.
    namespaces: list[str]

    @property
    def where(self) -> str:
        return f"in {', '.join(self.namespaces)}" if self.namespaces else "in the cluster"

    def registrations(self) -> list[Registration]:
        return list(map(Registration.from_json, self.bodies))


class Owner(NamedTuple):
    registration: Registration
    copy: Copy


async def list_registrations(cluster: Cluster, namespaces: Sequence[str]) -> Listed:
    """Reads these namespaces, or else all. Whoever may not read all gets the one that kubectl would use."""
    try:
        return await list_exactly(cluster, namespaces)
    except ApiError as refusal:
        if refusal.status != 403 or namespaces:
            raise
        namespace = own_namespace()
        try:
            listed = await list_exactly(cluster, [namespace])
        except ApiError as error:
            hint = "; name your namespace with -n" if error.status == 403 else ""
            raise ApiError(0, in_words(refusal) + hint) from None
        click.echo(f"note: {in_words(refusal)}, so only {namespace} is read; -n names another", err=True)
        return listed


async def list_exactly(cluster: Cluster, namespaces: Sequence[str]) -> Listed:
    listed = Listed([], sorted(set(namespaces)))
    for scope in listed.namespaces or [ALL_NAMESPACES]:
        # Version 0 is answered from the API server's cache, and not from etcd.
        answer = await cluster.call("GET", path_of(names.PLURAL, scope), query={"resourceVersion": "0"})
        listed.bodies.extend(answer["items"])
    return listed


async def may_list_all(cluster: Cluster) -> bool:
    try:
        return bool(await cluster.call("GET", path_of(names.PLURAL), query={"limit": "1"}))
    except ApiError as error:
        if error.status != 403:
            raise
        return False


async def registration_named(cluster: Cluster, name: str) -> Registration:
    key = Key(*name.partition("/")[::2])
    if not all(key):
        raise click.UsageError("name the registration as NAMESPACE/NAME")
    if (body := await cluster.get(names.PLURAL, key)) is None:
        raise click.ClickException(f"there is no {names.KIND} {key}")
    return Registration.from_json(body)


async def identity_provider_of(cluster: Cluster, flags: Flags, realm: str) -> IdentityProvider:
    key = Key(flags["operator_namespace"], realm)
    if (body := await cluster.get(names.IDP_PLURAL, key)) is None:
        raise click.ClickException(f"there is no {names.IDP_KIND} {key}; check --operator-namespace")
    return IdentityProvider.from_json(body)


async def readable_identity_providers(cluster: Cluster, flags: Flags) -> dict[str, IdentityProvider] | None:
    """Reads all of them, by realm. None without the right, which a team does not have."""
    try:
        listed = await cluster.call("GET", path_of(names.IDP_PLURAL, flags["operator_namespace"]))
    except ApiError as error:
        if error.status not in (403, 404):
            raise
        return None
    return {each.key.name: each for each in map(IdentityProvider.from_json, listed["items"])}


async def owner_among(
    cluster: Cluster, asking: Sequence[Registration], entity_id: str, realm: str, flags: Flags
) -> Owner | None:
    """Finds the registration whose copy of an entity is delivered."""
    trusted = trusted_namespaces(flags)
    owners = {
        each.key: Owner(each, copy)
        for each in asking
        if (copy := await published_copy(cluster, each, entity_id, realm))
    }
    competitors = [
        Competitor.of(each, each.key.namespace in trusted or bool(each.status.trusted)) for each, _ in owners.values()
    ]
    return owners[winner(competitors).key] if competitors else None


def in_words(error: ApiError) -> str:
    """Names the right that is missing, if that is the error."""
    found = _FORBIDDEN.search(error.message) if error.status == 403 else None
    if found is None:
        return str(error)
    verb, resource, namespace = found.groups()
    where = f"in the namespace {namespace}" if namespace else "in all namespaces"
    return f"you lack the right to {verb} {resource} {where} (HTTP 403)"
