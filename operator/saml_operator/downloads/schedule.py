"""When to ask again."""

import math

from saml_operator.api.spec import Spec
from saml_operator.api.status import RefreshPolicy
from saml_operator.api.times import parse_duration
from saml_operator.policy import Policy

MAX_BACKOFF = 300
_MAX_RETRY_AFTER = 3600
_JITTER = 0.1
_SHARE_OF_VALIDITY = 0.75


def refresh_interval(cache_duration: float | None, spec: Spec, policy: Policy) -> tuple[float, RefreshPolicy]:
    floor = policy.min_refresh_interval
    if cache_duration is not None:
        return max(min(cache_duration, policy.max_refresh_interval), floor), "CacheDuration"
    if spec.refresh_interval is not None:
        return max(parse_duration(spec.refresh_interval), floor), "Registration"
    return max(policy.default_refresh_interval, floor), "Default"


def next_refresh(
    asked_at: float,
    interval: float,
    valid_until: float | None,
    *,
    failures: int = 0,
    retry_after: float = 0,
    chance: float = 0,
) -> float:
    """A whole second, at least one after `asked_at`'s. `chance` (0 to 1) is jitter, and only makes it earlier."""
    wait = min(interval, MAX_BACKOFF, 2 ** min(failures, 16)) if failures else interval
    wait *= 1 - _JITTER * chance
    if retry_after:
        # One more, because the result is rounded down.
        wait = max(wait, min(retry_after, _MAX_RETRY_AFTER) + 1)
    if valid_until is not None and valid_until > asked_at:
        wait = min(wait, (valid_until - asked_at) * _SHARE_OF_VALIDITY)
    return max(math.floor(asked_at + wait), math.floor(asked_at) + 1)
