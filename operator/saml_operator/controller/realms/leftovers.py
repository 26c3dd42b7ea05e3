"""Decides what becomes of what is still delivered and no longer published, and names it for the realm's status."""

from collections.abc import Iterator
from dataclasses import dataclass

from saml_operator.api.identity_provider import IdentityProviderSpec, Leftover
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.delivery.doubts import AWAITED, LOST, Doubt, succession_ends
from saml_operator.delivery.view import View
from saml_operator.idps.clients import ClientKeeper, SeenClient
from saml_operator.resolution.login.fields import as_login, exceeds
from saml_operator.resolution.login.wanted import Request


@dataclass(frozen=True)
class Judge:
    """Judges the clients that no registration orders, at one moment."""

    view: View
    clients: ClientKeeper
    # The realm's spec, or its valid fields if it is not `is_valid`.
    idp: IdentityProviderSpec
    is_valid: bool
    restore_ends: float | None
    now: float

    def doubts_about(self, client: SeenClient) -> Iterator[Doubt]:
        """Yields each reason to take a client for one that is still needed."""
        view = self.view
        last_owner = client.registration
        if not view.is_connected:
            yield Doubt("the cluster cannot be read")
        yield from view.doubts_about(client.entity_id, last_owner if last_owner.namespace else None, self.now)
        member = view.members.get(last_owner)
        is_accounted_for = view.has_seen_withdrawn(client.entity_id) or (
            member and member.registration.status.conditions
        )
        if self.now < (self.restore_ends or 0) and not is_accounted_for:
            yield Doubt("its registration may be about to be restored", until=self.restore_ends)

    def reason_to_keep(self, client: SeenClient) -> tuple[Doubt, GrantedLogin] | None:
        """Returns why an enabled client stays, and the login that it has. None if it has to go."""
        for doubt in self.doubts_about(client):
            login = self.clients.login_of(client.entity_id, self.idp, doubt.limit)
            if doubt.allows(login) and self._is_granted(client, login):
                return doubt, login
        return None

    def is_cut_off(self, client: SeenClient) -> bool:
        return self.idp.cuts_off(client.registration.namespace, client.entity_id, self._is_trusted(client))

    def most_granted(self, client: SeenClient, login: GrantedLogin) -> GrantedLogin:
        """What the realm would grant now to a registration that asked for this login."""
        if not self.is_valid:
            return login
        request = Request(self.idp, as_login(login), self._is_trusted(client))
        return request.most_for(client.entity_id).login

    def _is_granted(self, client: SeenClient, login: GrantedLogin) -> bool:
        return not exceeds(as_login(login), as_login(self.most_granted(client, login)))

    def _is_trusted(self, client: SeenClient) -> bool:
        return client.registration.namespace in self.view.scope.trust.namespaces


def leftover_client(client: SeenClient, doubt: Doubt) -> Leftover:
    registration = doubt.heir.key if doubt.heir else client.registration
    return Leftover(entity_id=client.entity_id, registration=str(registration), message=doubt.why, until=doubt.until)


def leftover_files(registration: Registration) -> Leftover | None:
    """Names what `serve` and `sync` may still hold for a registration. The operator cannot see whether they do."""
    spec = registration.spec
    status = registration.status
    until = None if status.lost_config_maps else succession_ends(registration)
    if not (status.lost_config_maps or (status.conditions and until)):
        return None
    why = LOST if status.lost_config_maps else f"if a deleted registration has left it, {AWAITED}"
    subject = spec.entity_id or spec.entity_id_pattern or ""
    return Leftover(entity_id=subject[:255], registration=str(registration.key), message=why, until=until)
