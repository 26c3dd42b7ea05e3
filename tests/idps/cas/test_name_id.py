"""What a real CAS tells an SP of who the user is, where the login does not ask for it."""

import base64
import hashlib
import json
import zlib
from urllib.parse import parse_qs, urlsplit

import pytest

from devtools.browser import Browser
from devtools.control_plane import wait_for
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, UNSPECIFIED
from tests.support.idps import eventually
from tests.support.saml import logout_service, name_id_format, with_parts

pytestmark = pytest.mark.xdist_group("cas")


def metadata(name, *parts):
    return {
        "inline": with_parts(
            *parts, entity_id=f"https://{name}.example.org/saml", acs=f"https://{name}.example.org/acs"
        )
    }


def hashed(name, salt):
    text = f"https://{name}.example.org/saml!casuser!{salt}"
    return base64.b64encode(hashlib.sha1(text.encode()).digest()).decode()


@pytest.mark.parametrize("uri", [PERSISTENT, EMAIL_ADDRESS, UNSPECIFIED], ids=lambda uri: uri.rpartition(":")[2])
def test_a_trusted_sp_gets_a_salted_hash_in_the_format_that_it_lists(site, uri):
    name = f"lists-{uri.rpartition(':')[2].lower()}"
    site.apply(name, metadata(name, name_id_format(uri)), site.box.home, login={"attributes": ["displayName"]})
    answer = eventually(site.attempt(name, site.box.home))
    assert answer["nameID"] == [uri, hashed(name, hashlib.sha256(b"secret").hexdigest())]
    assert "casuser" not in answer["xml"]


def test_an_administrators_own_definition_keeps_the_login_name_and_says_so(site):
    status = site.apply("as-before", metadata("as-before", name_id_format(PERSISTENT)), site.box.home, cas={})
    assert "the login name" in status["summary"]["nameID"]
    assert eventually(site.attempt("as-before", site.box.home))["nameID"] == [PERSISTENT, "casuser"]


def test_a_tenant_with_no_realm_is_sent_nothing(site, log_in):
    box, entity_id = site.box, "https://lonely.example.org/saml"
    site.apply("with-a-realm")
    box.declare(metadata("lonely", name_id_format(PERSISTENT)), name="lonely", entityID=entity_id, realm="none")
    box.reaches("Published", "lonely")
    # The sidecar of that realm writes into a folder of its own, at which CAS is pointed by its definition.
    box.sync_once(box.folder / "none", "--realm=none", f"--cas-salt-file={box.folder}/salt")
    (written,) = (box.folder / "none" / "services").iterdir()
    with site.by_hand(json.loads(written.read_text()) | {"id": 23}):
        answer = site.attempt("with-a-realm", entity_id=entity_id, acs="https://lonely.example.org/acs")()
    assert (answer["attributes"], "casuser" in answer["xml"], "127.0.0.1" in answer["nameID"]) == ({}, False, False)


def test_a_logout_tells_the_login_name_only_to_an_sp_that_has_it(site, origin):
    before = site.box.get("SamlIdentityProvider", "default", site.box.home)["spec"]["attributes"]
    # The case of `from` differs from the user's attribute, which CAS allows.
    site.box.realm(attributes=[*before, {"name": "uid", "from": "UID", "selfService": True}])
    specs = {
        "out-transient": {},
        "out-opaque": {"login": {"nameID": {"format": "persistent"}}},
        "out-mail": {"login": {"nameID": {"format": "emailAddress"}}},
        "out-uid": {"login": {"nameID": {"format": "unspecified", "attribute": "uid"}}},
        "out-own": {"namespace": site.box.home, "cas": {}},
    }
    try:
        for name, spec in specs.items():
            site.apply(name, metadata(name, logout_service(f"{origin.url}/{name}")), **spec)
        site.with_session()
        browser = Browser()
        for name, spec in specs.items():
            page = browser.log_in(site.attempt(name, spec.get("namespace"), user=None)()["url"], "casuser", "Mellon")
            assert "SAMLResponse" in page.fields
        assert "Logout successful" in browser.visit(f"{site.url}/logout").text
        wait_for(lambda: len(origin.seen) >= 2, "the logout requests")
    finally:
        site.box.realm(attributes=before)
    told = {urlsplit(each.path).path: parse_qs(urlsplit(each.path).query)["SAMLRequest"][0] for each in origin.seen}
    assert told.keys() == {"/out-uid", "/out-own"}
    assert all(b">casuser<" in zlib.decompress(base64.b64decode(each), wbits=-15) for each in told.values())
