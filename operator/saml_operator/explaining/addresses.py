"""Compares an address in a message with those that are published."""

from collections.abc import Callable, Sequence

from saml_operator.explaining.answer import Application, quoted
from saml_operator.metadata import xml
from saml_operator.metadata.changes import listed
from saml_operator.metadata.facts import Endpoint, endpoints_of, saml2_roles
from saml_operator.metadata.xml import Element

# What two addresses differ in, if they are alike once this is taken from both.
_NEAR_MISSES: dict[str, Callable[[str], str]] = {
    "a slash at the end": lambda address: address.rstrip("/"),
    "http and https, as behind a proxy that ends TLS": lambda address: address.partition("://")[2],
    "upper and lower case": str.lower,
    "the query": lambda address: address.partition("?")[0],
    "the host or port": lambda address: address.partition("://")[2].partition("/")[2] or address,
}


def consumers_of(entity: Element) -> list[Endpoint]:
    return _endpoints(saml2_roles(entity), "AssertionConsumerService")


def idp_roles(application: Application) -> list[Element]:
    return [] if application.idp is None else saml2_roles(application.idp, f"{{{xml.MD}}}IDPSSODescriptor")


def login_endpoints(application: Application) -> list[Endpoint]:
    return _endpoints(idp_roles(application), "SingleSignOnService")


def _endpoints(roles: list[Element], kind: str) -> list[Endpoint]:
    return [each for role in roles for each in endpoints_of(role) if each.kind == kind]


def beside_registered(address: str, registered: Sequence[Endpoint]) -> str:
    """Names an address with those that it should be, and what tells it from the nearest."""
    locations = list(dict.fromkeys(each.location for each in registered))
    for difference, without in _NEAR_MISSES.items():
        for location in locations:
            if without(location) == without(address):
                return f"{quoted(address)}, and {location} is registered; they differ in {difference}"
    return f"{quoted(address)}, and {listed(locations) or 'none'} {'are' if locations[1:] else 'is'} registered"
