"""A CAS access strategy as `login.allow`."""

from typing import Any

from saml_operator.idps.cas.fields import DEFAULT_ACCESS_STRATEGY, flag, plain_list
from saml_operator.idps.cas.regex import literal_of

_DEFAULTS = {"enabled": True, "ssoEnabled": True, "caseInsensitive": False}
_GROUP_ATTRIBUTES = ("memberof", "ismemberof", "groups", "group")


def groups_in(strategy: Any) -> tuple[str, list[str]] | None:
    """The attribute and the groups. None if it keeps nobody out. Raises ValueError for what `allow` cannot say."""
    if not isinstance(strategy, dict) or strategy.get("@class", DEFAULT_ACCESS_STRATEGY) != DEFAULT_ACCESS_STRATEGY:
        raise ValueError("it is not the default kind of strategy")
    required = _entries(strategy.get("requiredAttributes"))
    known = (
        "@class",
        "requiredAttributes",
        "requireAllAttributes",
        "order",
        *(() if required else ["caseInsensitive"]),
    )
    for name, value in strategy.items():
        is_default = flag(value, _DEFAULTS[name]) == _DEFAULTS[name] if name in _DEFAULTS else not _entries(value)
        if not is_default and name not in known:
            raise ValueError(f"it sets {name}")
    if not required:
        return None
    if not isinstance(required, dict) or len(required) > 1:
        raise ValueError("it requires several attributes")
    ((attribute, values),) = required.items()
    if attribute.lower() not in _GROUP_ATTRIBUTES:
        raise ValueError(f"it requires {attribute}, which does not hold groups")
    groups = [literal_of(str(each)) for each in plain_list(values)]
    if not groups or None in groups:
        raise ValueError(f"it matches {attribute} against a regular expression")
    return attribute, sorted(set(filter(None, groups)))


def _entries(value: Any) -> Any:
    return {key: item for key, item in value.items() if key != "@class"} if isinstance(value, dict) else value
