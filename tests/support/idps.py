"""Real identity providers on loopback, and an SP to log in with."""

import contextlib
import json
import subprocess
from functools import cache
from pathlib import Path

import httpx

from devtools.control_plane import ROOT, free_port, own_environment, wait_for
from devtools.keycloak import SHORT_LIVED_JAVA
from tests.support.servers import server
from tests.support.tools import need, peer

CAS_USER = {"username": "casuser", "password": "Mellon"}
SERVICES = "org.apereo.cas.services."
HR = "https://hr.example.org/saml"
STAFF, ADMINS = (f"cn={name},ou=groups,dc=example,dc=org" for name in ("staff", "cloud-admins"))
# Each has the password of CAS_USER.
CAS_PEOPLE = {
    "casuser": {"mail": "casuser@example.org", "displayName": "Cas User", "empno": "4711", "salary": "1"}
    | {"uid": "casuser", "givenName": "Cas", "sn": "User", "memberOf": [STAFF, ADMINS, "cn=secret"]},
    "colleague": {"mail": "colleague@example.org", "memberOf": [STAFF]},
    "outsider": {"mail": "outsider@example.org", "salary": "2"},
    "alumnus": {
        "displayName": STAFF,
        "memberOf": [f"{STAFF},dc=alumni", f"x{STAFF}", STAFF.upper(), STAFF.replace("staff", "staff-alumni")],
    },
}
CAS_CACHE = "samlIdPRegisteredServiceMetadataCache"


@cache
def installed(name):
    if not name.startswith("keycloak"):
        need("mvn")
    return Path(subprocess.check_output([ROOT / "hack" / "idp.sh", name], text=True).strip())


def wait_until_it_answers(url):
    def answers():
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(url, trust_env=False, timeout=60, verify=False).is_success

    wait_for(answers, url, 360, 0.5)


@contextlib.contextmanager
def service_provider():
    """Yields a function that logs a user in. `tests/peers/pysaml2_sp.py` has its arguments."""
    command = [peer("pysaml2") / "python", ROOT / "tests/peers/pysaml2_sp.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, env=own_environment(), **pipes) as process:

        def log_in(**request):
            print(json.dumps(request, default=str), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield log_in


def eventually(attempt, holds=lambda answer: "refused" not in answer, seconds=60):
    """The first login's answer that is as expected."""
    answers = []
    try:
        wait_for(lambda: answers.append(attempt()) or holds(answers[-1]), "a login", seconds, 0.1)
    except TimeoutError:
        raise AssertionError(answers[-1]) from None
    return answers[-1]


@contextlib.contextmanager
def cas(work, services, **more):
    """CAS 6.6 with its SAML 2 IdP. Yields its address."""
    port, home = free_port(), installed("cas")
    url = f"http://127.0.0.1:{port}/cas"
    for folder in (work / "idp", work / "config", services):
        folder.mkdir(parents=True, exist_ok=True)
    people = {
        name: {key: values if isinstance(values, list) else [values] for key, values in person.items()}
        for name, person in CAS_PEOPLE.items()
    }
    (work / "people.json").write_text(json.dumps(people))
    properties = {
        "cas.standalone.configuration-directory": work / "config",
        "spring.cloud.config.enabled": "false",
        "server.address": "127.0.0.1",
        "server.port": port,
        "server.ssl.enabled": "false",
        "cas.tgc.secure": "false",
        "cas.server.name": url.removesuffix("/cas"),
        "cas.server.prefix": url,
        "cas.authn.saml-idp.core.entity-id": "https://cas.example.org/idp",
        "cas.authn.saml-idp.metadata.file-system.location": f"file:{work}/idp",
        "cas.authn.saml-idp.logout.sign-logout-response": "true",
        "cas.authn.accept.users": ",".join(f"{name}::{CAS_USER['password']}" for name in CAS_PEOPLE),
        "cas.authn.attribute-repository.json[0].location": f"file:{work}/people.json",
        "cas.authn.attribute-repository.core.default-attributes-to-release": "salary",
        "cas.service-registry.json.location": f"file:{services}",
        f"management.endpoint.{CAS_CACHE}.enabled": "true",
        "management.endpoints.web.exposure.include": CAS_CACHE,
        f"cas.monitor.endpoints.endpoint.{CAS_CACHE}.access": "ANONYMOUS",
    } | more
    java = [
        need("java"),
        *SHORT_LIVED_JAVA,
        f"-DbaseDir={work}/logs",
        f"-Djava.io.tmpdir={work}",
    ]
    program = ["-cp", f"{home}/glue:{home}/target/cas/WEB-INF/lib/*", "org.apereo.cas.web.CasWebApplication"]
    with server([*java, *program, *(f"--{name}={value}" for name, value in properties.items())], port, cwd=work):
        wait_until_it_answers(f"{url}/idp/metadata")
        yield url
