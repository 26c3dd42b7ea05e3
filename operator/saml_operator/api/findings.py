"""What says that metadata, though authentic, will give trouble."""

from enum import StrEnum
from typing import Literal, NamedTuple


class Code(StrEnum):
    NO_SAML2_ROLE = "NoSaml2Role"
    NO_USABLE_BINDING = "NoUsableBinding"
    NO_SIGNING_KEY = "NoSigningKey"
    NO_ENCRYPTION_KEY = "NoEncryptionKey"
    UNREADABLE_KEY = "UnreadableKey"
    WEAK_KEY = "WeakKey"
    CERTIFICATE_EXPIRED = "CertificateExpired"
    CERTIFICATE_EXPIRING = "CertificateExpiring"
    INSECURE_ENDPOINT = "InsecureEndpoint"
    LOCAL_ENDPOINT = "LocalEndpoint"
    REPAIRED = "Repaired"
    SHADOWED_COPY = "ShadowedCopy"
    SIGNER_EXPIRED = "SignerExpired"
    REQUIRED_ATTRIBUTE_WITHHELD = "RequiredAttributeWithheld"
    NOT_ENFORCED = "NotEnforced"
    IDP_CONFIGURATION_TAGS = "IdPConfigurationTags"
    NOT_AN_ADDRESS = "NotAnAddress"
    ODD_ENTITY_ID = "OddEntityID"
    NAME_ID_MISMATCH = "NameIDMismatch"
    ASSERTION_NOT_SIGNED = "AssertionNotSigned"
    DUPLICATE_ATTRIBUTE = "DuplicateAttribute"
    UNUSED_SETTING = "UnusedSetting"
    ODD_VALUE = "OddValue"
    UNAPPROVED_CLAIM = "UnapprovedClaim"
    ENDPOINT_REMOVED = "EndpointRemoved"
    DELIVERY_FAILED = "DeliveryFailed"
    BLOCKED = "Blocked"
    CONTESTED = "Contested"
    IDP_KEY_NOT_PINNED = "IdPKeyNotPinned"
    ATTRIBUTE_HAS_NO_SOURCE = "AttributeHasNoSource"


# No login can work.
ERRORS = frozenset(
    {
        Code.NO_SAML2_ROLE,
        Code.NO_USABLE_BINDING,
        Code.NO_SIGNING_KEY,
        Code.NO_ENCRYPTION_KEY,
        Code.ASSERTION_NOT_SIGNED,
        Code.DELIVERY_FAILED,
    }
)


class Problem(NamedTuple):
    """A finding, before it is tied to an entity."""

    code: Code
    message: str
    # For a code that is an error only in some cases.
    stops_logins: bool = False

    @property
    def severity(self) -> Literal["error", "warning"]:
        return "error" if self.stops_logins or self.code in ERRORS else "warning"


# An entityID, and what was found in that entity.
Found = tuple[str, Problem]
