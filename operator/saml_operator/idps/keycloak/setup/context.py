"""Decides whether assertions are to state the realm's MFA context, and makes the client scope that has them do so."""

from saml_operator.api.identity_provider import Mfa
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.gating.survey import can_assert_context, has_context_mapper
from saml_operator.idps.keycloak.server import CONTEXT_MAPPER
from saml_operator.idps.keycloak.setup.inventory import Owner, flows_of, scopes_of
from saml_operator.idps.keycloak.setup.work import Work
from saml_operator.metadata.changes import listed


async def ensure_context_scope(work: Work, mfa: Mfa) -> None:
    """With the scope, Keycloak refuses a request for a context that we do not list. What an SP requests is unknown.

    So unless the administrator has decided, it is made only while no application could stop logging in.
    """
    scope = work.found.scopes.get(gate.CONTEXT)
    if mfa.assert_context is False or has_context_mapper(scope or {}):
        return
    if not can_assert_context(work.found.export, work.server):
        if mfa.assert_context:
            work.remark("assertions cannot state mfa.context: that takes Keycloak 26.7, and no ACR URIs in the realm")
        return
    if mfa.assert_context is None and scope is None and (earlier := _clients_with_mfa(work, mfa)):
        work.remark(
            f"assertions do not state {mfa.context}, since {listed(earlier)} may request a context that Keycloak "
            "would then refuse; check that, and set mfa.assertContext"
        )
        return
    path = f"/client-scopes/{await work.ensure_scope(gate.CONTEXT)}/protocol-mappers/models"
    mapper = {"name": "context", "protocol": "saml", "protocolMapper": CONTEXT_MAPPER, "config": {}}
    await work.change(f"have the client scope {gate.CONTEXT} state the context", "POST", path, mapper)


def _clients_with_mfa(work: Work, mfa: Mfa) -> list[str]:
    own_flow = work.found.flows.get(mfa.keycloak_flow or "", {}).get("id")
    ours = (each for each in work.found.clients if Owner.name_on(each))
    return [each["clientId"] for each in ours if gate.MFA in scopes_of(each) or own_flow in flows_of(each)]
