"""Addresses as messages and logs show them."""

import re


def label_of(url: str) -> str:
    """The address without what may be a credential."""
    scheme, separator, rest = re.split(r"[?;]|(?<!\$\{)#", re.sub(r"(?<=://)[^/]*@", "", url))[0].partition("://")
    # A password with a / or # in it is not valid in a URL, and is a password all the same.
    if "@" in url and re.match(r"[^/\[]*:(?!\d*(/|$))", rest):
        return scheme + separator + "…"
    return scheme + separator + rest
