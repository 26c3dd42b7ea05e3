"""Resolution with no cluster: the operator's own steps, from an empty start."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Observed, Result, Status
from saml_operator.resolution.cache import FeedCache
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.fetch import Fetcher, Observer, SourceResult
from saml_operator.resolution.idp_metadata import application_data, fetch_idp_metadata
from saml_operator.resolution.outcome import Output
from saml_operator.resolution.ownership import Claimant, Claims
from saml_operator.resolution.policy import Policy
from saml_operator.resolution.provenance import describe
from saml_operator.resolution.realm import Realm, unreadable, why_no_application_data
from saml_operator.resolution.report import report
from saml_operator.resolution.selection import check_bound
from saml_operator.resolution.shards import lay_out, target_conflict
from saml_operator.resolution.steps import resolve

Objects = Mapping[tuple[str, Key], Mapping[str, str | bytes]]
Write = Callable[[Key, Mapping[str, bytes]], None]


@dataclass(frozen=True)
class _GivenObjects:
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
    """`objects` holds ConfigMaps and Secrets by (kind, key), and `bounds` each namespace's allowed entityIDs."""
    fetcher = Fetcher(policy, _GivenObjects(objects), directory, FeedCache(2**62), clock, observer)

    async def ask(registration: Registration) -> list[SourceResult]:
        if registration.problem or check_bound(bounds.get(registration.key.namespace)):
            return []
        return fetcher.recall(registration) if registration.spec.suspend else await fetcher.fetch(registration, "")

    wanted = {each.spec.realm for each in registrations if each.spec.target.identity_provider}
    realms = {
        idp.key.name: await _realm_of(idp, idp.key.name in wanted, fetcher, policy, clock())
        for idp in identity_providers
    }
    answers = await asyncio.gather(*map(ask, registrations))
    claimants = [Claimant.of(registration, policy.trusts(registration.key.namespace)) for registration in registrations]
    claims, statuses = Claims(), {}
    taken = {key for kind, key in objects if kind == "ConfigMap"}
    # The strongest claim goes first, so nothing that is written has to be taken back.
    contenders = zip(claimants, registrations, answers, strict=True)
    for claimant, registration, results in sorted(contenders, key=lambda c: (not c[0].trusted, c[0].rank)):
        key, spec = registration.key, registration.spec
        signers = await fetcher.signers(registration)
        draft = resolve(
            Draft(
                registration,
                results,
                [],
                policy,
                bounds.get(key.namespace),
                clock(),
                signers,
                Status(),
                realms.get(spec.realm),
            )
        )
        selection = draft.selection
        claims.enrol(claimant)
        claims.claim(key, spec.realm, selection)
        shards = lay_out(registration, selection.chosen.values()) if selection.chosen else []
        output = Output()
        if clash := next((shard.name for shard in shards if Key(key.namespace, shard.name) in taken), None):
            output.failure, shards = target_conflict(clash), []
        for shard in shards:
            data = shard.render()
            output.summaries.append(shard.summary(data))
            output.entries.append(describe(shard, output.summaries[-1].digest, spec.realm))
            taken.add(Key(key.namespace, shard.name))
            if write:
                write(Key(key.namespace, shard.name), data)
        if spec.target.identity_provider:
            draft.status["identity_provider_config_map"] = why_no_application_data(draft.realm, spec.realm)
            name = Key(key.namespace, registration.idp_config_map_name)
            if name in taken:
                conflict = target_conflict(name.name)
                draft.status["identity_provider_config_map"] = Result(reason=conflict.reason, message=conflict.message)
            elif write and draft.realm and draft.realm.application_data:
                write(name, draft.realm.application_data)
        outcome = draft.outcome(output, Observed(), not spec.suspend)
        statuses[key] = report(registration, outcome, policy, clock()).model_copy(update={"observed": None})
    return statuses


async def _realm_of(idp: IdentityProvider, with_metadata: bool, fetcher: Fetcher, policy: Policy, now: float) -> Realm:
    if with_metadata and idp.spec and idp.spec.keycloak and not idp.spec.metadata:
        # Keycloak is not asked from here.
        return Realm(idp.spec, application_data={})
    if not (with_metadata and idp.spec and idp.spec.metadata):
        return Realm(idp.spec, unreadable(idp.key.name, idp.problem.message) if idp.problem else None)
    try:
        found = await fetch_idp_metadata(fetcher, policy, idp, idp.spec.metadata, now)
    except Failure as failure:
        return Realm(idp.spec, application_problem=failure.detached())
    return Realm(idp.spec, application_data=application_data(found.document))
