"""Registrations that look right and break a login. `resolve` says the cause and the mend."""

import codecs
import re

import pytest
import yaml

from devtools.control_plane import CRD
from devtools.keys import KeyPair
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT
from saml_operator.api.mistakes import PATTERN_WORDS
from saml_operator.idps import NAMES
from tests.support.resolving import cli, resolve
from tests.support.rounds import KEYCLOAK
from tests.support.saml import (
    MAIL,
    MD,
    entity,
    identity_provider,
    key_descriptor,
    logout_service,
    name_id_format,
    registration,
    with_parts,
)

ACS = "https://sp.example.org/acs"
ATTRIBUTES = [{"name": name, "selfService": True} for name in ("mail", "email", "givenName")]
ATTRIBUTES.append({"name": "key", "from": "id", "selfService": True})
MISSPELT = "urn:oasis:names:tc:SAML:2.0:nameid-format:emailAddress"


def on(product, source, **spec):
    idp = identity_provider(
        product=product, attributes=ATTRIBUTES, keycloak=KEYCLOAK if product == "Keycloak" else None
    )
    spec["login"] = {"encrypt": False} | spec.get("login", {})
    return resolve(source, idp, **spec)


@pytest.mark.parametrize("product", NAMES)
def test_a_registration_without_a_fault_has_no_finding(product):
    document = with_parts(name_id_format(TRANSIENT), requested=[{"Name": MAIL, "isRequired": "true"}])
    found = on(product, document, login={"attributes": ["mail"]})
    assert (found.findings, found.login["status"]) == ({}, "True")


@pytest.mark.parametrize("product", NAMES)
@pytest.mark.parametrize("wanted", [PERSISTENT, EMAIL_ADDRESS])
def test_an_sp_that_needs_a_lasting_name_id_is_told_and_is_sent_what_it_was(product, wanted):
    found = on(product, with_parts(name_id_format(wanted)))
    assert f"{{format: {wanted.rpartition(':')[2]}}}" in found.findings["NameIDMismatch"]
    assert (found.status["login"]["nameID"], TRANSIENT in found.xml) == ({"format": "transient"}, True)


def test_a_trusted_sp_is_told_why_its_keycloak_client_does_not_follow_its_metadata():
    found = on("Keycloak", with_parts(name_id_format(EMAIL_ADDRESS)), namespace="saml-operator")
    assert (EMAIL_ADDRESS in found.xml, "emailAddress" in found.findings["NameIDMismatch"]) == (True, True)


@pytest.mark.parametrize(
    ("product", "document", "login", "code", "words", "can_work"),
    [
        ("CAS", entity(), {"nameID": {"format": MISSPELT}}, "NameIDMismatch", EMAIL_ADDRESS, True),
        ("CAS", entity(), {"nameID": {"format": PERSISTENT.replace("2.0", "1.1")}}, "NameIDMismatch", PERSISTENT, True),
        ("Keycloak", entity(), {"nameID": {"format": "unspecified", "attribute": "key"}}, "NotEnforced", "id", False),
        (
            "CAS",
            entity(),
            {"attributes": ["mail", "email"], "rename": {"mail": "email"}},
            "DuplicateAttribute",
            "email",
            True,
        ),
        (
            "Keycloak",
            entity(),
            {"attributes": ["mail"], "rename": {"mail": "a"}, "constants": {"a": "b"}},
            "DuplicateAttribute",
            "name a",
            True,
        ),
        ("CAS", entity(), {"attributes": ["mail"], "rename": {"email": "mail"}}, "UnusedSetting", "mail: email", True),
        (
            "CAS",
            with_parts(requested=[{"Name": "mail", "isRequired": "true"}]),
            {"attributes": ["mail"]},
            "RequiredAttributeWithheld",
            "login.rename to {mail: mail}",
            True,
        ),
        ("Keycloak", entity(acs=ACS + "/{registrationId}"), {}, "NotAnAddress", "{registrationId}", False),
        ("Keycloak", entity(acs=ACS + "/*"), {}, "NotAnAddress", "/*", False),
        ("Keycloak", entity(acs=ACS + "#a"), {}, "DeliveryFailed", "'#'", False),
        ("CAS", entity(acs="https://${HOST}/acs"), {}, "NotAnAddress", "${HOST}", False),
        ("CAS", entity(acs=f"https://{ACS}"), {}, "NotAnAddress", "scheme twice", False),
        ("CAS", entity(acs="https://sp.example.org:port/acs"), {}, "NotAnAddress", "port", False),
        (
            "Keycloak",
            with_parts(key_descriptor(KeyPair.new("elliptic", elliptic=True))),
            {"encrypt": True},
            "NoEncryptionKey",
            "RSA",
            False,
        ),
        ("CAS", with_parts(WantAssertionsSigned="1"), {"sign": "Response"}, "AssertionNotSigned", "Both", False),
        (
            "Keycloak",
            with_parts(logout_service(f"{ACS}/out", ResponseLocation=f"{ACS}/done")),
            {},
            "NotEnforced",
            "ResponseLocation",
            True,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_fault_is_named(product, document, login, code, words, can_work):
    found = on(product, document, login=login)
    assert (found.reason, words in found.findings[code]) == ("Published", True), found.findings
    assert (found.login["status"] == "True") == can_work
    assert found.status["message"] == (found.message if can_work else found.login["message"])


@pytest.mark.parametrize(("character", "name"), [("\u201c", "QUOTATION MARK"), ("\u200b", "ZERO WIDTH SPACE")])
def test_an_odd_character_in_an_entity_id_is_named(character, name):
    found = on("CAS", {"generate": {"assertionConsumerServiceURL": ACS}}, entityID=f"{character}https://sp.example.org")
    assert (name in found.findings["OddEntityID"].upper(), found.login["status"]) == (True, "False")


@pytest.mark.parametrize("product", NAMES)
@pytest.mark.parametrize("location", [f'{ACS}"><b id="marker">', "javascript://x/%0Avoid(0)", " Java\tScript://x/"])
def test_an_endpoint_that_is_markup_or_a_script_is_never_published(product, location):
    escaped = location.replace('"', "&quot;").replace("<", "&lt;").replace("\t", "&#9;")
    assert on(product, entity(acs=escaped)).reason == "UnsafeEndpoint"
    assert on(product, {"generate": {"assertionConsumerServiceURL": location}}).files == {}
    for logout in (logout_service(location), logout_service(ACS, ResponseLocation=location)):
        found = on(product, with_parts(logout))
        assert (found.reason, "Logout" in found.xml, "left out" in found.findings["Repaired"]) == (
            "Published",
            False,
            True,
        )


def typed(change=lambda text: text, idp=None, **spec):
    documents = [registration(sources=[{"inline": entity()}], **spec), idp or identity_provider()]
    return cli("resolve", "-", stdin=change(yaml.safe_dump_all(documents)).encode())


def test_yaml_is_read_as_kubectl_reads_it():
    def saved(text):
        return text.replace("---\n", f"---\n{codecs.BOM_UTF8.decode()}").replace("selfService: true", "selfService: y")

    done = typed(saved, login={"attributes": ["mail"], "rename": {"mail": "0.9.2342.19200300.100.1.3"}})
    assert (done.exit_code, "not granted" in done.output) == (0, False), done.output


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"idp": identity_provider() | {"requireApproval": True}}, "requireApproval"),
        ({"idp": identity_provider(product="keycloak")}, "did you mean Keycloak?"),
        ({"login": {"nameId": {"format": "persistent"}}}, "did you mean nameID?"),
        ({"login": {"nameID": {"format": "email"}}}, "did you mean emailAddress?"),
        ({"login": {"sign": "both"}}, "did you mean Both?"),
        ({"login": {"allow": ["staff"]}}, "must be a map, and is a list"),
        ({"attributes": ["mail"]}, "it belongs under login"),
        ({"change": lambda text: text.replace("\n  name", "\n\tname")}, "tab"),
        ({"change": lambda text: f"```yaml\n{text}```\n"}, "Markdown fence"),
    ],
)
def test_a_typing_mistake_is_refused_in_plain_words(mistake, words):
    done = typed(**mistake)
    assert (done.exit_code != 0, words in done.output) == (True, True), done.output


def test_no_field_is_refused_with_a_bare_regular_expression():
    def patterns(schema):
        if isinstance(schema, dict) and isinstance(schema.get("pattern"), str):
            yield schema["pattern"]
        for inner in schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ():
            yield from patterns(inner)

    found = {each for file in CRD.parent.iterdir() for each in patterns(yaml.safe_load(file.read_text()))}
    # A duration has a parser of its own.
    assert [each for each in found - PATTERN_WORDS.keys() if not re.fullmatch(each, "PT1H")] == []
    assert "like" in typed(refreshInterval="1 hour").output


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (entity().replace("Location=", "location="), "location=, which must be Location="),
        (entity().replace("entityID=", "entityId="), "entityId=, which must be entityID="),
        (entity().replace(f' xmlns:md="{MD}"', "").replace("md:", ""), "EntityDescriptor with no namespace"),
        (entity().replace("md:SPSSO", "SPSSO"), "SPSSODescriptor with no namespace"),
    ],
)
def test_a_refusal_names_what_was_found(document, words):
    assert words in resolve(document).message


def test_a_redirect_loop_is_shown(origin):
    for here, there in (("/a", "/b"), ("/b", "/c"), ("/c", "/a")):
        origin.routes[here] = lambda request, there=there: request.reply(302, Location=there)
    message = resolve({"url": f"{origin.url}/a", "allowInsecure": True}).message
    assert all(f"{origin.url}{path}" in message for path in ("/a", "/b", "/c")), message
