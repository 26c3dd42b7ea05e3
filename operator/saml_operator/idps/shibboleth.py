"""The Shibboleth IdP takes its settings for an SP from entity attributes in the SP's metadata."""

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.product import SIGNING, Product, unsolicited_url
from saml_operator.metadata.rewrite import Rewrite

_PREFIX = "http://shibboleth.net/ns/"
_PROFILES = f"{_PREFIX}profiles/"
_BROWSER = f"{_PROFILES}saml2/sso/browser/"


class _Shibboleth(Product):
    def login_url(
        self, idp: IdentityProviderSpec, sso_url: str | None, entity_id: str, relay_state: str | None
    ) -> str | None:
        return unsolicited_url(sso_url, entity_id, relay_state)

    def rewrite(self, standard: Rewrite, login: GrantedLogin) -> Rewrite:
        tags: dict[str, list[str]] = {}
        if standard.attributes is not None:
            released = [each.source for each in login.attributes or ()]
            # Its NameID generators see only what is released.
            for_name_id = [login.name_id.source] if login.name_id and login.name_id.source else []
            tags[f"{_PREFIX}attributes/releaseAllValues"] = [*released, *for_name_id]
        if standard.name_id_format:
            tags[f"{_PROFILES}nameIDFormatPrecedence"] = [standard.name_id_format]
        if login.sign:
            tags[f"{_BROWSER}signResponses"] = [str(login.sign != "Assertion").lower()]
            tags[f"{_BROWSER}signAssertions"] = [str(login.sign != "Response").lower()]
        if login.encrypt is not None:
            tags[f"{_PROFILES}encryptAssertions"] = [str(login.encrypt).lower()]
        if login.encrypt:
            # With idp.encryption.optional, an SP that leaves out its key would be sent plain text.
            tags[f"{_PROFILES}encryptionOptional"] = ["false"]
        if login.mfa and login.mfa_context:
            tags[f"{_PROFILES}defaultAuthenticationMethods"] = [login.mfa_context]
            # This refuses a request that names a context of its own, which would avoid the default.
            tags[f"{_PROFILES}disallowedFeatures"] = ["0x1"]
        # A vendor's tag for the browser profile would beat ours for all profiles. No values removes it.
        general = [name for name in tags if name.startswith(_PROFILES) and not name.startswith(_BROWSER)]
        tags |= {name.replace(_PROFILES, _BROWSER): [] for name in general}
        return standard._replace(tags=tuple((name, tuple(dict.fromkeys(values))) for name, values in tags.items()))


PRODUCT = _Shibboleth(
    "Shibboleth", (*SIGNING, "encrypt", "mfa", "idpInitiated"), encrypts_by_default=True, configuration_prefix=_PREFIX
)
