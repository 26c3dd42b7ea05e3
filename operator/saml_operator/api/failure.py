"""Why something did not work, in the form that a status reports."""

import traceback
from enum import StrEnum

MAX_MESSAGE_LENGTH = 1500


class Reason(StrEnum):
    FETCH_FAILED = "FetchFailed"
    REFERENCE_NOT_FOUND = "ReferenceNotFound"
    INVALID_SPEC = "InvalidSpec"
    SOURCE_NOT_ALLOWED = "SourceNotAllowed"
    INVALID_METADATA = "InvalidMetadata"
    NO_ASSERTION_CONSUMER = "NoAssertionConsumer"
    UNSAFE_ENDPOINT = "UnsafeEndpoint"
    PRIVATE_KEY = "PrivateKey"
    LIMIT_EXCEEDED = "LimitExceeded"
    SIGNATURE_MISSING = "SignatureMissing"
    SIGNATURE_INVALID = "SignatureInvalid"
    WEAK_ALGORITHM = "WeakAlgorithm"
    SIGNER_REMOVED = "SignerRemoved"
    SIGNER_REVOKED = "SignerRevoked"
    METADATA_EXPIRED = "MetadataExpired"
    VALIDITY_TOO_LONG = "ValidityTooLong"
    ENTITY_NOT_FOUND = "EntityNotFound"
    ENTITY_CONFLICT = "EntityConflict"
    ENTITY_NOT_ALLOWED = "EntityNotAllowed"
    BLOCKED = "Blocked"
    NOT_ENFORCEABLE = "NotEnforceable"
    MFA_BYPASSABLE = "MfaBypassable"
    ATTRIBUTE_NOT_GRANTED = "AttributeNotGranted"
    GROUP_NOT_FOUND = "GroupNotFound"
    GROUP_NOT_GRANTED = "GroupNotGranted"
    LOGIN_NOT_IN_FORCE = "LoginNotInForce"
    AWAITING_APPROVAL = "AwaitingApproval"
    SOURCE_SHRANK = "SourceShrank"
    SOURCE_ROLLED_BACK = "SourceRolledBack"
    TARGET_CONFLICT = "TargetConflict"
    PUBLISH_FAILED = "PublishFailed"
    DELIVERY_FAILED = "DeliveryFailed"
    DELIVERY_CONFLICT = "DeliveryConflict"
    OWNED_ELSEWHERE = "OwnedElsewhere"
    DISABLED_AT_IDENTITY_PROVIDER = "DisabledAtIdentityProvider"
    UNSUPPORTED_VERSION = "UnsupportedVersion"
    SETUP_DUE = "SetupDue"
    SUSPENDED = "Suspended"


# Trying again will not mend these: someone has to change the cluster or the operator's flags.
NEEDS_A_PERSON = frozenset(
    {
        Reason.INVALID_SPEC,
        Reason.SOURCE_NOT_ALLOWED,
        Reason.WEAK_ALGORITHM,
        Reason.ENTITY_CONFLICT,
        Reason.ENTITY_NOT_ALLOWED,
        Reason.BLOCKED,
        Reason.NOT_ENFORCEABLE,
        Reason.AWAITING_APPROVAL,
        Reason.TARGET_CONFLICT,
        Reason.SUSPENDED,
    }
)

# A document arrived, and is not good enough.
REFUSED_DOCUMENT = frozenset(
    {
        Reason.INVALID_METADATA,
        Reason.NO_ASSERTION_CONSUMER,
        Reason.UNSAFE_ENDPOINT,
        Reason.PRIVATE_KEY,
        Reason.LIMIT_EXCEEDED,
        Reason.SIGNATURE_MISSING,
        Reason.SIGNATURE_INVALID,
        Reason.SIGNER_REVOKED,
        Reason.METADATA_EXPIRED,
        Reason.VALIDITY_TOO_LONG,
        Reason.ENTITY_NOT_FOUND,
    }
)
# What is missing for one of these is missing on purpose. For any other reason it is a fault.
WITHDRAWALS = frozenset(
    {
        Reason.SIGNER_REVOKED,
        Reason.METADATA_EXPIRED,
        Reason.ENTITY_NOT_FOUND,
        Reason.ENTITY_CONFLICT,
        Reason.ENTITY_NOT_ALLOWED,
        Reason.BLOCKED,
        Reason.AWAITING_APPROVAL,
    }
)


class Failure(Exception):
    """An expected fault. Tenants read the message, so it holds no credential, query string or fetched body."""

    def __init__(self, reason: Reason, message: str, retry_after: float = 0) -> None:
        self.reason = reason
        self.message = message if len(message) <= MAX_MESSAGE_LENGTH else message[: MAX_MESSAGE_LENGTH - 1] + "…"
        self.retry_after = retry_after
        # The entity that a refused one-entity document claimed to be.
        self.entity_id: str | None = None
        super().__init__(self.message)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Failure) and (self.reason, self.message) == (other.reason, other.message)

    def __hash__(self) -> int:
        return hash((self.reason, self.message))

    def detached(self, place: str = "") -> "Failure":
        """A copy that is safe to keep: a traceback would hold on to documents and credentials."""
        return Failure(self.reason, f"{place}: {self.message}" if place else self.message, self.retry_after)

    @staticmethod
    def joined(failures: "list[Failure]") -> "Failure":
        """The first one's reason, and every message."""
        message = " | ".join(failure.message for failure in failures)
        return Failure(failures[0].reason, message, min(failure.retry_after for failure in failures))

    @staticmethod
    def from_status(reason: str, message: str | None) -> "Failure":
        """A newer release may have written a reason that this one does not know."""
        return Failure(Reason(reason) if reason in list(Reason) else Reason.FETCH_FAILED, message or "")


def frames_of(error: BaseException) -> str:
    """A traceback for the log, without the error's own text, which may quote a credential."""
    return "".join(traceback.format_tb(error.__traceback__)) + type(error).__name__
