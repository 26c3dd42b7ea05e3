import base64
import hashlib
import re

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from lxml import etree
from signxml import XMLSigner

from saml_operator.metadata.signing import SigningKey
from tests.support.resolving import resolve
from tests.support.saml import (
    DAY,
    DS,
    EXCLUSIVE,
    SP,
    after,
    entity,
    file_of,
    fill_in,
    group,
    keys,
    role,
    sign,
    sign_sha1,
    sp,
    tags,
    template,
    verify,
)

EVIL = "https://evil.example/acs"


def checked(document, flags=(), **options):
    return resolve({"inline": document, "verify": verify(**options)}, flags=flags, entityIDPattern=".+")


def signature_in(document):
    return re.search(r"<Signature .*</Signature>", document, re.DOTALL)[0]


@pytest.fixture(scope="module", params=["entity", "aggregate"])
def genuine(request):
    return sign(entity(ID="x") if request.param == "entity" else group(entity(), ID="x"), uri="#x")


def test_the_genuine_document_passes(genuine):
    assert checked(genuine).verified


@pytest.mark.parametrize("root_id", ["x", "other"])
def test_a_signature_moved_to_a_wrapper(genuine, root_id):
    signature = signature_in(genuine)
    wrapped = group(signature, genuine.replace(signature, ""), entity(sp(1), acs=EVIL), ID=root_id)
    for require_root in (True, False):
        found = checked(wrapped, requireSignedRoot=require_root)
        assert (found.reason, found.files) == ("SignatureInvalid", {})


def test_content_moved_into_the_signature(genuine):
    signature = signature_in(genuine)
    holding = signature.replace("</Signature>", f"<Object>{genuine.replace(signature, '')}</Object></Signature>")
    assert checked(entity(head=holding, acs=EVIL, ID="x")).reason == "SignatureInvalid"


def test_content_added_inside_the_signature_is_not_published(genuine):
    found = checked(
        genuine.replace("</Signature>", f"<Object>{entity(sp(1), acs=EVIL)}{tags('evil')}</Object></Signature>")
    )
    assert list(found.files) == [file_of(SP)]
    assert "evil" not in found.files[file_of(SP)]


def test_a_duplicate_id(genuine):
    found = checked(genuine.replace("</Signature>", '<Object Id="x"/></Signature>'))
    assert found.reason == "SignatureInvalid"
    assert "two elements have the ID" in found.message


@pytest.mark.parametrize("addition", [entity(sp(1), acs=EVIL), role(acs=EVIL), "text", "<?pi?>", None])
def test_content_added_at_the_end(genuine, addition):
    head, _, tail = genuine.rpartition("</")
    assert checked(f"{head}{addition or signature_in(genuine)}</{tail}").reason == "SignatureInvalid"


def test_a_signature_that_is_no_direct_child(genuine):
    signature = signature_in(genuine)
    assert (
        checked(genuine.replace(signature, f"<md:Extensions>{signature}</md:Extensions>")).reason == "SignatureMissing"
    )


def test_a_signed_child_does_not_sign_the_root(genuine):
    document = group(tags("evil", "evil"), genuine, entity(sp(1), acs=EVIL))
    assert checked(document).reason == "SignatureMissing"
    found = checked(document, ["--trusted-namespace=default"], requireSignedRoot=False)
    assert found.verified
    assert found.skipped == {sp(1): "SignatureMissing"}
    assert "evil" not in "".join(found.files.values())


def test_a_tampered_child_harms_no_other(genuine):
    document = group(genuine.replace("/acs", "/evil"), sign(entity(sp(1), ID="y"), uri="#y"))
    found = checked(document, requireSignedRoot=False)
    assert (list(found.files), found.skipped) == ([file_of(sp(1))], {SP: "SignatureInvalid"})


def test_an_empty_reference_counts_only_on_the_root():
    assert checked(group(sign(entity())), requireSignedRoot=False).reason == "SignatureInvalid"


def test_a_comment_cannot_split_a_value():
    signed = sign(group(entity(head=tags("urn:staff-lookalike"))))
    split = signed.replace("urn:staff", "urn:staff<!-- -->")
    source = {"inline": split, "verify": verify()}
    assert ">urn:staff-lookalike<" in resolve(source, flags=["--trusted-namespace=default"]).xml
    wanted = {"include": {"entityAttributes": {"http://macedir.org/entity-category": ["urn:staff"]}}}
    assert resolve(source, filter=wanted).reason == "EntityNotFound"


def test_an_hmac_keyed_with_the_public_certificate():
    signed = XMLSigner(signature_algorithm="hmac-sha256").sign(
        etree.fromstring(entity()), key=keys().certificate.encode()
    )
    found = checked(etree.tostring(signed).decode())
    assert (found.reason, "HMAC" in found.message) == ("SignatureInvalid", True)


def test_a_strangers_key_in_key_info():
    forged = sign(entity(acs=EVIL), keys("stranger"))
    assert checked(forged).reason == "SignatureInvalid"
    # Naming the pinned certificate beside one's own does not help either.
    both = forged.replace("<X509Data>", f"<X509Data><X509Certificate>{keys().base64}</X509Certificate>")
    pinned = {"certificates": [{"fingerprint": hashlib.sha256(base64.b64decode(keys().base64)).hexdigest()}]}
    assert resolve({"inline": both, "verify": pinned}).reason == "SignatureInvalid"
    assert resolve({"inline": sign(entity()), "verify": pinned}).verified


def test_an_xpath_transform():
    xpath = '<Transform Algorithm="http://www.w3.org/TR/1999/REC-xpath-19991116"><XPath>false()</XPath></Transform>'
    found = checked(sign(entity(), more_transforms=xpath, form=None))
    assert (found.reason, "transform" in found.message) == ("SignatureInvalid", True)


def test_weak_algorithms():
    assert checked(sign_sha1(entity())).reason == "WeakAlgorithm"
    assert checked(sign(entity(), digest=f"{DS}sha1")).reason == "WeakAlgorithm"
    assert checked(sign_sha1(entity()), allowSHA1=True).verified


def test_the_key_is_pinned_and_not_the_dates():
    expired = keys("expired", -1)
    bundle = {"certificates": [{"pem": keys().certificate + expired.certificate}]}
    assert resolve({"inline": sign(entity(), expired), "verify": bundle}).verified


def test_a_signature_after_the_content():
    document = fill_in(group(tags("a"), entity(), entity(sp(1)), template(form=EXCLUSIVE)))
    assert len(checked(document).files) == 2
    assert checked(document.replace("/acs", "/evil", 1)).reason == "SignatureInvalid"


@pytest.mark.parametrize(
    ("valid_until", "reason"), [(None, "ValidityTooLong"), (15, "ValidityTooLong"), (13, "Published")]
)
def test_max_validity(valid_until, reason):
    document = sign(group(entity(), validUntil=valid_until and after(valid_until * DAY)))
    assert checked(document, maxValidity="14d").reason == reason


@pytest.mark.parametrize(
    ("digest", "salt", "reason"),
    [("sha256", 32, "Published"), ("sha512", 64, "Published"), ("sha256", 20, "SignatureInvalid")],
)
def test_rsa_pss_with_parameters(digest, salt, reason):
    """xmlsec1 has no such method, so SignedInfo is signed again here."""
    more, root = "http://www.w3.org/2007/05/xmldsig-more#", etree.fromstring(sign(entity()))
    method = root.find(".//{*}SignatureMethod")
    method.set("Algorithm", f"{more}rsa-pss")
    if (digest, salt) != ("sha256", 32):
        parameters = etree.SubElement(method, f"{{{more}}}RSAPSSParams")
        etree.SubElement(parameters, f"{{{DS}}}DigestMethod", Algorithm=f"http://www.w3.org/2001/04/xmlenc#{digest}")
        etree.SubElement(parameters, f"{{{more}}}SaltLength").text = str(salt)
    algorithm, key = getattr(hashes, digest.upper())(), serialization.load_pem_private_key(keys().key.encode(), None)
    signed = etree.tostring(etree.fromstring(etree.tostring(method.getparent())), method="c14n", exclusive=True)
    value = key.sign(signed, padding.PSS(padding.MGF1(algorithm), salt), algorithm)
    root.find(".//{*}SignatureValue").text = base64.b64encode(value)
    found = resolve({"inline": etree.tostring(root).decode(), "verify": verify()})
    assert (found.reason, found.verified or "rsa-pss" in found.message) == (reason, True)


def test_a_filled_in_signature_is_the_one_that_signxml_makes():
    key = SigningKey.load(keys().key.encode(), keys().certificate.encode())
    for name in ("_one", "_any", "_two"):
        document = f'<a ID="{name}"></a>'.encode()
        assert key.signature(name, document[:-4], []) == key._by_signxml(name, hashlib.sha256(document).digest())
