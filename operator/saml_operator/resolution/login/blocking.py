"""The step that takes out what the realm has blocked, and remembers it for its return."""

from dataclasses import dataclass

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code, Found, Problem
from saml_operator.api.identity_provider import Block, IdentityProviderSpec
from saml_operator.api.registration import Registration
from saml_operator.api.status import Blocked
from saml_operator.metadata import xml
from saml_operator.metadata.entity import entity_key
from saml_operator.metadata.review import entity_digest
from saml_operator.metadata.rewrite import remove_our_tags
from saml_operator.metadata.xml import Element
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.selection import Selection

# A status must fit etcd's 1.5 MB.
_COPIES_KEPT = 5000


@dataclass(frozen=True)
class CutOff:
    """What the realm's blocks take from one registration."""

    # Set when all that the registration could publish is blocked.
    failure: Failure | None = None
    # The SHA-1s of the blocked entityIDs that it covers.
    keys: frozenset[str] = frozenset()
    status: Blocked | None = None
    problems: tuple[Found, ...] = ()

    def excludes(self, key: str) -> bool:
        return self.failure is not None or key in self.keys


def blocks_concerning(registration: Registration, realm: Realm | None) -> list[Block]:
    """The one block that cuts off the whole registration, or else those of entities that its pattern covers."""
    spec = registration.spec
    idp = realm.readable if realm else None
    if idp is None or not idp.blocked:
        return []
    if whole := idp.block_for(registration.key.namespace, spec.entity_id):
        return [whole]
    if spec.entity_id:
        return []
    return [each for each in idp.blocked if each.entity_id and spec.covers(each.entity_id.strip())]


def without_blocked(inputs: Inputs, selection: Selection) -> tuple[Selection, CutOff]:
    if inputs.realm is None:
        return selection, CutOff()
    idp = inputs.realm.readable
    earlier = inputs.previous.blocked if inputs.is_same_realm else None
    blocks = blocks_concerning(inputs.registration, inputs.realm)
    if idp is None or not (blocks or earlier):
        # While the realm cannot be read, nothing is known to have changed.
        return selection, CutOff(status=earlier)
    namespace = inputs.registration.key.namespace
    refused = {
        key: _failure(block)
        for key, each in selection.chosen.items()
        if (block := idp.block_for(namespace, each.entity.entity_id))
    }
    copies = _copies(inputs, idp, earlier)
    whole = idp.block_for(namespace, inputs.spec.entity_id)
    by_entity = {} if whole else {(block.entity_id or "").strip(): block for block in blocks}
    keys = frozenset(map(entity_key, by_entity))
    if not whole and inputs.idp and inputs.results and all(result.download for result in inputs.results):
        # What is no longer blocked, and no source has any more, will not come back.
        copies = {key: digest for key, digest in copies.items() if key in keys or key in selection.chosen}
    problems = tuple(
        (entity_id, Problem(Code.BLOCKED, _failure(block).message))
        for entity_id, block in by_entity.items()
        if entity_key(entity_id) in refused or entity_key(entity_id) in copies
    )
    status = Blocked(entity_ids=sorted(by_entity) or None, copies=dict(sorted(copies.items())[:_COPIES_KEPT]) or None)
    return selection.without(refused), CutOff(_failure(whole) if whole else None, keys, status, problems)


def _copies(inputs: Inputs, idp: IdentityProviderSpec, earlier: Blocked | None) -> dict[str, str]:
    """The digest of each entity that was published until it was blocked, by the SHA-1 of its entityID."""
    copies = dict(earlier.copies or {}) if earlier else {}
    for each in inputs.last_good:
        entity = each.entity
        if each.realm == inputs.spec.realm and idp.block_for(inputs.registration.key.namespace, entity.entity_id):
            copies[entity_key(entity.entity_id)] = copy_digest(xml.parse(entity.body()))
    return copies


def still_blocked(cut_off: CutOff, selection: Selection) -> Blocked | None:
    """Returns `status.blocked`. A copy's digest is kept there until the entity is published again."""
    if cut_off.status is None:
        return None
    copies = {key: digest for key, digest in (cut_off.status.copies or {}).items() if key not in selection.chosen}
    entity_ids = cut_off.status.entity_ids
    return Blocked(entity_ids=entity_ids, copies=copies or None) if copies or entity_ids else None


def copy_digest(published: Element) -> str:
    """Hashes a published entity for `status.blocked`. This is a stored format."""
    return entity_digest(remove_our_tags(published))[:32]


def _failure(block: Block) -> Failure:
    what = f"the namespace {block.namespace}" if block.namespace else "this entityID"
    note = f" ({block.note})" if block.note else ""
    return Failure(Reason.BLOCKED, f"an administrator has blocked {what}{note}; see the SamlIdentityProvider's blocked")
