"""Tells the administrator what waits, and how it differs from what is published."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedLogin, Pending
from saml_operator.api.text import printable
from saml_operator.metadata import xml
from saml_operator.metadata.changes import listed
from saml_operator.metadata.facts import endpoints_of
from saml_operator.metadata.review import requested_attributes
from saml_operator.resolution.approval.baseline import Baseline, may_be_held, standing_approval
from saml_operator.resolution.approval.login import login_change, restricted_in
from saml_operator.resolution.changes import Version, changes_between
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.sent import spelt_out
from saml_operator.resolution.selection import Chosen

PENDING_SHOWN = 20
_CHANGES_LENGTH = 16_000


@dataclass(frozen=True)
class Waiting:
    """What waits for approval, as the status lists it."""

    shown: list[Pending] = field(default_factory=list)
    count: int = 0
    since: float | None = None
    # Set when a change is kept back. A request for attributes keeps nothing back.
    hold: Failure | None = None


def describe_waiting(
    inputs: Inputs, idp: IdentityProviderSpec, baseline: Baseline, entities: list[Chosen], is_held: bool
) -> Waiting:
    previous = inputs.previous
    count = len(entities)
    shown = [
        Pending(entity_id=each.entity.entity_id, digest=digest, changes=_bounded(_changes(inputs, idp, baseline, each)))
        for each in sorted(entities, key=lambda each: each.entity.entity_id)[:PENDING_SHOWN]
        if (digest := baseline.approval_digest(each))
    ]
    if not all(result.download for result in inputs.results) and may_be_held(inputs) and inputs.is_same_realm:
        # With a source out of sight, what was known to wait still does.
        earlier = _still_waiting(inputs, idp, {each.entity_id for each in shown})
        refreshed = previous.condition("Refreshed")
        is_held |= bool(earlier and refreshed and refreshed.reason == Reason.AWAITING_APPROVAL)
        unlisted = (previous.pending_count or 0) - len(previous.pending or ())
        count = max(count, len(shown) + len(earlier) + unlisted)
        shown = [*shown, *earlier][:PENDING_SHOWN]
    if not count:
        return Waiting()
    names = listed([each.entity_id for each in shown] or ["its login"], count if shown else 1)
    message = f"{names}: waiting for approval; an administrator runs saml-operator approve {inputs.registration.key}"
    # For a successor, `previous` is its predecessor's status.
    since = inputs.registration.status.pending_since or previous.pending_since or math.floor(inputs.now)
    return Waiting(shown, count, since, Failure(Reason.AWAITING_APPROVAL, message) if is_held else None)


def _still_waiting(inputs: Inputs, idp: IdentityProviderSpec, known_anew: set[str]) -> list[Pending]:
    return [
        each
        for each in inputs.previous.pending or ()
        if each.entity_id not in known_anew
        and each.held_by is None
        and inputs.spec.covers(each.entity_id)
        and each.digest not in idp.approved.get(each.entity_id, ())
    ]


def _changes(inputs: Inputs, idp: IdentityProviderSpec, baseline: Baseline, chosen: Chosen) -> Iterator[str]:
    """Says what an approval would change, and then what else it stands for."""
    original = xml.parse(chosen.entity.body(chosen.cuts))
    # Where nothing is held, the entity is published already and only a grant waits.
    published = baseline.published.get(chosen.key) if may_be_held(inputs) else chosen
    if published is None:
        yield "it is new"
    version = partial(Version, product=None, is_trusted=inputs.is_trusted)
    old = published and version(xml.serialise(baseline.as_published(published)), _login_now(inputs, idp, chosen))
    document = xml.serialise(baseline.as_published(chosen) if published else original)
    new = version(document, _granted(inputs, inputs.spec.login, chosen, bool(inputs.spec.entity_id)))
    changes = changes_between(old, new)
    yield from (each.words for each in changes)
    if not changes and may_be_held(inputs) and not baseline.is_unchanged(chosen):
        yield (
            "only what is stripped or overwritten has changed: tags, other roles, "
            "NameID formats or requested attributes"
        )
    yield from _about_the_request(inputs)
    if published:
        consumers = (each.location for each in endpoints_of(original) if each.kind == "AssertionConsumerService")
        yield f"assertions go to: {', '.join(dict.fromkeys(consumers))}"
    if published and not baseline.is_last_good(chosen) and (own := requested_attributes(original)):
        yield f"its metadata requests: {', '.join(own)}"


def _login_now(inputs: Inputs, idp: IdentityProviderSpec, chosen: Chosen) -> GrantedLogin | None:
    """Returns the login that is in force until the approval."""
    login = login_change(inputs, idp).kept if may_be_held(inputs) else inputs.spec.login
    return _granted(inputs, login, chosen, is_approved=standing_approval(inputs) is not None)


def _granted(inputs: Inputs, login: Login | None, chosen: Chosen, is_approved: bool) -> GrantedLogin | None:
    request = inputs.wanted.request
    granted = request.for_login(login).grant(is_approved).login if request else None
    if granted and granted.attributes is None and not inputs.is_trusted_entity(chosen):
        return granted.model_copy(update={"attributes": []})
    return spelt_out(granted, request.idp.product) if request else None


def _about_the_request(inputs: Inputs) -> Iterator[str]:
    """Gives all of the login that the digest covers. The realm may come to grant more of it than it does now."""
    login = inputs.spec.login or Login()
    restricted = restricted_in(inputs.spec.login, inputs)
    settings = login.to_json()
    asked = [
        f"{name} (not selfService: this grants it)" if name in restricted else name
        for name in dict.fromkeys([*settings.pop("attributes", ()), *restricted])
    ]
    yield f"attributes asked for: {', '.join(asked) or 'none'}"
    if settings:
        yield f"also asked for: {json.dumps(settings)}"


def _bounded(lines: Iterator[str]) -> str:
    """Joins the lines, and says how many did not fit."""
    text = "\n".join(map(printable, lines))
    if len(text) <= _CHANGES_LENGTH:
        return text
    kept = text[:_CHANGES_LENGTH].rpartition("\n")[0]
    return (
        f"{kept}\nNOT SHOWN: {text.count(chr(10)) - kept.count(chr(10))} more differences; "
        "read the metadata itself before you approve"
    )
