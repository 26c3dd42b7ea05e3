"""Resolution with no cluster: the operator's own steps, from an empty start."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Condition, Observed, Result, Status
from saml_operator.downloads.cache import DownloadCache
from saml_operator.downloads.fetch import Fetcher, Observer, SourceResult
from saml_operator.policy import Policy
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.idp_metadata import application_data, fetch_idp_metadata
from saml_operator.resolution.login.realm import Realm, application_data_for, why_no_application_data
from saml_operator.resolution.outcome import Delivered, Outcome, Output, Resolution
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.ownership.record import Record
from saml_operator.resolution.ownership.settling import Settlement
from saml_operator.resolution.provenance import describe
from saml_operator.resolution.report import report
from saml_operator.resolution.selection import Selection, check_bound
from saml_operator.resolution.shards import lay_out, target_conflict
from saml_operator.resolution.steps import resolve

Objects = Mapping[tuple[str, Key], Mapping[str, str | bytes]]
Write = Callable[[Key, Mapping[str, bytes]], None]
_Resolved = tuple[Registration, Resolution]
_ATTEMPTED = Status(conditions=[Condition(type="Ready", status="Unknown")])
_ONLY_IN_A_CLUSTER = {"observed": None, "wanted_login": None, "kept_claims": None}


@dataclass(frozen=True)
class GivenObjects:
    """The ConfigMaps and Secrets of the given files."""

    objects: Objects

    async def read(self, kind: str, namespace: str, name: str) -> Mapping[str, str | bytes] | None:
        return self.objects.get((kind, Key(namespace, name)))


async def resolve_all(
    registrations: list[Registration],
    objects: Objects,
    bounds: Mapping[str, str],
    policy: Policy,
    directory: Path,
    clock: Callable[[], float],
    write: Write | None = None,
    observer: Observer | None = None,
    identity_providers: Sequence[IdentityProvider] = (),
) -> dict[Key, Status]:
    """Returns each registration's status.

    `objects` holds ConfigMaps and Secrets by (kind, key), and `bounds` each namespace's allowed entityIDs.
    """
    fetcher = Fetcher(policy, GivenObjects(objects), directory, DownloadCache(2**62), clock, observer)

    async def ask(registration: Registration) -> list[SourceResult]:
        if registration.problem or check_bound(bounds.get(registration.key.namespace)):
            return []
        return (
            fetcher.last_results(registration) if registration.spec.suspend else await fetcher.fetch(registration, "")
        )

    wanted = _realms_whose_metadata_is_needed(registrations, identity_providers)
    realms = {
        idp.key.name: await _realm_of(idp, idp.key.name in wanted, fetcher, policy, clock())
        for idp in identity_providers
    }
    answers = await asyncio.gather(*map(ask, registrations))
    resolved = []
    for registration, results in zip(registrations, answers, strict=True):
        realm = realms.get(registration.spec.realm)
        signers = await fetcher.signers(registration)
        bound = bounds.get(registration.key.namespace)
        inputs = Inputs(registration, results, [], policy, bound, clock(), signers, Status(), realm)
        resolved.append((registration, resolve(inputs)))
    statuses = {}
    config_maps = _ConfigMaps({key for kind, key in objects if kind == "ConfigMap"}, write)
    for registration, resolution in _settled(resolved, policy, clock()):
        output = config_maps.publish(registration, resolution.selection)
        known = Status(login=resolution.applied.in_force.login, signs_requests=resolution.applied.signs_requests)
        delivered = Delivered(config_maps.publish_idp(registration, resolution.wanted.realm, known))
        outcome = Outcome(resolution, output, Observed(), not registration.spec.suspend, delivered)
        statuses[registration.key] = report(registration, outcome, policy, clock()).model_copy(
            update=_ONLY_IN_A_CLUSTER
        )
    return statuses


def _settled(resolved: list[_Resolved], policy: Policy, now: float) -> list[_Resolved]:
    """Gives each entityID to one registration, as if all had been applied at once to an empty cluster."""
    claims = Claims(Record(), policy.trusts)
    for registration, _ in resolved:
        claims.enrol(registration)

    def place(each: _Resolved) -> tuple[int, object]:
        claimant = claims.claimants[each[0].key]
        # A trusted pattern comes last, since it waits for a tenant that names an entity and protects it.
        return (2 if claimant.is_pattern else 0) if claimant.is_trusted else 1, claimant.competitor.rank

    def settle(registration: Registration, resolution: Resolution) -> Resolution:
        settled = Settlement(claims, registration, resolution, policy.max_owned_entities, now).settle()
        attempted = replace(registration, status=_ATTEMPTED)
        claims.commit(attempted, [(registration.spec.realm, key) for key in settled.selection.chosen], False)
        # An approval of a hand-over names the present holder, and only a cluster has one.
        return replace(settled, approval=resolution.approval)

    ordered = sorted(resolved, key=place)
    first = [settle(*each) for each in ordered]
    return [
        (registration, settle(registration, resolution) if registration.key in claims.unsettled else settled)
        for (registration, resolution), settled in zip(ordered, first, strict=True)
    ]


def _realms_whose_metadata_is_needed(
    registrations: list[Registration], identity_providers: Sequence[IdentityProvider]
) -> set[str]:
    """Names the realms whose IdP's address goes into a ConfigMap or a link, or whose keys are pinned."""
    specs = (each.spec for each in registrations)
    asked = {
        spec.realm
        for spec in specs
        if spec.target.identity_provider or spec.pinned_idp_certificates or (spec.login and spec.login.idp_initiated)
    }
    defaults = {idp.key.name: idp.spec.defaults for idp in identity_providers if idp.spec}
    return asked | {name for name, login in defaults.items() if login and login.idp_initiated}


@dataclass(frozen=True)
class _ConfigMaps:
    """Stands in for the cluster's ConfigMaps."""

    taken: set[Key]
    write: Write | None

    def publish(self, registration: Registration, selection: Selection) -> Output:
        namespace = registration.key.namespace
        output = Output()
        shards = lay_out(registration, selection.chosen.values()) if selection.chosen else []
        if clash := next((shard.name for shard in shards if Key(namespace, shard.name) in self.taken), None):
            return Output(failure=target_conflict(clash))
        for shard in shards:
            data = shard.render()
            output.summaries.append(shard.summary(data))
            output.entries.append(describe(shard, output.summaries[-1].digest, registration.spec.realm))
            self.taken.add(Key(namespace, shard.name))
            if self.write:
                self.write(Key(namespace, shard.name), data)
        return output

    def publish_idp(self, registration: Registration, realm: Realm | None, known: Status) -> Result | None:
        if not registration.spec.target.identity_provider:
            return None
        name = Key(registration.key.namespace, registration.idp_config_map_name)
        if name in self.taken:
            conflict = target_conflict(name.name)
            return Result(reason=conflict.reason, message=conflict.message)
        if self.write and (data := application_data_for(realm, known)):
            self.write(name, data)
        return why_no_application_data(realm, registration.spec.realm)


async def _realm_of(idp: IdentityProvider, with_metadata: bool, fetcher: Fetcher, policy: Policy, now: float) -> Realm:
    if not (with_metadata and idp.spec and idp.spec.metadata_source):
        return Realm.of(idp)
    if idp.spec.metadata is None:
        # That is the product's own address, which is not asked from here.
        return Realm.of(idp, data={})
    try:
        found = await fetch_idp_metadata(fetcher, policy, idp, idp.spec.metadata, now)
    except Failure as failure:
        return Realm.of(idp, why_no_data=failure.detached())
    return Realm.of(idp, application_data(found.document))
