"""Sets the ownership record against a product's clients. After a rebuild from Git, only their marks know the owners."""

import time

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Allow, Login
from saml_operator.idps.clients import ClientKeeper, SeenClient
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.login.fields import FIELDS, Effect, as_login
from saml_operator.resolution.ownership.claimant import recorded_login
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.ownership.record import Owner


def heed_marks(claims: Claims, realm: str, idp: IdentityProviderSpec, clients: ClientKeeper) -> bool:
    """Returns whether the record has changed."""
    has_changed = False
    for client in clients.ours():
        entity = realm, entity_key(client.entity_id)
        if client.registration.namespace and not _knows_better(claims.record.owner(entity), client):
            claims.record.put(entity, client.entity_id, _owner_of(client, idp, clients))
            # A registration that publishes it takes it back, if the rules let it.
            claims.on_record_changed([entity])
            has_changed = True
    return has_changed


def _knows_better(owner: Owner | None, client: SeenClient) -> bool:
    """A record that has never had the client's registration may have begun with a rival that came first."""
    return owner is not None and str(client.registration) in (str(owner.key), *(owner.predecessors or ()))


def _owner_of(client: SeenClient, idp: IdentityProviderSpec, clients: ClientKeeper) -> Owner:
    """Takes each protection of the client that is not the realm's default for its registration's own."""
    seen = as_login(clients.login_of(client.entity_id, idp, None))
    if seen.allow:
        # A group that the realm no longer lists has no name that a login could have.
        listed = [each.name for each in idp.groups if each.name in seen.allow.groups]
        seen = seen.model_copy(update={"allow": Allow(groups=listed)})
    defaults = idp.defaults or Login()
    own = {
        field.name: getattr(seen, field.name)
        for field in FIELDS
        if field.effect is Effect.PROTECTS and field.gives_more(defaults, seen)
    }
    login, _ = recorded_login(Login().model_copy(update=own))
    namespace, name = client.registration
    return Owner(namespace=namespace, name=name, is_named=True, login=login or None, since=int(time.time()))
