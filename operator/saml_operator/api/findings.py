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


# No login can work.
ERRORS = frozenset({Code.NO_SAML2_ROLE, Code.NO_USABLE_BINDING, Code.NO_SIGNING_KEY, Code.NO_ENCRYPTION_KEY})


class Problem(NamedTuple):
    """A finding, before it is tied to an entity."""

    code: Code
    message: str

    @property
    def severity(self) -> Literal["error", "warning"]:
        return "error" if self.code in ERRORS else "warning"
