"""What Keycloak can use of an entity, and what it would misread. `resolve` and delivery both ask here."""

import re
from collections.abc import Iterator
from urllib.parse import parse_qsl

from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.login import PERSISTENT, TRANSIENT, format_uri
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import format_instant
from saml_operator.idps.keycloak.keys import best_certificate, newest
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import start_of
from saml_operator.metadata.checks import unwanted_transient
from saml_operator.metadata.facts import certificates_for, name_id_formats, saml2_roles
from saml_operator.metadata.repairs import is_absolute
from saml_operator.metadata.xml import Element

LONGEST = 255
LOGOUT_BINDINGS = {"HTTP-POST": "post", "HTTP-Redirect": "redirect", "HTTP-Artifact": "artifact", "SOAP": "soap"}
# A persistent NameID is kept in a user attribute whose name is this and the clientId.
PERSISTENT_PREFIX = "saml.persistent.name.id.for."
# All but the characters of a URL and visible ones outside ASCII. Keycloak takes * for a wildcard, and refuses #.
_MISREAD = re.compile(r"[^A-Za-z0-9._~:/?@!$&'()+,;=%\[\]\xa1-\U0010ffff-]|\s")
_RESERVED_PARAMETERS = {
    "access_token", "code", "error", "error_description", "expires_in", "id_token", "iss", "kc_action",
    "kc_action_status", "response", "session_state", "state", "token_type",
}  # fmt: skip


def consumers(roles: list[Element], binding: str) -> list[str]:
    """Lists the ACS addresses of one binding. The default comes first, as SAML picks it."""
    nodes = [
        node
        for role in roles
        for node in role.iterchildren(xml.CONSUMER)
        if node.get("Binding", "").strip() == xml.BINDINGS + binding and is_absolute(node)
    ]
    nodes.sort(key=lambda node: (not xml.is_true(node, "isDefault"), _is_never_default(node)))
    return [node.get("Location", "").strip() for node in nodes]


def _is_never_default(consumer: Element) -> bool:
    return bool(consumer.get("isDefault")) and not xml.is_true(consumer, "isDefault")


def logout_services(role: Element) -> dict[str, Element]:
    """Picks for each binding the first logout service that Keycloak can be given."""
    return {
        _binding_of(node): node
        for node in reversed(_offered_logouts(role))
        if not _MISREAD.search(node.get("Location", "").strip())
    }


def opaque_format(offered: list[str], login: GrantedLogin) -> str | None:
    """Picks transient or persistent, or None if the NameID is an attribute. Others would carry the login name."""
    if login.name_id is None:
        return next((each for each in offered if each in (TRANSIENT, PERSISTENT)), TRANSIENT)
    if login.name_id.source:
        return None
    return TRANSIENT if format_uri(login.name_id.format) == TRANSIENT else PERSISTENT


def refusals(entity: Element, login: GrantedLogin, now: float) -> Iterator[Problem]:
    """Yields each reason why no client can be made of the entity."""
    entity_id = entity.get("entityID", "")
    roles = saml2_roles(entity)
    if entity_id == "*":
        yield _cannot_take("its entityID is *, whose persistent NameID Keycloak would give to every other client")
    if len(entity_id) > LONGEST:
        yield _cannot_take(f"its entityID has over {LONGEST} characters")
    elif len(PERSISTENT_PREFIX + entity_id) > LONGEST and opaque_format(name_id_formats(entity), login) == PERSISTENT:
        room = LONGEST - len(PERSISTENT_PREFIX)
        yield _cannot_take(f"with a persistent NameID its entityID may have {room} characters; use another format")
    if not roles:
        yield _cannot_take("it has no SPSSODescriptor for SAML 2.0", Code.NO_SAML2_ROLE)
        return
    locations = [*consumers(roles, "HTTP-POST"), *consumers(roles, "HTTP-Artifact")]
    if not locations:
        yield _cannot_take("it has no AssertionConsumerService with HTTP-POST or HTTP-Artifact", Code.NO_USABLE_BINDING)
    for location in locations:
        if len(location) > LONGEST:
            yield _cannot_take(f"an AssertionConsumerService's Location has over {LONGEST} characters")
        elif found := _MISREAD.search(location):
            yield _cannot_take(
                f"an AssertionConsumerService's Location has {found[0]!r} in it; "
                "write the address itself and no pattern, or percent-encode that"
            )
    if xml.is_true(roles[0], "AuthnRequestsSigned") and not best_certificate(roles[0], "signing", now):
        yield _cannot_take(f"it signs its requests, and {_no_key(roles[0], 'signing', now)}", Code.NO_SIGNING_KEY)
    if login.encrypt and not best_certificate(roles[0], "encryption", now):
        problem = f"assertions are to be encrypted, and {_no_key(roles[0], 'encryption', now)}"
        yield _cannot_take(problem, Code.NO_ENCRYPTION_KEY)


def troubles(entity: Element, login: GrantedLogin, keycloak: Keycloak) -> Iterator[Problem]:
    """Yields what its client will do otherwise than the metadata says."""
    if not (roles := saml2_roles(entity)):
        return
    signs = xml.is_true(roles[0], "AuthnRequestsSigned")
    by_post = consumers(roles, "HTTP-POST")
    if ":" not in entity.get("entityID", ""):
        yield Problem(
            Code.ODD_ENTITY_ID,
            "its entityID is no URI, so its client may take a name that an administrator needs; use a URL or a URN",
        )
    if signs and len(certificates_for(roles[0], "signing")) > 1 and not keycloak.mdq_url:
        yield _not_enforced(
            "it has several signing keys, and a Keycloak client keeps to the one in use while that is listed and "
            "valid; an administrator can set keycloak.mdqURL"
        )
    if opaque_format(offered := name_id_formats(entity), login) == TRANSIENT and login.name_id is None:
        yield from unwanted_transient(offered)
    if objections := list(filter(None, map(about_reserved_parameter, by_post))):
        yield Problem(Code.NOT_ENFORCED, objections[0], stops_logins=len(objections) == len(by_post))
    if not by_post and consumers(roles, "HTTP-Artifact"):
        if not signs:
            yield _not_enforced("whoever sees an artifact can redeem it at Keycloak; set AuthnRequestsSigned")
        if login.idp_initiated:
            yield _not_enforced("idpInitiated needs an AssertionConsumerService with HTTP-POST; add one")
    yield from _about_logout(roles[0], login)


def about_reserved_parameter(consumer: str) -> str | None:
    if not (names := _RESERVED_PARAMETERS & _parameters(consumer)):
        return None
    return (
        f"Keycloak refuses a request for an AssertionConsumerService whose query has {min(names)}=; "
        "give that parameter another name"
    )


def _about_logout(role: Element, login: GrantedLogin) -> Iterator[Problem]:
    usable = logout_services(role)
    misread = (_MISREAD.search(each.get("Location", "").strip()) for each in _offered_logouts(role))
    if found := next(filter(None, misread), None):
        yield _not_enforced(f"a SingleLogoutService with {found[0]!r} in its Location is left out; percent-encode that")
    if usable.keys() == {"SOAP"}:
        yield _not_enforced("Keycloak will send it no logout by SOAP; add a SingleLogoutService with HTTP-Redirect")
    locations = (
        (node.get("Location", "").strip(), node.get("ResponseLocation", "").strip()) for node in usable.values()
    )
    if any(answers not in ("", requests) for requests, answers in locations):
        yield _not_enforced(
            "Keycloak sends a logout response to a SingleLogoutService's Location, and not to its ResponseLocation; "
            "have the application take both at one address"
        )
    if usable and login.sign == "Assertion":
        yield _not_enforced(
            "with sign: Assertion Keycloak signs no logout message, and most SPs refuse those; set login.sign to Both"
        )


def _offered_logouts(role: Element) -> list[Element]:
    nodes = role.iterchildren(f"{{{xml.MD}}}SingleLogoutService")
    return [node for node in nodes if _binding_of(node) in LOGOUT_BINDINGS and is_absolute(node)]


def _binding_of(endpoint: Element) -> str:
    return endpoint.get("Binding", "").strip().removeprefix(xml.BINDINGS)


def _parameters(location: str) -> set[str]:
    return {name.lower() for name, _ in parse_qsl(location.partition("?")[2], keep_blank_values=True)}


def _no_key(role: Element, use: str, now: float) -> str:
    if (certificate := newest(certificates_for(role, use))) is None:
        return f"it has no certificate for {use} that can be read"
    if (certificate.not_after or 0) <= now:
        return (
            f"its certificate for {use} expired at {format_instant(certificate.not_after or 0)}; publish a renewed one"
        )
    if (start := start_of(certificate.der) or 0) > now:
        return f"its certificate for {use} is not valid before {format_instant(start)}; publish a current one beside it"
    return "it has no current RSA certificate for encryption, and Keycloak encrypts to no other kind; add one"


def _cannot_take(problem: str, code: Code = Code.DELIVERY_FAILED) -> Problem:
    return Problem(code, f"Keycloak cannot take it: {problem}")


def _not_enforced(message: str) -> Problem:
    return Problem(Code.NOT_ENFORCED, message)
