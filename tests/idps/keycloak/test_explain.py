import base64
import json
import re
from urllib.parse import urlencode

import pytest

from tests.support.broken_requests import disagreements, judge_all
from tests.support.keycloak import ACS, USER, WITH_IDP, Realm, in_step
from tests.support.saml import HOUR, SP, after, entity, key_descriptor, keys, with_parts

pytestmark = pytest.mark.xdist_group("keycloak")


def test_the_verdict_on_a_request_is_that_of_keycloak(box, realm):
    box.operator()
    realm.govern(box)
    assert disagreements(judge_all(box, USER)) == {}


def test_the_verdict_on_a_response_is_that_of_pysaml2(box, realm, attempt, url):
    def explained(response, *flags):
        done = box.report_in_this_process("explain", "--response", response, "-o", "json", *flags)
        answer = json.loads(done.stdout)
        assert done.exit_code == {True: 0, False: 1, None: 2}[answer["wouldWork"]]
        return answer

    def both_refuse(document, words, *flags):
        encoded = base64.b64encode(document.encode()).decode()
        assert "refused" in attempt(user=None, response=encoded)
        answer = explained(encoded, *flags)
        assert (answer["wouldWork"], words in json.dumps(answer["points"])) == (False, True), answer

    box.operator()
    realm.govern(box)
    login = {"attributes": ["mail", "givenName"], "nameID": {"format": "persistent"}, "sign": "Both"}
    box.declare(with_parts(key_descriptor(keys("sp"))), target=WITH_IDP, login=login)
    box.declare(entity("urn:other", acs="https://other.example.org/acs"), name="other", entityID="urn:other")
    in_step(box), in_step(box, "other")
    told = attempt()
    sound = told["xml"]
    for form in (sound, urlencode({"SAMLResponse": base64.b64encode(sound.encode()), "RelayState": "/"})):
        answer = explained(form)
        assert (answer["wouldWork"], answer["points"]) == (True, [])
    assert answer["sent"] == {"mail": ["alice@example.org"], "givenName": ["Alice"]}
    assert answer["nameID"] == {"value": told["nameID"][1], "format": "persistent"}

    both_refuse(sound.replace("Alice", "Mallory"), "changed after it was signed")
    both_refuse(re.sub(r"(?s)<dsig:Signature.*?</dsig:Signature>", "", sound), "it is not signed")
    both_refuse(sound.replace(f'Destination="{ACS}', f'Destination="{ACS}/'), "a slash at the end")
    both_refuse(sound.replace("status:Success", "status:Responder"), "the status Responder")
    both_refuse(realm.log_in_to("urn:other", "alice")[1].decode(), "its audience is urn:other", f"{box.apps}/sp")
    elsewhere = Realm(url)
    attributes = {"saml.client.signature": "false", "saml_assertion_consumer_url_post": ACS}
    elsewhere.call("POST", "/clients", {"clientId": SP, "protocol": "saml", "attributes": attributes})
    both_refuse(elsewhere.log_in_to(SP, "alice")[1].decode(), f"it is issued by {url}/realms/{elsewhere.name}")
    for skew, words in ((HOUR, "it expired at"), (-HOUR, "it is not valid before")):
        assert words in explained(sound, "--now", after(skew))["why"]

    box.edit(login={"encrypt": True}, pinnedIdPCertificates=[keys("keycloak").fingerprint])
    in_step(box)
    encrypted = attempt(key=list(map(str, keys("sp").write(box.folder, "sp"))))["xml"]
    answer = explained(encrypted)
    assert (answer["wouldWork"], answer["registration"], len(answer["points"])) == (None, f"{box.apps}/sp", 1)
    box.edit(pinnedIdPCertificates=[keys("stranger").fingerprint])
    assert "has not pinned" in explained(encrypted)["why"]
