"""A realm as its registrations see it."""

from collections.abc import Mapping
from dataclasses import dataclass

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import Result, Status
from saml_operator.idps import product_named


@dataclass(frozen=True)
class Realm:
    """One that has a SamlIdentityProvider. Where there is none, there is None."""

    # None when it cannot be read. What it governed then stays as it is.
    spec: IdentityProviderSpec | None
    problem: Failure | None = None
    # The data of <name>-idp, or why there is none.
    application_data: Mapping[str, bytes] | None = None
    application_problem: Failure | None = None


def why_no_application_data(realm: Realm | None, name: str) -> Result:
    """For a registration with target.identityProvider. Empty when there is some."""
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


def unreadable(name: str, why: str) -> Failure:
    return Failure(
        Reason.REFERENCE_NOT_FOUND,
        f"the SamlIdentityProvider {name} cannot be read, so nothing changes until an administrator mends that: {why}",
    )


def application_data_for(realm: Realm | None, status: Status) -> dict[str, bytes]:
    """The keys of one registration's <name>-idp."""
    data = dict(realm.application_data or {}) if realm else {}
    if data and realm and realm.spec:
        # A status from before this was recorded says nothing, and what the product wrote then stands.
        signs = bool(status.entity_count) if status.signs_requests is None else status.signs_requests
        product = product_named(realm.spec.product)
        data["metadata.xml"] = product.metadata_for_application(realm.spec, data["metadata.xml"], signs)
    if data and status.login and status.login.url:
        data["login-url"] = status.login.url.encode()
    return data
