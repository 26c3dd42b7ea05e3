"""Finds what will give trouble in one entity."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED
from saml_operator.api.times import DAY, format_instant
from saml_operator.metadata import xml
from saml_operator.metadata.addresses import Origin, origins_of, why_no_address
from saml_operator.metadata.certificates import expiries_in, fingerprint_of, names_of, weakness_of
from saml_operator.metadata.facts import (
    certificates_of,
    has_bare_key,
    has_key_for,
    lacks_encryption_key,
    locations_of,
    saml2_roles,
)
from saml_operator.metadata.repairs import is_absolute
from saml_operator.metadata.xml import Element

EXPIRY_NOTICE = 30 * DAY
_BROWSER_BINDINGS = {xml.BINDINGS + name for name in ("HTTP-POST", "HTTP-POST-SimpleSign", "HTTP-Artifact")}
_TAKES_TRANSIENT = {TRANSIENT, UNSPECIFIED, "urn:mace:shibboleth:1.0:nameIdentifier"}


class Fault(NamedTuple):
    """A problem without its message. A federation has thousands, and a status shows a few."""

    code: Code
    severity: str


class Inspection(NamedTuple):
    faults: tuple[Fault, ...]
    # Of its readable certificates.
    expiries: list[float]
    lacks_encryption_key: bool

    def holds_until(self, now: float) -> float:
        dates = (date for expiry in self.expiries for date in (expiry - EXPIRY_NOTICE, expiry))
        return min((date for date in dates if date > now), default=math.inf)


class _Found(NamedTuple):
    code: Code
    # Naming a certificate takes longer than checking it, so that is left until the message is wanted.
    message: Callable[[], str]
    stops_logins: bool = False


def inspect(body: bytes, now: float) -> Inspection:
    """Finds which problems an entity has, and the dates at which that changes."""
    entity = xml.parse(body)
    roles = saml2_roles(entity)
    faults = [_fault(each.code, each.stops_logins) for each in _check(entity, roles, now)]
    return Inspection(tuple(faults), expiries_in(body), lacks_encryption_key(roles))


@cache
def _fault(code: Code, stops_logins: bool) -> Fault:
    return Fault(code, Problem(code, "", stops_logins).severity)


def problems_in(entity: Element, now: float) -> Iterator[Problem]:
    """Says an entity's problems in words. There is at most one of each code."""
    for found in _check(entity, saml2_roles(entity), now):
        yield Problem(found.code, found.message(), found.stops_logins)


def unwanted_transient(offered: list[str]) -> Iterator[Problem]:
    if offered and _TAKES_TRANSIENT.isdisjoint(offered):
        first = offered[0].rpartition(":")[2] if offered[0] in (PERSISTENT, EMAIL_ADDRESS) else offered[0][:100]
        yield Problem(
            Code.NAME_ID_MISMATCH,
            f"its NameIDFormat is {first}, and it is sent a transient NameID, so it may take each login for a new "
            f"user; set login.nameID to {{format: {first}}}",
        )


def _check(entity: Element, roles: list[Element], now: float) -> Iterator[_Found]:
    consumers = [node for role in roles for node in role.iterchildren(xml.CONSUMER) if is_absolute(node)]
    endpoints = list(locations_of(entity))
    origins = origins_of(location for _, location in endpoints)
    yield from _check_login(entity, roles, consumers)
    yield from _check_keys(entity, now)
    yield from _check_addresses(consumers, origins)
    yield from _check_endpoints([(node, origins[location]) for node, location in endpoints])


def _check_login(entity: Element, roles: list[Element], consumers: list[Element]) -> Iterator[_Found]:
    if not roles:
        if entity.find(xml.SERVICE_PROVIDER) is not None:
            yield _Found(
                Code.NO_SAML2_ROLE,
                lambda: (
                    f"no SPSSODescriptor lists SAML 2.0; add {xml.SAML2_PROTOCOL} to its protocolSupportEnumeration"
                ),
            )
        return
    bindings = {node.get("Binding", "").strip() for node in consumers}
    if bindings.isdisjoint(_BROWSER_BINDINGS):
        offered = ", ".join(sorted(binding.rpartition(":")[2][:40] for binding in bindings)[:4]) or "none"
        yield _Found(
            Code.NO_USABLE_BINDING,
            lambda: (
                f"no AssertionConsumerService has a Binding that a browser can bring a response by (it has {offered}); "
                f"add one with {xml.BINDINGS}HTTP-POST"
            ),
        )
    if any(xml.is_true(role, "AuthnRequestsSigned") and not has_key_for(role, "signing") for role in roles):
        yield _Found(
            Code.NO_SIGNING_KEY,
            lambda: (
                "AuthnRequestsSigned is true, and no signing KeyDescriptor has a certificate that can be read; add one"
            ),
        )


def _check_keys(entity: Element, now: float) -> Iterator[_Found]:
    keys = {key: certificates_of(key) for key in entity.iter(xml.KEY)}
    expiries = {each.der: each.not_after for certificates in keys.values() for each in certificates}
    if None in expiries.values() or not all(certificates or has_bare_key(key) for key, certificates in keys.items()):
        yield _Found(
            Code.UNREADABLE_KEY,
            lambda: "a KeyDescriptor has no certificate that can be read; put its whole base64 in X509Certificate",
        )
    readable = {der: expiry for der, expiry in expiries.items() if expiry is not None}
    if weak := [der for der in readable if weakness_of(der)]:
        yield _Found(
            Code.WEAK_KEY,
            lambda: f"{_named(weak[0])} has {weakness_of(weak[0])}; replace it with RSA of 2048 bits or more",
        )
    if expired := [der for der, expiry in readable.items() if expiry <= now]:
        yield _Found(
            Code.CERTIFICATE_EXPIRED,
            lambda: (
                f"{_named(expired[0])} expired at {format_instant(readable[expired[0]])}, and some IdPs refuse that; "
                "publish a renewed one"
            ),
        )
    if expiring := [der for der, expiry in readable.items() if now < expiry <= now + EXPIRY_NOTICE]:
        yield _Found(
            Code.CERTIFICATE_EXPIRING,
            lambda: (
                f"{_named(expiring[0])} expires at {format_instant(readable[expiring[0]])}; "
                "publish its successor beside it"
            ),
        )


def _named(der: bytes) -> str:
    return f"the X509Certificate of {names_of(der)[0][:100]} (SHA-256 {fingerprint_of(der)[:16]})"


def _check_addresses(consumers: list[Element], origins: dict[str, Origin]) -> Iterator[_Found]:
    locations = [
        node.get("Location", "").strip() for node in consumers if node.get("Binding", "").strip() in _BROWSER_BINDINGS
    ]
    if faulty := [(location, why) for location in locations if (why := why_no_address(location, origins[location]))]:
        location, why = faulty[0]
        yield _Found(
            Code.NOT_AN_ADDRESS,
            lambda: (
                f"the AssertionConsumerService {location.partition('?')[0][:200]} is no address: {why}; "
                "write the https URL that the application really has"
            ),
            stops_logins=len(faulty) == len(locations),
        )


def _check_endpoints(endpoints: list[tuple[Element, Origin]]) -> Iterator[_Found]:
    if insecure := [(node, origin) for node, origin in endpoints if origin.scheme == "http"]:
        yield _Found(
            Code.INSECURE_ENDPOINT,
            lambda: f"{_placed(*insecure[0])} is plain http, where others can read a login; use https",
        )
    if local := [(node, origin) for node, origin in endpoints if origin.is_local]:
        yield _Found(
            Code.LOCAL_ENDPOINT,
            lambda: (
                f"{_placed(*local[0])} is a loopback or private address, which users' browsers may not reach; "
                "set the SP's public address"
            ),
        )


def _placed(endpoint: Element, origin: Origin) -> str:
    return f"the {str(endpoint.tag).rpartition('}')[2][:60]} at {origin.scheme}://{origin.host[:253]}"
