"""Judges a response against what is published, as an application that keeps to SAML would."""

from collections.abc import Iterator

from saml_operator.api.login import UNSPECIFIED, format_uri
from saml_operator.api.model import hex_digits_of
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import format_instant, parse_instant
from saml_operator.explaining.addresses import beside_registered, consumers_of, idp_roles
from saml_operator.explaining.answer import Answer, Application, Point, last_word, quoted
from saml_operator.explaining.assertion import NAMESPACES, attributes_in, name_id_in, not_sent
from saml_operator.explaining.message import REDIRECT, Message, child_text
from saml_operator.explaining.signatures import NotVerified, is_signed, signer_of_element
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import fingerprint_of
from saml_operator.metadata.facts import certificates_for, name_id_formats
from saml_operator.metadata.xml import Element

_SUCCESS = "urn:oasis:names:tc:SAML:2.0:status:Success"
_ENDS = ("NotBefore", "NotOnOrAfter")
_CONFIRMATIONS = "saml:Subject/saml:SubjectConfirmation/saml:SubjectConfirmationData"
# For the clock of whoever runs the command, in seconds.
_CLOCK_SKEW = 5
_MENDS = {
    "InvalidNameIDPolicy": "the user has no value for the NameID, or the request asks for a format that is not given",
    "NoAuthnContext": "the request asks for a context that the IdP cannot state; see login.mfa",
    "NoPassive": "the request has IsPassive, and the user was not logged in",
    "AuthnFailed": "the user did not get through the login",
    "RequestDenied": "the IdP does not let this user or this request in; try explain --request and explain --user",
}


def audiences_in(response: Element) -> list[str]:
    found = response.iterfind("saml:Assertion/saml:Conditions/saml:AudienceRestriction/saml:Audience", NAMESPACES)
    return [xml.text_of(each).strip() for each in found]


def addresses_in(response: Element) -> dict[str, str]:
    """Returns where it says that it is sent, by the name of the setting that says so."""
    confirmation = response.find(f"saml:Assertion/{_CONFIRMATIONS}", NAMESPACES)
    recipient = "" if confirmation is None else confirmation.get("Recipient", "")
    stated = {"Destination": response.get("Destination", ""), "Recipient": recipient}
    return {name: address.strip() for name, address in stated.items() if address}


def status_of(response: Element) -> Iterator[Point]:
    codes = [each.get("Value", "") for each in response.iterfind("samlp:Status//samlp:StatusCode", NAMESPACES)]
    if codes[:1] != [_SUCCESS]:
        names = list(map(last_word, codes[:2]))
        said = response.findtext("samlp:Status/samlp:StatusMessage", namespaces=NAMESPACES)
        mend = next((_MENDS[name] for name in names if name in _MENDS), "the IdP's log has the cause")
        words = f"the IdP answers with the status {', '.join(names) or 'missing'}"
        yield Point("refusal", "status", f"{words}{f' ({quoted(said)})' if said else ''}: {mend}")


def judge_response(message: Message, application: Application, now: float) -> Answer:
    response = _Response(message.root, application)
    answer = Answer([*status_of(message.root)], f"this response fits what is published for {application}")
    is_error = bool(answer.points)
    answer.points += (*response.issuer(), *response.addresses())
    if is_error:
        return answer
    if message.binding == REDIRECT:
        words = "the response is in an address, and SAML lets none travel by HTTP-Redirect; ask for HTTP-POST"
        answer.points.append(Point("refusal", "binding", words))
    answer.points += (*response.encryption(), *response.signatures())
    if (assertion := response.assertion) is not None:
        answer.points += (*response.audience(), *response.name_id(assertion), *_times(assertion, now))
        answer.name_id = name_id_in(assertion)
        answer.sent = attributes_in(assertion, response.login)
        answer.not_sent = not_sent(answer.sent, response.login, application.sent, "the user")
    return answer


class _Response:
    """Each public method yields what is wrong with one part of the response."""

    def __init__(self, root: Element, application: Application) -> None:
        self._root = root
        self._application = application
        self._assertions = root.findall("saml:Assertion", NAMESPACES)
        self.assertion = self._assertions[0] if len(self._assertions) == 1 else None
        self.login = application.registration.status.login or GrantedLogin()

    def issuer(self) -> Iterator[Point]:
        idp = self._application.idp
        issuers = {child_text(each, "Issuer") for each in (self._root, self.assertion)} - {None}
        if idp is None:
            words = (
                "its issuer and signature cannot be checked without the IdP's metadata; set target.identityProvider, "
                "or ask someone who has the right to list samlidentityproviders"
            )
            yield Point("doubt", "issuer", words)
        elif issuers != {idp.get("entityID")}:
            other = next((each for each in issuers if each != idp.get("entityID")), None)
            words = f"it is issued by {quoted(other)}, and the realm's IdP is {idp.get('entityID')}"
            yield Point("refusal", "issuer", f"{words}; have the application send its users there")

    def addresses(self) -> Iterator[Point]:
        registered = consumers_of(self._application.entity)
        for name, address in addresses_in(self._root).items():
            if address not in (each.location for each in registered):
                words = f"its {name} is {beside_registered(address, registered)} for {self._application}"
                yield Point("refusal", "consumer", f"{words}; register the address that the application has")
                return

    def encryption(self) -> Iterator[Point]:
        if self._root.find("saml:EncryptedAssertion", NAMESPACES) is not None:
            words = "its assertion is encrypted, so only the application can read its audience, times and attributes"
            yield Point("doubt", "assertion", words)
        elif self.assertion is None:
            words = f"it has {len(self._assertions)} assertions, and an application takes exactly one"
            yield Point("refusal", "assertion", words)
        elif self.login.encrypt:
            words = f"its assertion is not encrypted, and {self._application} has login.encrypt; see its LoginReady"
            yield Point("refusal", "assertion", words)

    def signatures(self) -> Iterator[Point]:
        parts = {"Response": self._root, "Assertion": self.assertion}
        signed = {name: part for name, part in parts.items() if part is not None and is_signed(part)}
        if self.assertion is not None:
            yield from self._about_unsigned(set(signed))
        if self._application.idp is not None:
            yield from dict.fromkeys(filter(None, (self._about_signer(*each) for each in signed.items())))

    def _about_unsigned(self, signed: set[str]) -> Iterator[Point]:
        demanded = {"Response", "Assertion"} if self.login.sign == "Both" else {self.login.sign} - {None}
        if any(xml.is_true(role, "WantAssertionsSigned") for role in self._application.roles):
            demanded = demanded or {"Assertion"}
        if not signed:
            yield Point("refusal", "signature", "it is not signed, so anyone could have written it; see login.sign")
        elif missing := demanded - signed:
            words = f"its {missing.pop()} is not signed, and {self._application} is registered to need that"
            yield Point("refusal", "signature", f"{words}; see login.sign")

    def _about_signer(self, name: str, part: Element) -> Point | None:
        certificates = [each for role in idp_roles(self._application) for each in certificates_for(role, "signing")]
        try:
            fingerprint = fingerprint_of(signer_of_element(part, certificates).der)
        except NotVerified as failure:
            mend = "it is not as the realm's IdP would send it today"
            return Point("refusal", "signature", f"the signature of its {name} {failure}; {mend}")
        pinned = self._application.registration.spec.pinned_idp_certificates
        if pinned and fingerprint not in map(hex_digits_of, pinned):
            words = f"it is signed with sha256:{fingerprint}, which {self._application} has not pinned"
            mend = "paste that certificate into the application, and add it to pinnedIdPCertificates"
            return Point("refusal", "signature", f"{words}; {mend}")
        return None

    def audience(self) -> Iterator[Point]:
        audiences = audiences_in(self._root)
        entity_id = self._application.entity_id
        if entity_id not in audiences:
            words = f"its audience is {quoted(', '.join(audiences))}, and {self._application} is {entity_id}"
            yield Point("refusal", "audience", f"{words}; give the application the entityID that is registered")

    def name_id(self, assertion: Element) -> Iterator[Point]:
        name_id = name_id_in(assertion)
        declared = self.login.name_id
        formats = [format_uri(declared.format)] if declared else name_id_formats(self._application.entity)
        if name_id is None:
            yield Point("doubt", "nameID", "it has no NameID that can be read, and most applications need one")
        elif (
            not self._application.sent.is_kept
            and formats
            and UNSPECIFIED not in formats
            and name_id.format not in map(last_word, formats)
        ):
            wanted = ", ".join(map(last_word, formats))
            words = f"its NameID is {name_id.format}, and {self._application} is registered with {wanted}"
            yield Point("refusal", "nameID", f"{words}; set login.nameID to what the application needs")


def _times(assertion: Element, now: float) -> Iterator[Point]:
    limits = [*assertion.iterfind("saml:Conditions", NAMESPACES), *assertion.iterfind(_CONFIRMATIONS, NAMESPACES)]
    try:
        starts, ends = ([parse_instant(each.attrib[name]) for each in limits if name in each.attrib] for name in _ENDS)
    except ValueError:
        yield Point("refusal", "time", "it has a NotBefore or a NotOnOrAfter that cannot be read")
        return
    it_is = f"and it is {format_instant(int(now))}"
    if starts and now + _CLOCK_SKEW < max(starts):
        words = f"it is not valid before {format_instant(max(starts))}, {it_is}: a clock is wrong; set each by NTP"
        yield Point("refusal", "time", words)
    elif ends and now - _CLOCK_SKEW >= min(ends):
        mend = "If it was copied a while ago, give that time with --now. If not, a clock is wrong; set each by NTP"
        yield Point("refusal", "time", f"it expired at {format_instant(min(ends))}, {it_is}. {mend}")
