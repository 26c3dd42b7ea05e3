"""Apereo CAS. It is given a service definition for each registration, which `sync` writes (`services.py`)."""

from collections.abc import Iterator

from saml_operator import migrations
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import STANDARD_FORMATS, Login, format_uri
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedCas, GrantedLogin, LoginSummary, Status
from saml_operator.idps.cas import cas_service
from saml_operator.idps.cas.cas_service import service_of
from saml_operator.idps.cas.mfa import NO_PROVIDER
from saml_operator.idps.cas.policy import policy_of
from saml_operator.idps.cas.release import without_what_cas_misreads
from saml_operator.idps.product import OF_A_FULL_PRODUCT, Product, Slip, unsolicited_url
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import is_rsa
from saml_operator.metadata.changes import Change
from saml_operator.metadata.facts import certificates_for, saml2_roles
from saml_operator.metadata.xml import Element

# CAS answers these only after a login in the browser, or not at all. For PAOS it takes a password and asks no more.
_BROWSER_BINDINGS = frozenset(
    {
        *(xml.BINDINGS + name for name in ("HTTP-POST", "HTTP-POST-SimpleSign", "HTTP-Artifact", "HTTP-Redirect")),
        *(f"urn:oasis:names:tc:SAML:1.0:profiles:{name}" for name in ("browser-post", "artifact-01")),
    }
)
_TAKEN = (
    *(Slip.UNKNOWN_INDEX, Slip.OTHER_DESTINATION),
    *(Slip.OTHER_NAME_ID, Slip.OTHER_TIME, Slip.NEEDLESS_BAD_SIGNATURE),
)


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
        return NO_PROVIDER if protection == "mfa" and not idp.mfa.cas_provider else None

    def warnings(self, idp: IdentityProviderSpec, login: GrantedLogin) -> Iterator[Problem]:
        if login.name_id and format_uri(login.name_id.format) not in STANDARD_FORMATS:
            message = f"CAS knows only SAML's own NameID formats, and sends {login.name_id.format} as unspecified"
            yield Problem(Code.NOT_ENFORCED, message)

    def without_what_it_misreads(self, login: GrantedLogin, is_trusted: bool) -> GrantedLogin:
        return without_what_cas_misreads(login, is_trusted)

    def own_settings(
        self, registration: Registration, previous: Status, is_trusted: bool
    ) -> tuple[GrantedCas | None, Failure | None]:
        own = cas_service.granted_cas(registration.spec.cas, is_trusted)
        conflict = cas_service.conflict_between(registration.spec.login, service_of(own))
        if own is None or conflict is None:
            return own, None
        if not migrations.lacks_cas_settings(previous):
            own = cas_service.with_release_of(previous.login.cas if previous.login else None, own)
        return own, Failure(Reason.NOT_ENFORCEABLE, conflict)

    def defaults_beside(self, own: GrantedCas | None, defaults: Login) -> Login:
        return cas_service.defaults_beside(defaults, service_of(own))

    def keeps_default_protections(self, own: GrantedCas | None) -> bool:
        return bool(service_of(own))

    def with_own_settings(
        self, login: GrantedLogin | None, own: GrantedCas | None, is_trusted: bool
    ) -> GrantedLogin | None:
        if own is None and (login is None or login.cas is None):
            return login
        return policy_of((login or GrantedLogin()).model_copy(update={"cas": own}), is_trusted, has_realm=True).login

    def own_protections(self, registration: Registration) -> Json:
        cas = registration.spec.cas
        return cas_service.protections_in(cas.service) if cas and cas.service else {}

    def own_changes(self, old: GrantedLogin | None, new: GrantedLogin | None) -> Iterator[Change]:
        return cas_service.service_changes(*(service_of(each.cas if each else None) for each in (old, new)))

    def summary(self, login: GrantedLogin | None, is_trusted: bool, has_realm: bool) -> LoginSummary | None:
        # With no realm, only spec.cas says that the IdP is CAS.
        return policy_of(login, is_trusted, has_realm).summary if has_realm or (login and login.cas) else None

    def takes_every_request(self, login: GrantedLogin) -> bool:
        return cas_service.refuses_only_users(service_of(login.cas))

    def takes(self, slip: Slip, login: GrantedLogin) -> bool | None:
        return True if slip in _TAKEN else super().takes(slip, login)

    def consumer_bindings(self, login: GrantedLogin) -> frozenset[str] | None:
        return _BROWSER_BINDINGS if login.allow or login.mfa else None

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


PRODUCT = _Cas("CAS", OF_A_FULL_PRODUCT, closes_what_it_cannot_protect=True)
