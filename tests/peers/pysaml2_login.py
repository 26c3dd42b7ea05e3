"""A pysaml2 IdP that knows SPs only through MDQ, and the SPs that log in to it. Runs in pysaml2's own environment.

Arguments: the MDQ server, and a folder of keys. Each input line is an SP's entityID and the name of its key; each
output line is who the SP was told had logged in, or why nobody did.
"""

import base64
import sys

from saml2 import BINDING_HTTP_POST
from saml2.client import Saml2Client
from saml2.config import IdPConfig, SPConfig
from saml2.metadata import entity_descriptor
from saml2.server import Server

mdq, folder = sys.argv[1:]


def key_files(name):
    return {"key_file": f"{folder}/{name}.key", "cert_file": f"{folder}/{name}.crt"}


idp_settings = {
    "entityid": "urn:idp",
    "service": {
        "idp": {
            "endpoints": {"single_sign_on_service": [("https://idp.example/sso", BINDING_HTTP_POST)]},
            "want_authn_requests_signed": True,
        }
    },
    "metadata": {"mdq": [{"url": mdq, "cert": f"{folder}/mdq.crt", "freshness_period": "P0Y0M0DT0H0M1S"}]},
} | key_files("idp")
idp = Server(config=IdPConfig().load(idp_settings))


def log_in(entity_id, key):
    settings = {
        "entityid": entity_id,
        "service": {
            "sp": {"endpoints": {"assertion_consumer_service": [("https://sp.example.org/acs", BINDING_HTTP_POST)]}}
        },
        "metadata": {"inline": [str(entity_descriptor(idp.config))]},
    } | key_files(key)
    sp = Saml2Client(SPConfig().load(settings))
    request_id, request = sp.create_authn_request("https://idp.example/sso", sign=True)
    parsed = idp.parse_authn_request(base64.b64encode(str(request).encode()), BINDING_HTTP_POST)
    response = idp.create_authn_response(
        {"mail": ["user@example.org"]},
        userid="user",
        sign_response=True,
        authn={"class_ref": "urn:oasis:names:tc:SAML:2.0:ac:classes:Password"},
        **idp.response_args(parsed.message, [BINDING_HTTP_POST]),
    )
    answer = sp.parse_authn_request_response(
        base64.b64encode(str(response).encode()), BINDING_HTTP_POST, {request_id: "/"}
    )
    return answer.ava["mail"][0]


for line in sys.stdin:
    try:
        print(log_in(*line.split()), flush=True)
    except Exception as error:
        print(f"refused: {type(error).__name__}", flush=True)
