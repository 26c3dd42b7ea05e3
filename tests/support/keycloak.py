"""A real Keycloak, and realms in it."""

import base64
import contextlib
import json
import secrets
import time
from types import SimpleNamespace

import httpx

from devtools.browser import Browser
from devtools.control_plane import ROOT, free_port
from devtools.keycloak import admin_headers, start_command, start_environment
from tests.support.idps import installed, wait_until_it_answers
from tests.support.messages import request_from
from tests.support.resolving import secret
from tests.support.saml import identity_provider, keys
from tests.support.servers import server

USER = {"username": "alice", "password": "wonderland"}
CLIENT_SECRET = "hunter2-of-the-operator"
ACS, WITH_IDP = "https://sp.example.org/acs", {"identityProvider": True}
VERSION_2, VERSION_3, VERSION_4 = (
    json.loads((ROOT / f"tests/e2e/stored/version-{n}.json").read_text()) for n in (2, 3, 4)
)
_CHEAP_HASHES = "hashAlgorithm(pbkdf2-sha256) and hashIterations(1)"
_FLOWS = "/authentication/flows"
_SAML = "urn:oasis:names:tc:SAML:2.0:"


def in_step(box, name="sp", namespace=None):
    return box.reaches("Ready", name, namespace, kind="LoginReady")


@contextlib.contextmanager
def keycloak_server(name="keycloak", host="127.0.0.1", password="admin"):
    """Yields its address, its administrator's password and its process."""
    port = free_port()
    url = f"http://{host}:{port}"
    home = installed(name)
    with server(start_command(home, port, host), port, start_environment(home, password), host) as process:
        wait_until_it_answers(f"{url}/realms/master")
        yield SimpleNamespace(url=url, password=password, process=process)


@contextlib.contextmanager
def keycloak(name="keycloak"):
    with keycloak_server(name) as running:
        # The administrator's password is hashed anew at the next login.
        change = {"json": {"passwordPolicy": _CHEAP_HASHES}, "headers": admin_headers(running.url, running.password)}
        httpx.put(f"{running.url}/admin/realms/master", trust_env=False, timeout=120, **change).raise_for_status()
        yield running.url


def gate_of_version_3():
    return importable(VERSION_3["gate"])


def importable(gate):
    """What to import into a realm that is to have this gate. Its ids can be in only one realm of a server."""
    ids = {"id", "containerId"}
    stored = json.loads(json.dumps(gate), object_hook=lambda each: {k: each[k] for k in each if k not in ids})
    return stored | {"attributes": {"CreateDefaultClientScopes": "true"}}


def _ready_made_keys():
    config = {"privateKey": [keys("keycloak").key], "certificate": [keys("keycloak").certificate], "priority": ["100"]}
    given = [{"name": name, "providerId": name, "config": config} for name in ("rsa", "rsa-enc")]
    return [*given, *({"name": name, "providerId": name, "config": {}} for name in ("hmac-generated", "aes-generated"))]


class Realm:
    """A new one, with a user who has a role and a group, and a service account with the rights of format version 2."""

    def __init__(self, url, **imported):
        self.url, self.name, self._headers, self._expires = url, f"realm-{secrets.token_hex(3)}", None, 0
        self._http = httpx.Client(base_url=url, trust_env=False, timeout=120, verify=False)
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
            # Making keys and hashing passwords would take most of a test's time.
            "components": {"org.keycloak.keys.KeyProvider": _ready_made_keys()},
            "passwordPolicy": _CHEAP_HASHES,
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
        location = {"Location": reply.headers["location"]} if "location" in reply.headers else {}
        request.reply(reply.status_code, reply.content, **location)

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

    def add_scope(self, name, *mappers, role=None):
        """Makes a SAML client scope, for everyone or for the holders of a role. Returns its path."""
        reply = self.request(
            "POST", "/client-scopes", json={"name": name, "protocol": "saml", "protocolMappers": mappers}
        )
        path = f"/client-scopes/{reply.raise_for_status().headers['location'].rpartition('/')[2]}"
        if role:
            self.call("POST", f"{path}/scope-mappings/realm", [self.call("GET", f"/roles/{role}")])
        return path

    def add_flow(self, alias, *providers):
        self.call("POST", _FLOWS, {"alias": alias, "providerId": "basic-flow", "topLevel": True})
        for provider in providers:
            self.add_step(alias, provider)
        return alias

    def add_sub_flow(self, flow, alias):
        self.call("POST", f"{_FLOWS}/{flow}/executions/flow", {"alias": alias, "type": "basic-flow"})
        return alias

    def add_step(self, flow, provider):
        self.call("POST", f"{_FLOWS}/{flow}/executions/execution", {"provider": provider})
        self.switch_step(flow, provider, "REQUIRED")
        if provider == "user-session-limits":
            limits = {"userRealmLimit": "100", "userClientLimit": "0", "behavior": "Deny new session"}
            step = self.call("GET", f"{_FLOWS}/{flow}/executions")[-1]["id"]
            self.call("POST", f"/authentication/executions/{step}/config", {"alias": flow, "config": limits})

    def switch_step(self, flow, ending, requirement):
        """Finds the step by the end of its provider, or of its alias."""
        steps = self.call("GET", path := f"{_FLOWS}/{flow}/executions")
        step = next(each for each in steps if each.get("providerId", each["displayName"]).endswith(ending))
        self.call("PUT", path, step | {"requirement": requirement})

    def request_url(self, entity_id, context=None):
        """Asks for a login as an SP that does not sign."""
        wanted = f'<AuthnContextClassRef xmlns="{_SAML}assertion">{context}</AuthnContextClassRef>'
        content = f"<RequestedAuthnContext>{wanted}</RequestedAuthnContext>" if context else ""
        return request_from(entity_id, content=content, sso=f"{self.url}/realms/{self.name}/protocol/saml")

    def log_in_to(self, entity_id, name):
        """Returns "in", "code" or "refused", and the SAML response."""
        page = Browser().log_in(self.request_url(entity_id), name, USER["password"])
        response = base64.b64decode(page.fields.get("SAMLResponse", ""))
        return "in" if response else "code" if page.fields.keys() & {"otp", "totp"} else "refused", response

    def writes(self):
        """The service account's."""
        events = self.call("GET", "/admin-events", max=100_000, authClient=self.client("saml-operator")["id"])
        return [(event["operationType"], event["resourcePath"]) for event in events]

    def changes(self):
        """How many the administrator has made."""
        events = self.call("GET", "/admin-events", max=100_000)
        return sum(event["authDetails"]["realmId"] != event["realmId"] for event in events)

    def server_info(self):
        return self._http.get("/admin/serverinfo", headers=self.headers()).json()

    def export(self):
        """All of the realm, with the roles of each user, and every list in one order."""
        whole = self.call("POST", "/partial-export", exportGroupsAndRoles=True, exportClients=True)
        users = self.call("GET", "/users", max=1000)
        return _sorted(
            whole | {"people": [[each, self.call("GET", f"/users/{each['id']}/role-mappings")] for each in users]}
        )

    def export_gate(self):
        """What set-up has made, in the form of the stored versions."""
        whole = self.call("POST", "/partial-export", exportGroupsAndRoles=True)

        def ours(items, key):
            return [each for each in items if each.get(key, "").startswith("saml-operator")]

        return {name: whole[name] for name in ("registrationFlow", "resetCredentialsFlow", "groups")} | {
            "authenticationFlows": ours(whole["authenticationFlows"], "alias"),
            "authenticatorConfig": ours(whole["authenticatorConfig"], "alias"),
            "clientScopes": ours(whole["clientScopes"], "name"),
            "scopeMappings": ours(whole["scopeMappings"], "clientScope"),
            "roles": {"realm": ours(whole["roles"]["realm"], "name")},
        }

    def identity_provider(self, settings=None, **spec):
        keycloak = {"url": self.url, "realm": self.name, "secretRef": {"name": "keycloak"}, "allowInsecure": True}
        attributes = [{"name": name, "selfService": True} for name in ("mail", "givenName", "isMemberOf")]
        return identity_provider(
            product="Keycloak", keycloak=keycloak | (settings or {}), attributes=attributes, **spec
        )

    def govern(self, box, url=None, settings=None, **spec):
        if not box.get("Secret", "keycloak", box.home):
            box.create(secret("keycloak", clientID="saml-operator", clientSecret=CLIENT_SECRET), box.home)
        body = self.identity_provider({"url": url or self.url} | (settings or {}), **spec)
        box.realm(body["metadata"]["name"], **body["spec"])


def _sorted(value):
    if isinstance(value, dict):
        return {name: _sorted(value[name]) for name in sorted(value)}
    return sorted(map(_sorted, value), key=json.dumps) if isinstance(value, list) else value
