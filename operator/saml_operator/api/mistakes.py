"""Says in plain words what is wrong with a field of a resource, and what was probably meant."""

import difflib
import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

# By regular expression: what it asks for, and the words among which to look for a near miss.
PATTERN_WORDS: dict[str, tuple[str, Sequence[str]]] = {}
_EXPECTED = {
    "string_type": "text",
    "bool_type": "true or false",
    "int_type": "a whole number",
    "list_type": "a list",
    "dict_type": "a map",
    "model_type": "a map",
}
_FOUND = {str: "text", bool: "true or false", int: "a number", float: "a number", list: "a list", dict: "a map"}


def describe_error(item: ErrorDetails, root: str, model: type[BaseModel] | None) -> str:
    path = root + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in item["loc"])
    return f"{path}: {_problem(item, model)}"


def did_you_mean(written: object, choices: Iterable[str]) -> str:
    """The end of a message, or nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    text = str(written).lower()
    near = difflib.get_close_matches(text, by_lower_case, 1, 0.7) or [
        each for each in by_lower_case if len(text) > 3 and each.startswith(text)
    ]
    return f" (did you mean {by_lower_case[near[0]]}?)" if near else ""


def _problem(item: ErrorDetails, model: type[BaseModel] | None) -> str:
    kind, context, written = item["type"], item.get("ctx", {}), item["input"]
    if kind == "extra_forbidden" and written is None:
        meant = did_you_mean(item["loc"][-1], fields_of(_model_at(model, item["loc"][:-1])))
        return f"unknown field with no value{meant or '; if it is part of the value before it, put that in quotes'}"
    if kind == "extra_forbidden":
        return unknown_field(str(item["loc"][-1]), _model_at(model, item["loc"][:-1]))
    if kind == "missing":
        return "it is required"
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        return f"must be one of {', '.join(choices)}{did_you_mean(written, choices)}"
    if kind == "string_pattern_mismatch" and context["pattern"] in PATTERN_WORDS:
        words, near = PATTERN_WORDS[context["pattern"]]
        return f"must be {words}{did_you_mean(written, near)}"
    if kind in _EXPECTED:
        found, quoting = _FOUND.get(type(written), "empty"), {"string_type": "; put it in quotes"}.get(kind, "")
        if isinstance(written, str) and kind in ("bool_type", "int_type"):
            quoting = "; write it without quotes"
        return f"must be {_EXPECTED[kind]}, and is {found}{'' if isinstance(written, list | dict) else quoting}"
    return item["msg"].removeprefix("Value error, ")


def unknown_field(name: str, model: type[BaseModel] | None) -> str:
    return f"unknown field{_where_it_belongs(name, model)}"


def _where_it_belongs(name: str, model: type[BaseModel] | None) -> str:
    fields = fields_of(model)
    if name.lower() not in map(str.lower, fields):
        for holder, field in fields.items():
            if name in fields_of(model_in(field.annotation)):
                return f" (it belongs under {holder})"
    return did_you_mean(name, fields) or (f" (there are {', '.join(fields)})" if fields else "")


def _model_at(model: type[BaseModel] | None, path: Sequence[int | str]) -> type[BaseModel] | None:
    for part in path:
        if isinstance(part, str):
            field = fields_of(model).get(part)
            model = model_in(field.annotation) if field else None
    return model


@cache
def fields_of(model: type[BaseModel] | None) -> dict[str, FieldInfo]:
    """By their names in a manifest."""
    return {field.alias or name: field for name, field in model.model_fields.items()} if model else {}


def model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(model_in, get_args(annotation))), None)
