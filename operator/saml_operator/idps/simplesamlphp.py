"""SimpleSAMLphp reads the requested attributes, the NameID format and WantAssertionsSigned from metadata."""

from urllib.parse import urlencode

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.product import Product, never_empty
from saml_operator.metadata.rewrite import Rewrite


class _SimpleSamlPhp(Product):
    def login_url(
        self, idp: IdentityProviderSpec, sso_url: str | None, entity_id: str, relay_state: str | None
    ) -> str | None:
        query = urlencode({"spentityid": entity_id} | ({"RelayState": relay_state} if relay_state else {}))
        return sso_url and f"{sso_url}?{query}"

    def rewrite(self, standard: Rewrite, login: GrantedLogin) -> Rewrite:
        return never_empty(standard)


PRODUCT = _SimpleSamlPhp("SimpleSAMLphp", ("sign: Response", "sign: Both", "idpInitiated"))
