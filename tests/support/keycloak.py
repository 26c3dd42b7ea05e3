"""A real Keycloak, and realms in it."""

import base64
import contextlib
import secrets
import time
import zlib
from urllib.parse import urlencode

import httpx

from devtools.browser import Browser
from devtools.control_plane import free_port
from devtools.keycloak import admin_headers, start_command, start_environment
from tests.support.idps import installed, wait_until_it_answers
from tests.support.resolving import secret
from tests.support.saml import after
from tests.support.servers import server

USER = {"username": "alice", "password": "wonderland"}
CLIENT_SECRET = "hunter2-of-the-operator"
ACS, WITH_IDP = "https://sp.example.org/acs", {"identityProvider": True}
_SAML = "urn:oasis:names:tc:SAML:2.0:"


def in_step(box, name="sp", namespace=None):
    return box.reaches("Ready", name, namespace, kind="LoginReady")


@contextlib.contextmanager
def keycloak():
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    home = installed("keycloak")
    with server(start_command(home, port), port, start_environment(home, "admin")):
        wait_until_it_answers(f"{url}/realms/master")
        yield url


class Realm:
    """A new one, with a user who has a role and a group, and a service account with the rights of format version 2."""

    def __init__(self, url, **imported):
        self.url, self.name, self._headers, self._expires = url, f"realm-{secrets.token_hex(3)}", None, 0
        self._http = httpx.Client(base_url=url, trust_env=False, timeout=120)
        person = {"email": "alice@example.org", "emailVerified": True, "firstName": "Alice", "lastName": "Liddell"}
        person |= {
            "credentials": [{"type": "password", "value": USER["password"]}],
            "groups": ["/staff"],
            "realmRoles": [] if imported else ["auditor"],
        }
        account = {
            "serviceAccountClientId": "saml-operator",
            "clientRoles": {"realm-management": ["manage-clients", "view-clients"]},
        }
        realm = {
            "realm": self.name,
            "enabled": True,
            "adminEventsEnabled": True,
            "groups": [{"name": name} for name in ("staff", "staff-alumni", "cloud-admins")],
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
        self._http.post("/admin/realms", json=realm | imported, headers=self.headers()).raise_for_status()
        self._expires = 0

    def headers(self):
        if time.monotonic() > self._expires:
            self._headers, self._expires = admin_headers(self.url, "admin"), time.monotonic() + 30
        return self._headers

    def request(self, method, path, **options):
        return self._http.request(method, f"/admin/realms/{self.name}{path}", headers=self.headers(), **options)

    def call(self, method, path, body=None, **query):
        reply = self.request(method, path, json=body, params=query)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def forward(self, request):
        """As a proxy before Keycloak does, for an `Origin`."""
        headers = {name: request.headers[name] for name in ("Authorization", "Content-Type") if name in request.headers}
        reply = self._http.request(request.command, request.path, content=request.body, headers=headers)
        request.reply(reply.status_code, reply.content)

    def descriptor(self):
        return self._http.get(f"/realms/{self.name}/protocol/saml/descriptor").text

    def client(self, client_id):
        return next(iter(self.call("GET", "/clients", clientId=client_id)), None)

    def give_rights(self, *names):
        """To the service account."""
        management = self.client("realm-management")["id"]
        account = self.call("GET", f"/clients/{self.client('saml-operator')['id']}/service-account-user")["id"]
        roles = [self.call("GET", f"/clients/{management}/roles/{each}") for each in names]
        self.call("POST", f"/users/{account}/role-mappings/clients/{management}", roles)

    def log_in_to(self, entity_id, name):
        """Asks for a login as an SP that does not sign. Returns "in", "code" or "refused", and the SAML response."""
        request = (
            f'<AuthnRequest xmlns="{_SAML}protocol" ID="_a" Version="2.0" IssueInstant="{after(0)}">'
            f'<Issuer xmlns="{_SAML}assertion">{entity_id}</Issuer></AuthnRequest>'
        )
        query = urlencode({"SAMLRequest": base64.b64encode(zlib.compress(request.encode(), wbits=-15))})
        page = Browser().log_in(f"{self.url}/realms/{self.name}/protocol/saml?{query}", name, USER["password"])
        response = base64.b64decode(page.fields.get("SAMLResponse", ""))
        return "in" if response else "code" if page.fields.keys() & {"otp", "totp"} else "refused", response

    def writes(self):
        """The service account's."""
        events = self.call("GET", "/admin-events", max=100_000, authClient=self.client("saml-operator")["id"])
        return [(event["operationType"], event["resourcePath"]) for event in events]

    def govern(self, box, url=None, settings=None, **spec):
        if not box.get("Secret", "keycloak", box.home):
            box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
        keycloak = {
            "url": url or self.url,
            "realm": self.name,
            "secretRef": {"name": "keycloak"},
            "allowInsecure": True,
        }
        attributes = [{"name": name, "selfService": True} for name in ("mail", "givenName", "isMemberOf")]
        box.realm(product="Keycloak", keycloak=keycloak | (settings or {}), attributes=attributes, **spec)
