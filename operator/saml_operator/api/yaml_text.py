"""Reads YAML as kubectl does. Its parser and Python's differ on what is text, a number or true."""

import re
from collections.abc import Iterator
from ctypes import c_float
from typing import Any

import yaml

_TAG = "tag:yaml.org,2002:"
_DEEPEST = 200
# With its aliases written out, a document may have so many times the nodes that it is written with.
_GROWTH = 100
_TRUE = ("y", "Y", "yes", "Yes", "YES", "on", "On", "ON", "true", "True", "TRUE")
_FALSE = ("n", "N", "no", "No", "NO", "off", "Off", "OFF", "false", "False", "FALSE")
_WORDS: dict[str, object] = {
    **dict.fromkeys(_TRUE, True),
    **dict.fromkeys(_FALSE, False),
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
}
_WHOLE = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[bB][01]+|0[oO]?[0-7]+|0|[1-9][0-9]*)")
_FRACTION = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):  # type: ignore[misc]
    def resolve(self, kind: type[yaml.Node], value: str, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0]:
            return f"{_TAG}merge" if value == "<<" else "plain"
        return super().resolve(kind, value, implicit)

    def construct_plain(self, node: yaml.ScalarNode) -> object:
        return _meaning_of(node.value)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                # Kubernetes is JSON, where every key is text.
                key.value = _as_key(key.value) if key.tag == "plain" else key.value
                key.tag = f"{_TAG}str"
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("plain", _Loader.construct_plain)
_Loader.add_constructor(f"{_TAG}timestamp", _Loader.construct_yaml_str)


def documents_in(text: str) -> Iterator[Any]:
    """Yields each document. Raises ValueError, which never quotes a line: that may be a Secret's."""
    # Files that were joined each bring their own byte order mark.
    text = re.sub(r"(?m)^\ufeff+", "", text)
    try:
        _check_shape(text)
        yield from yaml.load_all(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"not valid YAML{line}: {_slip_in(text, error) or error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from None


def _meaning_of(plain: str) -> object:
    if plain in _WORDS:
        return _WORDS[plain]
    if plain[0] not in "+-.0123456789":
        return plain
    digits = plain if plain[0] == "." else plain.replace("_", "")
    if _WHOLE.fullmatch(digits) and len(digits) < 70:
        return int(digits, 8 if re.match(r"[-+]?0[0-7]", digits) else 0)
    if _FRACTION.fullmatch(digits) and abs(number := float(digits)) < float("inf"):
        return int(number) if number.is_integer() else number
    return float(plain.replace(".", "")) if _NOT_FINITE.fullmatch(plain) else plain


def _as_key(plain: str) -> str:
    meaning = _meaning_of(plain)
    if not isinstance(meaning, int | float):
        return plain
    if isinstance(meaning, bool) or _WHOLE.fullmatch(plain.replace("_", "")):
        return str(meaning).lower()
    # kubectl writes any other number with the digits that 32 bits can hold.
    forms = (f"{meaning:.{digits}g}" for digits in range(6, 10))
    return next((each for each in forms if c_float(float(each)).value == c_float(meaning).value), plain)


def _check_shape(text: str) -> None:
    """Refuses what would overflow the parser's stack, or fill the memory of whoever walks the result."""
    open_nodes: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    count = 0
    for written, event in enumerate(yaml.parse(text, _Base)):
        count += sizes.get(event.anchor, 0) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, count_before = open_nodes.pop()
            sizes[anchor] = count - count_before
        elif isinstance(event, yaml.AliasEvent) and any(event.anchor == anchor for anchor, _ in open_nodes):
            raise ValueError("an alias in it stands for what contains it")
        if len(open_nodes) > _DEEPEST:
            raise ValueError(f"it is nested over {_DEEPEST} levels deep")
        if count > _GROWTH * (written + 1000):
            raise ValueError("its aliases make it far too large")


def _slip_in(text: str, error: yaml.MarkedYAMLError) -> str | None:
    """What copying and pasting does to a file, where the parser's own words would lead elsewhere."""
    number = error.problem_mark.line if error.problem_mark else 0
    lines = text.split("\n")
    line = lines[min(number, len(lines) - 1)]
    if line.lstrip().startswith(("```", "~~~")) or lines[0].startswith(("```", "~~~")):
        return "it has a Markdown fence (```); remove the fence's two lines"
    if re.match(r" *\t", line):
        return "it is indented with a tab; YAML takes only spaces"
    if "\u00a0" in line:
        return "it has a no-break space (U+00A0), as from a web page; type plain spaces"
    if re.search(r"\{\{.*\}\}", line):
        return "it has a template's {{ }}; render it first, as with helm template"
    if "mapping values are not allowed" in str(error.problem):
        return "a colon and a space stand where no key can begin; check the indentation, or put the value in quotes"
    if "did not find expected" in str(error.problem):
        return f"{error.problem}; check the indentation, and that each quote and bracket above is closed"
    return None
