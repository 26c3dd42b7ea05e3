"""Finds the approvals that no registration rests on."""

from collections.abc import Iterator, Sequence

from saml_operator.api.identity_provider import Approval, IdentityProviderSpec
from saml_operator.api.registration import Registration
from saml_operator.resolution.approval.digest import approval_digest
from saml_operator.resolution.login.wanted import requested_login_of


def unused_approvals(
    idp: IdentityProviderSpec, registrations: Sequence[Registration]
) -> Iterator[tuple[Approval, str]]:
    """Yields each with the reason. `registrations` are all of the realm's. In doubt, an approval counts as used."""
    patterns = [each for each in registrations if each.spec.entity_id is None]
    by_entity: dict[str | None, list[Registration]] = {}
    for registration in registrations:
        by_entity.setdefault(registration.spec.entity_id, []).append(registration)
    for approval in idp.approvals:
        asking = by_entity.get(approval.entity_id, [])
        if any(each.spec.covers(approval.entity_id) for each in patterns):
            continue
        if not asking:
            yield approval, "no registration asks for this entity"
        elif not any(_may_rest_on(approval.digest, each) for each in asking):
            yield approval, f"it is not for what {asking[0].key} has now"


def _may_rest_on(digest: str, registration: Registration) -> bool:
    status = registration.status
    if status.entity_digest is None or status.observed_generation != registration.generation:
        return True
    logins = (registration.spec.login, requested_login_of(status))
    published = [approval_digest(registration.key.namespace, login, status.entity_digest) for login in logins]
    return digest in (status.approved_digest, *published, *(each.digest for each in status.pending or ()))
