"""A real Keycloak, and realms in it."""

import contextlib
import secrets
import time

import httpx

from devtools.control_plane import free_port
from tests.support.idps import installed, wait_until_it_answers
from tests.support.resolving import secret
from tests.support.servers import server

USER = {"username": "alice", "password": "wonderland"}
CLIENT_SECRET = "hunter2-of-the-operator"


@contextlib.contextmanager
def keycloak():
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [installed("keycloak") / "bin/kc.sh", "start", "--optimized", "--cache=local", "--http-enabled=true"]
    command += ["--http-host=127.0.0.1", f"--http-port={port}", f"--hostname={url}"]
    environment = dict.fromkeys(("KC_BOOTSTRAP_ADMIN_USERNAME", "KC_BOOTSTRAP_ADMIN_PASSWORD"), "admin")
    with server(command, port, environment | {"JAVA_OPTS_APPEND": "-XX:TieredStopAtLevel=1 -Xmx1g"}):
        wait_until_it_answers(f"{url}/realms/master")
        yield url


class Realm:
    """A new one, with a user who has a role and a group, and a service account as docs/keycloak.md has it."""

    def __init__(self, url):
        self.url, self.name, self._token, self._expires = url, f"realm-{secrets.token_hex(3)}", None, 0
        self._http = httpx.Client(base_url=url, trust_env=False, timeout=120)
        person = {"email": "alice@example.org", "emailVerified": True, "firstName": "Alice", "lastName": "Liddell"}
        person |= {
            "credentials": [{"type": "password", "value": USER["password"]}],
            "groups": ["/staff"],
            "realmRoles": ["auditor"],
        }
        account = {
            "serviceAccountClientId": "saml-operator",
            "clientRoles": {"realm-management": ["manage-clients", "view-clients"]},
        }
        realm = {
            "realm": self.name,
            "enabled": True,
            "adminEventsEnabled": True,
            "groups": [{"name": "staff"}],
            "roles": {"realm": [{"name": "auditor"}]},
            "clients": [
                {
                    "clientId": "saml-operator",
                    "secret": CLIENT_SECRET,
                    "serviceAccountsEnabled": True,
                    "standardFlowEnabled": False,
                }
            ],
            "users": [
                {"username": "alice", "enabled": True} | person,
                {"username": "service-account-saml-operator", "enabled": True} | account,
            ],
        }
        self._http.post("/admin/realms", json=realm, headers=self.headers()).raise_for_status()
        self._expires = 0

    def headers(self):
        if time.monotonic() > self._expires:
            form = {"grant_type": "password", "client_id": "admin-cli", "username": "admin", "password": "admin"}
            self._token = self._http.post("/realms/master/protocol/openid-connect/token", data=form).json()[
                "access_token"
            ]
            self._expires = time.monotonic() + 30
        return {"Authorization": f"Bearer {self._token}"}

    def request(self, method, path, **options):
        return self._http.request(method, f"/admin/realms/{self.name}{path}", headers=self.headers(), **options)

    def call(self, method, path, body=None, **query):
        reply = self.request(method, path, json=body, params=query)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def client(self, client_id):
        return next(iter(self.call("GET", "/clients", clientId=client_id)), None)

    def writes(self):
        """The service account's."""
        events = self.call("GET", "/admin-events", max=100_000, authClient=self.client("saml-operator")["id"])
        return [(event["operationType"], event["resourcePath"]) for event in events]

    def govern(self, box, url=None, settings=None, **spec):
        box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
        keycloak = {
            "url": url or self.url,
            "realm": self.name,
            "secretRef": {"name": "keycloak"},
            "allowInsecure": True,
        }
        attributes = [{"name": name, "selfService": True} for name in ("mail", "givenName", "isMemberOf")]
        box.realm(product="Keycloak", keycloak=keycloak | (settings or {}), attributes=attributes, **spec)
