"""As much of Keycloak as the operator uses, and logins through it.

Its gate is a real export of what `setup-keycloak` made.
`tests/idps/keycloak/test_replay.py` compares it with a real one.
"""

import itertools
import json
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import httpx

from tests.simulation.api_server import copy
from tests.simulation.documents import Metadata
from tests.simulation.faults import NoAnswer, Refusal
from tests.simulation.model import SCOPES, USERS, Assertion

GATE = json.loads((Path(__file__).parents[1] / "e2e/stored/version-3.json").read_text())["gate"]
_FLOWS = {flow["alias"]: flow for flow in GATE["authenticationFlows"]}
_ALIASES = {flow["id"]: flow["alias"] for flow in _FLOWS.values()}
CONFIGS = {each["alias"]: each["config"] for each in GATE["authenticatorConfig"]}
_ROLES = {group["path"]: set(group["realmRoles"]) for group in GATE["groups"]}
_ROLES_IN_SIGHT = {each["clientScope"]: set(each["roles"]) for each in GATE["scopeMappings"]}
# Set-up has been run for a second value of each group.
_ROLES_IN_SIGHT |= {f"{scope}_2": {f"{role}_2" for role in roles} for scope, roles in _ROLES_IN_SIGHT.items()}
_SECOND_ROLES = {f"{role}_2" for roles in _ROLES.values() for role in roles}
_ROLES = {path: roles | {f"{role}_2" for role in roles} for path, roles in _ROLES.items()}
_MAPPERS_OF = {
    scope: [
        {
            "name": name,
            "protocolMapper": "saml-user-property-mapper",
            "config": {"attribute.name": name, "user.attribute": source},
        }
    ]
    for scope, (name, source) in SCOPES.items()
}
_SCOPES = sorted({*(each["name"] for each in GATE["clientScopes"]), *_ROLES_IN_SIGHT, *SCOPES})
_PATIENCE = 20


def is_made_by_hand(client):
    return "saml-operator.io/owner" not in client["attributes"]


def namespace_of(client):
    return client["attributes"].get("saml-operator.io/registration", "").partition("/")[0]


class Reply:
    """It shares its body with the simulated Keycloak, which is safe while the operator changes no reply."""

    def __init__(self, status, body=None):
        self.status_code, self.is_success, self._body = status, status < 300, body
        self.headers = {"location": body} if isinstance(body, str) else {}

    def json(self):
        return self._body


class Keycloak:
    def __init__(self):
        # By id. A stored client is replaced, and never changed.
        self.clients = {}
        # An identity provider whose post-login flow has no gate.
        self.has_open_broker = False
        self.scopes = list(_SCOPES)
        # The roles of each group, and those that everyone has.
        self._roles, self._default_roles = _ROLES, set()
        self._ids, self._logins = itertools.count(), {}

    def marked_clients(self):
        return [each for each in self.clients.values() if not is_made_by_hand(each)]

    def client(self, client_id):
        return next((each for each in self.clients.values() if each["clientId"] == client_id), None)

    def edit(self, client_id, **changes):
        if client := self.client(client_id):
            self.clients[client["id"]] = client | changes

    def handle(self, method, path, query, body, clients):
        """Answers one call. A read is answered from `clients`."""
        if path.endswith("/token"):
            return {"access_token": "opaque", "expires_in": 300}
        if path.endswith("/serverinfo"):
            return {}
        path = unquote(path.partition("/admin/realms/staff")[2])
        if path == "/clients" or method != "GET":
            return _listed(clients, query) if method == "GET" else self._write(method, path.split("/")[2:], copy(body))
        return self._read(path)

    def _read(self, path):
        match path.split("/")[1:]:
            case []:
                return {"registrationAllowed": False, "resetPasswordAllowed": False}
            case ["client-scopes"]:
                return [
                    {"name": name, "id": name, "protocol": "saml", "protocolMappers": _MAPPERS_OF.get(name)}
                    for name in self.scopes
                ]
            case ["identity-provider", "instances"]:
                return [{"alias": "partner", "enabled": True}] * self.has_open_broker
            case ["authentication", "flows"]:
                return [{"alias": alias, "id": flow["id"]} for alias, flow in _FLOWS.items() if flow["topLevel"]]
            case ["authentication", "flows", alias, "executions"]:
                return _executions_of(alias)
            case ["authentication", "config", alias]:
                return {"config": CONFIGS[alias]}
            case ["authentication", "required-actions"]:
                return [{"alias": "CONFIGURE_TOTP", "enabled": True}]
            case ["roles"]:
                everyone = {"name": "everyone", "id": "everyone", "composite": bool(self._default_roles)}
                return [*GATE["roles"]["realm"], *({"name": name} for name in sorted(_SECOND_ROLES)), everyone]
            case ["roles-by-id", "everyone", "composites", "realm"]:
                return [{"name": name} for name in sorted(self._default_roles)]
            case ["roles", name, "groups"]:
                return [{"path": path} for path, roles in self._roles.items() if name in roles]
            case ["clients", _, "roles"]:
                return []
            case ["clients" | "client-scopes", _, "scope-mappings"]:
                return {}
        raise Refusal(404)

    def _write(self, method, path, body):
        if method == "POST":
            if self.client(body["clientId"]):
                raise Refusal(409)
            scopes = [name for name in body["defaultClientScopes"] if name in self.scopes]
            key = str(next(self._ids))
            self.clients[key] = body | {"id": key, "defaultClientScopes": scopes}
            return key
        key, *scope = path
        if key not in self.clients or (scope and scope[1] not in self.scopes):
            raise Refusal(404)
        client = self.clients[key]
        if scope:
            others = [name for name in client["defaultClientScopes"] if name != scope[1]]
            self.clients[key] = client | {"defaultClientScopes": others + scope[1:] * (method == "PUT")}
        elif method == "PUT":
            attributes = {name: value for name, value in (client["attributes"] | body["attributes"]).items() if value}
            unchanged = {"defaultClientScopes": client["defaultClientScopes"]}
            self.clients[key] = client | body | unchanged | {"attributes": attributes}
        else:
            del self.clients[key]
        return None

    def delete_scope(self, name):
        self.scopes = [each for each in self.scopes if each != name]
        for client in list(self.clients.values()):
            kept = [each for each in client["defaultClientScopes"] if each != name]
            self.edit(client["clientId"], defaultClientScopes=kept)

    def move_role(self, how):
        """Gives the staff's roles to the admins too, to the admins alone, or to everyone."""
        if how == "to all":
            self._default_roles = _ROLES["/staff"]
        else:
            self._roles = _ROLES | {"/cloud-admins": _ROLES["/cloud-admins"] | _ROLES["/staff"]}
            self._roles |= {"/staff": set()} if how == "away" else {}
        self._logins.clear()

    def make_by_hand(self, client_id):
        """Makes a client that is open to all, in place of any with that clientId."""
        self.clients = {key: each for key, each in self.clients.items() if each["clientId"] != client_id}
        body = {"clientId": client_id, "enabled": True, "protocol": "saml", "redirectUris": [f"{client_id}/by-hand"]}
        body |= {"attributes": {"saml_name_id_format": "transient"}, "protocolMappers": [], "defaultClientScopes": []}
        self._write("POST", [], body | {"authenticationFlowBindingOverrides": {"browser": ""}})

    def mend(self):
        """Takes back all that an administrator has done, as far as the operator cannot."""
        self.has_open_broker, self.scopes = False, list(_SCOPES)
        self._roles, self._default_roles = _ROLES, set()
        self._logins.clear()
        self.clients = {
            each["id"]: each | {"enabled": each["attributes"]["saml-operator.io/enabled"] == "true"}
            for each in self.marked_clients()
        }

    def metadata_of(self, client_id):
        if (client := self.client(client_id)) is None:
            return None
        attributes = client["attributes"]
        uses = ["signing", "encryption"] if attributes.get("saml.encrypt") == "true" else ["signing"]
        return Metadata(
            frozenset([*client["redirectUris"], attributes.get("saml_assertion_consumer_url_post")]),
            frozenset(attributes.get(f"saml.{use}.certificate") for use in uses),
            attributes.get("saml.client.signature") == "true",
        )

    def logins(self, client_id, by_broker=True):
        """What each user gets by the easiest way in: an assertion, or None."""
        client = self.client(client_id)
        if client is None or not client["enabled"]:
            return dict.fromkeys(USERS)
        is_open = by_broker and self.has_open_broker
        flow = None if is_open else _ALIASES.get(client["authenticationFlowBindingOverrides"]["browser"])
        known = self._logins.get((client_id, flow))
        if known is None or known[0] is not client:
            known = client, {name: _log_in(client, flow, user, self._roles_of(user)) for name, user in USERS.items()}
            self._logins[client_id, flow] = known
        return known[1]

    def _roles_of(self, user):
        return self._default_roles.union(*(self._roles[group] for group in user["groups"]))


def _listed(clients, query):
    if "clientId" in query:
        return [each for each in clients.values() if each["clientId"] == query["clientId"]]
    return list(clients.values())[query["first"] :][: query["max"]]


@cache
def _executions_of(alias):
    return list(_executions(alias, 0))


def _executions(alias, level):
    """The copy of the realm's own flow stands as one step, which always takes the password."""
    for each in _FLOWS[alias]["authenticationExecutions"]:
        listed = {"level": level, "requirement": each["requirement"], "priority": each["priority"]}
        if "flowAlias" not in each:
            config = {"authenticationConfig": each["authenticatorConfig"]} if "authenticatorConfig" in each else {}
            yield listed | {"providerId": each["authenticator"]} | config
        elif " copy " in each["flowAlias"]:
            yield listed | {"providerId": "auth-username-password-form"}
        else:
            yield listed | {"authenticationFlow": True, "displayName": each["flowAlias"]}
            yield from _executions(each["flowAlias"], level + 1)


def _log_in(client, flow, user, roles):
    steps = list(_run(flow, client["defaultClientScopes"], roles, set())) if flow else []
    if "deny-access-authenticator" in steps:
        return None
    in_sight = roles & set().union(*(_ROLES_IN_SIGHT.get(scope, ()) for scope in client["defaultClientScopes"]))
    of_scopes = [each for scope in client["defaultClientScopes"] for each in _MAPPERS_OF.get(scope, ())]
    mappers = [(each["protocolMapper"], each["config"]) for each in (*client["protocolMappers"], *of_scopes)]
    renamed = {config["role"]: config["new.role.name"] for kind, config in mappers if kind == "saml-role-name-mapper"}
    name_id, sent = client["attributes"]["saml_name_id_format"], {}
    for kind, config in mappers:
        if kind == "saml-user-attribute-nameid-mapper":
            name_id = user[config["user.attribute"]]
        elif kind == "saml-role-list-mapper":
            sent[config["attribute.name"]] = {renamed.get(role, role) for role in in_sight}
        elif kind != "saml-role-name-mapper":
            sent[config["attribute.name"]] = {config.get("attribute.value") or user[config["user.attribute"]]}
    is_encrypted = client["attributes"].get("saml.encrypt") == "true"
    return Assertion(
        "auth-otp-form" in steps, is_encrypted, name_id, {name: each for name, each in sent.items() if each}
    )


def _run(alias, scopes, roles, executed):
    """Yields the authenticators that a login passes through."""

    def holds(step):
        config = CONFIGS[step["authenticatorConfig"]]
        return {
            "conditional-client-scope": lambda: config["client_scope"] in scopes,
            "conditional-user-role": lambda: config["condUserRole"] in roles,
            "conditional-sub-flow-executed": lambda: config["flow_to_check"] not in executed,
            "conditional-credential": lambda: True,
        }[step["authenticator"]]()

    for step in _FLOWS[alias]["authenticationExecutions"]:
        inner = step.get("flowAlias")
        if inner is None:
            yield step["authenticator"]
        elif " copy " not in inner:
            steps = _FLOWS[inner]["authenticationExecutions"]
            if all(holds(each) for each in steps if each.get("authenticator", "").startswith("conditional-")):
                executed.add(inner)
                yield from _run(inner, scopes, roles, executed)


def _kinds_of_write(url, body):
    yield "writes"
    if "-client-scopes/" in url:
        yield "writes of scopes"
    if "defaultClientScopes" in (body or ()):
        yield "writes of logins"


class AdminConnection:
    """Stands in for the operator's HTTP client."""

    def __init__(self, world, cluster):
        self._world, self._cluster = world, cluster

    async def request(self, method, url, params=None, json=None, **_):
        world, keycloak = self._world, self._world.keycloak
        is_write = method != "GET" and "/admin/" in url
        fault = world.keycloak_faults.take(*_kinds_of_write(url, json) if is_write else ["reads"])
        effect = fault and fault.effect

        def handle():
            if effect == "ignored":
                return None
            clients = world.clients_a_while_ago() if effect == "stale" else keycloak.clients
            before = keycloak.clients.get(url.partition("/clients/")[2].partition("/")[0])
            answer = keycloak.handle(method, url, params, json, clients)
            if is_write:
                world.on_client_written(self._cluster, method, url, json, before)
            return answer

        try:
            return Reply(200, await world.keycloak_faults.carry(fault, handle, _PATIENCE, world.on_meddling))
        except Refusal as refusal:
            return Reply(refusal.status)
        except NoAnswer:
            raise httpx.ConnectError("no answer") from None

    async def aclose(self):
        pass
