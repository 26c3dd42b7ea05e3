"""Finds the keys of a manifest that the API server drops: unknown ones, and protections that have no value.

Either can leave an application open. The CRDs keep such an empty protection as null. Client-side `kubectl apply` drops
it all the same, and then only its last-applied annotation shows the manifest as it was written.
"""

import copy
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from saml_operator.api import names
from saml_operator.api.mistakes import did_you_mean, fields_of, model_in, unknown_field
from saml_operator.api.model import Json, Model

_TOP_LEVEL = {"apiVersion", "kind", "metadata", "spec", "status"}
_METADATA = {
    *("name", "generateName", "namespace", "labels", "annotations", "ownerReferences", "finalizers", "managedFields"),
    *("uid", "resourceVersion", "generation", "selfLink"),
    *("creationTimestamp", "deletionTimestamp", "deletionGracePeriodSeconds"),
}
# Commands and incidents add these beside a manifest. That does not make its annotation out of date.
_OFTEN_PATCHED = ("approvals", "blocked", "suspend")

_Path = tuple[str | int, ...]


class DroppedKey(NamedTuple):
    path: _Path
    problem: str

    def __str__(self) -> str:
        steps = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.path)
        return f"{''.join(steps)[1:]}: {self.problem}"


def misplaced_keys(manifest: Json, spec: type[Model]) -> Iterator[DroppedKey]:
    """Yields the unknown keys beside `spec` and in `metadata`."""
    metadata = manifest.get("metadata")
    for path, holder, known in (((), manifest, _TOP_LEVEL), (("metadata",), metadata, _METADATA)):
        for name in sorted(holder.keys() - known) if isinstance(holder, dict) else ():
            hint = " (it belongs under spec)" if name in fields_of(spec) else did_you_mean(name, known)
            yield DroppedKey((*path, name), f"unknown field{hint}")


def why_incomplete(body: Json, spec: Model) -> str | None:
    """Names the keys that a stored resource has lost or left empty. `spec` is what was read of it."""
    model = type(spec)
    if found := list(_dropped_in(body["spec"], model, ("spec",))):
        return "; ".join(map(str, found))
    applied = _last_applied(body["metadata"])
    found = _dropped_from(applied, model)
    if found and _is_stored_as(_without(applied, found).get("spec"), spec):
        return f"{'; '.join(map(str, found))}. That is in the manifest that was last applied; correct it, and apply it"
    return None


def dropped_when_last_applied(metadata: Json, spec: type[Model]) -> list[DroppedKey]:
    return _dropped_from(_last_applied(metadata), spec)


def _last_applied(metadata: Json) -> Json:
    text = (metadata.get("annotations") or {}).get(names.LAST_APPLIED_ANNOTATION)
    try:
        applied = json.loads(text) if isinstance(text, str) else None
    except (ValueError, RecursionError):
        return {}
    return applied if isinstance(applied, dict) else {}


def _dropped_from(manifest: Json, spec: type[Model]) -> list[DroppedKey]:
    return [*misplaced_keys(manifest, spec), *_dropped_in(manifest.get("spec"), spec, ("spec",))]


def _dropped_in(value: object, model: type[BaseModel], path: _Path) -> Iterator[DroppedKey]:
    if isinstance(value, list):
        for index, item in enumerate(value):
            if isinstance(item, dict):
                yield from _dropped_in(item, model, (*path, index))
    elif isinstance(value, dict):
        fields = fields_of(model)
        for name, item in value.items():
            if name not in fields:
                yield DroppedKey((*path, name), unknown_field(name, model))
            elif item is None and _is_protection(fields[name].json_schema_extra):
                yield DroppedKey(
                    (*path, name), "it is empty, and would protect nothing; give it a value, or take it out"
                )
            elif isinstance(item, dict | list) and (inner := model_in(fields[name].annotation)):
                yield from _dropped_in(item, inner, (*path, name))


def _is_protection(schema: object) -> bool:
    return isinstance(schema, dict) and bool(schema.get("nullable"))


def _without(manifest: Json, keys: list[DroppedKey]) -> Json:
    rest = copy.deepcopy(manifest)
    for key in keys:
        holder: Any = rest
        for part in key.path[:-1]:
            holder = holder[part]
        del holder[key.path[-1]]
    return rest


def _is_stored_as(applied: object, stored: Model) -> bool:
    """Whether the annotation still describes the spec. Only client-side `kubectl apply` keeps it up to date."""
    try:
        written = type(stored).model_validate(applied)
    except ValidationError:
        return False
    return written.model_dump(exclude=set(_OFTEN_PATCHED)) == stored.model_dump(exclude=set(_OFTEN_PATCHED))
