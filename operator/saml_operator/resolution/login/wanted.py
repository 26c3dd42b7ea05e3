"""A login as it is asked of a realm. Nothing else calls `grant_login`."""

from dataclasses import dataclass, replace
from functools import cached_property

from saml_operator import migrations
from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.mistakes import fields_of
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedCas, GrantedLogin, Status
from saml_operator.idps import product_given, product_named
from saml_operator.resolution.login.claims import claims_in
from saml_operator.resolution.login.grant import Grant, grant_login
from saml_operator.resolution.login.realm import Realm


@dataclass(frozen=True)
class Request:
    """One login, under one realm's defaults and grants."""

    idp: IdentityProviderSpec
    login: Login | None
    is_trusted: bool
    # As `Status.kept_claims`.
    kept_claims: frozenset[str] = frozenset()
    # As `Product.own_settings`.
    own: GrantedCas | None = None

    @cached_property
    def defaults(self) -> Login:
        """The realm's defaults, as far as they apply to this registration."""
        return product_named(self.idp.product).defaults_beside(self.own, self.idp.defaults or Login())

    @cached_property
    def unapproved(self) -> Grant:
        return self._grant(is_approved=False)

    @cached_property
    def approved(self) -> Grant:
        if not self.unapproved.login.withheld:
            return self.unapproved
        return self._grant(is_approved=True)

    def _grant(self, is_approved: bool) -> Grant:
        return grant_login(
            self.idp, self.login, self.defaults, self.own, self.is_trusted, is_approved, self.kept_claims
        )

    def grant(self, is_approved: bool) -> Grant:
        return self.approved if is_approved else self.unapproved

    def most_for(self, entity_id: str | None) -> Grant:
        """The grant for an entity whose content is not known, so that any approval of it may be the right one."""
        return self.grant(is_approved=entity_id in self.idp.approved)

    def for_login(self, login: Login | None) -> "Request":
        return self if login is self.login else replace(self, login=login)

    def claims_kept_in(self, in_force: GrantedLogin | None) -> list[str]:
        """The kept claims that this request or the login in force still makes."""
        logins = filter(None, (self.unapproved.login, in_force)) if self.kept_claims else ()
        return sorted(self.kept_claims & {claim.key for login in logins for claim in claims_in(login, self.idp)})


@dataclass(frozen=True)
class Wanted:
    """What a registration's spec asks for, and of whom."""

    realm: Realm | None = None
    # None where there is no realm, or it cannot be read.
    request: Request | None = None
    is_trusted: bool = False
    # Both as `Product.own_settings` returns them.
    own: GrantedCas | None = None
    conflict: Failure | None = None

    @classmethod
    def by(cls, registration: Registration, previous: Status, realm: Realm | None, is_trusted: bool) -> "Wanted":
        idp = realm.spec if realm else None
        own, conflict = product_given(idp.product if idp else None).own_settings(registration, previous, is_trusted)
        if idp is None:
            return cls(realm, None, is_trusted, own)
        is_same_entity = previous.observed is not None and previous.observed.selector == registration.spec.selector
        kept = _kept_claims(previous, idp) if is_same_entity and not is_trusted else ()
        request = Request(idp, registration.spec.login, is_trusted, frozenset(kept), own)
        return cls(realm, request, is_trusted, own, conflict)


def _kept_claims(status: Status, idp: IdentityProviderSpec) -> list[str]:
    return migrations.kept_claims(status, lambda login: (claim.key for claim in claims_in(login, idp)))


def requested_login_of(status: Status) -> Login | None:
    """The login that the one in force was granted for."""
    return None if status.requested_login is None else stored_login(status.requested_login)


def stored_login(stored: Json | None) -> Login:
    """Reads a login that the operator has stored. Fields that a newer release wrote are left out."""
    return Login.model_validate({name: value for name, value in (stored or {}).items() if name in fields_of(Login)})
