"""Keycloak. It reads no metadata, so `keeper.py` keeps a client in it for each entity."""

from collections.abc import Iterator

from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED, format_uri
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.clients import ClientKeeper, ClientSettings, Connection
from saml_operator.idps.keycloak.descriptor import with_usable_endpoints, without_demand_to_sign
from saml_operator.idps.keycloak.limits import about_reserved_parameter, refusals, troubles
from saml_operator.idps.product import OF_A_FULL_PRODUCT, Product, Slip
from saml_operator.metadata import xml
from saml_operator.metadata.entity import entity_key
from saml_operator.metadata.xml import Element

# It refuses a request with any other slip.
_TAKEN = (
    *(Slip.OTHER_BINDING, Slip.ANSWER_BY_REDIRECT, Slip.UNKNOWN_INDEX),
    *(Slip.OTHER_NAME_ID, Slip.OTHER_TIME, Slip.NEEDLESS_BAD_SIGNATURE),
)


class _Keycloak(Product):
    def mfa_context(self, idp: IdentityProviderSpec) -> str | None:
        """Claims none. Whether Keycloak states it is seen at delivery."""
        return None

    def mfa_provider(self, idp: IdentityProviderSpec) -> str | None:
        return idp.mfa.keycloak_flow

    def login_url(
        self, idp: IdentityProviderSpec, sso_url: str | None, entity_id: str, relay_state: str | None
    ) -> str | None:
        """Returns the link to the client. The client holds the relay state."""
        if idp.keycloak is None:
            return None
        return f"{sso_url or idp.keycloak.address('', '/protocol/saml')}/clients/{entity_key(entity_id)}"

    def why_not_enforced(self, idp: IdentityProviderSpec, protection: str) -> str | None:
        if idp.keycloak is None:
            return (
                "mfa, encrypt and allow need spec.keycloak in the SamlIdentityProvider: only its clients enforce them"
            )
        return None

    def without_what_it_misreads(self, login: GrantedLogin, is_trusted: bool) -> GrantedLogin:
        """Withholds another name for an attribute that a client scope sends: the scope alone names it."""
        for each in login.attributes or ():
            if each.keycloak_scope and each.rename:
                words = f"the name {each.rename} for {each.name} (a client scope names it)"
                login = login.withholding("rename", each.name, words)
        return login

    def warnings(self, idp: IdentityProviderSpec, login: GrantedLogin) -> Iterator[Problem]:
        if login.name_id is None:
            return
        uri = format_uri(login.name_id.format)
        attribute = login.name_id.attribute
        if uri not in (TRANSIENT, PERSISTENT, EMAIL_ADDRESS, UNSPECIFIED) or (uri == UNSPECIFIED and not attribute):
            yield Problem(
                Code.NOT_ENFORCED,
                f"Keycloak cannot send this nameID, and sends it as {'unspecified' if attribute else 'persistent'}; "
                "use a named format, and for unspecified an attribute",
            )
        if login.name_id.source in ("id", "groups"):
            yield Problem(
                Code.NOT_ENFORCED,
                f"Keycloak cannot make a NameID of {attribute} (from: {login.name_id.source}), so every login fails; "
                "for a lasting opaque one, use persistent with no attribute",
                stops_logins=True,
            )

    def checks_entities(self, idp: IdentityProviderSpec, login: GrantedLogin) -> bool:
        return idp.keycloak is not None

    def problems_in(
        self, entity: Element, idp: IdentityProviderSpec, login: GrantedLogin, now: float
    ) -> Iterator[Problem]:
        # An entity with other roles alone gets no client, and needs none.
        if idp.keycloak and entity.find(xml.SERVICE_PROVIDER) is not None:
            yield from dict.fromkeys(refusals(entity, login, now))
            yield from troubles(entity, login, idp.keycloak)

    def takes(self, slip: Slip, login: GrantedLogin) -> bool | None:
        if slip is Slip.OTHER_CONTEXT:
            # Where it states a context, it refuses those that mfa.otherContexts does not list.
            return None if login.mfa_context else True
        return slip in _TAKEN

    def objection_to(self, consumer: str, bindings: set[str]) -> str | None:
        if bindings.isdisjoint(xml.BINDINGS + name for name in ("HTTP-POST", "HTTP-Artifact")):
            return f"Keycloak answers only by HTTP-POST or HTTP-Artifact; register {consumer} for one of those"
        return about_reserved_parameter(consumer)

    def other_settings(self, idp: IdentityProviderSpec) -> object:
        return idp.keycloak is not None and [bool(idp.keycloak.mdq_url), *idp.keycloak.keep_mappers]

    def leaves_release_alone(self, idp: IdentityProviderSpec, entity_id: str) -> bool:
        return idp.keycloak is not None and entity_id in idp.keycloak.keep_mappers

    def client_settings(self, idp: IdentityProviderSpec) -> ClientSettings | None:
        return idp.keycloak

    def takes_over(self, idp: IdentityProviderSpec, entity_id: str) -> bool:
        return idp.keycloak is not None and (entity_id in idp.keycloak.adopt or entity_id in idp.keycloak.keep_mappers)

    def metadata_for_application(self, idp: IdentityProviderSpec, document: bytes, signs_requests: bool) -> bytes:
        if idp.keycloak is None:
            return document
        usable = with_usable_endpoints(document)
        return usable if signs_requests else without_demand_to_sign(usable)

    def client_keeper(self, idp: IdentityProviderSpec, connection: Connection) -> ClientKeeper:
        # Only the operator needs the HTTP client, which is slow to import.
        from saml_operator.idps.keycloak.keeper import Keeper

        return Keeper(idp, connection)


PRODUCT = _Keycloak("Keycloak", OF_A_FULL_PRODUCT, has_release_rules=False)
