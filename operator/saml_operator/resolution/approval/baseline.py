"""What is published and what is approved, for the selected entities to be compared with."""

import hashlib
from functools import cached_property

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.metadata import xml
from saml_operator.metadata.entity import Published
from saml_operator.metadata.review import entity_digest
from saml_operator.metadata.xml import Element
from saml_operator.resolution.approval.digest import approval_digest
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.blocking import copy_digest
from saml_operator.resolution.login.rewriting import foreign_settings, rewrite_of
from saml_operator.resolution.selection import Chosen, Selection, select


def standing_approval(inputs: Inputs) -> str | None:
    """Returns the digest of the approval that has granted it attributes, for as long as the realm lists that."""
    idp = inputs.idp
    digest = inputs.previous.approved_digest
    return digest if idp and digest in idp.approved.get(inputs.spec.entity_id or "", ()) else None


def may_be_held(inputs: Inputs) -> bool:
    """Whether a change of this registration can need approval."""
    by_realm = inputs.idp and inputs.idp.require_approval and not inputs.is_trusted
    return bool(by_realm or inputs.spec.require_approval or standing_approval(inputs))


class Baseline:
    def __init__(self, inputs: Inputs, idp: IdentityProviderSpec, selection: Selection) -> None:
        self._inputs = inputs
        self._idp = idp
        self._selection = selection
        # With entityID: the digest of the entity that was last published, as its vendor wrote it.
        self._recorded = inputs.previous.entity_digest if inputs.is_same_realm and inputs.spec.entity_id else None
        self._last_good = {id(each.entity) for each in inputs.last_good}
        self._digests: dict[str, str | None] = {}

    @cached_property
    def published(self) -> dict[str, Chosen]:
        """The published entities, which stay while a change waits."""
        inputs = self._inputs
        in_realm = [each for each in inputs.last_good if each.realm == inputs.spec.realm]
        if not (in_realm and may_be_held(inputs)):
            return {}
        return select(inputs.registration, [], in_realm, inputs.policy, inputs.bound, inputs.now).chosen

    def is_approved(self, chosen: Chosen) -> bool:
        entries = self._idp.approved.get(chosen.entity.entity_id, ())
        return bool(entries) and self.approval_digest(chosen) in entries

    def is_unchanged(self, chosen: Chosen) -> bool:
        published = self.published.get(chosen.key)
        if self.is_last_good(chosen):
            return published is not None
        if self._recorded:
            return self.entity_digest(chosen) == self._recorded
        if published is None:
            blocked = self._inputs.previous.blocked if self._inputs.is_same_realm else None
            if blocked and (copy := (blocked.copies or {}).get(chosen.key)):
                return copy == copy_digest(self.as_published(chosen))
            return self._is_all_as_it_was
        # The originals of a pattern's entities are not kept, so what they would be published as is compared.
        old = self.as_published(published)
        new = self.as_published(chosen)
        return xml.serialise(old) == xml.serialise(new) or entity_digest(old) == entity_digest(new)

    def is_last_good(self, chosen: Chosen) -> bool:
        return id(chosen.entity) in self._last_good

    def approval_digest(self, chosen: Chosen) -> str | None:
        entity = self.entity_digest(chosen)
        return entity and approval_digest(self._inputs.registration.key.namespace, self._inputs.spec.login, entity)

    def entity_digest(self, chosen: Chosen) -> str | None:
        """Hashes the entity as its vendor wrote it. None for a last good copy whose original is not known."""
        if self.is_last_good(chosen):
            return self._recorded
        if chosen.key not in self._digests:
            self._digests[chosen.key] = entity_digest(xml.parse(chosen.entity.body()))
        return self._digests[chosen.key]

    def as_published(self, chosen: Chosen) -> Element:
        """Returns the entity as it would be published under the login in force."""
        inputs = self._inputs
        previous = self._inputs.previous
        element = xml.parse(chosen.entity.body(chosen.cuts))
        if previous.product:
            is_trusted = inputs.is_trusted_entity(chosen)
            stripped = foreign_settings(inputs, chosen)
            rewrite_of(previous.product, previous.login, is_trusted, stripped).apply(element)
        return element

    @cached_property
    def _is_all_as_it_was(self) -> bool:
        """Whether the selection has the digest of what was published. Deleted output can so be rebuilt."""
        chosen = self._selection.chosen
        previous = self._inputs.previous
        if not self._inputs.is_same_realm or previous.entity_count != len(chosen):
            return False
        digest = hashlib.sha256()
        for _, each in sorted(chosen.items()):
            form = Published(xml.serialise(self.as_published(each)), None, each.entity.cache_duration)
            digest.update(form.content_digest())
        return previous.digest == f"sha256:{digest.hexdigest()}"
