"""Judges a login request against what is published, as the realm's product would."""

from collections.abc import Iterator

from saml_operator.api.login import REFEDS_MFA, UNSPECIFIED, format_uri
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import format_instant, parse_instant
from saml_operator.explaining.addresses import beside_registered, consumers_of, login_endpoints
from saml_operator.explaining.answer import Answer, Application, Point, Weight, last_word, points_of_status, quoted
from saml_operator.explaining.message import POST, REDIRECT, Message
from saml_operator.explaining.signatures import NotVerified, is_signed, signer_of_element, signer_of_query
from saml_operator.idps.product import Slip
from saml_operator.idps.summary import IN_CAS_SERVICE
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import fingerprint_of
from saml_operator.metadata.facts import Certificate, certificates_for, name_id_formats

# What most IdPs allow for, in seconds.
_CLOCK_SKEW = 180
_PASSWORD_CONTEXTS = {
    f"urn:oasis:names:tc:SAML:2.0:ac:classes:{name}"
    for name in ("Password", "PasswordProtectedTransport", "unspecified")
}


def judge_request(message: Message, application: Application, now: float) -> Answer:
    request = _Request(message, application)
    points = [
        *request.form(),
        *request.transport(),
        *request.destination(),
        *request.signature(now),
        *request.consumer(),
        *request.name_id(),
        *request.context(),
        *request.time(now),
        *request.cas_service(),
        *points_of_status(application.registration, application.entity_id, unready="doubt"),
    ]
    return Answer(points, f"{application.product.name} takes this request of {application}")


class _Request:
    """Each public method yields what is wrong with one part of the request."""

    def __init__(self, message: Message, application: Application) -> None:
        self._message = message
        self._root = message.root
        self._application = application
        self._product = application.product
        self._login = application.registration.status.login or GrantedLogin()
        self._must_be_signed = any(xml.is_true(role, "AuthnRequestsSigned") for role in application.roles)
        self._stated_destination = self._root.get("Destination", "").strip()

    def form(self) -> Iterator[Point]:
        if self._root.get("Version") != "2.0" or not self._root.get("ID"):
            yield Point(
                "doubt", "form", 'the request lacks an ID or Version="2.0", which SAML demands; tell its makers'
            )

    def transport(self) -> Iterator[Point]:
        message = self._message
        if message.binding == REDIRECT and not message.is_compressed:
            words = "sends its request in an address without compressing it; have it use HTTP-Redirect or HTTP-POST"
            yield Point("refusal", "binding", f"{self._application} {words}")
        elif message.binding == POST and message.is_compressed:
            words = (
                "this is a form body, but compressed as for HTTP-Redirect. If it is the end of an address, give the "
                "whole address. If it was posted, have the application stop compressing: Keycloak refuses that"
            )
            yield Point("doubt", "binding", words)
        address = message.address or self._stated_destination
        served = [each.binding for each in login_endpoints(self._application) if each.location == address]
        if served and message.binding and message.binding not in served:
            words = (
                f"{self._application} sends by {last_word(message.binding)} to {address}, which is the IdP's address "
                f"for {last_word(served[0])}; give the application the address for the binding that it uses"
            )
            yield Point("refusal" if message.address else "doubt", "binding", words)

    def destination(self) -> Iterator[Point]:
        stated = self._stated_destination
        address = self._message.address
        endpoints = login_endpoints(self._application)
        known = [each.location.partition("?")[0] for each in endpoints]
        mend = "correct the IdP's address in the application"
        if address and known and address not in known:
            yield Point("doubt", "destination", f"it is sent to {beside_registered(address, endpoints)}; {mend}")
        expected = [address] if address else known
        if not stated:
            if self._must_be_signed:
                yield self._slip(
                    Slip.OTHER_DESTINATION, "destination", "has no Destination", "a signed request needs it"
                )
        elif not expected:
            yield Point("note", "destination", "its Destination is not checked, as the IdP's metadata cannot be read")
        elif stated.partition("?")[0] not in expected:
            problem = f"has the Destination {quoted(stated)}, and the IdP is at {quoted(expected[0])}"
            yield self._slip(Slip.OTHER_DESTINATION, "destination", problem, mend)

    def signature(self, now: float) -> Iterator[Point]:
        if not self._has_signature():
            if self._must_be_signed:
                yield self._about_no_signature()
            return
        certificates = [each for role in self._application.roles for each in certificates_for(role, "signing")]
        query_signature = self._message.query_signature
        try:
            if query_signature and self._message.binding == REDIRECT:
                signer = signer_of_query(query_signature, certificates)
            else:
                signer = signer_of_element(self._root, certificates)
        except NotVerified as failure:
            problem = f"has a signature that {failure}"
            mend = "publish the certificate that it signs with, or have it sign with one that is published"
            if self._must_be_signed:
                yield Point("refusal", "signature", f"{self._application} {problem}; {mend}")
            else:
                yield self._slip(Slip.NEEDLESS_BAD_SIGNATURE, "signature", problem, mend)
            return
        if self._must_be_signed:
            yield from self._about_signer(signer, now)

    def _has_signature(self) -> bool:
        """With HTTP-Redirect, only one in the address counts."""
        if self._message.binding == REDIRECT:
            return self._message.query_signature is not None
        return is_signed(self._root)

    def _about_no_signature(self) -> Point:
        promise = f"the metadata of {self._application} has AuthnRequestsSigned"
        if self._message.binding is None:
            words = f"{promise}, and HTTP-Redirect has the signature in the address; give the whole address"
            return Point("doubt", "signature", words)
        misplaced = " as HTTP-Redirect needs it, in the address" if is_signed(self._root) else ""
        mend = "turn signing on in the application, or publish metadata without that"
        return Point("refusal", "signature", f"the request is not signed{misplaced}, and {promise}; {mend}")

    def _about_signer(self, signer: Certificate, now: float) -> Iterator[Point]:
        fingerprint = fingerprint_of(signer.der)
        delivery = self._application.registration.status.delivery
        if not signer.is_in_date(now):
            problem = f"signs with a certificate that is out of date ({signer})"
            yield self._slip(Slip.CERTIFICATE_OUT_OF_DATE, "signature", problem, "publish a current one")
        elif delivery and fingerprint in (delivery.unused_certificates or ()):
            words = (
                f"{self._application} signs with sha256:{fingerprint}, and its client in {self._product.name} keeps to "
                "the certificate before; take that out of the metadata, or have an administrator set keycloak.mdqURL"
            )
            yield Point("refusal", "signature", words)

    def consumer(self) -> Iterator[Point]:
        """Judges the AssertionConsumerService that it asks for, by address, by index or by binding alone."""
        address = self._root.get("AssertionConsumerServiceURL", "").strip()
        binding = self._root.get("ProtocolBinding", "").strip()
        index = self._root.get("AssertionConsumerServiceIndex", "").strip()
        registered = consumers_of(self._application.entity)
        candidates = [each for each in registered if address in ("", each.location)]
        if address and not candidates:
            problem = f"asks for {beside_registered(address, registered)}"
            mend = "correct the application's own address, or register this one"
            if self._has_signature():
                yield self._slip(Slip.OTHER_ADDRESS_IN_A_SIGNED_REQUEST, "consumer", problem, mend)
            else:
                yield Point("refusal", "consumer", f"{self._application} {problem}; {mend}")
        elif binding and binding not in (each.binding for each in candidates):
            yield self._about_binding(binding, address)
        bindings = {each.binding for each in candidates}
        if address and bindings and (objection := self._product.objection_to(address, bindings)):
            yield Point("refusal", "consumer", objection)
        nodes = (node for role in self._application.roles for node in role.iterchildren(xml.CONSUMER))
        if index and not address and index not in (node.get("index", "").strip() for node in nodes):
            problem = f"asks for the AssertionConsumerService with the index {quoted(index)}, and none has that"
            yield self._slip(Slip.UNKNOWN_INDEX, "consumer", problem, "publish its present metadata")

    def _about_binding(self, binding: str, address: str) -> Point:
        problem = f"asks for an answer by {last_word(binding)}, for which {address or 'no address'} is "
        problem += "not registered" if address else "registered"
        mend = "have it ask for HTTP-POST"
        if address:
            return self._slip(Slip.OTHER_BINDING, "binding", problem, mend)
        if binding == REDIRECT:
            return self._slip(Slip.ANSWER_BY_REDIRECT, "binding", problem, mend)
        return Point("refusal", "binding", f"{self._application} {problem}; {mend}")

    def name_id(self) -> Iterator[Point]:
        policy = self._root.find(f"{{{xml.SAML2_PROTOCOL}}}NameIDPolicy")
        asked = "" if policy is None else policy.get("Format", "").strip()
        name_id = self._login.name_id
        given = [format_uri(name_id.format)] if name_id else name_id_formats(self._application.entity)
        if asked not in ("", UNSPECIFIED, *given):
            published = ", ".join(map(last_word, given)) or "no format"
            problem = f"asks for a NameID of the format {last_word(asked)}, and is registered with {published}"
            is_standard = asked.startswith("urn:oasis:names:tc:SAML:") and asked == format_uri(last_word(asked))
            mend = "set login.nameID to what it needs"
            if is_standard and (sent := self._application.sent).is_kept:
                words = f"{self._application} {problem}; its client keeps its own, {sent.computed_in_words()[0]}"
                yield Point("note", "nameID", words)
            elif is_standard:
                yield self._slip(Slip.OTHER_NAME_ID, "nameID", problem, mend)
            else:
                yield Point("doubt", "nameID", f"{self._application} {problem}, which few IdPs know; {mend}")

    def context(self) -> Iterator[Point]:
        references = self._root.iterfind(f"{{{xml.SAML2_PROTOCOL}}}RequestedAuthnContext/{{{xml.SAML}}}*")
        asked = [xml.text_of(each).strip() for each in references]
        met = {*_PASSWORD_CONTEXTS, self._login.mfa_context}
        if asked and met.isdisjoint(asked):
            mend = "set login.mfa" if REFEDS_MFA in asked else "have it ask for none, or see mfa.otherContexts"
            yield self._slip(Slip.OTHER_CONTEXT, "context", f"asks for the context {quoted(asked[0])}", mend)
        if xml.is_true(self._root, "IsPassive"):
            yield Point("note", "context", "it has IsPassive, so it fails for a user who is not logged in already")

    def time(self, now: float) -> Iterator[Point]:
        try:
            issued = parse_instant(self._root.get("IssueInstant", ""))
        except ValueError:
            yield Point("refusal", "time", "the request has no IssueInstant that can be read; tell its makers")
            return
        if abs(issued - now) > _CLOCK_SKEW:
            cause = "its clock is fast" if issued > now else "the request is old, or its clock is slow"
            problem = f"dates its request {format_instant(issued)}, and it is {format_instant(int(now))}: {cause}"
            mend = "with a wrong clock it refuses the response, so set that by NTP. For an old request, give --now"
            yield self._slip(Slip.OTHER_TIME, "time", problem, mend)

    def cas_service(self) -> Iterator[Point]:
        summary = self._application.registration.status.summary
        if summary and not summary.closed and summary.leaves_to_cas_service("allow"):
            weight: Weight = "note" if self._product.takes_every_request(self._login) else "doubt"
            yield Point(weight, "access", f"who may log in to {self._application} is {IN_CAS_SERVICE}")

    def _slip(self, slip: Slip, topic: str, problem: str, mend: str) -> Point:
        """Weighs a problem by what the product does about it."""
        name = self._product.name
        match self._product.takes(slip, self._login):
            case True:
                return Point("note", topic, f"{self._application} {problem}. That does not stop {name}, but {mend}")
            case False:
                return Point("refusal", topic, f"{self._application} {problem}; {mend}")
        return Point("doubt", topic, f"{self._application} {problem}. That may stop {name}; {mend}")
