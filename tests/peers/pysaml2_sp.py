"""A pysaml2 SP, and a user who logs in to it with no browser. Runs in pysaml2's own environment.

Each input line is a JSON request, and each output line what the SP was told, or {"refused": why}.
It knows the IdP only from the keys of <name>-idp.
"""

import base64
import json
import sys
from html.parser import HTMLParser
from urllib.parse import urljoin

import requests
from saml2 import BINDING_HTTP_POST, BINDING_HTTP_REDIRECT
from saml2.client import Saml2Client
from saml2.config import SPConfig


class Form(HTMLParser):
    """The first form of a page."""

    def __init__(self, page):
        super().__init__()
        self.action, self.fields, self._is_over = None, {}, False
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        if tag == "form" and self.action is None:
            self.action = attributes.get("action") or ""
        elif tag == "input" and attributes.get("name") and not self._is_over:
            self.fields[attributes["name"]] = attributes.get("value") or ""

    def handle_endtag(self, tag):
        self._is_over |= tag == "form"


def browse(url, user):
    session, data = requests.Session(), None
    session.trust_env = False
    for _ in range(12):
        assert url.startswith("http://127.0.0.1:"), f"led away to {url}"
        page = session.request("POST" if data else "GET", url, data=data, allow_redirects=False, timeout=60)
        # A browser sends secure cookies to loopback too.
        for cookie in session.cookies:
            cookie.secure = False
        form = Form(page.text)
        if page.is_redirect:
            url, data = urljoin(url, page.headers["Location"]), None
        elif "SAMLResponse" in form.fields:
            return form
        elif "password" in form.fields and user:
            url, data, user = urljoin(url, form.action), form.fields | user, None
        else:
            raise PermissionError(f"HTTP {page.status_code}, with the fields {sorted(form.fields)}")
    raise PermissionError("too many steps")


def log_in(
    idp,
    entity_id,
    acs,
    user=None,
    key=None,
    name_id_format=None,
    signs=False,
    names_acs=True,
    wants=("response",),
    response=None,
):
    """Where `user` is None, the caller is the browser: it gets the request's URL, and then hands in the `response`."""
    service = {
        "endpoints": {"assertion_consumer_service": [(acs, BINDING_HTTP_POST)]},
        "want_response_signed": "response" in wants,
        "want_assertions_signed": "assertion" in wants,
        "hide_assertion_consumer_service": not names_acs,
        "allow_unsolicited": response is not None,
    }
    pair = {"key_file": key[0], "cert_file": key[1]} if key else {}
    settings = {"entityid": entity_id, "service": {"sp": service}, "metadata": {"inline": [idp["metadata.xml"]]}}
    sp = Saml2Client(
        SPConfig().load(settings | pair | {"encryption_keypairs": [pair] if pair else [], "accepted_time_diff": 60})
    )
    sha256 = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
    request_id, sent = sp.prepare_for_authenticate(
        idp["entity-id"], binding=BINDING_HTTP_REDIRECT, nameid_format=name_id_format, sign=signs, sigalg=sha256
    )
    url = dict(sent["headers"])["Location"]
    assert url.startswith(idp["sso-url"])
    if user is not None:
        form = browse(url, user)
        if form.action != acs:
            return {"refused": "it went elsewhere", "acs": form.action}
        response = form.fields["SAMLResponse"]
    elif response is None:
        return {"url": url}
    answer = sp.parse_authn_request_response(response, BINDING_HTTP_POST, {request_id: "/"})
    document, assertion = base64.b64decode(response).decode(), answer.assertion
    attributes = [each for statement in assertion.attribute_statement for each in statement.attribute]
    signed = {"response": answer.response.signature, "assertion": assertion.signature}
    return {
        "acs": acs,
        "nameFormats": sorted({each.name_format.rpartition(":")[2] for each in attributes}),
        "attributes": {each.name: [value.text for value in each.attribute_value] for each in attributes},
        "nameID": [assertion.subject.name_id.format, assertion.subject.name_id.text],
        "signed": [name for name, signature in signed.items() if signature],
        "encrypted": "EncryptedAssertion" in document,
        "xml": document,
    }


for line in sys.stdin:
    try:
        print(json.dumps(log_in(**json.loads(line))), flush=True)
    except Exception as error:
        print(json.dumps({"refused": f"{type(error).__name__}: {error}"}), flush=True)
