"""Builds metadata, and signs it with xmlsec1: an implementation that shares no code with ours."""

import hashlib
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from xml.sax.saxutils import quoteattr

from lxml import etree

from devtools.keys import KeyPair
from saml_operator.api.times import format_instant
from tests.support.tools import need, run

MD = "urn:oasis:names:tc:SAML:2.0:metadata"
DS = "http://www.w3.org/2000/09/xmldsig#"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
CATEGORY = "http://macedir.org/entity-category"
SP = "https://sp.example.org/saml"
MAIL, DISPLAY_NAME = "urn:oid:0.9.2342.19200300.100.1.3", "urn:oid:2.16.840.1.113730.3.1.241"
EMPLOYEE_NUMBER = "urn:oid:2.16.840.1.113730.3.1.3"
HOUR, DAY = 3600, 86400
_IDS = ("--id-attr:ID", f"{MD}:EntitiesDescriptor", "--id-attr:ID", f"{MD}:EntityDescriptor")


@cache
def keys(name="signer", days=365):
    return KeyPair.new(name, days)


def sha1(entity_id):
    return hashlib.sha1(entity_id.encode()).hexdigest()


def file_of(entity_id):
    return f"{sha1(entity_id)}.xml"


def sp(number):
    return f"https://sp-{number}.example.org/saml"


def after(seconds):
    return format_instant(int(time.time() + seconds))


def _attributes(values):
    return "".join(f" {name}={quoteattr(value)}" for name, value in values.items() if value is not None)


def tags(category=None, authority=None):
    info = (
        f'<rpi:RegistrationInfo xmlns:rpi="urn:oasis:names:tc:SAML:metadata:rpi" registrationAuthority="{authority}"/>'
    )
    attributes = (
        '<attr:EntityAttributes xmlns:attr="urn:oasis:names:tc:SAML:metadata:attribute">'
        f'<saml:Attribute xmlns:saml="urn:oasis:names:tc:SAML:2.0:assertion" Name="{CATEGORY}" '
        f'NameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:uri"><saml:AttributeValue>{category}'
        "</saml:AttributeValue></saml:Attribute></attr:EntityAttributes>"
    )
    return f"<md:Extensions>{info if authority else ''}{attributes if category else ''}</md:Extensions>"


def role(name="SPSSODescriptor", acs="https://sp.example.org/acs", certificate=None, padding=0, **attributes):
    key = (
        f'<md:KeyDescriptor><ds:KeyInfo xmlns:ds="{DS}"><ds:X509Data><ds:X509Certificate>{certificate}'
        "</ds:X509Certificate></ds:X509Data></ds:KeyInfo></md:KeyDescriptor>"
    )
    logo = f'<md:Extensions><ui:Logo xmlns:ui="urn:example:ui">{"A" * padding}</ui:Logo></md:Extensions>'
    endpoint = 'AssertionConsumerService index="0"' if name == "SPSSODescriptor" else "SingleSignOnService"
    return (
        f'<md:{name} protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"{_attributes(attributes)}>'
        f"{logo if padding else ''}{key if certificate else ''}"
        f'<md:{endpoint} Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" Location="{acs}"/></md:{name}>'
    )


def entity(
    entity_id=SP, head="", roles=None, acs="https://sp.example.org/acs", certificate=None, padding=0, **attributes
):
    roles = role(acs=acs, certificate=certificate, padding=padding) if roles is None else roles
    attributes = _attributes({"entityID": entity_id} | attributes)
    return f'<md:EntityDescriptor xmlns:md="{MD}"{attributes}>{head}\n{roles}\n</md:EntityDescriptor>'


def idp_metadata(*key_names):
    roles = (role("IDPSSODescriptor", "https://idp.example.org/sso", keys(name).base64) for name in key_names)
    return entity("urn:idp", roles="".join(roles))


def with_parts(*parts, entity_id=SP, requested=(), **attributes):
    """An SP with these elements before its ACS. `requested` has the XML attributes of each RequestedAttribute."""
    asked = "".join(f"<md:RequestedAttribute{_attributes(each)}/>" for each in requested)
    service = f'<md:AttributeConsumingService index="1"><md:ServiceName xml:lang="en">a</md:ServiceName>{asked}'
    roles = role(**attributes).replace("<md:Assertion", "".join(parts) + "<md:Assertion")
    return entity(
        entity_id,
        roles=roles.replace("</md:SPSSO", f"{service}</md:AttributeConsumingService></md:SPSSO") if asked else roles,
    )


def key_descriptor(pair):
    data = f"<X509Data><X509Certificate>{pair.base64}</X509Certificate></X509Data>"
    return f'<md:KeyDescriptor><KeyInfo xmlns="{DS}">{data}</KeyInfo></md:KeyDescriptor>'


def logout_service(location, binding="HTTP-Redirect", **attributes):
    binding = f"urn:oasis:names:tc:SAML:2.0:bindings:{binding}"
    return f"<md:SingleLogoutService{_attributes({'Binding': binding, 'Location': location} | attributes)}/>"


def name_id_format(uri):
    return f"<md:NameIDFormat>{uri}</md:NameIDFormat>"


def group(*children, **attributes):
    return (
        f'<md:EntitiesDescriptor xmlns:md="{MD}"{_attributes(attributes)}>{"".join(children)}\n</md:EntitiesDescriptor>'
    )


def template(
    uri="",
    form=EXCLUSIVE,
    info_form=EXCLUSIVE,
    prefixes=None,
    method="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256",
    digest="http://www.w3.org/2001/04/xmlenc#sha256",
    more_transforms="",
    info_comment="",
):
    listed = f'<InclusiveNamespaces xmlns="{EXCLUSIVE}" PrefixList="{prefixes}"/>' if prefixes else ""
    transform = f'<Transform Algorithm="{form}">{listed}</Transform>' if form else ""
    return (
        f'<Signature xmlns="{DS}"><SignedInfo>{info_comment}<CanonicalizationMethod Algorithm="{info_form}"/>'
        f'<SignatureMethod Algorithm="{method}"/><Reference URI="{uri}"><Transforms>'
        f'<Transform Algorithm="{DS}enveloped-signature"/>{more_transforms}{transform}</Transforms>'
        f'<DigestMethod Algorithm="{digest}"/><DigestValue/></Reference></SignedInfo>'
        "<SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature>"
    )


def fill_in(document, pair=None):
    """Signs the first signature template in the document."""
    with tempfile.TemporaryDirectory() as folder:
        key, certificate = (pair or keys()).write(Path(folder))
        Path(folder, "in.xml").write_bytes(document.encode())
        run(
            need("xmlsec1"),
            "--sign",
            "--privkey-pem",
            f"{key},{certificate}",
            *_IDS,
            "--output",
            "out.xml",
            "in.xml",
            cwd=folder,
        )
        return Path(folder, "out.xml").read_bytes().decode().partition("?>\n")[2].strip()


def sign(document, pair=None, **options):
    return fill_in(document.replace(">", ">" + template(**options), 1), pair)


def sign_sha1(document):
    return sign(document, method=f"{DS}rsa-sha1", digest=f"{DS}sha1")


def xmlsec_accepts(document, pair=None):
    with tempfile.TemporaryDirectory() as folder:
        _, certificate = (pair or keys()).write(Path(folder))
        Path(folder, "in.xml").write_bytes(document if isinstance(document, bytes) else document.encode())
        pinned = (
            "--pubkey-cert-pem",
            certificate,
            "--enabled-key-data",
            "key-name",
            "--enabled-reference-uris",
            "empty,same-doc",
        )
        return not subprocess.run(
            [need("xmlsec1"), "--verify", *pinned, *_IDS, "in.xml"], cwd=folder, capture_output=True
        ).returncode


def verify(pair=None, **options):
    return {"certificates": [{"pem": (pair or keys()).certificate}], **options}


def registration(name="sp", namespace="default", sources=(), **spec):
    """Names SP unless it is given another entityID or a pattern."""
    selector = {} if "entityIDPattern" in spec else {"entityID": SP}
    return {
        "apiVersion": "saml-operator.io/v1",
        "kind": "SamlServiceProvider",
        "metadata": {"name": name, "namespace": namespace},
        "spec": selector | {"sources": list(sources)} | spec,
    }


def identity_provider(name="default", namespace="saml-operator", **spec):
    attributes = [{"name": each, "selfService": True} for each in ("mail", "displayName")]
    attributes.append({"name": "employeeNumber", "uri": EMPLOYEE_NUMBER, "from": "empno"})
    return {
        "apiVersion": "saml-operator.io/v1",
        "kind": "SamlIdentityProvider",
        "metadata": {"name": name, "namespace": namespace},
        "spec": {"product": "CAS", "attributes": attributes} | spec,
    }


def condition(status, kind="Ready"):
    return next((found for found in status.get("conditions", ()) if found["type"] == kind), {})


def check_invariants(status):
    kinds = [found["type"] for found in status["conditions"]]
    assert kinds[:4] == ["Ready", "Refreshed", "SignatureVerified", "LoginReady"]
    assert all(found["reason"] and found["message"] for found in status["conditions"])
    if condition(status)["status"] == "True":
        assert kinds[4:] == []
        assert condition(status)["reason"] in ("Published", "ServingLastGood")
        assert status["entityCount"] > 0
    else:
        assert condition(status, "LoginReady")["status"] == "False"
        assert kinds[4:] in (["Reconciling"], ["Stalled"])


def assert_schema_valid(text):
    metadata_schema().assertValid(etree.fromstring(text.encode()))


@cache
def metadata_schema():
    class Local(etree.Resolver):
        def resolve(self, url, _, context):
            name = url.rpartition("/")[2]
            return self.resolve_filename(
                f"/usr/share/xml/{'opensaml' if 'saml' in name else 'xmltooling'}/{name}", context
            )

    parser = etree.XMLParser(no_network=True)
    parser.resolvers.add(Local())
    return etree.XMLSchema(etree.parse(need("/usr/share/xml/opensaml/saml-schema-metadata-2.0.xsd"), parser))
