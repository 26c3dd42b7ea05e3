"""Works out what a set of files declares for each entity. It is one side of `diff`."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from saml_operator.api.identity_provider import Attribute, Group, IdentityProvider, IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.registration import Key, Registration
from saml_operator.api.spec import Cas
from saml_operator.api.status import GrantedLogin, Status
from saml_operator.cli.manifests import Manifests
from saml_operator.idps.cas.cas_service import granted_cas
from saml_operator.metadata.entity import Published
from saml_operator.policy import Policy
from saml_operator.resolution.changes import Version
from saml_operator.resolution.login.wanted import Request
from saml_operator.resolution.offline import resolve_all
from saml_operator.resolution.shards import entity_documents


class Subject(NamedTuple):
    realm: str
    # Or a pattern, for a registration that publishes nothing.
    entity_id: str
    # Only for a registration that loses the entity to another.
    loser: Key | None = None


class Declared(NamedTuple):
    registration: Registration
    # As it would be reported.
    status: Status
    # As it would be published, once nothing waits for approval.
    version: Version


class _Resolved(NamedTuple):
    statuses: dict[Key, Status]
    config_maps: dict[Key, Mapping[str, bytes]]

    def documents_of(self, key: Key) -> Iterator[bytes]:
        for entry in self.statuses[key].config_maps:
            yield from (document for _, document in entity_documents(self.config_maps[Key(key.namespace, entry.name)]))


async def declared_by(
    manifests: Manifests, idps: Sequence[IdentityProvider], policy: Policy, directory: Path
) -> dict[Subject, Declared]:
    async def resolve(registrations: list[Registration], realms: Sequence[IdentityProvider]) -> _Resolved:
        written: dict[Key, Mapping[str, bytes]] = {}
        arguments = (manifests.objects, manifests.bounds, policy, directory, time.time, written.__setitem__, None)
        return _Resolved(await resolve_all(registrations, *arguments, realms), written)

    specs = {idp.key.name: idp.spec for idp in idps if idp.spec}
    as_it_is = await resolve(manifests.registrations, idps)
    unheld = [_unheld(each, each.spec.realm in specs) for each in manifests.registrations], list(map(_unguarded, idps))
    in_the_end = as_it_is if unheld == (manifests.registrations, idps) else await resolve(*unheld)
    found: dict[Subject, Declared] = {}
    for registration in sorted(
        manifests.registrations, key=lambda each: not in_the_end.statuses[each.key].entity_count
    ):
        spec = registration.spec
        status = in_the_end.statuses[registration.key]
        idp = specs.get(spec.realm)
        is_trusted = policy.trusts(registration.key.namespace)
        login = status.login if idp and status.entity_count else _would_be_granted(registration, idp, is_trusted)
        login = _with_all_of_cas(login, spec.cas, is_trusted)
        product = idp.product if idp and idp.product == "CAS" else status.product
        documents: dict[str, bytes | None] = {
            Published.split(each).entity_id: each for each in in_the_end.documents_of(registration.key)
        }
        for entity_id, document in (documents or {spec.entity_id or f"all of {spec.entity_id_pattern}": None}).items():
            subject = Subject(spec.realm, entity_id)
            subject = subject._replace(loser=registration.key) if subject in found else subject
            version = Version(document, login, product, is_trusted)
            found[subject] = Declared(registration, as_it_is.statuses[registration.key], version)
    return found


def _unheld(registration: Registration, has_realm: bool) -> Registration:
    """Takes off what would keep its metadata from being published, and so from being compared."""
    spec = registration.spec
    changes = {"require_approval": False, "suspend": False, "login": spec.login if has_realm else None}
    return replace(registration, spec=spec.model_copy(update=changes))


def _unguarded(idp: IdentityProvider) -> IdentityProvider:
    return replace(idp, spec=idp.spec.model_copy(update={"require_approval": False})) if idp.spec else idp


def _would_be_granted(
    registration: Registration, idp: IdentityProviderSpec | None, is_trusted: bool
) -> GrantedLogin | None:
    spec = registration.spec
    if idp:
        request = Request(idp, spec.login, is_trusted, own=granted_cas(spec.cas, is_trusted))
        return request.most_for(spec.entity_id).login
    return Request(_granting_all_of(spec.login), spec.login, is_trusted=True).approved.login if spec.login else None


def _with_all_of_cas(login: GrantedLogin | None, cas: Cas | None, is_trusted: bool) -> GrantedLogin | None:
    """Adds all of cas.service, also where it does not count: the flags may not name every trusted namespace."""
    granted = granted_cas(cas, is_trusted)
    if cas is None or granted is None:
        return login
    granted.service = cas.service
    return (login or GrantedLogin()).model_copy(update={"cas": granted})


def _granting_all_of(login: Login) -> IdentityProviderSpec:
    """Stands in for a realm that is not among the files, so that a login is described as it is asked for."""
    attributes = {*(login.attributes or ()), login.name_id and login.name_id.attribute}
    groups = {name for each in (login.allow, login.roles) if each for name in each.groups}
    return IdentityProviderSpec.model_construct(
        product="CAS",
        attributes=[Attribute.model_construct(name=name) for name in attributes if isinstance(name, str)],
        groups=[Group.model_construct(name=name) for name in groups],
    )
