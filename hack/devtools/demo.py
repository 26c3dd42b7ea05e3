"""`make demo`."""

import contextlib
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

import httpx

from devtools.control_plane import ROOT, ControlPlane, exit_on_signals, free_port, wait_for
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


def say(text: str) -> None:
    print(f"\n== {text}", flush=True)


@contextlib.contextmanager
def started(plane: ControlPlane, *arguments: str) -> Iterator[None]:
    print(f"$ saml-operator {shlex.join(arguments)} &", flush=True)
    command = [sys.executable, "-m", "saml_operator", *arguments, "--log-level=error"]
    with subprocess.Popen(command, env=plane.environment()) as process:
        try:
            yield
        finally:
            process.terminate()


def show(plane: ControlPlane, federation: Federation) -> None:
    def kubectl(*arguments: str) -> None:
        print(f"$ kubectl {shlex.join(arguments)}\n{plane.kubectl(*arguments).rstrip()}", flush=True)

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


def look_up(port: int) -> None:
    url = f"http://127.0.0.1:{port}/entities/{quote(WIKI, safe='')}"

    def answer() -> str | None:
        with contextlib.suppress(httpx.HTTPError):
            return httpx.get(url, trust_env=False).raise_for_status().text
        return None

    print(f"$ curl {url}\n{wait_for(answer, 'an MDQ reply')}", flush=True)


def main() -> None:
    exit_on_signals()
    say("Starting etcd and kube-apiserver on loopback. Your own cluster is not touched")
    with contextlib.ExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(contextlib.chdir(ROOT))
        plane = stack.enter_context(ControlPlane(Path(directory)).running(with_controllers=False))
        federation = stack.enter_context(Federation())
        threading.Thread(target=federation.serve_forever, daemon=True).start()
        stack.callback(federation.shutdown)
        variable = f"--variable=FEDERATION=http://127.0.0.1:{federation.server_port}"
        stack.enter_context(started(plane, "run", "--allow-network=127.0.0.1/32", variable, "--metrics-address=off"))
        show(plane, federation)
        say("An identity provider looks the SP up over MDQ")
        port = free_port()
        stack.enter_context(started(plane, "serve", f"--address=127.0.0.1:{port}"))
        look_up(port)


if __name__ == "__main__":
    main()
