"""Users' regular expressions. RE2 runs in linear time, so no pattern can stall the operator."""

from collections.abc import Callable
from functools import lru_cache

import re2

ANY_ENTITY = "(?s).+"


@lru_cache(maxsize=256)
def full_matcher(pattern: str) -> Callable[[str], bool]:
    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    try:
        compiled = re2.compile(pattern.encode(), options)
    except re2.error as error:
        detail = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise ValueError(f"not an RE2 expression ({detail})") from None
    return lambda text: compiled.fullmatch(text.encode()) is not None
