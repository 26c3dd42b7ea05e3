"""A realm as its registrations see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from saml_operator import migrations
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider, IdentityProviderSpec, SigningCertificate
from saml_operator.api.model import fingerprint
from saml_operator.api.status import GrantedLogin, Result, Status
from saml_operator.idps import product_named
from saml_operator.resolution.login.idp_keys import signing_certificates

NOT_YET = Failure(Reason.FETCH_FAILED, "it has not answered yet")


@dataclass(frozen=True)
class Realm:
    """A realm's settings and its IdP's metadata. A realm with no SamlIdentityProvider is None instead."""

    # None when it cannot be read. Nothing new is published then.
    spec: IdentityProviderSpec | None
    problem: Failure | None = None
    # The data of <name>-idp, or why there is none.
    application_data: Mapping[str, bytes] | None = None
    application_problem: Failure | None = None
    # Of a spec that is invalid. They serve only to reduce access.
    valid_fields: IdentityProviderSpec | None = None
    # The IdP's. None where they have not been asked for: with no cluster, or before the first answer.
    certificates: list[SigningCertificate] | None = None
    attributes_without_source: frozenset[str] = frozenset()
    # Its SamlIdentityProvider is gone, and `valid_fields` is its last spec.
    is_deleted: bool = False

    @classmethod
    def of(
        cls, idp: IdentityProvider, data: Mapping[str, bytes] | None = None, why_no_data: Failure | None = None
    ) -> "Realm":
        problem = idp.problem
        if problem and not idp.is_deleted:
            problem = unreadable(idp.key.name, problem.message)
        certificates: list[SigningCertificate] | None = None
        if data:
            certificates = signing_certificates(data["signing.pem"], idp.status.certificates or ())
        elif data is None and why_no_data is not NOT_YET:
            certificates = []
        return cls(idp.spec, problem, data, why_no_data, idp.valid_fields, certificates, is_deleted=idp.is_deleted)

    @property
    def readable(self) -> IdentityProviderSpec | None:
        """The spec, or as much of it as is valid."""
        return self.spec or self.valid_fields

    @cached_property
    def terms(self) -> str:
        """A hash of all that a grant can depend on. Approvals and blocks change often, and are hashed apart."""
        idp = self.readable
        return fingerprint(idp and idp.model_dump(mode="json", exclude={"approvals", "blocked"}))


def unreadable(name: str, why: str) -> Failure:
    return Failure(
        Reason.REFERENCE_NOT_FOUND,
        f"the SamlIdentityProvider {name} cannot be read, so nothing new is published until an administrator mends "
        f"that: {why}",
    )


def login_url(realm: Realm | None, entity_id: str | None, login: GrantedLogin) -> str | None:
    """The link that starts a login at the IdP, if the login has one."""
    if not (realm and realm.spec and entity_id and login.idp_initiated):
        return None
    sso_url = (realm.application_data or {}).get("sso-url", b"").decode() or None
    return product_named(realm.spec.product).login_url(realm.spec, sso_url, entity_id, login.idp_initiated.relay_state)


def why_no_application_data(realm: Realm | None, name: str) -> Result:
    """Says why <name>-idp cannot be written. The result is empty when it can."""
    if realm and realm.application_data is not None:
        return Result()
    if realm and (problem := realm.problem or realm.application_problem):
        return Result(
            reason=problem.reason, message=f"the metadata of the SamlIdentityProvider {name}: {problem.message}"
        )
    message = (
        f"target.identityProvider needs a SamlIdentityProvider named {name} with metadata; an administrator sets that"
    )
    return Result(reason=Reason.REFERENCE_NOT_FOUND, message=message)


def application_data_for(realm: Realm | None, status: Status) -> dict[str, bytes]:
    """The keys of one registration's <name>-idp."""
    if realm is None or not realm.application_data:
        return {}
    data = dict(realm.application_data)
    if idp := realm.readable:
        signs = migrations.signs_requests(status)
        data["metadata.xml"] = product_named(idp.product).metadata_for_application(idp, data["metadata.xml"], signs)
    if status.login and status.login.url:
        data["login-url"] = status.login.url.encode()
    return data
