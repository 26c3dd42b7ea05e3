import gzip

import pytest
import yaml

from saml_operator.api.login import PERSISTENT
from tests.support.resolving import LOOPBACK, cli, resolve_all
from tests.support.saml import (
    DISPLAY_NAME,
    SP,
    after,
    entity,
    group,
    identity_provider,
    keys,
    name_id_format,
    role,
    sign,
    sign_sha1,
    sp,
    with_parts,
)


def test_a_signed_url(origin):
    printed = cli("new", origin.source(sign(entity()))["url"]).stdout
    assert "another channel" in printed
    assert "--allow-network" in printed
    body = yaml.safe_load(printed)
    assert (body["metadata"]["name"], body["spec"]["entityID"]) == ("sp-example-org", SP)
    assert resolve_all(body, flags=[LOOPBACK])[0].verified


def test_an_unsigned_aggregate(origin):
    url = origin.source(group(entity(), entity(sp(1))))["url"]
    assert len(resolve_all(yaml.safe_load(cli("new", url).stdout), flags=[LOOPBACK])[0].files) == 2
    assert yaml.safe_load(cli("new", url, "--entity-id", sp(1)).stdout)["spec"]["entityID"] == sp(1)


def test_a_signed_file_from_windows_still_verifies_inline(tmp_path):
    (tmp_path / "sp.xml").write_bytes(
        sign_sha1(entity(acs="https://é", head="\t \n")).replace("\n", "\r\n").encode("utf-16")
    )
    assert resolve_all(yaml.safe_load(cli("new", tmp_path / "sp.xml").stdout))[0].verified


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (lambda: sign(entity()).replace("/acs", "/x"), "changed after"),
        (lambda: entity(roles=role("IDPSSODescriptor")), "no service provider"),
    ],
)
def test_nothing_is_printed_for_unusable_metadata(origin, document, words):
    done = cli("new", origin.source(document())["url"])
    assert (done.exit_code, done.stdout, words in done.stderr) == (1, "", True)


@pytest.mark.parametrize("character", ["\x85", "\u2028", "\u2029", "\ufeff", "\x9f", "\U0001d11e"])
def test_every_character_is_kept(tmp_path, character):
    (tmp_path / "sp.xml.gz").write_bytes(
        gzip.compress(
            sign(entity(head=f"<a>x {character} y</a>"))
            .encode()
            .replace(f"&#x{ord(character):X};".encode(), character.encode())
        )
    )
    (found,) = resolve_all(yaml.safe_load(cli("new", tmp_path / "sp.xml.gz").stdout))
    assert (found.verified, character in found.xml) == (True, True)


def test_it_warns_of_what_will_stop_working_and_prints_no_private_key(tmp_path):
    (file := tmp_path / "sp.xml").write_text(entity(validUntil=after(86400), certificate=keys("soon", 20).base64))
    assert all(words in cli("new", file).stdout for words in ("never refreshed", "CertificateExpiring"))
    file.write_text(entity(certificate=keys().key))
    assert ((done := cli("new", file)).stdout, "private key" in done.stderr) == ("", True)


def test_a_login_is_suggested_that_meets_the_metadata(tmp_path):
    requested = [{"Name": name, "isRequired": "true"} for name in ("email", DISPLAY_NAME)] + [{"Name": "shoeSize"}]
    (tmp_path / "sp.xml").write_text(with_parts(name_id_format(PERSISTENT), requested=requested))
    printed = cli("new", tmp_path / "sp.xml").stdout
    assert yaml.safe_load(printed)["spec"]["login"] == {
        "attributes": ["mail", "displayName"],
        "rename": {"mail": "email"},
        "nameID": {"format": "persistent"},
    }
    assert ("shoeSize" in printed, resolve_all(yaml.safe_load(printed), identity_provider())[0].findings) == (True, {})
