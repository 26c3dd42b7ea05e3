"""Finds what will give trouble in one entity."""

import contextlib
import math
import re
from collections.abc import Iterator
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED
from saml_operator.api.text import odd_character_in
from saml_operator.api.times import DAY, format_instant
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import certificates_in, expiry_of, fingerprint_of, names_of, weakness_of
from saml_operator.metadata.facts import (
    Certificate,
    certificates_of,
    endpoints_of,
    has_bare_key,
    has_key_for,
    saml2_roles,
)
from saml_operator.metadata.plain import LOCAL_NAMES, is_plain
from saml_operator.metadata.repairs import is_absolute
from saml_operator.metadata.xml import Element

EXPIRY_NOTICE = 30 * DAY
_BROWSER_BINDINGS = {xml.BINDINGS + name for name in ("HTTP-POST", "HTTP-POST-SimpleSign", "HTTP-Artifact")}
_TAKES_TRANSIENT = {TRANSIENT, UNSPECIFIED, "urn:mace:shibboleth:1.0:nameIdentifier"}
_HOST = re.compile(r"[\w-]+(\.[\w-]+)*\.?|[0-9a-f:.]+")
_PLACEHOLDER = re.compile(r"(?i)\$?(\{|%7B).*?(\}|%7D)|/\*$")


class Inspection(NamedTuple):
    problems: tuple[Problem, ...]
    # Of its readable certificates.
    expiries: list[float]

    def holds_until(self, now: float) -> float:
        dates = (date for expiry in self.expiries for date in (expiry - EXPIRY_NOTICE, expiry))
        return min((date for date in dates if date > now), default=math.inf)


def inspect(body: bytes, now: float) -> Inspection:
    """Finds an entity's problems. Parsing each one of a federation again would add a third to its time."""
    certificates = set(certificates_in(body))
    expiries = [expiry for der in certificates if (expiry := expiry_of(der)) is not None]
    is_cleared = (
        len(expiries) == len(certificates)
        and all(expiry > now + EXPIRY_NOTICE for expiry in expiries)
        and is_plain(body)
        and not any(map(weakness_of, certificates))
    )
    return Inspection(() if is_cleared else tuple(problems_in(xml.parse(body), now)), expiries)


def problems_in(entity: Element, now: float) -> Iterator[Problem]:
    """At most one of each code."""
    seen = set()
    for problem in (
        *_login_problems(entity),
        *_key_problems(entity, now),
        *_address_problems(entity),
        *_endpoint_problems(entity),
    ):
        if problem.code not in seen:
            seen.add(problem.code)
            yield problem


def _login_problems(entity: Element) -> Iterator[Problem]:
    roles = saml2_roles(entity)
    if not roles:
        if entity.find(xml.SERVICE_PROVIDER) is not None:
            yield Problem(
                Code.NO_SAML2_ROLE,
                f"no SPSSODescriptor lists SAML 2.0; add {xml.SAML2_PROTOCOL} to its protocolSupportEnumeration",
            )
        return
    bindings = {
        node.get("Binding", "").strip()
        for role in roles
        for node in role.iterchildren(xml.CONSUMER)
        if is_absolute(node)
    }
    if bindings.isdisjoint(_BROWSER_BINDINGS):
        offered = ", ".join(sorted(binding.rpartition(":")[2][:40] for binding in bindings)[:4]) or "none"
        yield Problem(
            Code.NO_USABLE_BINDING,
            f"no AssertionConsumerService has a Binding that a browser can bring a response by (it has {offered}); "
            f"add one with {xml.BINDINGS}HTTP-POST",
        )
    if any(xml.is_true(role, "AuthnRequestsSigned") and not has_key_for(role, "signing") for role in roles):
        yield Problem(
            Code.NO_SIGNING_KEY,
            "AuthnRequestsSigned is true, and no signing KeyDescriptor has a certificate that can be read; add one",
        )


def unwanted_transient(offered: list[str]) -> Iterator[Problem]:
    if offered and _TAKES_TRANSIENT.isdisjoint(offered):
        first = offered[0].rpartition(":")[2] if offered[0] in (PERSISTENT, EMAIL_ADDRESS) else offered[0][:100]
        yield Problem(
            Code.NAME_ID_MISMATCH,
            f"its NameIDFormat is {first}, and it is sent a transient NameID, so it may take each login for a new "
            f"user; set login.nameID to {{format: {first}}}",
        )


def _key_problems(entity: Element, now: float) -> Iterator[Problem]:
    for key in entity.iter(xml.KEY):
        certificates = certificates_of(key)
        if any(each.not_after is None for each in certificates) or not (certificates or has_bare_key(key)):
            yield Problem(
                Code.UNREADABLE_KEY,
                "a KeyDescriptor has no certificate that can be read; put its whole base64 in X509Certificate",
            )
        for certificate in certificates:
            if certificate.not_after is None:
                continue
            if weakness := weakness_of(certificate.der):
                yield Problem(
                    Code.WEAK_KEY,
                    f"{_named(certificate)} has {weakness}; replace it with RSA of 2048 bits or more",
                )
            date = format_instant(certificate.not_after)
            if certificate.not_after <= now:
                yield Problem(
                    Code.CERTIFICATE_EXPIRED,
                    f"{_named(certificate)} expired at {date}, and some IdPs refuse that; publish a renewed one",
                )
            elif certificate.not_after <= now + EXPIRY_NOTICE:
                yield Problem(
                    Code.CERTIFICATE_EXPIRING,
                    f"{_named(certificate)} expires at {date}; publish its successor beside it",
                )


def _named(certificate: Certificate) -> str:
    return (
        f"the X509Certificate of {names_of(certificate.der)[0][:100]} (SHA-256 {fingerprint_of(certificate.der)[:16]})"
    )


def _why_no_address(location: str) -> str | None:
    """Of an absolute Location."""
    if placeholder := _PLACEHOLDER.search(location):
        return f"{placeholder[0][:60]} in it is a placeholder that nothing fills in"
    if re.match(r"(?i)[a-z]+://(https?:|/)", location):
        return "it begins with a scheme twice"
    if odd := odd_character_in(location) or (" " in location and "a space"):
        return f"it has {odd} in it"
    try:
        parts = urlsplit(location)
        _ = parts.port
    except ValueError:
        return "its port or its host cannot be read"
    if parts.scheme not in ("http", "https"):
        return f"its scheme is {parts.scheme[:20]}, to which no browser posts"
    return None if _HOST.fullmatch(parts.hostname or "") else "its host is no host name"


def _address_problems(entity: Element) -> Iterator[Problem]:
    consumers = [
        node.get("Location", "").strip()
        for role in saml2_roles(entity)
        for node in role.iterchildren(xml.CONSUMER)
        if node.get("Binding", "").strip() in _BROWSER_BINDINGS and is_absolute(node)
    ]
    faulty = [(location, why) for location in consumers if (why := _why_no_address(location))]
    for location, why in faulty[:1]:
        yield Problem(
            Code.NOT_AN_ADDRESS,
            f"the AssertionConsumerService {location.partition('?')[0][:200]} is no address: {why}; "
            "write the https URL that the application really has",
            stops_logins=len(faulty) == len(consumers),
        )


def _endpoint_problems(entity: Element) -> Iterator[Problem]:
    for endpoint in endpoints_of(entity):
        try:
            parts = urlsplit(endpoint.location)
        except ValueError:
            continue
        where = f"the {endpoint.kind[:60]} at {parts.scheme}://{(parts.hostname or '')[:253]}"
        if parts.scheme == "http":
            yield Problem(Code.INSECURE_ENDPOINT, f"{where} is plain http, where others can read a login; use https")
        if _is_local(parts.hostname or ""):
            yield Problem(
                Code.LOCAL_ENDPOINT,
                f"{where} is a loopback or private address, which users' browsers may not reach; "
                "set the SP's public address",
            )


def _is_local(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return not ip_address(host).is_global
    return host.rstrip(".").rpartition(".")[2] in LOCAL_NAMES
