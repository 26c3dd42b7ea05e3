"""Names that users and other programs rely on."""

GROUP = "saml-operator.io"
VERSION = "v1"
API_VERSION = f"{GROUP}/{VERSION}"
KIND = "SamlServiceProvider"
PLURAL = "samlserviceproviders"
IDP_KIND = "SamlIdentityProvider"
IDP_PLURAL = "samlidentityproviders"

REFRESH_ANNOTATION = f"{GROUP}/refresh"
ALLOWED_IDS_ANNOTATION = f"{GROUP}/allowed-entity-ids"
LAST_APPLIED_ANNOTATION = "kubectl.kubernetes.io/last-applied-configuration"

MANAGER = "saml-operator"
MANAGED_BY_LABEL = "app.kubernetes.io/managed-by"
OUTPUT_SELECTOR = f"{MANAGED_BY_LABEL}={MANAGER}"
CACHE_CONFIG_MAP = "saml-operator-cache"
# On the ConfigMaps in which the operator keeps what outlives a resource. Its value says which record they hold.
RECORD_LABEL = f"{GROUP}/record"
GIVEN_UP_ANNOTATION = f"{GROUP}/given-up"
SINGLE_ENTITY_KEY = "metadata.xml"
