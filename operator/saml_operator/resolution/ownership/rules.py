"""Says whether a registration may have an entityID, as pure functions. No absence of its owner is a reason to."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from saml_operator.api.login import Login
from saml_operator.api.registration import Key
from saml_operator.resolution.login.fields import Effect, gaps
from saml_operator.resolution.login.wanted import stored_login
from saml_operator.resolution.ownership.claimant import Claimant
from saml_operator.resolution.ownership.record import Owner


class Cause(Enum):
    # A registration of the same namespace, or of another trusted one, publishes it and comes first.
    OUTRANKED = auto()
    # A trusted registration names it, and so no pattern gets it.
    NAMED = auto()
    # Nobody has it, and another registration is about to be asked first.
    AWAITED = auto()
    OTHER_NAMESPACE = auto()
    # The pattern's login protects less or sends more than the owner's.
    WIDER_LOGIN = auto()
    # A tenant has it, with allow or mfa, and so a trusted pattern does not get it.
    PROTECTED = auto()
    # It is the tenant's own, and a trusted pattern's copy does not list each of its ACS.
    CONTESTED = auto()


# An approval cannot overrule the others, since the registration that comes first would take the entityID back.
APPROVABLE = frozenset({Cause.OTHER_NAMESPACE, Cause.WIDER_LOGIN, Cause.PROTECTED, Cause.CONTESTED})


class Refusal(NamedTuple):
    cause: Cause
    # The registration that stands in the way. It may have been deleted.
    other: Key
    # For WIDER_LOGIN: the fields of the login.
    fields: tuple[str, ...] = ()


class Rivals(NamedTuple):
    """What is known of one entityID."""

    # None if nobody has ever had it.
    owner: Owner | None
    is_owner_trusted: bool = False
    # The owner's registration, while that publishes the entity.
    publisher: Claimant | None = None
    # The registrations whose spec names it, and those that were refused it.
    naming: tuple[Claimant, ...] = ()
    waiting: tuple[Claimant, ...] = ()


def why_refused(claimant: Claimant, rivals: Rivals, defaults: Login | None) -> Refusal | None:
    """`defaults` are the realm's. A contest depends on the entity's ACS, and is judged in `contests.py`."""
    owner = rivals.owner
    publisher = rivals.publisher
    if claimant.is_pattern and (named := _first(rivals.naming, lambda each: each.is_trusted)):
        is_sibling = publisher is named and named.key.namespace == claimant.key.namespace
        return Refusal(Cause.OUTRANKED if is_sibling else Cause.NAMED, named.key)
    if owner is None or owner.is_freed:
        return _why_not_first(claimant, rivals, defaults)
    if claimant.is_recorded_as(owner):
        return None
    if owner.namespace == claimant.key.namespace or (claimant.is_trusted and rivals.is_owner_trusted):
        return _among_equals(claimant, owner, publisher, defaults)
    if not claimant.is_trusted:
        named = _first(rivals.naming, lambda each: each.is_trusted)
        return Refusal(Cause.NAMED, named.key) if named else Refusal(Cause.OTHER_NAMESPACE, owner.key)
    if claimant.is_pattern and (owner.is_protected or owner.is_approved):
        return Refusal(Cause.PROTECTED, owner.key)
    return None


def _first(claimants: tuple[Claimant, ...], is_meant: Callable[[Claimant], bool]) -> Claimant | None:
    return min(filter(is_meant, claimants), key=lambda each: each.competitor.rank, default=None)


def _why_not_first(claimant: Claimant, rivals: Rivals, defaults: Login | None) -> Refusal | None:
    """Keeps a race, or a source that is down, from deciding who gets an entityID that nobody has."""
    sibling = _first(rivals.naming, lambda each: each.key.namespace == claimant.key.namespace)
    if claimant.is_pattern and sibling and (fields := tuple(_wider_fields(claimant, sibling.owner, defaults))):
        return Refusal(Cause.WIDER_LOGIN, sibling.key, fields)
    awaited = None
    if rivals.owner is not None and not claimant.is_trusted:
        # It was freed. A squatter would otherwise take it back.
        awaited = _first(rivals.waiting, lambda each: each.is_trusted)
    elif rivals.owner is None and claimant.is_trusted and claimant.is_pattern:
        # Both are applied at once, as from Git.
        awaited = _first(rivals.naming, lambda each: each.is_new and each.owner.is_protected)
    return Refusal(Cause.AWAITED, awaited.key) if awaited else None


def _among_equals(
    claimant: Claimant, owner: Owner, publisher: Claimant | None, defaults: Login | None
) -> Refusal | None:
    """Decides within one namespace, or between two trusted ones."""
    if claimant.is_trusted and not claimant.is_pattern and not owner.is_named:
        return None
    if publisher and publisher.competitor.rank < claimant.competitor.rank:
        return Refusal(Cause.OUTRANKED, publisher.key)
    if owner.namespace != claimant.key.namespace and publisher is None:
        if claimant.is_pattern and not owner.is_protected:
            return None
        return Refusal(Cause.OTHER_NAMESPACE, owner.key)
    if claimant.is_pattern and (fields := tuple(_wider_fields(claimant, owner, defaults))):
        return Refusal(Cause.WIDER_LOGIN, owner.key, fields)
    return None


def _wider_fields(pattern: Claimant, owner: Owner, defaults: Login | None) -> Iterator[str]:
    """Names each part of a pattern's login that protects less, or sends more, than the owner's."""
    own = pattern.owner
    if owner.cas_protections not in (None, own.cas_protections):
        yield "cas.service"
    # An SP with no allow or mfa of its own may be sent what an administrator's pattern grants.
    may_send_more = pattern.is_trusted and not (owner.is_named and owner.is_protected)
    # A client's marks do not say what its registration asked to be sent.
    compares_release = bool(owner.uid) and not may_send_more
    for field in gaps(stored_login(own.login).over(defaults), stored_login(owner.login).over(defaults)):
        if field.effect is Effect.PROTECTS or compares_release:
            yield f"login.{field.title}"
    if compares_release and own.login_digest not in (None, owner.login_digest):
        yield "login"
