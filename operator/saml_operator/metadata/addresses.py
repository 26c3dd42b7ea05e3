"""Judges an endpoint's address: whether a browser can post to it, and whether it is public."""

import contextlib
import re
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import SplitResult, urlsplit

from saml_operator.api.text import odd_character_in

# No public address ends in one of these.
_LOCAL_NAMES = ("localhost", "local", "localdomain")
_HOST = re.compile(r"[\w-]+(\.[\w-]+)*\.?|[0-9a-f:.]+")
_PLACEHOLDER = re.compile(r"(?i)\$?(\{|%7B).*?(\}|%7D)|/\*$")
_SCHEME_TWICE = re.compile(r"(?i)[a-z]+://(https?:|/)")


class Origin(NamedTuple):
    """The part of an address before its path."""

    scheme: str
    host: str
    is_local: bool
    is_readable: bool


def origin_of(location: str) -> Origin:
    # The host ends before the third slash.
    return _read_origin("/".join(location.split("/", 3)[:3]))


@lru_cache(maxsize=64)
def _read_origin(beginning: str) -> Origin:
    """Reads the beginning of an address. An entity has a dozen endpoints or so, most of them on one host."""
    try:
        parts = urlsplit(beginning)
    except ValueError:
        return Origin("", "", is_local=False, is_readable=False)
    host = parts.hostname or ""
    return Origin(parts.scheme, host, _is_local(host), _has_readable_port(parts))


def _has_readable_port(parts: SplitResult) -> bool:
    try:
        _ = parts.port
    except ValueError:
        return False
    return True


def _is_local(host: str) -> bool:
    # Only these can be IP addresses, and ip_address is slow to refuse a name.
    if ":" in host or host[-1:].isdigit():
        with contextlib.suppress(ValueError):
            return not ip_address(host).is_global
    return host.rstrip(".").rpartition(".")[2] in _LOCAL_NAMES


def why_no_address(location: str) -> str | None:
    """Says why no browser can post to an absolute Location."""
    if placeholder := _PLACEHOLDER.search(location):
        return f"{placeholder[0][:60]} in it is a placeholder that nothing fills in"
    if _SCHEME_TWICE.match(location):
        return "it begins with a scheme twice"
    if odd := odd_character_in(location) or (" " in location and "a space"):
        return f"it has {odd} in it"
    origin = origin_of(location)
    if not origin.is_readable:
        return "its port or its host cannot be read"
    if origin.scheme not in ("http", "https"):
        return f"its scheme is {origin.scheme[:20]}, to which no browser posts"
    return None if _HOST.fullmatch(origin.host) else "its host is no host name"
