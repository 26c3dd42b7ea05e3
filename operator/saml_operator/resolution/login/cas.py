"""Brings `spec.cas` into the login in force, and sums that login up."""

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedCas, GrantedLogin, LoginSummary, Status
from saml_operator.idps.cas.cas_service import conflict_between, granted_cas, service_of, with_release_of
from saml_operator.idps.cas.policy import may_be_cas, policy_of
from saml_operator.idps.summary import plain_summary


def cas_in_force(
    registration: Registration, previous: Status, is_trusted: bool
) -> tuple[GrantedCas | None, Failure | None]:
    """Returns what of `spec.cas` is in force. A failure says why that goes on sending what it sent before."""
    cas = granted_cas(registration.spec.cas, is_trusted)
    conflict = conflict_between(registration.spec.login, service_of(cas))
    if cas is None or conflict is None:
        return cas, None
    # A status with no `trusted` is from a release whose `sync` took cas.service from the spec.
    if previous.trusted is not None:
        cas = with_release_of(previous.login.cas if previous.login else None, cas)
    return cas, Failure(Reason.NOT_ENFORCEABLE, conflict)


def with_cas(
    login: GrantedLogin | None, cas: GrantedCas | None, product: str | None, is_trusted: bool
) -> GrantedLogin | None:
    """Returns the login with `cas`, and without the parts that this decides."""
    if not may_be_cas(product) or (cas is None and (login is None or login.cas is None)):
        return login
    login = (login or GrantedLogin()).model_copy(update={"cas": cas})
    return policy_of(login, is_trusted, has_realm=product is not None).login


def cas_summary(login: GrantedLogin | None, product: str | None, is_trusted: bool) -> LoginSummary | None:
    """The summary of its definition. None unless the realm or `spec.cas` says that the IdP is CAS."""
    if may_be_cas(product) and (product or (login and login.cas)):
        return policy_of(login, is_trusted, has_realm=product is not None).summary
    return None


def summary_of(status: Status) -> LoginSummary:
    return status.summary or plain_summary(status.login or GrantedLogin())
