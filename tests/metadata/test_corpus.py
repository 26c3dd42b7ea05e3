import json
import re

import pytest
from lxml import etree

from tests.support.resolving import resolve_bytes
from tests.support.saml import DS, MD, file_of, keys
from tests.support.tools import CORPUS, corpus_index, needs_corpus

pytestmark = needs_corpus
BOTH = {"roles": ["SPSSODescriptor", "IDPSSODescriptor"]}


def resolved(entry, data=None, pem=None, allow_sha1=True, **spec):
    verify = entry["signer"] and {
        "certificates": [{"pem": pem or (CORPUS / entry["signer"]).read_text()}],
        "allowSHA1": allow_sha1,
    }
    now = entry.get("validAt") or "2009-01-01T00:00:00Z"
    return resolve_bytes(
        data or (CORPUS / entry["file"]).read_bytes(), flags=["--now", now], verify=verify, entityIDPattern=".+", **spec
    )


@corpus_index("valid")
def test_valid_signatures_verify(entry):
    found = resolved(entry) if entry["serviceProviders"] else resolved(entry, filter=BOTH)
    assert found.verified, found
    assert len(found.files) == (entry["serviceProviders"] or 1)
    for name, text in found.files.items():
        root = etree.fromstring(text.encode())
        assert (root.tag, file_of(root.get("entityID"))) == (f"{{{MD}}}EntityDescriptor", name)
        assert not root.xpath("//comment() | //ds:Signature", namespaces={"ds": DS})


@corpus_index("valid")
def test_a_changed_byte_or_another_key_fails(entry):
    data = (CORPUS / entry["file"]).read_bytes()
    comments = [found.span() for found in re.finditer(rb"<!--.*?-->", data, re.DOTALL)]
    at = next(m.end() for m in re.finditer(rb'entityID="', data) if not any(a < m.end() < b for a, b in comments))
    assert resolved(entry, data[:at] + b"X" + data[at + 1 :]).reason == "SignatureInvalid"
    assert resolved(entry, pem=keys().certificate).reason == "SignatureInvalid"


@corpus_index("valid")
def test_sha1_needs_allowing(entry):
    uses_sha1 = "sha1" in entry["signatureAlgorithm"] or "sha1 digest" in entry["notes"]
    assert resolved(entry, allow_sha1=False, filter=BOTH).reason == ("WeakAlgorithm" if uses_sha1 else "Published")


@corpus_index("invalid")
def test_invalid_signatures_fail(entry):
    assert resolved(entry).reason == "SignatureInvalid"


@corpus_index("none")
def test_unsigned_metadata_resolves(entry):
    found = resolved(entry)
    if entry["file"].endswith("go-saml-zero-date.xml"):
        assert found.reason == "MetadataExpired"
        assert "0001-01-01" in found.message
    else:
        assert len(found.files) == entry["serviceProviders"], found
        assert file_of(entry["firstServiceProvider"]) in found.files


@pytest.mark.parametrize("signature", ["valid", "none"])
def test_no_real_address_or_entity_id_is_taken_for_a_mistake(signature):
    entries = [each for each in json.loads((CORPUS / "index.json").read_text()) if each["signature"] == signature]
    found = {each["file"]: resolved(each) for each in entries}
    for file, result in found.items():
        assert {"NotAnAddress", "OddEntityID"}.isdisjoint(result.status.get("findingsByCode", ())), (
            file,
            result.findings,
        )
        assert "UnsafeEndpoint" not in result.skipped.values() and "left out;" not in str(result.findings), file
    assert any(each.files for each in found.values())
