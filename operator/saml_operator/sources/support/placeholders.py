"""CAS-style expressions in a location, expanded only from what the administrator gave with --variable."""

import re
from collections.abc import Mapping

from saml_operator.api.failure import Failure, Reason

_EXPRESSION = re.compile(r"\$\{([^}]*)\}?")
_VARIABLE = re.compile(
    r"\s*(?:([A-Za-z_][\w.-]*)"
    r"|#(?:environmentVariables|environmentVars|envVars|env|systemProperties|sysProps)\[\s*['\"]([^'\"]+)['\"]\s*\])\s*"
)


def variables_in(text: str) -> list[tuple[str, str | None]]:
    """Each expression, and the variable that it names, if it is that simple."""
    return [(found[0], _name(found)) for found in _EXPRESSION.finditer(text)]


def expand(text: str, variables: Mapping[str, str]) -> str:
    def value(found: re.Match[str]) -> str:
        name = _name(found)
        if name is None:
            raise Failure(Reason.INVALID_SPEC, f"the expression {found[0][:100]} is not supported; use ${{NAME}}")
        if name not in variables:
            raise Failure(
                Reason.INVALID_SPEC,
                f"the variable {name} is not set; an administrator gives it with --variable {name}=…",
            )
        return variables[name]

    return _EXPRESSION.sub(value, text)


def _name(expression: re.Match[str]) -> str | None:
    match = _VARIABLE.fullmatch(expression[1]) if expression[0].endswith("}") else None
    return (match[1] or match[2]) if match else None
