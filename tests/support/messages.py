"""Login requests, in the forms in which people paste them."""

import base64
import zlib
from urllib.parse import urlencode

from tests.support.saml import SP, after

SSO = "https://idp.example.org/sso"


def request_xml(issuer=SP, attributes="", content=""):
    return (
        f'<AuthnRequest xmlns="urn:oasis:names:tc:SAML:2.0:protocol" ID="_a" Version="2.0" IssueInstant="{after(0)}"'
        f' {attributes}><Issuer xmlns="urn:oasis:names:tc:SAML:2.0:assertion">{issuer}</Issuer>{content}</AuthnRequest>'
    )


def compressed(data):
    return base64.b64encode(zlib.compress(data, wbits=-15)).decode()


def request_from(issuer=SP, attributes="", content="", sso=SSO):
    """As HTTP-Redirect sends it."""
    return f"{sso}?{urlencode({'SAMLRequest': compressed(request_xml(issuer, attributes, content).encode())})}"
