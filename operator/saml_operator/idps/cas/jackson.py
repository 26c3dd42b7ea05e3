"""CAS's JSON names the Java type of every list and map. Plain ones are given the type that their field takes."""

from typing import Any

# From the fields of CAS 6.6's and 7.2's service classes. Every other collection there is a List.
_SETS = {
    "attributeRepositoryIds", "encryptableAttributes", "entityAttributeValues", "environments", "excludedAttributes",
    "excludedAuthenticationHandlers", "excludedServices", "includeOnlyAttributes", "multifactorAuthenticationProviders",
    "requiredAuthenticationHandlers", "supportedProtocols", "values",
}  # fmt: skip
_MAPS_OF_SETS = {"rejectedAttributes", "requiredAttributes"}
_MAPS = {
    *_MAPS_OF_SETS, "allowedAttributes", "attributeFriendlyNames", "attributeNameFormats", "attributeValueTypes",
    "attributes", "auxData", "context", "headers", "patterns", "properties",
}  # fmt: skip
# Fields that are an interface with one usual class.
_CLASSES = {"properties": "org.apereo.cas.services.DefaultRegisteredServiceProperty"}


def typed(value: Any, field: str = "", default_class: str | None = None) -> Any:
    match value:
        case [str(kind), list(items)] if kind.startswith("java."):
            return [kind, [typed(item) for item in items]]
        case list(items):
            return ["java.util.HashSet" if field in _SETS else "java.util.ArrayList", [typed(item) for item in items]]
        case dict(entries) if field in _MAPS and str(entries.get("@class", "java.")).startswith("java."):
            # A map's keys are data, and say nothing of its values' type.
            inner = "values" if field in _MAPS_OF_SETS else ""
            return {"@class": "java.util.LinkedHashMap"} | {
                key: typed(item, inner, _CLASSES.get(field)) for key, item in entries.items()
            }
        case dict(entries):
            # Jackson wants the class first, and the API server sorts keys.
            own = entries.get("@class", default_class)
            return ({"@class": own} if own else {}) | {key: typed(item, key) for key, item in entries.items()}
    return value


def untyped(value: Any) -> Any:
    """The value with plain lists and maps, whichever way it was written."""
    match value:
        case [str(kind), list(items)] if kind.startswith("java."):
            return [untyped(item) for item in items]
        case list(items):
            return [untyped(item) for item in items]
        case dict(entries):
            is_map = str(entries.get("@class")).startswith("java.")
            return {key: untyped(item) for key, item in entries.items() if not (is_map and key == "@class")}
    return value
