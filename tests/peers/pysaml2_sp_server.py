"""pysaml2 as an SP, with the settings of docs/applications.md. It runs in its own environment."""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from saml import settings
from saml2 import BINDING_HTTP_POST, BINDING_HTTP_REDIRECT
from saml2.client import Saml2Client
from saml2.config import SPConfig
from saml2.metadata import entity_descriptor

PORT = int(sys.argv[1])
sp = Saml2Client(SPConfig().load(settings(f"http://127.0.0.1:{PORT}")))
# One user at a time is enough.
session, outstanding = {}, {}


def route(path, given):
    if path == "/metadata/":
        return 200, str(entity_descriptor(sp.config))
    if path == "/acs/":
        answer = sp.parse_authn_request_response(given["SAMLResponse"], BINDING_HTTP_POST, outstanding)
        session.update(subject=answer.name_id, attributes=answer.ava)
        return 302, "/private"
    if path == "/logout":
        ((_, sent),) = sp.global_logout(session["subject"]).values()
        return (302, dict(sent["headers"])["Location"]) if sent["method"] == "GET" else (200, sent["data"])
    if path == "/ls/":
        assert sp.parse_logout_request_response(given["SAMLResponse"], BINDING_HTTP_REDIRECT).status_ok()
        session.clear()
        return 200, "logged out"
    if session:
        return 200, json.dumps(session["attributes"])
    request_id, sent = sp.prepare_for_authenticate()
    outstanding[request_id] = "/private"
    return 302, dict(sent["headers"])["Location"]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        try:
            status, text = route(url.path, dict(parse_qsl(body or url.query)))
        except Exception as error:
            status, text = 500, repr(error)
        self.send_response(status)
        if status == 302:
            self.send_header("Location", text)
        self.end_headers()
        self.wfile.write(text.encode())

    do_POST = do_GET


HTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
