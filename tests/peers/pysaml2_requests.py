"""Has pysaml2 make login requests, with a mistake in its settings. Runs in pysaml2's own environment.

The input is a JSON map of names to the arguments of `request`. The output maps each name to a URL, and a form or null.
"""

import base64
import json
import sys
from unittest import mock

from saml2 import time_util
from saml2.client import Saml2Client
from saml2.config import SPConfig

BINDINGS = "urn:oasis:names:tc:SAML:2.0:bindings:"
SHA256 = {
    "sign_alg": "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256",
    "digest_alg": "http://www.w3.org/2001/04/xmlenc#sha256",
}


def request(
    metadata,
    entity_id,
    acs,
    key=None,
    by="HTTP-Redirect",
    sent_by=None,
    answer_by="HTTP-POST",
    destination=None,
    skew=0,
    **more,
):
    """`by` picks the IdP's endpoint, and `sent_by` is how the request really travels. With no `acs` it names none."""
    service = {
        "endpoints": {"assertion_consumer_service": [(acs or "urn:unused", BINDINGS + answer_by)]},
        "hide_assertion_consumer_service": acs is None and answer_by == "HTTP-POST",
    }
    pair = {"key_file": key[0], "cert_file": key[1]} if key else {}
    settings = {"entityid": entity_id, "service": {"sp": service}, "metadata": {"inline": [metadata]}}
    sp = Saml2Client(SPConfig().load(settings | pair))
    url = sp.sso_location(binding=BINDINGS + by)
    is_posted = (sent_by or by) == "HTTP-POST"
    with mock.patch("saml2.entity.instant", lambda: time_util.in_a_while(seconds=skew)):
        _, message = sp.create_authn_request(
            destination or url, binding=BINDINGS + answer_by, sign=bool(key) and by == "HTTP-POST", **SHA256, **more
        )
    if acs is None and not key:
        message.assertion_consumer_service_url = None
    if is_posted:
        return url, {"SAMLRequest": base64.b64encode(str(message).encode()).decode(), "RelayState": "/a b"}
    signing = {"sign": bool(key) and by == "HTTP-Redirect", "sigalg": SHA256["sign_alg"]}
    sent = sp.apply_binding(BINDINGS + "HTTP-Redirect", str(message), url, "/a b", **signing)
    return dict(sent["headers"])["Location"], None


print(json.dumps({name: request(**arguments) for name, arguments in json.load(sys.stdin).items()}))
