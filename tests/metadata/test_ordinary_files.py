"""Files as people really have them give what clean ones do."""

import base64

import pytest
from lxml import etree

from tests.support.resolving import resolve, resolve_bytes
from tests.support.saml import MD, SP, entity, file_of, group, keys, role, sign, sp, verify

CLEAN = entity(acs="https://sp.example.org/données", validUntil="2090-01-01T00:00:00Z")
SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: f'<?xml version="1.0" encoding="UTF-16"?>{text}'.encode("utf-16"),
    "UTF-16 big-endian, no mark": lambda text: f'<?xml version="1.0" encoding="UTF-16"?>{text}'.encode("utf-16-be"),
    "UTF-16 that says UTF-8": lambda text: f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode("utf-16"),
    "UTF-8 that says UTF-16": lambda text: f'<?xml version="1.0" encoding="utf-16"?>{text}'.encode(),
    "ISO-8859-1": lambda text: f"<?xml version='1.0' encoding='ISO-8859-1'?>{text}".encode("latin-1"),
    "blank lines first": lambda text: f'\n\n  <?xml version="1.0"?>\n{text}\n\n'.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_encodings_and_line_ends(save):
    expected = resolve(CLEAN).xml
    assert "données" in expected
    assert resolve_bytes(save(CLEAN)).xml == expected
    assert resolve_bytes(save(sign(CLEAN)), verify=verify()).xml == expected


def test_pasted_text_is_not_decoded_twice():
    assert "données" in resolve(f'<?xml version="1.0" encoding="ISO-8859-1"?>{CLEAN}').xml


def test_an_undeclared_code_page_is_named_not_guessed():
    assert "not UTF-8" in resolve_bytes(CLEAN.encode("latin-1")).message


@pytest.mark.parametrize(("old", "new"), [("00Z", "00+0000"), ("00Z", "00"), (f'"{SP}"', f'" {SP}\n"')])
def test_spellings(old, new):
    assert resolve(CLEAN.replace(old, new)).xml == resolve(CLEAN).xml


def unloadable(pair):
    """X.509 has no version 4: `cryptography` refuses it and OpenSSL does not."""
    return base64.b64encode(
        base64.b64decode(pair.base64).replace(b"\xa0\x03\x02\x01\x02", b"\xa0\x03\x02\x01\x03", 1)
    ).decode()


@pytest.mark.parametrize(
    "written",
    [
        lambda k: k.certificate,
        lambda k: " \t\n ".join(k.certificate.splitlines()[1:-1]),
        lambda k: k.base64.replace("A", "A&#13;\n"),
        unloadable,
    ],
)
@pytest.mark.parametrize("wrap", [str, group])
def test_certificates_in_an_entity(written, wrap):
    expected = resolve(entity(certificate=keys().base64)).status["earliestCertificateExpiry"]
    found = resolve(wrap(entity(certificate=written(keys()))))
    assert found.status["earliestCertificateExpiry"] == expected
    assert "-----" not in found.xml


@pytest.mark.parametrize(
    "written",
    [
        lambda k: k.certificate.replace("\n", "\r\n").encode("utf-16"),
        lambda k: f"Bag Attributes é\n{k.key}{k.certificate}".encode("cp1252"),
        lambda k: k.certificate.replace("\n", " ").encode("utf-8-sig"),
        lambda k: k.base64.encode(),
        lambda k: base64.b64decode(k.base64),
        lambda k: unloadable(k).encode(),
    ],
)
def test_signers_files(written):
    holder = {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": "s"},
        "data": {"k": base64.b64encode(written(keys())).decode()},
    }
    assert resolve(
        {"inline": sign(CLEAN), "verify": {"certificates": [{"secretKeyRef": {"name": "s", "key": "k"}}]}}, holder
    ).verified


def test_a_prefix_used_only_in_xsi_type_survives():
    adfs = '<md:RoleDescriptor xsi:type="fed:ApplicationServiceType"/>'
    prefixes = {"xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance", "xmlns:fed": "urn:fed"}
    source = {"inline": sign(group(entity(roles=adfs + role()), **prefixes)), "verify": verify()}
    assert [child.tag for child in etree.fromstring(resolve(source).xml.encode())] == [f"{{{MD}}}SPSSODescriptor"]
    kept = resolve(source, filter={"roles": ["SPSSODescriptor", "RoleDescriptor"]})
    assert etree.fromstring(kept.xml.encode())[0].nsmap["fed"] == "urn:fed"


def test_a_large_logo_is_published_once():
    assert list(resolve(entity(padding=900_000)).files) == [file_of(SP)]


def test_of_two_with_one_entity_id_the_first_wins():
    found = resolve(group(entity(acs="https://first"), entity(acs="https://second")))
    assert (found.reason, found.skipped) == ("Published", {SP: "InvalidMetadata"})
    assert "https://first" in found.xml


@pytest.mark.parametrize("asked", [SP + "/", SP.upper()])
def test_a_near_miss_is_offered(asked):
    assert f"did you mean {SP}?" in resolve(group(entity(), *(entity(sp(n)) for n in range(9))), entityID=asked).message


@pytest.mark.parametrize(
    "broken",
    [
        entity(sp(1), validUntil="soon"),
        entity(sp(1), head=f"<md:Extensions>{entity(sp(2))}</md:Extensions>"),
        entity(""),
        group(entity(sp(1)), validUntil="x"),
    ],
)
def test_an_unusable_entity_harms_no_other(broken):
    found = resolve({"inline": sign(group(broken, entity())), "verify": verify()}, entityIDPattern=".+")
    assert (list(found.files), list(found.skipped.values())) == ([file_of(SP)], ["InvalidMetadata"])
