"""The fields of a CAS service definition that a registration replaces."""

from typing import Any

SERVICE_CLASS = "org.apereo.cas.support.saml.services.SamlRegisteredService"
SERVICES_PACKAGE = "org.apereo.cas.services."
DEFAULT_ACCESS_STRATEGY = f"{SERVICES_PACKAGE}DefaultRegisteredServiceAccessStrategy"
# A chain of access strategies hides the password form only if each of them does. So ours say that they do, which leaves
# the decision to the one in cas.service.
LEAVES_DELEGATION_ALONE = {
    "@class": f"{SERVICES_PACKAGE}DefaultRegisteredServiceDelegatedAuthenticationPolicy",
    "exclusive": True,
}
# A key with one of these values is empty or off.
EMPTY: tuple[object, ...] = (None, False, "false", "", [], {})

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


def is_saml_service(service: dict[str, Any]) -> bool:
    return service.get("@class") == SERVICE_CLASS or "metadataLocation" in service


def matching_strategy(service: dict[str, Any]) -> tuple[str, bool]:
    """The name of its class with no package, and whether a literal one ignores case."""
    strategy = service.get("matchingStrategy") or {}
    if not isinstance(strategy, dict):
        strategy = {"@class": strategy}
    name, ignores_case = strategy.get("@class", ""), strategy.get("caseInsensitive")
    return name.rpartition(".")[2] if isinstance(name, str) else "unknown", ignores_case in (True, "true", "True")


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
