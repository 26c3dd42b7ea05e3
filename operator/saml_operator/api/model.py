"""What the resource's models share: naming, strictness, and rules that the CRD repeats in CEL."""

import contextlib
import hashlib
import json
import re
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from saml_operator.api.mistakes import PATTERN_WORDS, describe_error
from saml_operator.api.patterns import full_matcher
from saml_operator.api.times import DURATION_PATTERN, parse_duration

Json = dict[str, Any]


class Model(BaseModel):
    """Attribute docstrings become the descriptions that `kubectl explain` shows."""

    model_config = ConfigDict(alias_generator=to_camel, extra="forbid", strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, value: Any) -> Any:
        """The API server reads a null as an absent field. An unknown field stays, to be refused."""
        if isinstance(value, dict) and None in value.values():
            known = {key for name, field in cls.model_fields.items() for key in (name, field.alias)}
            return {name: item for name, item in value.items() if item is not None or name not in known}
        return value

    def to_json(self) -> Json:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


M = TypeVar("M", bound=Model)


def rules(*pairs: tuple[str, str]) -> Json:
    return {"x-kubernetes-validations": [{"rule": rule, "message": message} for rule, message in pairs]}


def protection(default: bool | None = None) -> Any:
    """Declares a field that must not be left empty. The API server keeps its null, for `dropped_keys.py` to refuse."""
    return Field(default, json_schema_extra={"nullable": True})


def exactly_one(*fields: str) -> tuple[str, str]:
    return (
        " + ".join(f"(has(self.{name}) ? 1 : 0)" for name in fields) + " == 1",
        f"set exactly one of {', '.join(fields)}",
    )


def require_exactly_one(rule: tuple[str, str], *values: object) -> None:
    if sum(value is not None for value in values) != 1:
        raise ValueError(rule[1])


def fingerprint(*parts: object, length: int = 16) -> str:
    """A short, stable name for JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:length]


def hex_digits_of(written: str) -> str:
    """A `Fingerprint` in the one form in which it is compared."""
    return re.sub(r"[: ]", "", written)[-64:].lower()


def in_words(pattern: str, words: str, choices: Sequence[str] = ()) -> str:
    """Returns the pattern, and notes what `explain` is to say in its place."""
    PATTERN_WORDS[pattern] = words, choices
    return pattern


def explain(error: ValidationError, root: str, model: type[BaseModel] | None = None) -> str:
    """Names each bad field, without its value: that may be a credential. With `model` it suggests a field's name."""
    return "; ".join(describe_error(item, root, model) for item in error.errors())


def valid_part(model: type[M], given: Json, start: Json) -> M | None:
    """Reads a model from `start`, with each field of `given` that leaves it valid. None if `start` never gets so."""
    found = None
    for addition in ({}, *({name: value} for name, value in given.items())):
        with contextlib.suppress(ValidationError):
            found = model.model_validate(start | addition)
            start = start | addition
    return found


def _duration(text: str) -> str:
    parse_duration(text)
    return text


def _pattern(text: str) -> str:
    full_matcher(text)
    return text


Duration = Annotated[
    str,
    Field(
        max_length=64,
        json_schema_extra={
            "pattern": DURATION_PATTERN,
            **rules(("!self.endsWith('P') && !self.endsWith('T')", "write a duration like 1h30m, 14d or PT90M")),
        },
    ),
    AfterValidator(_duration),
]
Pattern = Annotated[
    str,
    Field(
        min_length=1,
        max_length=16384,
        # Evaluating the rule fails when the expression does not compile.
        json_schema_extra=rules(("''.matches(self) in [true, false]", "must be an RE2 expression")),
    ),
    AfterValidator(_pattern),
]
OBJECT_NAME_PATTERN = in_words(
    r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$",
    "a Kubernetes name: letters in lower case, digits, - and .",
)
ObjectName = Annotated[str, Field(max_length=253, pattern=OBJECT_NAME_PATTERN)]
DataKey = Annotated[str, Field(max_length=253, pattern=in_words(r"^[-._a-zA-Z0-9]+$", "letters, digits and -._"))]
Text = Annotated[str, Field(min_length=1, max_length=2048)]
Fingerprint = Annotated[
    str,
    Field(
        pattern=in_words(
            r"^((sha|SHA)-?256[:=])?([0-9a-fA-F]{2}[: ]?){31}[0-9a-fA-F]{2}$",
            "a SHA-256 fingerprint of 64 hex digits; SHA-1's has 40",
        )
    ),
]
