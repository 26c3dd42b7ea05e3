"""The identity provider's own metadata, and what an application needs of it."""

from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.patterns import ANY_ENTITY
from saml_operator.api.registration import Key, Registration
from saml_operator.api.source import Source
from saml_operator.api.spec import Filter, Spec
from saml_operator.api.status import SourceStatus, Status
from saml_operator.downloads.fetch import Fetcher
from saml_operator.downloads.schedule import refresh_interval
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import to_pem
from saml_operator.metadata.entity import shortest_cache_duration
from saml_operator.metadata.facts import certificates_for, saml2_roles
from saml_operator.metadata.xml import Element
from saml_operator.policy import Policy
from saml_operator.resolution.selection import select

_ROLE = f"{{{xml.MD}}}IDPSSODescriptor"
# It is kept in status, and copied for each application.
_MAX_BYTES = 200_000


class IdpMetadata(NamedTuple):
    document: bytes
    entity_id: str
    valid_until: float | None
    refresh_interval: float
    # For the next fetch to be judged against.
    sources: list[SourceStatus]


def cache_key(idp: IdentityProvider) -> Key:
    """Returns a key for its downloads that no registration can have."""
    return Key(idp.key.namespace, f"identity provider {idp.key.name}")


def as_registration(idp: IdentityProvider, source: Source, states: list[SourceStatus] | None = None) -> Registration:
    """Makes a registration that selects the IdP from this source, for the code that fetches."""
    entity_id = idp.spec.entity_id if idp.spec else None
    spec = Spec.model_construct(
        entity_id=entity_id,
        entity_id_pattern=None if entity_id else ANY_ENTITY,
        sources=[source],
        filter=Filter(roles=["IDPSSODescriptor"]),
    )
    return Registration(
        cache_key(idp), idp.uid, idp.generation, "", idp.annotations, None, spec, Status(sources=states)
    )


async def fetch_idp_metadata(
    fetcher: Fetcher,
    policy: Policy,
    idp: IdentityProvider,
    source: Source,
    now: float,
    last: IdpMetadata | None = None,
    invalidated: float | None = None,
) -> IdpMetadata:
    """Fetches the IdP's metadata, with all the checks of a registration's. Raises Failure."""
    stand_in = as_registration(idp, source, last.sources if last else None)
    (result,) = await fetcher.fetch(stand_in, idp.annotations, invalidated)
    if result.failure:
        raise result.failure
    selection = select(stand_in, [result], [], policy, None, now)
    if selection.failure and selection.failure.reason != Reason.ENTITY_NOT_FOUND:
        raise selection.failure
    if len(selection.chosen) != 1:
        advice = "set spec.entityID" if selection.chosen else "check the address, and spec.entityID"
        raise Failure(
            Reason.ENTITY_NOT_FOUND, f"it holds {len(selection.chosen)} identity providers (IDPSSODescriptor); {advice}"
        )
    (chosen,) = selection.chosen.values()
    if len(document := chosen.render()) > _MAX_BYTES:
        raise Failure(
            Reason.LIMIT_EXCEEDED,
            f"the entity has over {_MAX_BYTES:,} bytes; link a large logo instead of embedding it",
        )
    application_data(document)
    interval, _ = refresh_interval(shortest_cache_duration([chosen.entity]), stand_in.spec, policy)
    return IdpMetadata(document, chosen.entity.entity_id, chosen.valid_until, interval, [result.state])


def application_data(document: bytes) -> dict[str, bytes]:
    """The keys of <name>-idp. Raises Failure if no application could log in with them."""
    entity = xml.parse(document)
    roles = saml2_roles(entity, _ROLE)
    urls, logout_urls = (_locations(roles, kind) for kind in ("SingleSignOnService", "SingleLogoutService"))
    certificates = list(dict.fromkeys(to_pem(each.der) for role in roles for each in certificates_for(role, "signing")))
    if not urls or not certificates:
        missing = "signing certificate" if urls else "SingleSignOnService with HTTP-Redirect or HTTP-POST"
        raise Failure(Reason.INVALID_METADATA, f"its SAML 2.0 IDPSSODescriptor has no {missing}")
    return {
        "metadata.xml": document,
        "entity-id": entity.get("entityID", "").encode(),
        "sso-url": urls[0].encode(),
        "signing.pem": "".join(certificates).encode(),
        "active.pem": certificates[0].encode(),
    } | ({"slo-url": logout_urls[0].encode()} if logout_urls else {})


def _locations(roles: list[Element], kind: str) -> list[str]:
    """Lists the addresses of one kind of endpoint: those with HTTP-Redirect, then those with HTTP-POST."""
    nodes = [node for role in roles for node in role.iterchildren(f"{{{xml.MD}}}{kind}") if node.get("Location")]
    return [
        node.get("Location", "").strip()
        for binding in ("HTTP-Redirect", "HTTP-POST")
        for node in nodes
        if node.get("Binding", "").strip() == xml.BINDINGS + binding
    ]
