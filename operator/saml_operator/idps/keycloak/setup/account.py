"""Makes the operator's service account, and gives it its rights."""

from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.setup.work import NOTE, Work, wrong

RIGHTS = ("manage-clients", "query-groups", "view-clients", "view-identity-providers", "view-realm")
# It holds the rights, so that deleting it takes back exactly what set-up gave.
RIGHTS_ROLE = f"{gate.PREFIX}-rights"


async def ensure_account(work: Work, client_id: str) -> str:
    """Returns the id of its client. In a dry run, one that is missing has none."""
    clients = {each["clientId"]: each for each in work.found.clients}
    found = clients.get(client_id)
    if "realm-management" not in clients:
        raise wrong("the realm has no client realm-management; use a realm other than master")
    if found and not found.get("serviceAccountsEnabled"):
        raise wrong(f"the client {client_id} exists and has no service account; give another --client-id")
    role = await _ensure_role(work, clients["realm-management"])
    client = str(found["id"]) if found else await _make_client(work, client_id)
    user = (await work.admin.get(f"/clients/{client}/service-account-user", dict))["id"] if client else ""
    mappings = f"/users/{user}/role-mappings/realm"
    if not user or all(each["name"] != RIGHTS_ROLE for each in await work.admin.get(mappings)):
        await work.change(f"give the service account the role {RIGHTS_ROLE}", "POST", mappings, [role])
    # Without full scope, which a client policy may take away, a token has only the roles in the client's scope.
    if RIGHTS_ROLE not in work.found.roles_in_sight_of("client", client_id):
        path = f"/clients/{client}/scope-mappings/realm"
        await work.change(f"put the role {RIGHTS_ROLE} into the scope of {client_id}", "POST", path, [role])
    return client


async def _make_client(work: Work, client_id: str) -> str:
    body = {
        "clientId": client_id,
        "description": NOTE,
        "serviceAccountsEnabled": True,
        "standardFlowEnabled": False,
        "fullScopeAllowed": False,
    }
    return await work.change(f"make the service account {client_id}", "POST", "/clients", body)


async def _ensure_role(work: Work, management: Json) -> Json:
    role = work.found.roles.get(RIGHTS_ROLE) or await work.make_role(RIGHTS_ROLE)
    held = ((role.get("composites") or {}).get("client") or {}).get("realm-management") or ()
    if missing := [name for name in RIGHTS if name not in held]:
        rights = [
            each for each in await work.admin.get(f"/clients/{management['id']}/roles") if each["name"] in missing
        ]
        path = f"/roles/{RIGHTS_ROLE}/composites"
        await work.change(f"put {', '.join(missing)} into the role {RIGHTS_ROLE}", "POST", path, rights)
    return {"id": role.get("id"), "name": RIGHTS_ROLE}
