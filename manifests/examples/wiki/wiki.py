"""The demo's SP, on python3-saml: `application.py PORT FOLDER`. It knows the IdP only from <name>-idp in FOLDER.

It runs in python3-saml's own environment, and keeps no session: each visit is a login.
"""

import sys
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl

from onelogin.saml2.auth import OneLogin_Saml2_Auth
from onelogin.saml2.idp_metadata_parser import OneLogin_Saml2_IdPMetadataParser

HOST, FOLDER = f"127.0.0.1:{sys.argv[1]}", Path(sys.argv[2])
PAGE = """<!doctype html><meta charset="utf-8"><title>Staff handbook</title>
<style>body {{font: 18px sans-serif; margin: 2.5em}} th, td {{text-align: left; padding: .4em 1.5em .4em 0}}
th {{font-weight: normal; color: #555}} td {{font-family: monospace}}</style>
<h1>Staff handbook</h1><p>{}</p><table>{}</table>"""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(302)
        self.send_header("Location", self._saml({}).login())
        self.end_headers()

    def do_POST(self) -> None:
        saml = self._saml(dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode())))
        saml.process_response()
        if not saml.is_authenticated():
            self.send_error(403, explain=saml.get_last_error_reason())
            return
        received = {"NameID": [saml.get_nameid()]} | saml.get_attributes()
        rows = (f"<tr><th>{escape(name)}<td>{escape(', '.join(values))}\n" for name, values in received.items())
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(PAGE.format("You are logged in. This application received:", "".join(rows)).encode())

    def _saml(self, form: dict[str, str]) -> OneLogin_Saml2_Auth:
        settings = {
            "idp": OneLogin_Saml2_IdPMetadataParser.parse((FOLDER / "metadata.xml").read_bytes())["idp"],
            "sp": {"entityId": f"http://{HOST}/saml", "assertionConsumerService": {"url": f"http://{HOST}/acs"}},
            "security": {"wantMessagesSigned": True, "requestedAuthnContext": False},
        }
        return OneLogin_Saml2_Auth({"http_host": HOST, "script_name": self.path, "post_data": form}, settings)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
