"""Finds the realms and clients in a file, as people keep them. It holds secrets, so no message repeats a value."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import IO, Any

from saml_operator.api.model import Json
from saml_operator.api.text import decode_text
from saml_operator.api.yaml_text import documents_in

LARGEST_EXPORT = 100_000_000
LARGEST_YAML = 10_000_000
# As Keycloak, keycloak-config-cli, Helm, Jinja, FreeMarker, ERB, shells and build tools write them.
PLACEHOLDER = re.compile(
    r"\$\([^()\n]*\)|[$#]\{[^{}\n]*\}|\{\{[^{}\n]*\}\}|\[=[^][\n]*\]|\$[A-Z_][A-Z0-9_]+|(__|%|@)[A-Z][A-Z_]{2,80}\1"
    r"|<[A-Za-z][A-Za-z_ -]*>|<%=[^%\n]*%>"
)
_MASK = "saml-operator-placeholder-"


def realms_in(file: IO[bytes]) -> list[Json]:
    """Returns each realm. One that stands for loose clients has no name. Raises ValueError."""
    if len(data := file.read(LARGEST_EXPORT + 1)) > LARGEST_EXPORT:
        raise ValueError(f"it is larger than {LARGEST_EXPORT // 10**6} MB; export the realm without its users")
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise ValueError("it is compressed; unpack it")
    if not (text := decode_text(data)).strip():
        raise ValueError("it is empty")
    try:
        return list(_realms(_parse(text)))
    except RecursionError:
        raise ValueError("it is nested far deeper than a realm export") from None


def _realms(found: Any) -> Iterator[Json]:
    """Looks inside whatever wraps them: a list, a KeycloakRealmImport, a ConfigMap or a chart's values."""
    if isinstance(found, dict) and "clientId" in found and "protocol" in found:
        yield {"clients": [found]}
    elif isinstance(found, dict) and (isinstance(found.get("realm"), str) and "clients" in found):
        yield found
    elif isinstance(found, str) and "\n" in found and re.search(r"""clientId["']?\s*:""", found):
        yield from _realms(_parse(found))
    elif isinstance(found, dict | list):
        for each in found.values() if isinstance(found, dict) else found:
            yield from _realms(each)


def _parse(text: str) -> Any:
    with contextlib.suppress(json.JSONDecodeError):
        return json.loads(text)
    if re.search(r"(?m)^\s*(\{%|<%[^=]|\{\{-?\s*(if|range|with|end|define)\b)", text):
        raise ValueError("it is a template with conditions or loops; render it first")
    # A placeholder may stand without quotes, where neither JSON nor YAML can read it.
    masked: dict[str, int] = {}
    text = PLACEHOLDER.sub(lambda found: f"{_MASK}{masked.setdefault(found[0], len(masked))}-", text)
    if re.match(r"\s*([{[/]|```json)", text):
        return _unmasked(_parse_json(text), list(masked))
    if len(text) > LARGEST_YAML:
        raise ValueError(f"it is YAML of over {LARGEST_YAML // 10**6} MB; convert it to JSON")
    return _unmasked(list(documents_in(text)), list(masked))


def _parse_json(text: str) -> Any:
    try:
        return json.loads(re.sub(rf"""("(?:[^"\\]++|\\.)*+"?)|{_MASK}\d+-""", lambda it: it[1] or f'"{it[0]}"', text))
    except json.JSONDecodeError as error:
        problem = "it is damaged or was cut off; export the realm again"
        if error.doc[error.pos :].lstrip().startswith(("```", "//", "/*", "#")):
            problem = "a comment or a Markdown fence is in it; remove that"
        elif re.search(r",\s*[]}]", error.doc[max(error.pos - 80, 0) : error.pos + 80]):
            problem = "a comma has nothing after it; remove that"
        raise ValueError(f"it is not JSON: at line {error.lineno}, {problem}") from None


def _unmasked(value: Any, placeholders: list[str]) -> Any:
    if isinstance(value, dict):
        return {_unmasked(name, placeholders): _unmasked(each, placeholders) for name, each in value.items()}
    if isinstance(value, list):
        return [_unmasked(each, placeholders) for each in value]
    is_text = isinstance(value, str)
    return re.sub(rf"{_MASK}(\d+)-", lambda found: placeholders[int(found[1])], value) if is_text else value
