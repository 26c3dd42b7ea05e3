"""Judges an endpoint's address: whether a browser can post to it, and whether it is public."""

import contextlib
import re
from collections.abc import Iterable
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import SplitResult, urlsplit

from saml_operator.api.text import odd_character_in

# No public address ends in one of these.
_LOCAL_NAMES = ("localhost", "local", "localdomain")
_HOST = re.compile(r"[\w-]+(\.[\w-]+)*\.?|[0-9a-f:.]+")
# Each way to begin is spelt out, so that the search can skip to such a character.
_PLACEHOLDER = re.compile(r"(?:\$\{|\$%7[Bb]|\{|%7[Bb]).*?(?:\}|%7[Dd])")
_SCHEME_TWICE = re.compile(r"(?i)[a-z]+://(https?:|/)")


class Origin(NamedTuple):
    """The part of an address before its path."""

    scheme: str
    host: str
    is_local: bool
    is_readable: bool


def origins_of(locations: Iterable[str]) -> dict[str, Origin]:
    """Returns the origin of each. An entity has a dozen endpoints or so on one host, which is read once."""
    by_beginning: dict[str, Origin] = {}
    origins = {}
    for location in locations:
        # The host ends before the third slash.
        beginning = "/".join(location.split("/", 3)[:3])
        if beginning not in by_beginning:
            by_beginning[beginning] = _read_origin(beginning)
        origins[location] = by_beginning[beginning]
    return origins


def _read_origin(beginning: str) -> Origin:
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


def why_no_address(location: str, origin: Origin) -> str | None:
    """Says why no browser can post to an absolute Location."""
    braces = _PLACEHOLDER.search(location)
    if braces or location.endswith("/*"):
        return f"{braces[0][:60] if braces else '/*'} in it is a placeholder that nothing fills in"
    if _SCHEME_TWICE.match(location):
        return "it begins with a scheme twice"
    if odd := odd_character_in(location) or (" " in location and "a space"):
        return f"it has {odd} in it"
    if not origin.is_readable:
        return "its port or its host cannot be read"
    if origin.scheme not in ("http", "https"):
        return f"its scheme is {origin.scheme[:20]}, to which no browser posts"
    return None if _HOST.fullmatch(origin.host) else "its host is no host name"
