"""A stranger's request for an ACS that the metadata does not list, at each endpoint of a real CAS."""

import base64
import contextlib
import zlib
from urllib.parse import urlencode

import httpx
import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding

from devtools.browser import Browser
from tests.support.cas_endpoints import OPEN, PASSWORD, SAML, Endpoints, assertion_on
from tests.support.saml import entity, keys, role

pytestmark = pytest.mark.xdist_group("cas")
ELSEWHERE = "https://elsewhere.example.org/acs"
RSA_SHA256 = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
USER = "colleague"


class Forger(Endpoints):
    """Each way returns all that CAS has answered, with its redirects."""

    def __init__(self, site, name, signature, has_session, address=ELSEWHERE):
        super().__init__(site, name)
        self.signature, self.has_session, self.address = signature, has_session, address

    def forged(self, binding="HTTP-POST", in_xml=False):
        options = {"ProtocolBinding": f"{SAML}bindings:{binding}", "AssertionConsumerServiceURL": self.address}
        message = self.message(is_signed=in_xml and self.signature != "none", key="stranger", **options)
        return (
            message.replace(b"<ds:SignatureValue>", b"<ds:SignatureValue>AAAA")
            if self.signature == "false"
            else message
        )

    def signed(self, fields):
        if self.signature == "none":
            return fields
        fields |= {"SigAlg": RSA_SHA256}
        key = serialization.load_pem_private_key(keys("stranger").key.encode(), None)
        value = base64.b64encode(key.sign(urlencode(fields).encode(), padding.PKCS1v15(), hashes.SHA256())).decode()
        return fields | {"Signature": "AAAA" if self.signature == "false" else value}

    def send(self, path, query=None, form=None):
        self.browser, self.redirects = Browser(), []
        if self.has_session:
            self.with_a_session(USER)
        answers = []
        self.browser.http.event_hooks["response"] = [lambda reply: answers.append(reply.headers.get("location", ""))]
        # With an artifact, the last redirect leads away.
        with contextlib.suppress(ValueError):
            page = self.browser.visit(f"{self.profile}/SAML2/{path}?{urlencode(query or {})}", form)
            if "password" in page.fields:
                page = self.browser.submit(page, username=USER, password=PASSWORD)
            answers.append(assertion_on(page))
        return "".join(each for each in answers if "SAMLart" in each or "Assertion" in each)

    def by_redirect(self, message=None, path="Redirect/SSO"):
        deflated = base64.b64encode(zlib.compress(message or self.forged(), wbits=-15)).decode()
        return self.send(path, self.signed({"SAMLRequest": deflated}))

    def by_post(self):
        return self.send("POST/SSO", form={"SAMLRequest": base64.b64encode(self.forged(in_xml=True)).decode()})

    def by_simple_sign(self):
        form = self.signed({"SAMLRequest": base64.b64encode(self.forged(in_xml=True)).decode()})
        return self.send("POST-SimpleSign/SSO", form=form)

    def by_simple_sign_in_the_address(self):
        return self.by_redirect(path="POST-SimpleSign/SSO")

    def for_an_artifact(self):
        return self.by_redirect(self.forged("HTTP-Artifact"))

    def in_utf_16(self):
        return self.by_redirect(self.forged().decode().encode("utf-16"))

    def beside_another_sps_link(self):
        deflated = base64.b64encode(zlib.compress(self.forged(), wbits=-15)).decode()
        query = {"SAMLRequest": deflated, "providerId": self.entity_id, "shire": self.acs}
        return self.send("Redirect/SSO", self.signed(query))

    def unsolicited_with_shire(self):
        return self.send("Unsolicited/SSO", self.signed({"providerId": self.entity_id, "shire": self.address}))

    def by_ecp(self, path="SAML2/SOAP/ECP"):
        # With attribute queries on, as here, CAS fails at ECP unless there is a session.
        self.with_a_session(USER)
        answer = self.soap(path, self.forged("PAOS", in_xml=True), USER)
        return answer if "Audience>" in answer else ""

    def by_ecp_spelt_otherwise(self):
        return self.by_ecp("SAML2/SOAP/%45CP/")


WAYS = [
    Forger.by_redirect,
    Forger.by_post,
    Forger.by_simple_sign,
    Forger.by_simple_sign_in_the_address,
    Forger.for_an_artifact,
    Forger.in_utf_16,
    Forger.beside_another_sps_link,
    Forger.unsolicited_with_shire,
    Forger.by_ecp,
    Forger.by_ecp_spelt_otherwise,
]


def ways_that_reach(forger):
    return [way.__name__ for way in WAYS if forger.address in way(forger)]


@pytest.fixture(scope="module")
def unchecked(site):
    """An SP whose definition lacks the script. It shows that each forgery is one that CAS would fall for."""
    Endpoints(site, OPEN).publish()
    Endpoints(site, "unchecked").publish()
    definition = site.definition_of("unchecked")
    del definition["accessStrategy"]
    with site.by_hand(definition | {"id": 21, "evaluationOrder": -1}):
        yield


@pytest.mark.parametrize("has_session", [False, True], ids=["no session", "a session"])
@pytest.mark.parametrize("signature", ["false", "another key's"])
def test_an_assertion_goes_only_to_a_listed_acs(site, unchecked, signature, has_session):
    # CAS itself checks the address of a link that it does not sign.
    expected = [way.__name__ for way in WAYS if way is not Forger.unsolicited_with_shire]
    assert ways_that_reach(Forger(site, "unchecked", signature, has_session)) == expected
    assert ways_that_reach(Forger(site, OPEN, signature, has_session)) == []


@pytest.mark.parametrize("signature", ["none", "another key's"])
def test_the_same_requests_for_the_listed_acs_go_through(site, unchecked, signature):
    forger = Forger(site, OPEN, signature, has_session=False, address=Endpoints(site, OPEN).acs)
    assert ways_that_reach(forger) == [way.__name__ for way in WAYS]


def test_an_sp_that_signs_cannot_be_answered_elsewhere_either(site, tmp_path):
    roles = role(acs="https://signer.example.org/acs", certificate=keys("sp").base64, AuthnRequestsSigned="true")
    site.apply("signer", {"inline": entity("https://signer.example.org/saml", roles=roles)})
    site.with_session()
    signing = {"signs": True, "key": keys("sp").write(tmp_path, "sp")}
    assert "refused" not in site.attempt("signer", **signing)()
    assert "HTTP 4" in site.attempt("signer", acs=ELSEWHERE, **signing)()["refused"]
    # CAS signs this request itself, and then believes it.
    assert Forger(site, "signer", "none", has_session=False).unsolicited_with_shire() == ""


def test_without_its_script_a_definition_refuses_every_request(site):
    Endpoints(site, "scriptless").publish()
    definition = site.definition_of("scriptless")
    definition["accessStrategy"]["strategies"][1][0]["groovyScript"] += ".gone"
    with site.by_hand(definition | {"id": 22, "evaluationOrder": -1}):
        assert Forger(site, "scriptless", "false", has_session=True).by_redirect() == ""


def test_the_chain_keeps_the_redirect_of_the_administrators_strategy(site):
    strategy = {
        "@class": "org.apereo.cas.services.DefaultRegisteredServiceAccessStrategy",
        "requiredAttributes": {"empno": ["4711"]},
        "unauthorizedRedirectUrl": "https://help.example.org/denied",
    }
    site.apply("helpful", namespace=site.box.home, cas={"service": {"accessStrategy": strategy}})
    site.with_session()
    browser, redirects = Browser(), []
    browser.http.event_hooks["response"] = [lambda reply: redirects.append(reply.headers.get("location"))]
    with contextlib.suppress(ValueError):
        browser.log_in(site.attempt("helpful", site.box.home, user=None)()["url"], "outsider", PASSWORD)
    assert httpx.URL(redirects[-1]).host == "help.example.org"
