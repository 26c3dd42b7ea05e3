"""Tells a registration why it is refused an entityID, and what an administrator can approve to hand it over."""

import shlex

from saml_operator.api.registration import Registration
from saml_operator.api.status import Pending
from saml_operator.api.text import printable
from saml_operator.metadata import xml
from saml_operator.metadata.facts import endpoints_of
from saml_operator.metadata.review import entity_digest
from saml_operator.resolution.approval.digest import approval_digest
from saml_operator.resolution.ownership.record import Owner
from saml_operator.resolution.ownership.rules import Cause, Refusal
from saml_operator.resolution.selection import Chosen

_CHANGES_LENGTH = 4000


def hand_over_digest(registration: Registration, chosen: Chosen, owner: Owner) -> str:
    """Hashes what an ordinary approval covers, and the present holder. This is a stored format."""
    entity = entity_digest(xml.parse(chosen.entity.body()))
    held = f"{entity} held by {owner.namespace} since {owner.since}"
    return approval_digest(registration.key.namespace, registration.spec.login, held)


def pending_hand_over(registration: Registration, chosen: Chosen, owner: Owner, refusal: Refusal) -> Pending:
    endpoints = endpoints_of(xml.parse(chosen.entity.body(chosen.cuts)))
    consumers = dict.fromkeys(each.location for each in endpoints if each.kind == "AssertionConsumerService")
    login = registration.spec.login
    effect = f"TAKES the entityID from {refusal.other}, and with it the users' NameIDs"
    if refusal.cause is Cause.CONTESTED:
        effect = f"OVERRULES the copy of {refusal.other}, which does not list each of these addresses"
    lines = [
        effect,
        f"assertions go to: {', '.join(consumers)}",
        f"login asked for: {login.model_dump_json(by_alias=True, exclude_none=True) if login else 'none'}",
    ]
    shown = (
        each if len(each) <= _CHANGES_LENGTH else f"{each[:_CHANGES_LENGTH]} NOT SHOWN: the rest" for each in lines
    )
    return Pending(
        entity_id=chosen.entity.entity_id,
        digest=hand_over_digest(registration, chosen, owner),
        changes="\n".join(map(printable, shown)),
        held_by=refusal.other.namespace,
    )


def refusal_in_words(registration: Registration, entity_id: str, refusal: Refusal, is_pending: bool) -> str:
    """`is_pending` says that the registration's status offers the hand-over for approval."""
    realm = registration.spec.realm
    belongs = f"it belongs to {refusal.other} in the realm {realm}"
    flags = [] if realm == "default" else ["--realm", realm]
    free = shlex.join(["saml-operator", "free", *flags, *(["--"] if entity_id.startswith("-") else []), entity_id])
    mend = f"an administrator frees it once nothing publishes it ({free})"
    if is_pending:
        mend = f"an administrator approves this (saml-operator approve {registration.key}), or frees it ({free})"
    match refusal.cause:
        case Cause.OUTRANKED:
            return f"{belongs}; remove it there, or use another realm"
        case Cause.NAMED:
            return f"{belongs}, which is trusted and names it; remove it there, or use another realm"
        case Cause.AWAITED:
            return f"{refusal.other} asks for it too in the realm {realm}, and is tried first"
        case Cause.OTHER_NAMESPACE:
            return f"{belongs}, whose namespace keeps it, even after a deletion, until {mend}"
        case Cause.WIDER_LOGIN:
            fields = ", ".join(refusal.fields)
            return f"{belongs}, and this pattern would widen its access by {fields}. Match that login, or {mend}"
        case Cause.PROTECTED:
            return (
                f"{belongs}, whose login has allow or mfa, or was approved. That tenant publishes it if this copy "
                f"lists each of its ACS, and otherwise nobody does, until {mend}"
            )
        case Cause.CONTESTED:
            return (
                f"the copy of the trusted {refusal.other} does not list the ACS {refusal.fields[0][:200]}, so nobody "
                f"publishes it. Use an address that is listed there, or {mend}"
            )
