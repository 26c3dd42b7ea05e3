"""The fields of a CAS service definition that a registration replaces."""

from typing import Any

SERVICE_CLASS = "org.apereo.cas.support.saml.services.SamlRegisteredService"
SERVICES_PACKAGE = "org.apereo.cas.services."
DEFAULT_ACCESS_STRATEGY = f"{SERVICES_PACKAGE}DefaultRegisteredServiceAccessStrategy"

# They say which service this is, and where and how its metadata is read. All others are policy, and are carried over.
REPLACED = frozenset(
    {
        "id",
        "name",
        "serviceId",
        "matchingStrategy",
        "evaluationOrder",
        "metadataLocation",
        "metadataProxyLocation",
        "metadataMaxValidity",
        "metadataSignatureLocation",
        "metadataExpirationDuration",
        "metadataCriteriaPattern",
        "metadataCriteriaDirection",
        "metadataCriteriaEntityAttributes",
        "metadataCriteriaRoles",
        "metadataCriteriaRemoveRolelessEntityDescriptors",
        "metadataCriteriaRemoveEmptyEntitiesDescriptors",
        "requireSignedRoot",
        "validateMetadataCertificates",
    }
)


def plain_list(value: Any) -> list[Any]:
    """Takes Jackson's ["java.util.ArrayList", [...]] as well as a list or one value."""
    match value:
        case [str(kind), list(items)] if kind.startswith("java."):
            return items
        case list(items):
            return items
    return [value]


def flag(value: Any, default: bool) -> bool:
    """Jackson reads "true" and "false" in quotes too."""
    return default if value is None else str(value).lower() == "true"
