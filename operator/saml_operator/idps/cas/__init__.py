"""Apereo CAS. It is given a service definition for each registration, which `sync` writes (`services.py`)."""

from collections.abc import Iterator

from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.product import Product, unsolicited_url
from saml_operator.metadata.certificates import is_rsa
from saml_operator.metadata.facts import certificates_for, saml2_roles
from saml_operator.metadata.xml import Element


class _Cas(Product):
    def mfa_provider(self, idp: IdentityProviderSpec) -> str | None:
        return idp.mfa.cas_provider

    def groups_attribute(self, idp: IdentityProviderSpec) -> str | None:
        return idp.groups_attribute

    def login_url(
        self, idp: IdentityProviderSpec, sso_url: str | None, entity_id: str, relay_state: str | None
    ) -> str | None:
        return unsolicited_url(sso_url, entity_id, relay_state)

    def why_not_enforced(self, idp: IdentityProviderSpec, protection: str) -> str | None:
        if protection == "mfa" and not idp.mfa.cas_provider:
            return "mfa needs mfa.casProvider in the SamlIdentityProvider; an administrator sets it"
        return None

    def is_given_the_login(self, idp: IdentityProviderSpec) -> bool:
        return True

    def checks_entities(self, idp: IdentityProviderSpec, login: GrantedLogin) -> bool:
        return bool(login.encrypt)

    def problems_in(
        self, entity: Element, idp: IdentityProviderSpec, login: GrantedLogin, now: float
    ) -> Iterator[Problem]:
        roles = saml2_roles(entity)
        certificates = [each.der for role in roles for each in certificates_for(role, "encryption")]
        if login.encrypt and certificates and not any(map(is_rsa, certificates)):
            yield Problem(
                Code.NO_ENCRYPTION_KEY,
                "assertions are to be encrypted, CAS encrypts only to RSA, and no certificate for encryption is RSA; "
                "add one, or set login.encrypt to false",
            )


PRODUCT = _Cas("CAS")
