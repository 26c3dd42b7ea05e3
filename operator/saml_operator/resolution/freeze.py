"""The step that decides whether the sources may be used at all."""

from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.grant import grant_login
from saml_operator.resolution.selection import check_bound


class Freeze(NamedTuple):
    """Nothing new is published. What is published stays, with its login."""

    # A fault of the registration or its namespace. It is not Ready.
    blocker: Failure | None
    # A fault of the realm. The last good copy still counts as Ready.
    hold: Failure | None = None


def why_frozen(inputs: Inputs) -> Freeze | None:
    spec = inputs.spec
    realm = inputs.realm
    blocker = inputs.registration.problem or check_bound(inputs.bound)
    if realm and realm.spec is None:
        return Freeze(blocker, realm.problem)
    if inputs.idp:
        blocker = blocker or grant_login(inputs.idp, spec.login, inputs.is_trusted).refusal
    elif spec.login or spec.require_approval:
        blocker = blocker or Failure(
            Reason.REFERENCE_NOT_FOUND,
            f"spec.{'login' if spec.login else 'requireApproval'} needs a SamlIdentityProvider named {spec.realm} "
            "in the operator's namespace; an administrator creates it",
        )
    return Freeze(blocker) if blocker else None
