"""The identity provider's own metadata and keys, and what a registration is told of them."""

import asyncio
import base64
import time

import pytest

from devtools.keys import KeyPair
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.status import GrantedLogin, Result, SourceStatus, Status
from saml_operator.metadata.certificates import der_blocks
from saml_operator.policy import Policy
from saml_operator.resolution.login.idp_keys import signing_certificates
from saml_operator.resolution.login.idp_metadata import application_data, as_registration, fetch_idp_metadata
from saml_operator.resolution.login.realm import NOT_YET, Realm, application_data_for, why_no_application_data
from tests.support.fetching import fetcher_in
from tests.support.rounds import INVALID, KEYCLOAK, ON_KEYCLOAK
from tests.support.saml import SP, entity, group, identity_provider, keys, logout_service, role

OLD, NEW = (KeyPair.new(name, elliptic=True, starts_in_days=days) for name, days in (("old", -60), ("new", -1)))
SSO = "https://idp.example.org/idp/profile/SAML2/POST/SSO"
MEND = "paste that certificate into the application, and add it to pinnedIdPCertificates"


def idp_entity(entity_id="urn:idp", more="", certificate=OLD.base64, padding=0, **attributes):
    roles = role("IDPSSODescriptor", SSO, certificate, padding, WantAuthnRequestsSigned="true")
    return entity(entity_id, roles=roles.replace("</md:IDP", f"{more}</md:IDP"), **attributes)


def idp_with(status=None, **spec):
    return IdentityProvider.from_json(identity_provider(**spec) | {"status": status})


def fetch(folder, document, last=None, **spec):
    idp = idp_with(metadata={"inline": document}, **spec)
    return asyncio.run(fetch_idp_metadata(fetcher_in(folder), Policy(), idp, idp.spec.metadata, time.time(), last))


def test_the_one_identity_provider_is_taken_from_its_source(tmp_path):
    dated = idp_entity(validUntil="2090-01-01T00:00:00Z", cacheDuration="PT10M")
    found = fetch(tmp_path, group(dated, entity()))
    assert (found.entity_id, found.valid_until, found.refresh_interval) == ("urn:idp", 3786912000, 600)
    assert (b"sp.example.org" in found.document, [each.entity_count for each in found.sources]) == (False, [2])
    assert fetch(tmp_path, group(dated, idp_entity("urn:other")), found, entityID="urn:other").entity_id == "urn:other"


def test_each_realm_fetches_under_a_key_of_its_own():
    idp = idp_with(metadata={"inline": "a"})
    found = as_registration(idp, idp.spec.metadata, states := [SourceStatus(id="a")])
    assert found.status.sources == states
    assert (str(found.key), found.uid, found.generation) == ("saml-operator/identity provider default", idp.uid, 1)
    assert (found.annotations, found.created, found.refresh_token) == (idp.annotations, "", None)


@pytest.mark.parametrize(
    ("document", "reason", "message"),
    [
        (
            entity(),
            "EntityNotFound",
            "it holds 0 identity providers (IDPSSODescriptor); check the address, and spec.entityID",
        ),
        (
            group(idp_entity(), idp_entity("urn:b")),
            "EntityNotFound",
            "it holds 2 identity providers (IDPSSODescriptor); set spec.entityID",
        ),
        (
            idp_entity(padding=200_000),
            "LimitExceeded",
            "the entity has over 200,000 bytes; link a large logo instead of embedding it",
        ),
        (idp_entity(certificate=None), "InvalidMetadata", "its SAML 2.0 IDPSSODescriptor has no signing certificate"),
        (
            idp_entity().replace("HTTP-POST", "SOAP"),
            "InvalidMetadata",
            "its SAML 2.0 IDPSSODescriptor has no SingleSignOnService with HTTP-Redirect or HTTP-POST",
        ),
        (group(idp_entity(validUntil="2020-01-01T00:00:00Z")), "MetadataExpired", None),
        ("<html/>", "InvalidMetadata", None),
    ],
    ids=range(7),
)
def test_metadata_that_no_application_could_use_is_refused(tmp_path, document, reason, message):
    with pytest.raises(Failure) as refused:
        fetch(tmp_path, document)
    assert (refused.value.reason, message or refused.value.message) == (reason, refused.value.message)


def test_what_an_application_is_given():
    by_redirect = logout_service(" https://idp.example.org/sso ").replace("SingleLogout", "SingleSignOn")
    logouts = logout_service("https://idp.example.org/post", "HTTP-POST") + logout_service(
        "https://idp.example.org/slo"
    )
    key = role(certificate=NEW.base64).partition("<md:KeyDescriptor>")[2].partition("<md:Assertion")[0]
    for_encryption = f'<md:KeyDescriptor use="encryption">{key.replace(NEW.base64, keys().base64)}'
    more = f'{by_redirect}{logouts}{for_encryption}<md:KeyDescriptor use="signing">{key}'
    document = idp_entity(more=more).replace("</md:Entity", f"{role(certificate=keys().base64)}</md:Entity").encode()
    data = application_data(document)
    pems = {name: der_blocks(data[name]) for name in ("signing.pem", "active.pem")}
    assert data | pems == {
        "metadata.xml": document,
        "entity-id": b"urn:idp",
        "sso-url": b"https://idp.example.org/sso",
        "slo-url": b"https://idp.example.org/slo",
        "signing.pem": [base64.b64decode(each.base64) for each in (OLD, NEW)],
        "active.pem": [base64.b64decode(OLD.base64)],
    }


DATA = application_data(idp_entity().encode())


@pytest.mark.parametrize(
    ("status", "is_told_to_sign"),
    [
        ({"signsRequests": True}, True),
        ({"signsRequests": False, "entityCount": 1}, False),
        ({"entityCount": 1}, True),
        ({}, False),
    ],
)
def test_only_an_application_that_signs_is_told_that_keycloak_wants_that(status, is_told_to_sign):
    status = Status(login=GrantedLogin(url="https://link"), **status)
    data = application_data_for(Realm.of(idp_with(**ON_KEYCLOAK), DATA), status)
    assert (b'WantAuthnRequestsSigned="true"' in data["metadata.xml"]) == is_told_to_sign
    assert data | {"metadata.xml": b""} == DATA | {"metadata.xml": b"", "login-url": b"https://link"}
    assert application_data_for(Realm.of(idp_with(), DATA), Status(login=GrantedLogin())) == DATA


def test_why_an_application_is_given_nothing():
    down = Failure(Reason.FETCH_FAILED, "it is down")
    needs = "target.identityProvider needs a SamlIdentityProvider named a with metadata; an administrator sets that"
    for realm, expected in (
        (Realm.of(idp_with(), DATA), Result()),
        (None, Result(reason="ReferenceNotFound", message=needs)),
        (Realm.of(idp_with()), Result(reason="ReferenceNotFound", message=needs)),
        (
            Realm.of(idp_with(), None, down),
            Result(reason="FetchFailed", message="the metadata of the SamlIdentityProvider a: it is down"),
        ),
    ):
        assert why_no_application_data(realm, "a") == expected
        assert bool(application_data_for(realm, Status())) == (expected == Result())
    invalid = why_no_application_data(Realm.of(idp_with(defaults=INVALID), None, down), "a")
    assert (invalid.reason, invalid.message.endswith("rename gives two attributes one name")) == (
        "ReferenceNotFound",
        True,
    )


def test_a_realm_tells_no_certificates_from_not_knowing_them():
    former = [{"fingerprint": f"sha256:{NEW.fingerprint}", "state": "Former"}]
    data = {"signing.pem": (OLD.certificate + NEW.certificate).encode()}
    assert [each.state for each in Realm.of(idp_with({"certificates": former}), data).certificates] == [
        "Active",
        "Former",
    ]
    idp = idp_with()
    assert [each.certificates for each in (Realm.of(idp), Realm.of(idp, {}), Realm.of(idp, None, NOT_YET))] == [
        [],
        None,
        None,
    ]


@pytest.mark.parametrize(
    ("listed", "earlier", "state"),
    [
        ((OLD, NEW), {}, "Next"),
        ((NEW, OLD), {}, "Former"),
        ((NEW, OLD), {NEW: "Active"}, "Next"),
        ((OLD, NEW), {NEW: "Active", OLD: "Next"}, "Former"),
        ((OLD, NEW), {NEW: "Active", OLD: "Former"}, "Next"),
        ((OLD, NEW), {OLD: "Active", NEW: "Former"}, "Former"),
    ],
)
def test_which_key_comes_next(listed, earlier, state):
    known = [
        signing_certificates(pair.certificate.encode(), [])[0].model_copy(update={"state": was})
        for pair, was in earlier.items()
    ]
    active, other = signing_certificates("".join(each.certificate for each in listed).encode(), known)
    assert (active.state, other.state, active.fingerprint) == ("Active", state, f"sha256:{listed[0].fingerprint}")
    assert active.not_before < time.time() < active.not_after
    assert active.subject.endswith("old" if listed[0] is OLD else "new")


def test_each_key_that_the_application_needs_and_has_not_pinned_is_named(rounds):
    def findings(pinned, *listed):
        pem = "".join(each.certificate for each in listed).encode()
        rounds.seen["certificates"] = signing_certificates(pem, []) if listed else []
        rounds.run(pinnedIdPCertificates=[pinned.fingerprint.upper()])
        assert {code for code, _, _ in rounds.findings} <= {"IdPKeyNotPinned"}
        return [each[1:] for each in rounds.findings]

    assert findings(NEW, NEW, OLD) == []
    next_key = f"the IdP's next key, sha256:{NEW.fingerprint}, is not pinned, so logins will fail once it is activated"
    assert findings(OLD, OLD, NEW) == [("warning", f"{next_key}; {MEND}")]
    refuses = f"the IdP signs with sha256:{NEW.fingerprint}, which is not pinned, so the application refuses each login"
    assert findings(OLD, NEW, OLD) == [("error", f"{refuses}; {MEND}")]
    unknown = "pinnedIdPCertificates cannot be checked while the realm has no metadata of its IdP"
    assert findings(OLD) == [("warning", f"{unknown}; an administrator sets that in the SamlIdentityProvider")]
    rounds.seen["certificates"] = None
    assert rounds.run().findings is None
    rounds.realm = None
    assert rounds.run().finding_count == 1


@pytest.mark.parametrize(
    ("login", "kept", "severity", "effect"),
    [
        ({"attributes": ["mail", "displayName"]}, [], "warning", "it is not sent"),
        ({"nameID": {"format": "emailAddress"}}, [], "error", "a login fails for want of a NameID"),
        ({"nameID": {"format": "emailAddress"}}, [SP], "warning", "it is not sent"),
    ],
)
def test_an_attribute_that_keycloak_cannot_supply_is_named(rounds, login, kept, severity, effect):
    rounds.realm = ON_KEYCLOAK | {"keycloak": KEYCLOAK | {"keepMappers": kept}}
    rounds.seen["attributes_without_source"] = frozenset({"mail", "sn"})
    assert rounds.run(login).attributes_without_source == ["mail"]
    mend = "an administrator declares it in the realm's user profile, or corrects its from"
    message = f"nothing in Keycloak is known to supply mail, so {effect}; {mend}"
    assert rounds.findings == [("AttributeHasNoSource", severity, message)]


def test_a_client_scope_that_sends_nothing_is_named(rounds):
    rounds.namespace = "home"
    rounds.realm = ON_KEYCLOAK | {"attributes": [{"name": "mail"}, {"name": "sn", "keycloakScope": "surname"}]}
    rounds.seen["attributes_without_source"] = frozenset({"sn"})
    rounds.run({"attributes": ["mail", "sn"]})
    message = "Keycloak has no SAML client scope surname that sends anything, so sn is not sent; an administrator"
    assert rounds.findings == [("AttributeHasNoSource", "warning", f"{message} makes it, or corrects keycloakScope")]


def test_the_link_that_starts_a_login_needs_the_idps_address_and_an_entity_id(rounds):
    needs = "there is no link for idpInitiated: that takes spec.entityID, and metadata in the SamlIdentityProvider"
    assert rounds.run({"idpInitiated": {"relayState": "home"}}).login.url is None
    assert rounds.findings == [("NotEnforced", "warning", needs)]
    rounds.seen["application_data"] = DATA
    assert rounds.run().login.url.endswith(
        "/Unsolicited/SSO?providerId=https%3A%2F%2Fsp.example.org%2Fsaml&target=home"
    )
    assert (rounds.findings, rounds.run(entityIDPattern=".+").login.url) == ([], None)
    assert rounds.status.findings[0].entity_id == ".+"
