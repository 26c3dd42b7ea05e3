"""The CustomResourceDefinition, generated from the models."""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise

from pydantic.json_schema import GenerateJsonSchema
from pydantic_core.core_schema import ModelSchema

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProviderSpec, IdentityProviderStatus
from saml_operator.api.model import Json, Model
from saml_operator.api.spec import Spec
from saml_operator.api.status import Status, StatusModel


def _structural(schema: Json, definitions: Json, *, defaults: bool) -> Json:
    """Kubernetes takes no references, unions with null, or titles."""
    schema = dict(schema)
    if "anyOf" in schema:
        (option,) = (option for option in schema.pop("anyOf") if option != {"type": "null"})
        schema = option | schema
    if "$ref" in schema:
        schema = definitions[schema.pop("$ref").rpartition("/")[2]] | schema
    schema.pop("title", None)
    if schema.get("default") in (None, [], {}):
        schema.pop("default", None)
    elif not defaults:
        default = json.dumps(schema.pop("default")).strip('"')
        schema["description"] += f" Default: {default}." if default else ""
    if schema.get("format") == "int64":
        # The API server holds bounds as floats, which cannot express this one.
        del schema["maximum"]
    values = schema.pop("additionalProperties", False)
    if values is True:
        schema["x-kubernetes-preserve-unknown-fields"] = True
    elif values:
        schema["additionalProperties"] = _structural(values, definitions, defaults=defaults)
    if "items" in schema:
        # A list is one value to server-side apply. Filled-in defaults would make it differ from the manifest, which
        # is a conflict for kubectl and drift for a GitOps tool.
        schema["items"] = _structural(schema["items"], definitions, defaults=False)
    if "properties" in schema:
        schema["properties"] = {
            name: _structural(field, definitions, defaults=defaults) for name, field in schema["properties"].items()
        }
    return schema


class _WithDescriptions(GenerateJsonSchema):
    """Reads attribute docstrings here. pydantic's own option would parse the models' source at every start."""

    def model_schema(self, schema: ModelSchema) -> Json:
        found, model = super().model_schema(schema), schema["cls"]
        for name, text in _attribute_docstrings(model):
            found["properties"][model.model_fields[name].alias]["description"] = text
        return found


def _attribute_docstrings(model: type[Model]) -> Iterator[tuple[str, str]]:
    for ancestor in reversed(model.__mro__[: model.__mro__.index(Model)]):
        (definition,) = ast.parse(inspect.getsource(ancestor)).body
        for pair in pairwise(ast.iter_child_nodes(definition)):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    yield name, inspect.cleandoc(text)


def _schema_of(model: type[Model], description: str) -> Json:
    schema = model.model_json_schema(by_alias=True, schema_generator=_WithDescriptions)
    definitions = schema.pop("$defs")
    return {"description": description} | _structural(schema, definitions, defaults=not issubclass(model, StatusModel))


def _condition(kind: str, field: str) -> str:
    return f'.status.conditions[?(@.type=="{kind}")].{field}'


def identity_provider_definition() -> Json:
    columns: list[Json] = [
        {"name": "Product", "type": "string", "jsonPath": ".spec.product"},
        {"name": "Ready", "type": "string", "jsonPath": _condition("Ready", "status")},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Message", "type": "string", "jsonPath": _condition("Ready", "message")},
    ]
    return _definition(
        (names.IDP_KIND, names.IDP_PLURAL, "samlidp"),
        "What the registrations of the realm of this name may ask for. It counts only in the operator's namespace.",
        _schema_of(IdentityProviderSpec, "The identity provider, and what it may release."),
        _schema_of(IdentityProviderStatus, "Whether it is in force, and its own metadata."),
        columns,
    )


def custom_resource_definition() -> Json:
    columns: list[Json] = [
        {"name": "Ready", "type": "string", "jsonPath": _condition("Ready", "status")},
        {"name": "Login", "type": "string", "jsonPath": _condition("LoginReady", "status")},
        {"name": "Verified", "type": "string", "jsonPath": _condition("SignatureVerified", "status")},
        {"name": "Entities", "type": "integer", "jsonPath": ".status.entityCount"},
        # A date column shows an age, which for a time to come is "<invalid>".
        {"name": "Valid-Until", "type": "string", "jsonPath": ".status.validUntil"},
        {"name": "Suspended", "type": "boolean", "jsonPath": ".spec.suspend"},
        {"name": "Reason", "type": "string", "jsonPath": _condition("Ready", "reason"), "priority": 1},
        {"name": "Login-Reason", "type": "string", "jsonPath": _condition("LoginReady", "reason"), "priority": 1},
        {"name": "May-Log-In", "type": "string", "jsonPath": ".status.mayLogIn", "priority": 1},
        {"name": "Pending", "type": "integer", "jsonPath": ".status.pendingCount", "priority": 1},
        {"name": "Next-Refresh", "type": "string", "jsonPath": ".status.nextRefreshTime", "priority": 1},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Message", "type": "string", "jsonPath": ".status.message"},
    ]
    return _definition(
        (names.KIND, names.PLURAL, "samlsp"),
        "SAML service-provider metadata to fetch, verify and publish in ConfigMaps.",
        _schema_of(Spec, "Which entities to publish, and where their metadata comes from."),
        _schema_of(Status, "What is published, and how the last attempt went."),
        columns,
    )


def _definition(called: tuple[str, str, str], description: str, spec: Json, status: Json, columns: list[Json]) -> Json:
    kind, plural, short_name = called
    schema = {
        "description": description,
        "type": "object",
        "required": ["spec"],
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": spec,
            # Without a generation that differs, kstatus takes a resource that was never looked at for current.
            "status": status | {"default": {"observedGeneration": -1}},
        },
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{names.GROUP}"},
        "spec": {
            "group": names.GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": kind,
                "listKind": f"{kind}List",
                "plural": plural,
                "singular": kind.lower(),
                "shortNames": [short_name],
            },
            "versions": [
                {
                    "name": names.VERSION,
                    "served": True,
                    "storage": True,
                    "subresources": {"status": {}},
                    "additionalPrinterColumns": columns,
                    "schema": {"openAPIV3Schema": schema},
                }
            ],
        },
    }
