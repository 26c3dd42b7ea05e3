"""The step that holds a change until it is approved. It decides which entities and which login go on to be granted."""

import hashlib
import json
import math
from collections.abc import Iterator
from functools import cached_property

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.model import Json
from saml_operator.api.status import Pending
from saml_operator.api.text import printable
from saml_operator.metadata import xml
from saml_operator.metadata.changes import listed
from saml_operator.metadata.entity import Published
from saml_operator.metadata.review import differences, entity_digest, requested_attributes
from saml_operator.metadata.xml import Element
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.grant import has_foreign_settings, requested_login_of, rewrite_of
from saml_operator.resolution.realm import grant_login
from saml_operator.resolution.selection import Chosen, select

PENDING_SHOWN = 20
_CHANGES_LENGTH = 16_000
_NOTHING_PENDING: Json = {"pending": None, "pending_count": None, "pending_since": None}


def approval_digest(namespace: str, login: Login | None, entity: str) -> str:
    """A stored format. `entity` is `entity_digest`'s."""
    asked = {name: value for name, value in (login.to_json() if login else {}).items() if value != {}}
    if "attributes" in asked:
        asked["attributes"] = sorted(set(asked["attributes"]))
    return (
        "sha256:"
        + hashlib.sha256(
            json.dumps([namespace, asked, entity], sort_keys=True, separators=(",", ":")).encode()
        ).hexdigest()
    )


def standing_approval(draft: Draft) -> str | None:
    """The one that has granted it attributes, for as long as its entry is there."""
    idp, digest = draft.idp, draft.previous.approved_digest
    return digest if idp and digest in idp.approved.get(draft.registration.spec.entity_id or "", ()) else None


def may_be_held(draft: Draft) -> bool:
    by_realm = draft.idp and draft.idp.require_approval and not draft.is_trusted
    return bool(by_realm or draft.registration.spec.require_approval or standing_approval(draft))


def approve(draft: Draft) -> None:
    spec, previous = draft.registration.spec, draft.previous
    is_same_realm = previous.realm == spec.realm
    draft.status |= _NOTHING_PENDING | {"entity_digest": previous.entity_digest if is_same_realm else None}
    if draft.idp and not draft.is_frozen:
        _Review(draft, draft.idp).run()
    elif draft.is_frozen and is_same_realm:
        draft.status["approved_digest"] = standing_approval(draft) if draft.idp else previous.approved_digest
        draft.is_approved = standing_approval(draft) is not None
    else:
        draft.status |= {"entity_digest": None, "approved_digest": None}


class _Review:
    def __init__(self, draft: Draft, idp: IdentityProviderSpec) -> None:
        self._draft, self._idp, self._spec, self._previous = draft, idp, draft.registration.spec, draft.previous
        self._standing = standing_approval(draft)
        self._last_good = {id(each.entity) for each in draft.last_good}
        self._stored: str | None = draft.status["entity_digest"]
        self._digests: dict[str, str | None] = {}
        in_realm = [each for each in draft.last_good if each.realm == self._spec.realm] if may_be_held(draft) else []
        self._published = (
            select(draft.registration, [], in_realm, draft.policy, draft.bound, draft.now).chosen if in_realm else {}
        )
        # What it asked for when it was last published, less the attributes that it has given up since.
        has_history = self._previous.realm == self._spec.realm and (
            self._previous.entity_count or self._previous.lost_config_maps or self._stored
        )
        self._kept_login = (
            _narrowed(requested_login_of(self._previous), self._spec.login, idp.defaults)
            if has_history
            else self._spec.login
        )
        self._login_is_new = _in_effect(self._kept_login, idp.defaults) != _in_effect(self._spec.login, idp.defaults)

    def run(self) -> None:
        draft, chosen = self._draft, self._draft.selection.chosen
        waiting = [each for each in chosen.values() if self._is_reviewed(each) and not self._may_pass(each)]
        is_login_held = self._login_is_new and bool(waiting or (not chosen and may_be_held(draft)))
        draft.requested_login = self._kept_login if is_login_held else self._spec.login
        granting = self._standing
        if self._spec.entity_id and chosen and not waiting:
            (only,) = chosen.values()
            draft.status["entity_digest"] = self._entity_digest(only)
            granting = self._digest(only) if self._is_approved(only) else granting
        draft.is_approved = bool(granting and self._restricted(draft.requested_login))
        draft.status["approved_digest"] = granting if draft.is_approved else None
        requests = list(chosen.values()) if self._restricted(self._spec.login) and not granting else []
        self._report(waiting or requests, is_held=bool(waiting))
        for each in waiting:
            if not (self._is_approved(each) or self._is_unchanged(each)):
                del chosen[each.key]
                chosen |= {each.key: self._published[each.key]} if each.key in self._published else {}
        if waiting and not chosen:
            draft.selection.failure = draft.hold

    def _is_reviewed(self, chosen: Chosen) -> bool:
        by_realm = self._idp.require_approval and not self._draft.vouches_for(chosen)
        return bool(by_realm or self._spec.require_approval or self._standing)

    def _may_pass(self, chosen: Chosen) -> bool:
        return (not self._login_is_new and self._is_unchanged(chosen)) or self._is_approved(chosen)

    def _is_approved(self, chosen: Chosen) -> bool:
        entries = self._idp.approved.get(chosen.entity.entity_id, ())
        return bool(entries) and self._digest(chosen) in entries

    def _is_unchanged(self, chosen: Chosen) -> bool:
        published = self._published.get(chosen.key)
        if id(chosen.entity) in self._last_good:
            return published is not None
        if self._spec.entity_id and self._stored:
            return self._entity_digest(chosen) == self._stored
        if published is None:
            return self._is_all_as_it_was
        # The vendor's own words for a feed's entities are not kept, so what they would be published as is compared.
        old, new = self._as_published(published), self._as_published(chosen)
        return xml.serialise(old) == xml.serialise(new) or entity_digest(old) == entity_digest(new)

    @cached_property
    def _is_all_as_it_was(self) -> bool:
        """Lets deleted output be rebuilt, where no copy is left to compare with."""
        chosen, previous = self._draft.selection.chosen, self._previous
        if previous.realm != self._spec.realm or previous.entity_count != len(chosen):
            return False
        forms = (
            Published(xml.serialise(self._as_published(each)), None, each.entity.cache_duration)
            for _, each in sorted(chosen.items())
        )
        return (
            previous.digest == "sha256:" + hashlib.sha256(b"".join(form.content_digest() for form in forms)).hexdigest()
        )

    def _as_published(self, chosen: Chosen) -> Element:
        element, previous, draft = xml.parse(chosen.entity.body(chosen.cuts)), self._previous, self._draft
        if previous.product:
            rewrite_of(
                previous.product, previous.login, draft.vouches_for(chosen), has_foreign_settings(draft, chosen)
            ).apply(element)
        return element

    def _entity_digest(self, chosen: Chosen) -> str | None:
        """None for a last good copy whose original is not known."""
        if chosen.key not in self._digests:
            is_last_good = id(chosen.entity) in self._last_good
            stored = self._stored if self._spec.entity_id else None
            self._digests[chosen.key] = stored if is_last_good else entity_digest(xml.parse(chosen.entity.body()))
        return self._digests[chosen.key]

    def _digest(self, chosen: Chosen) -> str | None:
        entity = self._entity_digest(chosen)
        return entity and approval_digest(self._draft.registration.key.namespace, self._spec.login, entity)

    def _restricted(self, login: Login | None) -> list[str]:
        """What only an approval can grant."""
        withheld = (
            grant_login(self._idp, login, self._draft.is_trusted).login.withheld if self._spec.entity_id else None
        )
        return [name for name in withheld or () if name in self._idp.releasable]

    def _report(self, waiting: list[Chosen], is_held: bool) -> None:
        draft, previous = self._draft, self._previous
        waiting = sorted(waiting, key=lambda each: each.entity.entity_id)
        shown = [
            Pending(entity_id=each.entity.entity_id, digest=digest, changes=_bounded(self._changes(each)))
            for each in waiting[:PENDING_SHOWN]
            if (digest := self._digest(each))
        ]
        count = len(waiting)
        if (
            not all(result.feed for result in draft.results)
            and may_be_held(draft)
            and previous.realm == self._spec.realm
        ):
            # With a source out of sight, what was known to wait still does.
            earlier = [each for each in previous.pending or () if self._still_waits(each, shown)]
            refreshed = previous.condition("Refreshed")
            is_held |= bool(earlier and refreshed and refreshed.reason == Reason.AWAITING_APPROVAL)
            unlisted = (previous.pending_count or 0) - len(previous.pending or ())
            shown, count = [*shown, *earlier][:PENDING_SHOWN], max(count, len(shown) + len(earlier) + unlisted)
        if count:
            draft.status |= {
                "pending": shown or None,
                "pending_count": count,
                "pending_since": previous.pending_since or math.floor(draft.now),
            }
        if is_held:
            names = listed([each.entity_id for each in shown] or ["its login"], count if shown else 1)
            draft.hold = Failure(
                Reason.AWAITING_APPROVAL,
                f"{names}: waiting for approval; an administrator runs saml-operator approve {draft.registration.key}",
            )

    def _still_waits(self, pending: Pending, shown: list[Pending]) -> bool:
        is_known_anew = any(each.entity_id == pending.entity_id for each in shown)
        return (
            not is_known_anew
            and self._spec.covers(pending.entity_id)
            and pending.digest not in self._idp.approved.get(pending.entity_id, ())
        )

    def _changes(self, chosen: Chosen) -> Iterator[str]:
        login, published = self._spec.login or Login(), self._published.get(chosen.key)
        if published is None:
            yield "it is new" if may_be_held(self._draft) else "it asks for attributes that only an approval grants"
        restricted, settings = self._restricted(login), login.to_json()
        asked = [
            f"{name} (not selfService: this grants it)" if name in restricted else name
            for name in dict.fromkeys([*settings.pop("attributes", ()), *restricted])
        ]
        yield f"attributes asked for: {', '.join(asked) or 'none'}"
        if settings:
            yield f"login: {json.dumps(settings)}"
        if self._login_is_new:
            yield f"login until now: {json.dumps(self._kept_login.to_json() if self._kept_login else {})}"
        original = xml.parse(chosen.entity.body(chosen.cuts))
        lines = (
            differences(self._as_published(published), self._as_published(chosen))
            if published
            else differences(None, original)
        )
        yield from lines
        if published and not lines and not self._is_unchanged(chosen):
            yield (
                "only what is stripped or overwritten has changed: tags, other roles, "
                "NameID formats or requested attributes"
            )
        if published and id(chosen.entity) not in self._last_good and (own := requested_attributes(original)):
            yield f"its metadata requests: {', '.join(own)}"


def _narrowed(old: Login | None, new: Login | None, defaults: Login | None) -> Login | None:
    """Giving up an attribute is never held."""
    before, after = (old or Login()).over(defaults), (new or Login()).over(defaults)
    still_wanted = {*(after.attributes or ()), after.name_id and after.name_id.released}
    changes: Json = {}
    if not set(after.attributes or ()).issuperset(before.attributes or ()):
        changes["attributes"] = [name for name in before.attributes or () if name in (after.attributes or ())]
    if old and old.name_id and old.name_id.released and old.name_id.released not in still_wanted:
        changes["name_id"] = None
    return (old or Login()).model_copy(update=changes) if changes else old


def _in_effect(login: Login | None, defaults: Login | None) -> object:
    whole = (login or Login()).over(defaults)
    attributes = set(whole.attributes or ())
    rename = {name: sent_as for name, sent_as in (whole.rename or {}).items() if name in attributes}
    return attributes, rename, whole.name_id, whole.sign, whole.encrypt, bool(whole.mfa)


def _bounded(lines: Iterator[str]) -> str:
    text = "\n".join(map(printable, lines))
    if len(text) <= _CHANGES_LENGTH:
        return text
    kept = text[:_CHANGES_LENGTH].rpartition("\n")[0]
    return (
        f"{kept}\nNOT SHOWN: {text.count(chr(10)) - kept.count(chr(10))} more differences; "
        "read the metadata itself before you approve"
    )
