"""Makes the service account and the gate in a Keycloak realm.

Each change is made only if it is missing. So a second run changes nothing, and an interrupted one can be repeated.
"""

from collections.abc import Iterable

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.flows import FLOWS
from saml_operator.idps.keycloak.gating.survey import PROVIDERS
from saml_operator.idps.keycloak.mappers import slots_of
from saml_operator.idps.keycloak.setup.account import ensure_account
from saml_operator.idps.keycloak.setup.building import Builder
from saml_operator.idps.keycloak.setup.context import ensure_context_scope
from saml_operator.idps.keycloak.setup.gated_flow import GatedFlow
from saml_operator.idps.keycloak.setup.groups import (
    delete_group,
    ensure_group,
    find_groups,
    release_groups,
    slots_in_use,
)
from saml_operator.idps.keycloak.setup.work import BINDINGS, NO_FLOW, POST_LOGIN_FLOW, Work, original_of, wrong


async def set_up(work: Work, idp: IdentityProviderSpec, client_id: str, logins: Iterable[GrantedLogin]) -> str | None:
    """Makes all that is missing, also for `logins` that have no client yet.

    Returns the service account's secret, unless it is a dry run.
    """
    if work.server.too_old:
        raise work.server.too_old
    if not work.server.steps:
        raise wrong("Keycloak does not say which steps its flows can have; let /admin/serverinfo through its proxy")
    listed = await find_groups(work, (each.source or each.name for each in idp.groups))
    # Each other way in is gated even while it is off: whoever turns it on then opens nothing.
    bindings = {each: work.found.export[each] for each in BINDINGS}
    providers = {each["alias"]: each.get(POST_LOGIN_FLOW, "") for each in await work.admin.get_all(PROVIDERS)}
    builder = Builder(work.admin)
    own = [GatedFlow(work, builder, *each) for each in _browser_flows(work, idp).items()]
    aliases = dict.fromkeys(map(_gated, (*bindings.values(), *providers.values())))
    shared = [GatedFlow(work, builder, alias, original_of(alias)) for alias in aliases]
    for flow in (*own, *shared):
        await flow.read()

    client = await ensure_account(work, client_id)
    for stray in work.found.strays():
        await work.change(f"delete the unfinished {stray['alias']}", "DELETE", f"{FLOWS}/{stray['id']}")
    for name in (gate.GATED, gate.ANYONE, gate.MFA):
        await work.ensure_scope(name)
    await ensure_context_scope(work, idp.mfa)
    slots = slots_in_use(work).union(*map(slots_of, logins))
    for name, group in listed.items():
        await ensure_group(work, name, group, slots)
    unneeded = await release_groups(work, listed)

    for flow in (*own, *shared):
        await flow.prepare()
    for flow in (*own, *shared):
        await flow.fill({*gate.groups_among(work.found.roles), *listed} - unneeded)
    for flow in shared:
        await flow.finish()
    for binding, alias in bindings.items():
        if alias != _gated(alias):
            await work.bind(binding, _gated(alias))
    for provider, alias in providers.items():
        if alias != _gated(alias):
            await work.bind_provider(provider, _gated(alias))
    # Last, so that no client is given one of them while another way is open.
    for flow in own:
        await flow.finish()
    for name in sorted(unneeded):
        await delete_group(work, name)
    if work.is_dry_run:
        return None
    return str((await work.admin.get(f"/clients/{client}/client-secret", dict))["value"])


def _browser_flows(work: Work, idp: IdentityProviderSpec) -> dict[str, str]:
    """The original of each browser flow of ours."""
    originals = {gate.BROWSER_FLOW: work.found.export["browserFlow"]}
    if own_flow := idp.mfa.keycloak_flow:
        if not work.found.flows.get(own_flow, {}).get("topLevel"):
            raise wrong(f"Keycloak has no flow {own_flow}; correct mfa.keycloakFlow, or leave it out")
        originals[gate.BROWSER_FLOW_WITH_MFA] = own_flow
    if ours := [each for each in originals.values() if gate.is_our_flow(each)]:
        raise wrong(f"{ours[0]} has the gate already; use a flow of your own as the realm's and as mfa.keycloakFlow")
    return originals


def _gated(alias: str) -> str:
    """Names the flow of ours that takes this one's place."""
    return gate.SHARED_FLOW + (alias.removeprefix(gate.SHARED_FLOW) or NO_FLOW)
