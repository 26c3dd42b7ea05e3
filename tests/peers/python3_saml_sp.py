"""python3-saml as an SP, with the settings of docs/applications.md. It runs in its own environment."""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from onelogin.saml2.auth import OneLogin_Saml2_Auth
from recipe import settings

PORT, IS_ENCRYPTED = int(sys.argv[1]), sys.argv[2] == "encrypted"
# One user at a time is enough.
session = {}


def route(path, auth):
    if path == "/metadata":
        metadata = auth.get_settings().get_sp_metadata()
        return 200, metadata if isinstance(metadata, str) else metadata.decode()
    if path == "/acs":
        auth.process_response()
        if auth.is_authenticated():
            session["attributes"] = auth.get_attributes()
            session["subject"] = {
                "name_id": auth.get_nameid(),
                "name_id_format": auth.get_nameid_format(),
                "session_index": auth.get_session_index(),
            }
        return 302, "/private"
    if path == "/logout":
        return 302, auth.logout(**session["subject"])
    if path == "/slo":
        onward = auth.process_slo(delete_session_cb=session.clear)
        return (302, onward) if onward else (200, "logged out")
    return (200, json.dumps(session)) if session else (302, auth.login())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        request = {"http_host": f"127.0.0.1:{PORT}", "script_name": url.path, "https": "off", "query_string": url.query}
        request |= {"get_data": dict(parse_qsl(url.query)), "post_data": dict(parse_qsl(body))}
        auth = OneLogin_Saml2_Auth(
            request | {"validate_signature_from_qs": True}, settings(f"http://127.0.0.1:{PORT}", IS_ENCRYPTED)
        )
        try:
            status, text = route(url.path, auth)
        except Exception as error:
            status, text = 500, repr(error)
        if auth.get_errors():
            status, text = 403, f"{auth.get_errors()} {auth.get_last_error_reason()}"
        self.send_response(status)
        if status == 302:
            self.send_header("Location", text)
        self.end_headers()
        self.wfile.write(text.encode())

    do_POST = do_GET


HTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
