"""The second half: a member of a group logs in to a real SP through a real Keycloak, and another user is refused."""

import contextlib
import html
import json
import os
import re
import secrets
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from string import Template

import httpx

from devtools.browser import Browser
from devtools.control_plane import ROOT, ControlPlane, free_port, own_environment
from devtools.demo.telling import in_background, kubectl, saml_operator, say, wait_aloud
from devtools.keycloak import admin_headers, example_user, start_command, start_environment
from saml_operator.idps.keycloak.gate import REFUSAL

_HERE = Path(__file__).parent
_APPLICATION = ROOT / "manifests" / "examples" / "wiki" / "wiki.py"
_GROUPS = {"alice": "staff", "bob": "students"}


@contextlib.contextmanager
def shown(plane: ControlPlane) -> Iterator[str]:
    """Yields the directions for a browser."""
    passwords = {name: secrets.token_hex(6) for name in ("admin", *_GROUPS)}
    application = f"http://127.0.0.1:{(port := free_port())}"
    say("Starting Keycloak, with alice in the group staff and bob in students")
    with _keycloak(plane.directory, passwords) as keycloak:
        say("An administrator describes it, once")
        _set_up(plane, _manifest("identity-provider.yaml", KEYCLOAK=keycloak), passwords["admin"])
        say("A team applies one registration")
        print(registration := _manifest("registration.yaml", APPLICATION=application), flush=True)
        kubectl(plane, "apply", "-f", "-", stdin=registration)
        kubectl(plane, "wait", "samlsp/handbook", "--for=condition=LoginReady", "--timeout=120s")
        say("Its application starts, with the ConfigMap handbook-idp as all that it knows of Keycloak")
        with _application(plane, port):
            _log_in(application, passwords)
            yield (
                f"\nOpen {application}/ and log in. Use a private window for each user.\n"
                f"  alice is let in.  Password: {passwords['alice']}\n"
                f"  bob is refused.   Password: {passwords['bob']}\n"
                f"Keycloak's console is {keycloak}/admin/ for admin. Password: {passwords['admin']}"
            )


def _manifest(name: str, **addresses: str) -> str:
    return Template((_HERE / name).read_text()).substitute(addresses)


def _installed(script: str, name: str, folder: Path) -> Path:
    log = folder / f"install-{name}.log"
    with in_background([ROOT / "hack" / script, name], os.environ, log) as process:
        wait_aloud(lambda: process.poll() == 0, f"installing {name}, once", process, log)
    return Path(log.read_text().splitlines()[-1])


def _answers(url: str) -> bool:
    with contextlib.suppress(httpx.TransportError):
        return not httpx.get(url, trust_env=False).is_error
    return False


@contextlib.contextmanager
def _keycloak(folder: Path, passwords: dict[str, str]) -> Iterator[str]:
    home, port, log = _installed("idp.sh", "keycloak", folder), free_port(), folder / "keycloak.log"
    url, environment = f"http://127.0.0.1:{port}", own_environment() | start_environment(home, passwords["admin"])
    environment["JAVA_OPTS_APPEND"] += f" -Djava.io.tmpdir={folder} -XX:-UsePerfData"
    users = [example_user(name, passwords[name], [group]) for name, group in _GROUPS.items()]
    realm = {
        "realm": "campus",
        "enabled": True,
        "groups": [{"name": each} for each in _GROUPS.values()],
        "users": users,
    }
    with in_background(start_command(home, port), environment, log) as process:
        wait_aloud(lambda: _answers(f"{url}/realms/master"), "starting Keycloak", process, log)
        headers = admin_headers(url, passwords["admin"])
        httpx.post(f"{url}/admin/realms", json=realm, headers=headers, trust_env=False, timeout=120).raise_for_status()
        yield url


def _set_up(plane: ControlPlane, identity_provider: str, password: str) -> None:
    print(identity_provider, flush=True)
    environment = own_environment() | {"KEYCLOAK_ADMIN": "admin", "KEYCLOAK_ADMIN_PASSWORD": password}
    command = saml_operator("setup-keycloak", "-")
    secret = subprocess.check_output(command, input=identity_provider, env=environment, text=True)
    kubectl(plane, "apply", "-f", "-", stdin=f"{secret}---\n{identity_provider}")


@contextlib.contextmanager
def _application(plane: ControlPlane, port: int) -> Iterator[None]:
    (mount := plane.directory / "handbook-idp").mkdir()
    for key, text in json.loads(plane.kubectl("get", "configmap", "handbook-idp", "-o", "json"))["data"].items():
        (mount / key).write_text(text)
    python, log = _installed("peer.sh", "python3-saml", plane.directory) / "python", plane.directory / "application.log"
    url = f"http://127.0.0.1:{port}"
    command = [python, _APPLICATION, f"--url={url}", f"--idp={mount}", "--host=127.0.0.1", f"--port={port}"]
    with in_background(list(map(str, command)), own_environment(), log) as process:
        wait_aloud(lambda: _answers(url), "starting the application", process, log)
        yield


def _log_in(application: str, passwords: dict[str, str]) -> None:
    say("bob, who is not in staff, gives the right password")
    page = Browser().log_in(application, "bob", passwords["bob"])
    if REFUSAL not in page.text:
        sys.exit(f"bob was not refused by the gate: HTTP {page.status} at {page.url}")
    print(f"Keycloak refuses him (HTTP {page.status}): {REFUSAL}")
    say("alice, who is in staff, logs in")
    page = Browser().log_in(application, "alice", passwords["alice"])
    if not (received := re.findall(r"<tr><th>(.*)<td>(.*)", page.text)):
        sys.exit(f"alice was not let in: HTTP {page.status} at {page.url}")
    print("The application received:")
    for name, value in received:
        print(html.unescape(f"  {name}: {value}"), flush=True)
