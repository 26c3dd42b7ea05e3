"""Takes out of a Keycloak realm all that set-up has put into it. An interrupted run can be repeated."""

from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import FLOWS, Step, shape_of
from saml_operator.idps.keycloak.gating.recognising import copy_in, is_gate
from saml_operator.idps.keycloak.gating.survey import PROVIDERS
from saml_operator.idps.keycloak.setup.account import RIGHTS_ROLE
from saml_operator.idps.keycloak.setup.building import Builder
from saml_operator.idps.keycloak.setup.inventory import flows_of, scopes_of
from saml_operator.idps.keycloak.setup.work import BINDINGS, NOTE, POST_LOGIN_FLOW, Work, original_of, wrong
from saml_operator.metadata.changes import listed


async def undo(work: Work, client_id: str) -> None:
    found = work.found
    ours = [alias for alias in found.flows if gate.is_our_flow(alias)]
    _refuse_while_in_use(work, ours)
    bindings = {each: found.export[each] for each in BINDINGS}
    providers = {each["alias"]: each.get(POST_LOGIN_FLOW, "") for each in await work.admin.get_all(PROVIDERS)}
    bound = {*bindings.values(), *providers.values()}
    shared = {alias: await work.flow(alias) for alias in ours if alias in bound}
    edited = [alias for alias, steps in shared.items() if await _is_edited(work, alias, steps)]

    for alias in edited:
        await _keep_without_the_gate(work, alias, shared.pop(alias))
    for binding, alias in bindings.items():
        if alias in shared:
            await work.bind(binding, original_of(alias))
    for provider, alias in providers.items():
        if alias in shared:
            await work.bind_provider(provider, original_of(alias))
    for flow in (*found.strays(), *(found.flows[alias] for alias in ours if alias not in edited)):
        await work.change(f"delete the flow {flow['alias']}", "DELETE", f"{FLOWS}/{flow['id']}")
    for name in filter(gate.is_our_scope, found.scopes):
        await work.delete_scope(name)
    for name in (*map(gate.member_role, gate.slots_among(found.roles)), *({RIGHTS_ROLE} & found.roles.keys())):
        await work.change(f"delete the role {name}", "DELETE", f"/roles/{name}")
    await _delete_account(work, client_id)


def _refuse_while_in_use(work: Work, aliases: list[str]) -> None:
    """A disabled client counts too: whoever enabled it afterwards would open it to everyone."""
    found = work.found
    flows = {found.flows[alias]["id"] for alias in aliases}
    if gated := [
        each["clientId"]
        for each in found.clients
        if flows & flows_of(each) or any(map(gate.is_our_scope, scopes_of(each)))
    ]:
        raise wrong(
            f"the gate is still needed by {listed(gated)}; retire those applications, and delete their clients. Or "
            "take allow, mfa and roles out of their registrations and of the realm's defaults, which opens them to "
            "everyone with a password"
        )
    if others := [each["clientId"] for each in found.clients_of_others(work.owner)]:
        raise wrong(
            f"another SamlIdentityProvider keeps {listed(others)} in this realm, and would lose its rights; "
            "delete those clients first"
        )
    if found.export["browserFlow"] in aliases:
        raise wrong(f"the realm's browser flow is {found.export['browserFlow']}; bind one of your own")


async def _is_edited(work: Work, alias: str, steps: list[Step]) -> bool:
    """Whether going back to a flow's original would lose something that an administrator has done to it."""
    original = original_of(alias)
    copy = copy_in(steps)
    if any(each is not copy and not is_gate(each) for each in steps):
        return True
    if copy is None or original not in work.found.flows:
        return bool(original)
    return shape_of(copy.steps) != shape_of(await work.flow(original))


async def _keep_without_the_gate(work: Work, alias: str, steps: list[Step]) -> None:
    new_alias = f"{alias.removeprefix(gate.SHARED_FLOW)} as edited"
    if work.will(f"keep the flow {alias}, which differs from its original, without the gate as {new_alias}"):
        builder = Builder(work.admin)
        for step in filter(is_gate, steps):
            await builder.remove(alias, step)
        await builder.update(work.found.flows[alias]["id"], alias=new_alias, description="")


async def _delete_account(work: Work, client_id: str) -> None:
    client = next((each for each in work.found.clients if each["clientId"] == client_id), None)
    if client and client.get("description") == NOTE:
        await work.change(f"delete the service account {client_id}", "DELETE", f"/clients/{client['id']}")
    elif client:
        work.remark(f"the client {client_id} stays, with any rights of its own: set-up did not make it")
