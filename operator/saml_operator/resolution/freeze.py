"""The step that decides whether the sources may be used at all."""

from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.selection import check_bound


class Freeze(NamedTuple):
    """Why nothing new is published. What is published stays, under the login that `login/in_force.py` gives it."""

    # A fault of the registration or its namespace. It is not Ready.
    fault: Failure | None
    # A fault of the realm. The last good copy still counts as Ready.
    hold: Failure | None = None


def why_frozen(inputs: Inputs) -> Freeze | None:
    spec = inputs.spec
    fault = inputs.registration.problem or check_bound(inputs.bound)
    if inputs.wanted.request:
        fault = fault or inputs.wanted.request.unapproved.refusal or inputs.wanted.conflict
    elif inputs.realm:
        return Freeze(fault, inputs.realm.problem)
    elif spec.login or spec.require_approval:
        fault = fault or Failure(
            Reason.REFERENCE_NOT_FOUND,
            f"spec.{'login' if spec.login else 'requireApproval'} needs a SamlIdentityProvider named {spec.realm} "
            "in the operator's namespace; an administrator creates it",
        )
    return Freeze(fault) if fault else None
