"""Which steps prove a second factor, and whether a flow always runs one of them."""

from collections.abc import Callable, Sequence
from enum import Enum, auto

from saml_operator.idps.keycloak.flows import ALTERNATIVE, CONDITIONAL, REQUIRED, Step

ONE_TIME_CODE = "auth-otp-form"
SECURITY_KEY = "webauthn-authenticator"
PASSKEY = "webauthn-authenticator-passwordless"
RECOVERY_CODE = "auth-recovery-authn-code-form"
# Each step that proves one, and the type of credential that it records.
SECOND_FACTORS = {
    ONE_TIME_CODE: "otp",
    SECURITY_KEY: "webauthn",
    PASSKEY: "webauthn-passwordless",
    RECOVERY_CODE: "recovery-authn-codes",
}
# The beginnings of the ids of Keycloak's own steps. A test holds this to each Keycloak that is tested.
_STOCK = (
    "allow-access-", "auth-conditional-otp-", "auth-cookie", "auth-otp-", "auth-password-", "auth-recovery-",
    "auth-spnego", "auth-username-", "auth-x509-", "conditional-", "deny-access-", "direct-grant-", "docker-http-",
    "http-basic-", "identity-provider-", "idp-", "no-cookie-", "organization", "registration-", "reset-",
    "user-session-limits", "webauthn-",
)  # fmt: skip


class Proof(Enum):
    """What shows that a flow always demands a second factor."""

    NONE = auto()
    # Only the administrator who names the flow can say what the plug-in does.
    PLUG_IN = auto()
    KNOWN_STEP = auto()


def is_plug_in(provider: str) -> bool:
    return not provider.startswith(_STOCK)


def proof_in(steps: Sequence[Step]) -> Proof:
    if _always_runs(steps, lambda provider: provider in SECOND_FACTORS):
        return Proof.KNOWN_STEP
    if _always_runs(steps, lambda provider: provider in SECOND_FACTORS or is_plug_in(provider)):
        return Proof.PLUG_IN
    return Proof.NONE


def _always_runs(steps: Sequence[Step], counts: Callable[[str], bool]) -> bool:
    """Whether every way through has a step that counts. Alternatives run only beside no required or conditional one."""

    def has_one(step: Step) -> bool:
        return _always_runs(step.steps, counts) if step.alias else counts(step.provider)

    if any(step.requirement in (REQUIRED, CONDITIONAL) for step in steps):
        return any(has_one(step) for step in steps if step.requirement == REQUIRED)
    alternatives = [step for step in steps if step.requirement == ALTERNATIVE]
    return bool(alternatives) and all(map(has_one, alternatives))
