"""Java regular expressions as entityIDs or RE2 patterns."""

import re

from saml_operator.api.patterns import full_matcher

# A bare dot counts as itself: people write an entityID as a serviceId without escaping it.
_LITERAL = re.compile(r"\^?((?:[^\\^$*+?()\[\]{}|]|\\[^A-Za-z0-9])+)\$?")
_QUOTED = re.compile(r"\^?\\Q((?:(?!\\E).)+)\\E\$?")
# RE2 compiles a class inside a class, an intersection and \v, but reads them otherwise than Java does.
_READ_DIFFERENTLY = re.compile(r"\[[^\]]*(?:\[|&&)|\\v")


def literal_of(pattern: str) -> str | None:
    if quoted := _QUOTED.fullmatch(pattern):
        return quoted[1]
    plain = _LITERAL.fullmatch(pattern)
    return re.sub(r"\\(.)", r"\1", plain[1]) if plain else None


def quote(text: str) -> str:
    return re.sub(r"[\\.^$*+?()\[\]{}|]", r"\\\g<0>", text)


def re2_problem(pattern: str) -> str | None:
    if _READ_DIFFERENTLY.search(re.sub(r"\\[^v]", "", pattern)):
        return "not an RE2 expression (a nested class, an intersection or \\v)"
    try:
        full_matcher(pattern)
    except ValueError as error:
        return str(error)
    return None


def escaped_for_java(text: str) -> str:
    """The backslashes also break up ${, #{ and ->, which mean something to CAS."""
    return re.sub(r"[!-,.;-@\[-^`{-~]", r"\\\g<0>", text)


def exactly(text: str) -> str:
    """CAS looks for a pattern anywhere in a value, so that staff would let staff-alumni in."""
    return rf"\A{escaped_for_java(text)}\z"
