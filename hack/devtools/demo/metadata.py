"""The first half: metadata is verified, refreshed, kept through an attack, and served."""

import contextlib
import threading
import time
from collections.abc import Iterator
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import httpx

from devtools.control_plane import ControlPlane, free_port, wait_for
from devtools.demo import telling
from devtools.demo.telling import in_background, saml_operator, say
from devtools.keys import KeyPair
from saml_operator.metadata.entity import validity_attributes
from saml_operator.metadata.generate import generate_metadata
from saml_operator.metadata.signing import SigningKey
from saml_operator.metadata.xml import MD

WIKI = "https://wiki.example.org/shibboleth"


class Federation(ThreadingHTTPServer):
    """Serves a signed aggregate of three SPs."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.signer = KeyPair.new("Demo federation")
        self.publish("acs")

    def publish(self, path: str) -> None:
        hosts = [f"https://{name}.example.org" for name in ("wiki", "library", "archive")]
        members = [generate_metadata(f"{host}/shibboleth", f"{host}/{path}", "HTTP-POST") for host in hosts]
        validity = validity_attributes(int(time.time()) + 7 * 86400, "PT6H")
        start = f'<md:EntitiesDescriptor xmlns:md="{MD}" ID="_feed"'.encode() + validity + b">"
        key = SigningKey.load(self.signer.key.encode(), self.signer.certificate.encode())
        self.document = start + key.signature("_feed", start, members) + b"".join(members) + b"</md:EntitiesDescriptor>"


class _Handler(BaseHTTPRequestHandler):
    server: Federation

    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.document)

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextlib.contextmanager
def federation_running() -> Iterator[Federation]:
    with Federation() as federation:
        threading.Thread(target=federation.serve_forever, daemon=True).start()
        try:
            yield federation
        finally:
            federation.shutdown()


def publish_and_refresh(plane: ControlPlane, federation: Federation) -> None:
    kubectl = partial(telling.kubectl, plane)

    def refresh(token: str) -> None:
        kubectl("annotate", "samlsp", "wiki", "--overwrite", f"saml-operator.io/refresh={token}")
        kubectl("wait", "samlsp/wiki", f"--for=jsonpath={{.status.lastHandledRefresh}}={token}", "--timeout=60s")

    say("Declaring an identity provider and three service providers")
    plane.kubectl("create", "namespace", "saml-operator")
    plane.kubectl("create", "configmap", "signers", f"--from-literal=federation.pem={federation.signer.certificate}")
    kubectl("apply", "-f", "manifests/demo/")
    kubectl("wait", "samlsp", "--all", "--for=condition=Ready", "--timeout=60s")
    kubectl("get", "samlsp")
    say("payroll asked for two attributes. Any team may have mail, and employeeNumber is withheld")
    login = '{.status.login}{"\\n"}{.status.conditions[?(@.type=="LoginReady")].message}'
    kubectl("get", "samlsp", "payroll", "-o", f"jsonpath={login}")

    say("The verified metadata is in a ConfigMap")
    kubectl("get", "configmap", "wiki-metadata", "-o", r"jsonpath={.data.metadata\.xml}")
    say("The federation moves an endpoint, and an annotation refetches")
    federation.publish("new-acs")
    refresh("1")
    wait_for(lambda: "Changed" in plane.kubectl("events", "--for=samlsp/wiki"), "the Event")
    kubectl("events", "--for=samlsp/wiki")
    say("Someone tampers with the feed, and the last good copy stays")
    federation.document = federation.document.replace(b"new-acs", b"attacker")
    refresh("2")
    kubectl("get", "samlsp", "wiki")


def look_up(plane: ControlPlane) -> None:
    say("An identity provider looks the SP up over MDQ")
    address = f"127.0.0.1:{free_port()}"
    url = f"http://{address}/entities/{quote(WIKI, safe='')}"

    def answer() -> str | None:
        with contextlib.suppress(httpx.HTTPError):
            return httpx.get(url, trust_env=False).raise_for_status().text
        return None

    with in_background(
        saml_operator("serve", f"--address={address}"), plane.environment(), plane.directory / "serve.log"
    ):
        print(f"$ curl {url}\n{wait_for(answer, 'an MDQ reply')}", flush=True)
