"""Each endpoint of a real CAS that can issue an assertion."""

import base64
import contextlib
import secrets
import zlib
from urllib.parse import urlencode

import httpx
from lxml import etree
from signxml import XMLSigner

from devtools.browser import Browser, Page
from tests.support.idps import CAS_USER
from tests.support.saml import after, entity, keys, role

SAML = "urn:oasis:names:tc:SAML:2.0:"
SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
OPEN = "open-to-all"
PASSWORD = CAS_USER["password"]


class Endpoints:
    """Each method returns all that CAS has answered in the end."""

    def __init__(self, site, name):
        self.site, self.name = site, name
        self.entity_id, self.acs = (f"https://{name}.example.org/{each}" for each in ("saml", "acs"))
        self.profile = f"{site.url}/idp/profile"

    def publish(self, service=None, **login):
        more = "".join(
            f'<md:AssertionConsumerService index="{index}" Binding="{SAML}bindings:{binding}" Location="{self.acs}"/>'
            for index, binding in enumerate(("PAOS", "paos", "HTTP-POST-SimpleSign", "HTTP-Artifact"), 1)
        )
        roles = role(acs=self.acs, certificate=keys("sp").base64).replace("</md:SPSSO", f"{more}</md:SPSSO")
        login |= {"attributes": ["mail"], "nameID": {"format": "emailAddress"}}
        own = {"namespace": self.site.box.home, "cas": {"service": service}} if service else {}
        return self.site.apply(self.name, {"inline": entity(self.entity_id, roles=roles)}, login=login, **own)

    def message(self, kind="AuthnRequest", content="", is_signed=False, key="sp", **attributes):
        root = etree.fromstring(
            f'<p:{kind} xmlns:p="{SAML}protocol" xmlns:a="{SAML}assertion" ID="_{secrets.token_hex(8)}" Version="2.0" '
            f'IssueInstant="{after(0)}"><a:Issuer>{self.entity_id}</a:Issuer>{content}</p:{kind}>'
        )
        root.attrib.update(attributes)
        if is_signed:
            signer = XMLSigner(c14n_algorithm="http://www.w3.org/2001/10/xml-exc-c14n#")
            root = signer.sign(root, key=keys(key).key, cert=keys(key).certificate)
        return etree.tostring(root)

    def request(self, binding, **options):
        return self.message(
            ProtocolBinding=f"{SAML}bindings:{binding}", AssertionConsumerServiceURL=self.acs, **options
        )

    def soap(self, path, message, user=None):
        envelope = f'<s:Envelope xmlns:s="{SOAP}"><s:Header/><s:Body>{message.decode()}</s:Body></s:Envelope>'
        options = {"headers": {"Content-Type": "text/xml"}, "auth": user and (user, PASSWORD)}
        page = Page(self.browser.http.post(f"{self.profile}/{path}", content=envelope, **options))
        # CAS 6.6 answers some of these with a browser's form.
        return assertion_on(page) or page.text

    def in_a_browser(self, user, url, form=None):
        self.browser, self.redirects = Browser(), []
        self.browser.http.event_hooks["response"] = [
            lambda reply: self.redirects.append(reply.headers.get("location", ""))
        ]
        # With an artifact, the last redirect leads away to the application.
        with contextlib.suppress(ValueError):
            page = self.browser.visit(url, form)
            return assertion_on(
                self.browser.submit(page, username=user, password=PASSWORD) if "password" in page.fields else page
            )
        return ""

    def with_a_session(self, user, binding="HTTP-POST"):
        """Logs in to the SP that is open to all, and goes on in that browser."""
        (other := Endpoints(self.site, OPEN)).redirect(user, binding)
        self.browser, self.redirects = other.browser, other.redirects

    def redirect(self, user, binding="HTTP-POST"):
        query = urlencode({"SAMLRequest": base64.b64encode(zlib.compress(self.request(binding), wbits=-15))})
        return self.in_a_browser(user, f"{self.profile}/SAML2/Redirect/SSO?{query}")

    def post(self, user, path="POST"):
        form = {"SAMLRequest": base64.b64encode(self.request("HTTP-POST")).decode()}
        return self.in_a_browser(user, f"{self.profile}/SAML2/{path}/SSO", form)

    def simple_sign(self, user):
        return self.post(user, "POST-SimpleSign")

    def unsolicited(self, user):
        return self.in_a_browser(user, f"{self.profile}/SAML2/Unsolicited/SSO?providerId={self.entity_id}")

    def callback_with_anothers_ticket(self, user):
        self.with_a_session(user)
        service = {"service": f"{self.profile}/SAML2/Callback?entityId={Endpoints(self.site, OPEN).entity_id}"}
        # There is none for a user who may not log in there either.
        location = self.browser.http.get(f"{self.site.url}/login", params=service).headers.get("location", "")
        ticket = httpx.URL(location).params.get("ticket")
        self.browser.http.post(
            f"{self.profile}/SAML2/POST/SSO",
            data={"SAMLRequest": base64.b64encode(self.message(ForceAuthn="true")).decode()},
        )
        return assertion_on(
            self.browser.visit(f"{self.profile}/SAML2/Callback?entityId={self.entity_id}&ticket={ticket}")
        )

    def ecp(self, user, binding="PAOS", **options):
        # With attribute queries on, as here, CAS fails at ECP unless there is a session.
        self.with_a_session(user)
        return self.soap("SAML2/SOAP/ECP", self.request(binding, **options) if binding else self.message(), user)

    def ecp_signed(self, user):
        return self.ecp(user, is_signed=True)

    def ecp_with_a_browsers_request(self, user):
        return self.ecp(user, "HTTP-POST")

    def ecp_with_a_browsers_signed_request(self, user):
        return self.ecp(user, "HTTP-POST", is_signed=True)

    def ecp_with_no_address(self, user):
        return self.ecp(user, binding=None)

    def artifact(self, user):
        self.redirect(user, "HTTP-Artifact")
        return self._resolved()

    def anothers_artifact(self, user):
        self.with_a_session(user, "HTTP-Artifact")
        return self._resolved()

    def _resolved(self):
        artifact = next((httpx.URL(each).params["SAMLart"] for each in self.redirects if "SAMLart=" in each), "none")
        return self.soap(
            "SAML1/SOAP/ArtifactResolution", self.message("ArtifactResolve", f"<p:Artifact>{artifact}</p:Artifact>")
        )

    def attribute_query(self, user):
        self.redirect(user)
        self.with_a_session(user)
        content = f"<a:Subject><a:NameID>{user}@example.org</a:NameID></a:Subject>"
        return self.soap("SAML2/SOAP/AttributeQuery", self.message("AttributeQuery", content))


def assertion_on(page):
    return base64.b64decode(page.fields.get("SAMLResponse", "")).decode()


WAYS = [
    Endpoints.redirect,
    Endpoints.post,
    Endpoints.simple_sign,
    Endpoints.unsolicited,
    Endpoints.ecp,
    Endpoints.ecp_signed,
    Endpoints.ecp_with_a_browsers_request,
    Endpoints.ecp_with_a_browsers_signed_request,
    Endpoints.ecp_with_no_address,
    Endpoints.callback_with_anothers_ticket,
    Endpoints.artifact,
    Endpoints.anothers_artifact,
    Endpoints.attribute_query,
]


def ways_open_to(sp, user):
    """The ways that end in an assertion for this SP."""
    return [way.__name__ for way in WAYS if f"Audience>{sp.entity_id}<" in way(sp, user)]
