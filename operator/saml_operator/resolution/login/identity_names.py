"""Tells which names an application may read as a statement of who the user is.

In a standard's namespace every name counts but those that are known to be safe. Any other name is the vendor's to
choose, so there the list cannot be whole.
"""

import re
from enum import Enum, auto

from saml_operator.api.identity_provider import KNOWN_URIS


class Kind(Enum):
    MAIL = auto()
    # It tells one user from all others.
    IDENTIFIER = auto()
    # What the user is called. Users can often edit that themselves.
    NAME = auto()
    # Anything else that a standard defines.
    OTHER = auto()


_SPELLINGS = re.compile(r"^(urn:oid:|urn:mace:dir:attribute-def:)")
_STANDARD = re.compile(
    r"(urn:oid:)?\d+(\.\d+)+$|urn:(mace|oasis|schac):|https?://schemas\.(xmlsoap\.org|microsoft\.com)/"
)
# The last words of standard names that tell of groups, and their OIDs.
_SAFE = {"group", "groups", "ismemberof", "memberof", "role", "1.3.6.1.4.1.5923.1.5.1.1", "1.2.840.113556.1.2.102"}
_OIDS = {uri.removeprefix("urn:oid:"): name for name, uri in KNOWN_URIS.items()} | {
    "1.2.840.113549.1.9.1": "emailAddress",
    "1.3.6.1.4.1.5923.1.1.1.10": "eduPersonTargetedID",
    "1.3.6.1.4.1.5923.1.1.1.13": "eduPersonUniqueId",
    "2.16.840.1.113730.3.1.3": "employeeNumber",
}
# Each is tried on the last part of a name, in lower case and with only its letters and digits.
_WORDS = {
    Kind.MAIL: re.compile(r".*mail(address)?(es|s)?"),
    Kind.IDENTIFIER: re.compile(
        r"account|eppn|eptid|guid|id|login|logon|nameid|netid|principal|sub|subject|uid|upn|user|uuid"
        r"|.*(account|login|principal|session|user)name|.*identi(fier|ty)"
        r"|.*(employee|external|federation|immutable|login|object|pairwise|person|subject|targeted|unique|user)id"
        r"|employeenumber"
    ),
    Kind.NAME: re.compile(r"cn|sn|name|.*(common|display|family|first|full|given|last|nick|sur)name"),
}


def plain(name: str) -> str:
    """Reduces a name to one spelling, as much SP software does."""
    return _SPELLINGS.sub("", name.lower())


def kind_of(name: str) -> Kind | None:
    """Returns what an application would take an attribute of this name for. None if that is not about the user."""
    whole = _OIDS.get(plain(name), plain(name)).lower()
    word = re.sub(r"[^a-z0-9]", "", re.split(r"[/:.]", whole)[-1])
    if whole in _SAFE or word in _SAFE:
        return None
    if name.lower().endswith("/claims/name"):
        # That claim has the login name.
        return Kind.IDENTIFIER
    known = next((kind for kind, words in _WORDS.items() if words.fullmatch(word)), None)
    return known or (Kind.OTHER if _STANDARD.match(name.lower()) else None)
