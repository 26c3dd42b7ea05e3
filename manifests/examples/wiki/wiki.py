"""A one-page application with a SAML login, on python3-saml. The tutorial and the demo log in to it.

It knows the identity provider only from the ConfigMap <name>-idp. It keeps no session: each visit is a login.
"""

import argparse
import signal
import sys
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from onelogin.saml2.auth import OneLogin_Saml2_Auth
from onelogin.saml2.idp_metadata_parser import OneLogin_Saml2_IdPMetadataParser

PAGE = """<!doctype html><meta charset="utf-8"><title>Staff handbook</title>
<style>body {{font: 18px sans-serif; margin: 2.5em}} th, td {{text-align: left; padding: .4em 1.5em .4em 0}}
th {{font-weight: normal; color: #555}} td {{font-family: monospace}}</style>
<h1>Staff handbook</h1><p>{}</p><table>{}</table>"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--url", required=True, help="the address at which browsers reach it")
parser.add_argument("--idp", required=True, type=Path, help="the folder in which <name>-idp is mounted")
parser.add_argument("--host", default="0.0.0.0", help="the address to listen on")
parser.add_argument("--port", default=8000, type=int)
flags = parser.parse_args()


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
            # Read for each request, since the file changes with the identity provider's keys.
            "idp": OneLogin_Saml2_IdPMetadataParser.parse((flags.idp / "metadata.xml").read_bytes())["idp"],
            "sp": {"entityId": f"{flags.url}/saml", "assertionConsumerService": {"url": f"{flags.url}/saml/acs"}},
            "security": {"wantMessagesSigned": True, "requestedAuthnContext": False, "allowSingleLabelDomains": True},
        }
        own = urlsplit(flags.url)
        request = {"https": "on" if own.scheme == "https" else "off", "http_host": own.netloc, "script_name": self.path}
        return OneLogin_Saml2_Auth(request | {"post_data": form}, settings)


# As process 1 of a container it would ignore that signal.
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
ThreadingHTTPServer((flags.host, flags.port), Handler).serve_forever()
