"""Writes a registration's ConfigMaps so that a crash between any two writes loses nothing.

1. Record the coming digests in status, so that readers trust the old and the new content alike.
2. Write the ConfigMaps that hold entities.
3. Only then empty or delete the ones that entities have left.

The caller then writes the final status.
"""

import contextlib
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import ConfigMapStatus, Status
from saml_operator.controller.registrations.config_maps import ConfigMaps, Owned, metadata_for
from saml_operator.downloads.download import SMALL
from saml_operator.kube.client import ApiError, data_of
from saml_operator.kube.config_map_writer import Altered, ConfigMapWriter
from saml_operator.kube.output import trusted_part
from saml_operator.metadata.changes import in_one_line
from saml_operator.metadata.entity import entity_key
from saml_operator.net.threads import in_thread
from saml_operator.net.waiting import a_few_at_a_time
from saml_operator.resolution.changes import Version, changes_between
from saml_operator.resolution.login.widening import is_wider
from saml_operator.resolution.outcome import Output, Resolution
from saml_operator.resolution.provenance import describe, origins_of
from saml_operator.resolution.shards import Shard, Summary, digest_of, lay_out, target_conflict

_CHANGES_DESCRIBED = 3
_WRITERS = 3
# Status lists each, twice during a write, and must fit etcd's 1.5 MB.
_MAX_SHARDS = 1500
_FORBIDDING = (Reason.ENTITY_NOT_ALLOWED, Reason.ENTITY_CONFLICT, Reason.NOT_ENFORCEABLE)


@dataclass
class Publication:
    """The writes of one round. After `publish`, `output` says what the ConfigMaps hold."""

    writer: ConfigMapWriter
    config_maps: ConfigMaps
    registration: Registration
    owned: Owned
    write_status: Callable[[Status], Awaitable[None]]
    # Rewrites every ConfigMap, for labels or annotations that the spec no longer has.
    relabel: bool
    # The operator's flags or the namespace's bound have changed since the status was written.
    is_policy_new: bool
    now: float
    # After this monotonic time an error that may pass is reported like a refusal, and no longer retried in silence.
    give_up_at: float

    def __post_init__(self) -> None:
        # For the Event: what changed in the first few changed entities, by entityID.
        self.details: dict[str, str] = {}
        self._described = 0
        verified = self.owned.verified
        self._written = {name: (entry, self.owned.found[name].summary) for name, entry in verified.items()}
        # What an earlier, interrupted round wrote must stay in status until it is replaced.
        self._pending = [e for e in self.registration.status.pending_config_maps or () if verified.get(e.name) == e]
        self._handled: set[str] = set()
        # Those that hold what this round has decided.
        self._current: set[str] = set()
        self._found = self.owned.found
        self._failure: Failure | None = None
        self._rewritten: set[str] = set()
        self._hidden: Failure | None = None
        self._has_timed_out = False

    async def publish(self, resolution: Resolution) -> None:
        self._in_force = resolution.applied.in_force
        self._is_trusted = resolution.wanted.is_trusted
        chosen = resolution.selection.chosen
        has_answers = not resolution.freeze and all(result.download for result in resolution.results)
        if not chosen and not (has_answers and resolution.selection.failure):
            self._found = {name: cached for name, cached in self._found.items() if name not in self.owned.unproven}
        # Nothing is made for a registration that has never had anything to publish.
        is_wanted = chosen or self._found or (self.registration.status.config_maps and not self.owned.unproven)
        shards = lay_out(self.registration, chosen.values()) if is_wanted else []
        self._failure = self._obstacle(shards)
        if self._failure is None:
            planned = {shard.name for shard in shards}
            await self._apply(shards, obsolete=[name for name in self._found if name not in planned])
        if self._failure:
            await self._apply(self._in_place(shards), obsolete=[], stop_on_failure=False)
        forbidden = _forbidden(resolution) if self._failure else set()
        standing = [each for each in self._written.values() if self._may_stand(resolution, forbidden, *each)]
        standing.sort(key=lambda each: (each[0].name != self.registration.target_name, each[0].name))
        entries = [entry for entry, _ in standing]
        summaries = [summary for _, summary in standing]
        has_extras = any(self._found[name].has_extras for name in self._found.keys() - self._rewritten)
        is_tainted = has_extras or self._hidden is not None
        self.output = Output(entries, summaries, self._failure or self._hidden, is_tainted, self.owned.damaged)

    def _may_stand(self, resolution: Resolution, forbidden: set[str], entry: ConfigMapStatus, summary: Summary) -> bool:
        """Whether a ConfigMap stays in the status. One that could not be rewritten may hold what has to go."""
        if entry.name in self._current:
            return True
        is_revoked = any(origin.signer in resolution.signers.review.revoked_keys for origin in origins_of(entry))
        is_blocked = any(map(resolution.cut_off.excludes, summary.entities))
        if self.is_policy_new and _has_tags_to_strip(resolution, summary):
            return False
        is_allowed = entry.realm == self.registration.spec.realm and forbidden.isdisjoint(summary.entities)
        return is_allowed and not (is_revoked or is_blocked or resolution.applied.outdates_copies)

    def _obstacle(self, shards: list[Shard]) -> Failure | None:
        if len(shards) > _MAX_SHARDS:
            return Failure(
                Reason.LIMIT_EXCEEDED,
                f"it needs {len(shards)} ConfigMaps, and a status can list {_MAX_SHARDS}; split it by entityIDPattern",
            )
        for shard in shards:
            if shard.name not in self._found and self.config_maps.is_foreign(self.registration, shard.name):
                self.config_maps.wait_for(self.registration, Key(self.registration.key.namespace, shard.name))
                return target_conflict(shard.name)
        return None

    def _in_place(self, shards: list[Shard]) -> list[Shard]:
        """Lays the entities out where they are now, to be updated and withdrawn though a new ConfigMap is refused."""
        chosen = {entity.key: entity for shard in shards for entity in shard.entities}
        found = []
        for name in sorted(self._found.keys() - self._handled - self.owned.unproven):
            held = self._found[name].summary
            entities = [chosen[key] for key in sorted(held.entities) if key in chosen]
            found.append(Shard(name, entities, held.has_alias and len(entities) == 1))
        return found

    async def _apply(self, shards: list[Shard], obsolete: list[str], stop_on_failure: bool = True) -> None:
        writes = []
        for shard in shards:
            if self._is_current(shard):
                self._record(shard, self._found[shard.name].summary)
            else:
                writes.append(shard)
        if self.owned.verified and (writes or obsolete):
            await self._announce(writes)
        filled = [partial(self._write, shard) for shard in writes if shard.entities]
        await a_few_at_a_time(filled, min(len(filled), _WRITERS))
        for shard in (shard for shard in writes if not shard.entities):
            if self._failure and stop_on_failure:
                return
            await self._write(shard)
        if self._failure is None:
            for name in obsolete:
                await self._delete(name)

    def _is_current(self, shard: Shard) -> bool:
        if self.relabel or shard.name not in self.owned.verified:
            return False
        cached = self._found[shard.name]
        return cached.is_in_order_for(self.registration) and shard.is_served_by(cached.summary, self.now)

    def _entry(self, shard: Shard, digest: str) -> ConfigMapStatus:
        return describe(shard, digest, self.registration.spec.realm)

    def _record(self, shard: Shard, summary: Summary) -> None:
        self._handled.add(shard.name)
        self._current.add(shard.name)
        self._written[shard.name] = self._entry(shard, summary.digest), summary

    async def _announce(self, writes: list[Shard]) -> None:
        """Records the coming digests in the status."""
        self._pending += [self._entry(shard, digest_of(await _render(shard))) for shard in writes]
        old = self.registration.status
        status = old.model_copy(update={"pending_config_maps": [*self._pending]})
        is_same_subject = old.observed is not None and old.observed.selector == self.registration.spec.selector
        if not (is_same_subject and (old.entity_count or old.lost_config_maps)):
            # `sync` delivers pending content, and the status has no login for it yet. CAS would let everyone in.
            status.login, status.trusted = self._in_force.login, self._is_trusted
        await self.write_status(status)

    async def _write(self, shard: Shard) -> None:
        if self._has_timed_out:
            return
        data = await _render(shard)
        old = self._found.get(shard.name)
        self._handled.add(shard.name)
        await self._describe_changes(shard, data)
        key = Key(self.registration.key.namespace, shard.name)
        summary = shard.summary(data)
        existing = old.existing if old else None
        try:
            stored = await self.writer.write(key, metadata_for(self.registration, old), data, existing)
            if added := data_of(stored).keys() - data.keys():
                _check_that_readers_find(summary, stored, min(added))
        except Altered as error:
            self.config_maps.record(error.stored)
            self._written.pop(shard.name, None)
            self.owned.mark_damaged(shard.name)
            self._refused(shard.name, error)
            return
        except ApiError as error:
            # A 409 for a name that is another's turns into TargetConflict when the watch has caught up.
            self._refused(shard.name, error)
            return
        self._rewritten.add(shard.name)
        if not self.config_maps.record(stored, summary).seen.has_our_label:
            self._hidden = Failure(
                Reason.PUBLISH_FAILED,
                f"an admission policy takes the label {names.OUTPUT_SELECTOR} off the ConfigMap {shard.name}, "
                "and serve and sync find it by that; exempt it from the policy",
            )
        self._record(shard, summary)

    async def _delete(self, name: str) -> None:
        self._handled.add(name)
        key = Key(self.registration.key.namespace, name)
        try:
            await self.writer.delete(key, self._found[name].existing)
        except ApiError as error:
            self._refused(name, error)
            return
        self.config_maps.forget(key)
        self._rewritten.add(name)
        self._written.pop(name, None)

    def _refused(self, name: str, error: ApiError) -> None:
        """Notes a failed write for the status, or raises if it is worth a quick retry."""
        if not error.is_refusal:
            self.config_maps.forget(Key(self.registration.key.namespace, name))
            if time.monotonic() < self.give_up_at or not self.writer.cluster.may_write():
                raise error
        # Each further write would take as long, and the status waits for them.
        self._has_timed_out |= error.status == 0
        is_quota = "exceeded quota" in error.message
        self._failure = self._failure or Failure(
            Reason.LIMIT_EXCEEDED if is_quota else Reason.PUBLISH_FAILED,
            f"the ConfigMap {name} could not be written: {str(error)[:500]}"
            + ("; raise the namespace's ResourceQuota" if is_quota else ""),
        )

    async def _describe_changes(self, shard: Shard, data: dict[str, bytes]) -> None:
        if shard.name not in self.owned.verified:
            return
        changed = shard.changed_from(self._found[shard.name].summary)[: _CHANGES_DESCRIBED - self._described]
        if not changed:
            return
        self._described += len(changed)
        status = self.registration.status
        with contextlib.suppress(ApiError):
            old = data_of(
                await self.writer.cluster.get("configmaps", Key(self.registration.key.namespace, shard.name)) or {}
            )
            if digest_of(old) == self.owned.verified[shard.name].digest:
                for chosen in changed:
                    key = f"{chosen.key}.xml"
                    before = Version.of(status, old[key])
                    after = Version(data[key], self._in_force.login, self._in_force.product, self._is_trusted)
                    changes = await in_thread(partial(changes_between, before, after))
                    self.details[chosen.entity.entity_id] = in_one_line(changes)


def takes_access_away(registration: Registration, owned: Owned, resolution: Resolution) -> bool:
    """Whether the status has to change even if no ConfigMap can be written."""
    gone = owned.entities.keys() - resolution.selection.chosen.keys()
    is_withdrawing = resolution.signers.review.revoked_keys or any(map(resolution.cut_off.excludes, gone))
    if gone and (is_withdrawing or not gone.isdisjoint(_forbidden(resolution))):
        return True
    status = registration.status
    return bool(status.entity_count) and is_wider(status.login, resolution.applied.in_force.login)


def _forbidden(resolution: Resolution) -> set[str]:
    """The keys of the entities that the realm or the namespace's bound forbids, or that are another's."""
    skipped = resolution.selection.skipped
    return {entity_key(each.entity_id or "") for each in skipped if each.reason in _FORBIDDING}


def _has_tags_to_strip(resolution: Resolution, published: Summary) -> bool:
    chosen = resolution.selection.chosen
    versions = ((chosen[key], version) for key, version in published.entities.items() if key in chosen)
    return any(entity.lacks_tags and entity.content != version.content for entity, version in versions)


def _check_that_readers_find(summary: Summary, stored: Json, added_key: str) -> None:
    if trusted_part(stored, {summary.digest}) is None:
        raise Altered(added_key, stored)


async def _render(shard: Shard) -> dict[str, bytes]:
    return shard.render() if len(shard.entities) <= SMALL else await in_thread(shard.render)
