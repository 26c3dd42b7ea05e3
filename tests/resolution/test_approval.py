import pytest

from tests.support.resolving import resolve
from tests.support.saml import DS, SP, after, entity, identity_provider, keys, role, sign, tags, verify

STRICT = identity_provider(requireApproval=True)
CONTACT = '<md:ContactPerson contactType="technical"><md:GivenName>{}</md:GivenName></md:ContactPerson>'
TYPED = (
    '<md:Extensions><x xmlns="urn:x" xmlns:i="http://www.w3.org/2001/XMLSchema-instance" xmlns:{0}="urn:types" '
    'i:type="{0}:a"/></md:Extensions>'
)


def digest(document, **spec):
    (pending,) = resolve(document, STRICT, **spec).status["pending"]
    return pending["digest"]


def test_digests_are_a_stored_format():
    """Approvals in users' repositories name these. Never change them."""
    login = {
        "attributes": ["mail", "displayName"],
        "nameID": {"format": "persistent"},
        "rename": {"mail": "email"},
        "sign": "Both",
    }
    assert [
        digest(entity()),
        digest(entity(), login=login),
        digest(entity(head=tags("\u00e9", "urn:a") + TYPED.format("t"), certificate="AAAA BBBB")),
    ] == [
        "sha256:1f6904830d8eaf7ac64b94d076551e5396665459f3073397c8ee67d6d4b8da94",
        "sha256:bff2041ad87dc2208616868afbf7d34aed7f82ceae438ac3d86614063e59994d",
        "sha256:98f95f77c0aaf782e3e100eec6f24d3fe0cc99def36892b7b24780ca93ac1a48",
    ]


def test_what_needs_no_approval():
    def document(prefix="t", roles=None, **attributes):
        return entity(head=TYPED.format(prefix), roles=roles or role(certificate=keys().base64), **attributes)

    wrapped = role(certificate="\n  ".join(keys().certificate.splitlines()[1:-1]), ID="_b", cacheDuration="PT1H")
    same = [
        document(),
        document(ID="_a", validUntil=after(3600), cacheDuration="PT5M"),
        sign(document()),
        document(
            roles=wrapped
            + CONTACT.format("Ann")
            + "<md:Organization><md:OrganizationName>A</md:OrganizationName></md:Organization>"
        ),
        document("other").replace("md:", "m:").replace("xmlns:md", "xmlns:m").replace("><", ">\r\n\t<!-- a --><"),
    ]
    assert len(set(map(digest, same))) == 1


def test_what_does():
    hidden = CONTACT.format(f'<md:KeyDescriptor><KeyInfo xmlns="{DS}"/></md:KeyDescriptor>')
    documents = [entity(), entity(acs="https://evil"), entity(certificate=keys().base64), entity(head=tags("a"))]
    documents += [entity(roles=role(AuthnRequestsSigned="false")), entity(roles=role() + hidden)]
    found = [
        *map(digest, documents),
        digest(entity(), namespace="other"),
        digest(entity(), login={"attributes": ["mail"]}),
    ]
    assert len(set(found)) == len(found)


def test_one_change_carries_a_registration_and_its_approval():
    login = {"attributes": ["employeeNumber", "mail"]}
    waiting = resolve(entity(certificate=keys().base64), STRICT, login=login)
    (pending,) = waiting.status["pending"]
    assert (waiting.reason, waiting.files) == ("AwaitingApproval", {})
    assert all(
        words in pending["changes"]
        for words in ("employeeNumber (not selfService", "https://sp.example.org/acs", "key added: CN=signer")
    )
    idp = identity_provider(requireApproval=True, approvals=[{"entityID": SP, "digest": pending["digest"]}])
    assert resolve(entity(certificate=keys().base64), idp, login=login).login["status"] == "True"
    # Only a registration that names its entity is granted more.
    assert (
        resolve(entity(certificate=keys().base64), idp, login=login, entityIDPattern=".+").login["reason"]
        == "AttributeNotGranted"
    )


@pytest.mark.parametrize("trust", ["namespace", "signer"])
def test_the_realm_holds_only_tenants(tmp_path, trust):
    flags = ["--trusted-namespace=default" if trust == "namespace" else f"--trusted-signer={keys().write(tmp_path)[1]}"]
    source = {"inline": sign(entity()), "verify": verify()}
    assert [resolve(source, STRICT, flags=flags, requireApproval=own).reason for own in (False, True)] == [
        "Published",
        "AwaitingApproval",
    ]


def test_with_no_realm_nobody_could_approve():
    assert resolve(entity(), requireApproval=True).reason == "ReferenceNotFound"
