"""Which entities a registration publishes, and in what form."""

import difflib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.patterns import full_matcher
from saml_operator.api.registration import Registration
from saml_operator.api.spec import Criteria, Spec
from saml_operator.api.text import odd_character_in
from saml_operator.api.times import earliest, format_instant
from saml_operator.downloads.download import Download
from saml_operator.downloads.fetch import SourceResult
from saml_operator.metadata import xml
from saml_operator.metadata.changes import listed
from saml_operator.metadata.checks import Fault, Inspection, inspect
from saml_operator.metadata.entity import Entity, Published, Skip, Span, document_key, entity_key
from saml_operator.metadata.extract import complete
from saml_operator.metadata.outline import Outline
from saml_operator.metadata.repairs import UNUSABLE, why_unusable
from saml_operator.metadata.rewrite import Rewrite
from saml_operator.policy import Policy
from saml_operator.resolution.memory import NO_MEMORY, Memory


class Candidate(NamedTuple):
    """An entity that a source offers, or its last good copy."""

    entity: Entity
    source: str
    # True for a last good copy that was published without its tags.
    lacks_tags: bool = False
    # For a last good copy, the realm that it was published in.
    realm: str | None = None


class Chosen(NamedTuple):
    """An entity that is to be published."""

    entity: Entity
    key: str
    source: str
    lacks_tags: bool
    cuts: tuple[Span, ...]
    valid_until: float | None
    certificate_expiry: float | None
    size: int
    content: bytes
    # Of those that have not expired.
    next_certificate_expiry: float | None = None

    # Done again at each rendering: a federation's rewritten XML would not fit in memory.
    rewrite: Rewrite | None = None
    outline: Outline | None = None

    faults: tuple[Fault, ...] = ()
    lacks_encryption_key: bool = False

    def body(self) -> bytes:
        body = self.entity.body(self.cuts)
        if self.rewrite is None:
            return body
        if self.outline:
            return self.outline.rewritten(body, self.rewrite)
        self.rewrite.apply(element := xml.parse(body))
        return xml.serialise(element)

    def render(self) -> bytes:
        return Published(self.body(), self.valid_until, self.entity.cache_duration).render()


@dataclass
class Selection:
    """The entities that a registration publishes, and those that it leaves out."""

    # By the SHA-1 of the entityID.
    chosen: dict[str, Chosen] = field(default_factory=dict)
    skipped: list[Skip] = field(default_factory=list)
    # Why the one entity that the spec names is missing or stale, or why a pattern has nothing.
    failure: Failure | None = None
    # By entityID: the namespace that it was given up to.
    owners: dict[str, str] = field(default_factory=dict)
    # The entityIDs that it gets when another registration of its namespace is deleted.
    to_succeed_to: set[str] = field(default_factory=set)
    # Something that it has published is now another's.
    is_displaced: bool = False

    def give_up(self, key: str, message: str, owner_namespace: str | None = None, is_successor: bool = False) -> None:
        """Leaves out an entity that is another registration's."""
        entity_id = self.chosen[key].entity.entity_id
        if owner_namespace:
            self.owners[entity_id] = owner_namespace
        if is_successor:
            self.to_succeed_to.add(entity_id)
        self.leave_out(key, Failure(Reason.ENTITY_CONFLICT, message))

    def copy(self) -> "Selection":
        return replace(
            self,
            chosen=dict(self.chosen),
            skipped=list(self.skipped),
            owners=dict(self.owners),
            to_succeed_to=set(self.to_succeed_to),
        )

    def without(self, refused: Mapping[str, Failure]) -> "Selection":
        """Returns a copy in which these entities are skipped."""
        rest = self.copy()
        for key, failure in refused.items():
            rest.leave_out(key, failure)
        return rest

    def leave_out(self, key: str, failure: Failure) -> None:
        self.skipped.append(Skip(self.chosen.pop(key).entity.entity_id, failure.reason, failure.message))
        if not self.chosen:
            self.failure = Failure(failure.reason, f"{self.skipped[-1].entity_id}: {failure.message}")


def needs_last_good(results: list[SourceResult], spec: Spec, published: Container[str]) -> bool:
    """Whether a last good copy may have to stand in. `published` holds the SHA-1s of the entityIDs that have one."""
    return not results or any(
        result.download is None
        or result.state.accepted_generation is None
        or any(entity_key(entity_id) in published for entity_id in result.download.flawed)
        or any(
            skip.document_name or entity_key(skip.entity_id or "") in published
            for skip in _unusable(result.download, spec)
        )
        for result in results
    )


def check_bound(bound: str | None) -> Failure | None:
    """Returns a failure if the namespace's pattern does not compile."""
    try:
        full_matcher(bound or "")
    except ValueError as error:
        return Failure(
            Reason.ENTITY_NOT_ALLOWED,
            f"the namespace's annotation {names.ALLOWED_IDS_ANNOTATION} is {error}; an administrator must correct it",
        )
    return None


def select(
    registration: Registration,
    results: list[SourceResult],
    last_good: list[Candidate],
    policy: Policy,
    bound: str | None,
    now: float,
    memory: Memory = NO_MEMORY,
) -> Selection:
    """Chooses from the sources and the last good copies. It reads the chosen entities from disk, so it blocks."""
    spec = registration.spec
    selection = Selection()
    judge = _Judge(registration, policy, full_matcher(bound) if bound is not None else None, now, memory)
    decided: set[str] = set()
    passed_over: dict[str, Skip] = {}
    not_selected = None
    for candidate in _candidates(spec, results, last_good):
        entity_id = candidate.entity.entity_id
        if entity_id in decided or not spec.covers(entity_id):
            continue
        verdict = judge.judge(candidate)
        if isinstance(verdict, Chosen):
            selection.chosen[verdict.key] = verdict
            if entity_id in passed_over and passed_over[entity_id].reason not in UNUSABLE:
                del passed_over[entity_id]
        elif verdict.reason == Reason.ENTITY_NOT_FOUND:
            not_selected = verdict
        else:
            passed_over.setdefault(entity_id, verdict)
        # A later source may have a copy that is in date, or has the role. It may not undo the filter.
        if isinstance(verdict, Chosen | _FilteredOut):
            decided.add(entity_id)
    downloads = [result.download for result in results if result.download]
    selection.skipped = [
        *passed_over.values(),
        *(skip for download in downloads for skip in _concerning(download, spec)),
    ]
    unusable = [skip for download in downloads for skip in _unusable(download, spec)]
    if not selection.chosen:
        named = (skip for skip in unusable if skip.entity_id)
        cause = next(iter(passed_over.values()), None) or next(named, None) or not_selected
        selection.failure = _as_failure(cause) if cause else _not_found(spec, downloads)
    elif spec.entity_id:
        (only,) = selection.chosen.values()
        if any(only.entity is candidate.entity for candidate in last_good):
            causes = (*passed_over.values(), *unusable)
            selection.failure = next((_as_failure(skip) for skip in causes if _replaces(skip, only.entity)), None)
    return selection


def _replaces(skip: Skip, entity: Entity) -> bool:
    same_document = bool(entity.document) and entity.document == document_key(skip.document_name)
    return same_document or skip.entity_id == entity.entity_id


def _as_failure(skip: Skip) -> Failure:
    return Failure(skip.reason, f"{skip.entity_id}: {skip.message}" if skip.entity_id else skip.message)


def _concerning(download: Download, spec: Spec) -> list[Skip]:
    """Lists what a download skipped that the spec covers. A document whose entity is unknown may be anyone's."""
    return [
        skip
        for skip in download.skipped
        if (spec.covers(skip.entity_id) if skip.entity_id else skip.document_name or not spec.entity_id)
    ]


def _unusable(download: Download, spec: Spec) -> list[Skip]:
    return [skip for skip in _concerning(download, spec) if not skip.is_duplicate]


def _candidates(spec: Spec, results: list[SourceResult], last_good: list[Candidate]) -> Iterator[Candidate]:
    """Yields the candidates in order of precedence. A source's last good entities stand in its place."""
    ids = {result.source.id for result in results}
    # Output from sources that were edited or removed stays until every present source has succeeded once.
    orphans = [candidate for candidate in last_good if candidate.source not in ids]
    for result in results:
        own = [candidate for candidate in last_good if candidate.source == result.source.id]
        if result.download:
            index = result.download.index()
            held: Iterable[Entity] = filter(None, [index.get(spec.entity_id)]) if spec.entity_id else index.values()
            yield from (Candidate(entity, result.source.id) for entity in held)
            own = _with_broken_successor(own, result.download, spec)
        yield from own
        if result.state.accepted_generation is None or result.download is None:
            yield from orphans
    if not results:
        yield from orphans


def _with_broken_successor(own: list[Candidate], download: Download, spec: Spec) -> list[Candidate]:
    """Keeps the last good copies whose new copy is unusable."""
    unusable = _unusable(download, spec)
    index = download.index()
    entity_ids = {skip.entity_id for skip in unusable}
    documents = {document_key(skip.document_name) for skip in unusable if skip.document_name}
    return [
        candidate
        for candidate in own
        if candidate.entity.entity_id in download.flawed
        or (
            candidate.entity.entity_id not in index
            and (candidate.entity.entity_id in entity_ids or candidate.entity.document in documents)
        )
    ]


class _FilteredOut(Skip):
    """An entity that `spec.filter` leaves out."""


class _Judge:
    """Decides for one registration whether an entity is published, and in what form."""

    def __init__(
        self,
        registration: Registration,
        policy: Policy,
        bound: Callable[[str], bool] | None,
        now: float,
        memory: Memory,
    ) -> None:
        self._filter = registration.spec.filter
        self._named = registration.spec.entity_id
        self._trusted = policy.trusts(registration.key.namespace)
        self._trusted_signers = policy.trusted_signers
        self._max_size = policy.sources.limits.entity_size
        self._bound = bound
        self._now = now
        self._memory = memory

    def judge(self, candidate: Candidate) -> Chosen | Skip:
        entity = candidate.entity
        rules = self._filter

        def skip(reason: Reason, message: str) -> Skip:
            return Skip(entity.entity_id, reason, message)

        if entity.is_deferred and rules.roles != ["SPSSODescriptor"]:
            try:
                entity = complete(entity, self._max_size)
            except Failure as failure:
                return skip(failure.reason, failure.message)
            candidate = candidate._replace(entity=entity)
        wanted = [role for role in entity.roles if role.name in rules.roles]
        if not wanted:
            return skip(
                Reason.ENTITY_NOT_FOUND,
                f"it has no {' or '.join(rules.roles)}{_roles_found(entity, self._named)}; see filter.roles",
            )
        if not all(_meets(rules.include, candidate)) or any(_meets(rules.exclude, candidate)):
            return _FilteredOut(entity.entity_id, Reason.ENTITY_NOT_FOUND, "spec.filter leaves it out")
        if self._bound and not self._bound(entity.entity_id):
            return skip(
                Reason.ENTITY_NOT_ALLOWED,
                f"it is outside the namespace's {names.ALLOWED_IDS_ANNOTATION}; an administrator can widen that",
            )
        roles = [role for role in wanted if role.valid_until is None or role.valid_until > self._now]
        valid_until = earliest(entity.valid_until, *(role.valid_until for role in roles or wanted))
        if valid_until is not None and valid_until <= self._now:
            return skip(Reason.METADATA_EXPIRED, f"it expired at {format_instant(valid_until)} (validUntil)")
        # An SP's flaws do not count against the other roles that were asked for, but for a private key.
        for flaw in entity.flaws:
            if flaw == Reason.PRIVATE_KEY or (
                flaw in UNUSABLE and all(role.name == "SPSSODescriptor" for role in roles)
            ):
                return skip(Reason(flaw), why_unusable(flaw, entity.body()))
        strip = () if self._trusted or entity.signer in self._trusted_signers else entity.tag_spans
        cuts = (*strip, *(role.span for role in entity.roles if role.span and role not in roles))
        form = Published(entity.body(cuts), valid_until, entity.cache_duration)
        content = form.content_digest()
        found = self._memory.recall(content, self._now, partial(self._inspect, form.body))
        expiry = earliest(*found.expiries)
        if rules.reject_expired_certificates and expiry is not None and expiry <= self._now:
            return skip(
                Reason.METADATA_EXPIRED,
                f"a certificate in it expired at {format_instant(expiry)}, and filter.rejectExpiredCertificates is set",
            )
        return Chosen(
            entity,
            entity_key(entity.entity_id),
            candidate.source,
            candidate.lacks_tags or bool(strip),
            cuts,
            valid_until,
            expiry,
            len(form.body),
            content,
            earliest(*(each for each in found.expiries if each > self._now)),
            faults=found.faults,
            lacks_encryption_key=found.lacks_encryption_key,
        )

    def _inspect(self, body: bytes) -> tuple[Inspection, float]:
        found = inspect(body, self._now)
        return found, found.holds_until(self._now)


def _roles_found(entity: Entity, named: str | None) -> str:
    """Names the roles of the one entity that was asked for. Half of a federation is not SPs, so others get none."""
    if entity.entity_id != named:
        return ""
    found = [
        name if node.tag == f"{{{xml.MD}}}{name}" else f"{name} {xml.namespace_in_words(node)}"
        for node in xml.parse(entity.body()).iterchildren("*")
        if (name := str(node.tag).rpartition("}")[2][:60]).lower().endswith("descriptor")
    ]
    return f" in {xml.MD}, only {listed(found)}" if found else ""


def _meets(criteria: Criteria | None, candidate: Candidate) -> Iterator[bool]:
    """Yields whether each criterion is met. A last good copy without its tags was judged on them earlier."""
    if criteria is None:
        return
    entity = candidate.entity
    if criteria.entity_id_pattern:
        yield full_matcher(criteria.entity_id_pattern)(entity.entity_id)
    if candidate.lacks_tags:
        return
    if criteria.entity_attributes:
        held = {name for name, _ in entity.attributes}
        yield any(
            name in held and all((name, value.strip()) in entity.attributes for value in values)
            for name, values in criteria.entity_attributes.items()
        )
    if criteria.registration_authorities:
        yield entity.authority in criteria.registration_authorities


def _not_found(spec: Spec, downloads: list[Download]) -> Failure:
    held = [entity_id for download in downloads for entity_id in download.index()]
    if spec.entity_id is None:
        problem = (
            f"none of the {len(held)} entities in the sources matches entityIDPattern, which must match all of an ID"
        )
    elif any(download.is_gone for download in downloads) and not held:
        problem = f"the MDQ server does not know {spec.entity_id} (HTTP 404); check the entityID and baseURL"
    elif odd := odd_character_in(spec.entity_id):
        problem = f"no source holds {spec.entity_id}; spec.entityID has {odd} in it, so type it anew"
    elif near := _near_miss(spec.entity_id, held):
        problem = f"no source holds {spec.entity_id}; did you mean {near}?"
    else:
        problem = f"{spec.entity_id} is not among the {len(held)} entities in the sources; check the entityID"
    return Failure(Reason.ENTITY_NOT_FOUND, problem)


def _near_miss(wanted: str, held: list[str]) -> str | None:
    def loosely(entity_id: str) -> str:
        return entity_id.lower().rstrip("/").replace("http://", "https://", 1)

    target = loosely(wanted)
    same = next((entity_id for entity_id in held if loosely(entity_id) == target), None)
    # difflib is slow, and in a federation something is always close.
    return same or (next(iter(difflib.get_close_matches(wanted, held, 1, cutoff=0)), None) if len(held) <= 5 else None)
