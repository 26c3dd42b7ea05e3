import pytest
import yaml
from lxml import etree

from devtools.control_plane import ROOT
from saml_operator.api.login import EMAIL_ADDRESS, TRANSIENT
from tests.support.resolving import LOOPBACK, cli, resolve, secret
from tests.support.saml import (
    CATEGORY,
    DISPLAY_NAME,
    EMPLOYEE_NUMBER,
    MAIL,
    assert_schema_valid,
    entity,
    identity_provider,
    keys,
    registration,
    role,
    sign,
    tags,
    verify,
)
from tests.support.tools import need, run

TRUSTED = [LOOPBACK, "--trusted-namespace=default"]
PROFILES = "http://shibboleth.net/ns/profiles/"
GREEDY = (
    entity(certificate=keys().base64)
    .replace(
        "</md:SPSSODescriptor>",
        '<md:AttributeConsumingService index="1"><md:ServiceName xml:lang="en">a</md:ServiceName>'
        f'<md:RequestedAttribute Name="{EMPLOYEE_NUMBER}" '
        'isRequired="true"/></md:AttributeConsumingService></md:SPSSODescriptor>',
    )
    .replace("<md:Assertion", f"<md:NameIDFormat>{EMAIL_ADDRESS}</md:NameIDFormat><md:Assertion")
)


def values(found, path):
    return etree.fromstring(found.xml.encode()).xpath(path)


def requested(found):
    return values(found, "//*[local-name()='RequestedAttribute']/@Name")


def formats(found):
    return values(found, "//*[local-name()='NameIDFormat']/text()")


def test_what_is_granted_is_in_status_and_in_the_xml():
    login = {
        "attributes": ["mail", "employeeNumber", "shoeSize"],
        "rename": {"mail": "email"},
        "sign": "Both",
        "nameID": {"format": "emailAddress"},
    }
    found = resolve(GREEDY, identity_provider(), login=login)
    assert found.status["login"]["attributes"] == [{"name": "mail", "uri": MAIL, "from": "mail", "rename": "email"}]
    assert (found.reason, found.login["reason"]) == ("Published", "AttributeNotGranted")
    assert found.login["message"].startswith("employeeNumber, shoeSize")
    assert (requested(found), formats(found), values(found, "//@WantAssertionsSigned")) == (
        ["email"],
        [EMAIL_ADDRESS],
        ["true"],
    )
    assert list(found.findings) == ["RequiredAttributeWithheld"]


def test_a_tenants_own_xml_decides_nothing_and_a_trusted_ones_is_left(tmp_path):
    tenant = resolve(GREEDY, identity_provider())
    assert (requested(tenant), formats(tenant), tenant.status["login"]) == (
        [],
        [TRANSIENT],
        {"attributes": [], "nameID": {"format": "transient"}},
    )
    assert resolve(GREEDY, identity_provider(), flags=TRUSTED).xml == resolve(GREEDY).xml
    signed, flags = {"inline": sign(GREEDY), "verify": verify()}, [f"--trusted-signer={keys().write(tmp_path)[1]}"]
    assert resolve(signed, identity_provider(), flags=flags).xml == resolve(signed).xml
    assert (
        resolve(GREEDY, identity_provider(), flags=TRUSTED, login={"attributes": ["employeeNumber"]}).login["status"]
        == "True"
    )


def test_a_name_id_needs_its_attributes_grant():
    found = resolve(
        entity(), identity_provider(attributes=[{"name": "mail"}]), login={"nameID": {"format": "emailAddress"}}
    )
    assert (found.login["reason"], formats(found), "nameID" in found.status["login"]) == (
        "AttributeNotGranted",
        [TRANSIENT],
        False,
    )


def test_defaults_need_no_grant_and_a_tenant_cannot_turn_off_their_protection():
    idp = identity_provider(
        defaults={"attributes": ["employeeNumber"], "mfa": True, "encrypt": True}, mfa={"casProvider": "mfa-duo"}
    )
    tenant, trusted = (
        resolve(entity(), idp, flags=flags, login={"mfa": False, "encrypt": False}) for flags in ([], TRUSTED)
    )
    assert (requested(tenant), tenant.status["login"]["mfa"], tenant.login["reason"]) == (
        [EMPLOYEE_NUMBER],
        True,
        "NoEncryptionKey",
    )
    assert (trusted.status["login"]["mfa"], trusted.login["status"]) == (False, "True")


@pytest.mark.parametrize(
    ("product", "setting"),
    [
        ("CAS", "mfa"),
        ("SimpleSAMLphp", "mfa"),
        ("SimpleSAMLphp", "encrypt"),
        ("SATOSA", "encrypt"),
        ("Keycloak", "mfa"),
    ],
)
def test_what_cannot_be_enforced_is_not_published(product, setting):
    found = resolve(GREEDY, identity_provider(product=product), login={setting: True})
    assert (found.reason, found.files, "login" in found.status) == ("NotEnforceable", {}, False)


def test_another_setting_that_cannot_be_enforced_is_a_warning():
    found = resolve(
        entity(), identity_provider(product="SATOSA"), login={"attributes": ["mail"], "rename": {"mail": "email"}}
    )
    assert (found.login["status"], list(found.findings), requested(found)) == ("True", ["NotEnforced"], [MAIL])


def test_a_realm_counts_only_in_the_operators_namespace():
    assert resolve(entity(), identity_provider(namespace="default"), login={}).reason == "ReferenceNotFound"


def test_reserved_entity_ids():
    idp = identity_provider(reservedEntityIDs="https://sp\\..*")
    assert [resolve(entity(), idp, flags=flags).reason for flags in ([], TRUSTED)] == ["EntityNotAllowed", "Published"]


@pytest.mark.parametrize(
    "login",
    [
        {"rename": {"mail": "groovy { return 1 }"}},
        {"rename": {"mail": "file:/etc/a.groovy"}},
        {"rename": {"mail": "classpath:a"}},
        {"rename": {"mail": "${1+1}"}},
        {"rename": {"mail": "a\n"}},
        {"rename": {"mail": "same", "displayName": "same"}},
        {"attributes": ["groovy {1}"]},
        {"nameID": {"format": "urn:#{1}"}},
        {"nameID": {"format": "file:/a.groovy"}},
    ],
)
def test_nothing_that_cas_would_run_is_taken(login):
    assert resolve(entity(), identity_provider(), login=login).reason == "InvalidSpec"


def test_shibboleths_tags_and_the_schema():
    login = {"attributes": ["mail", "displayName"], "sign": "Assertion", "encrypt": False, "mfa": True}
    found = resolve(GREEDY, identity_provider(product="Shibboleth"), login=login)
    assert {
        tag.get("Name"): [value.text for value in tag] for tag in values(found, "//*[local-name()='Attribute']")
    } == {
        "http://shibboleth.net/ns/attributes/releaseAllValues": ["mail", "displayName"],
        f"{PROFILES}nameIDFormatPrecedence": [TRANSIENT],
        f"{PROFILES}saml2/sso/browser/signResponses": ["false"],
        f"{PROFILES}saml2/sso/browser/signAssertions": ["true"],
        f"{PROFILES}encryptAssertions": ["false"],
        f"{PROFILES}defaultAuthenticationMethods": ["https://refeds.org/profile/mfa"],
        f"{PROFILES}disallowedFeatures": ["0x1"],
    }
    assert_schema_valid(found.xml)
    assert resolve(entity(), identity_provider(product="Shibboleth")).login["reason"] == "NoEncryptionKey"


def test_a_vendor_cannot_configure_shibboleth(origin):
    document = entity(head=tags("true").replace(CATEGORY, f"{PROFILES}ignoreRequestSignatures"))
    found = resolve(origin.source(document), identity_provider(), flags=TRUSTED)
    assert ("Extensions" in found.xml, list(found.findings)) == (False, ["IdPConfigurationTags"])
    assert "ignoreRequestSignatures" in resolve(document, identity_provider(), flags=TRUSTED).xml
    assert "ignoreRequestSignatures" in resolve(origin.source(document), flags=TRUSTED).xml


@pytest.mark.parametrize(("login", "released"), [({"attributes": ["mail"]}, [MAIL]), (None, [])])
def test_what_simplesamlphp_would_release(tmp_path, login, released):
    need("/usr/share/simplesamlphp/lib/_autoload.php")
    (tmp_path / "sp.xml").write_text(resolve(GREEDY, identity_provider(product="SimpleSAMLphp"), login=login).xml)
    program = ROOT / "tests/peers/simplesamlphp_release.php"
    assert run(need("php"), program, tmp_path / "sp.xml", MAIL, DISPLAY_NAME, EMPLOYEE_NUMBER).split() == released


def test_generated_certificates_have_a_use_and_never_a_key():
    pair, generate = (
        secret("tls", **{"tls.crt": keys("sp").certificate, "tls.key": keys("sp").key}),
        {"assertionConsumerServiceURL": "https://a.example.org/"},
    )
    certificates = [{"secretKeyRef": {"name": "tls", "key": "tls.crt"}, "use": "signing"}, {"pem": keys().certificate}]
    found = resolve({"generate": generate | {"certificates": certificates}}, pair)
    assert (values(found, "//@use"), values(found, "//*[local-name()='X509Certificate']/text()")) == (
        ["signing"],
        [keys("sp").base64, keys().base64],
    )
    mistaken = resolve(
        {"generate": generate | {"certificates": [{"secretKeyRef": {"name": "tls", "key": "tls.key"}}]}}, pair
    )
    assert (mistaken.reason, "private key" in mistaken.message) == ("InvalidSpec", True)


def test_resolve_writes_the_applications_config_map(tmp_path):
    idp = entity("urn:idp", roles=role("IDPSSODescriptor", "https://idp.example.org/sso", keys("idp").base64))
    objects = [
        identity_provider(metadata={"inline": idp}),
        registration(sources=[{"inline": entity()}], target={"identityProvider": True}),
    ]
    assert cli("resolve", "-", "--strict", "--out", tmp_path, stdin=yaml.safe_dump_all(objects)).exit_code == 0
    assert (tmp_path / "default" / "sp-idp" / "sso-url").read_text() == "https://idp.example.org/sso"
    assert cli("resolve", "-", "--strict", stdin=yaml.safe_dump(objects[1])).exit_code == 1
