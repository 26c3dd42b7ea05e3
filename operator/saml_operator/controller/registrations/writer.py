"""Makes a resolution real: claims its entityIDs, and writes the ConfigMaps, the status and the Events."""

import time
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.api import names
from saml_operator.api.status import Observed, Result, Status
from saml_operator.controller.realms.known import Realms
from saml_operator.controller.registrations import events
from saml_operator.controller.registrations.application import ApplicationConfigMaps
from saml_operator.controller.registrations.claiming import Claiming
from saml_operator.controller.registrations.config_maps import ConfigMaps
from saml_operator.controller.registrations.publisher import Publication, takes_access_away
from saml_operator.controller.registrations.situations import Round, confirm_alive
from saml_operator.controller.registrations.state import State
from saml_operator.kube.client import SILENT_RETRY_SECONDS, TIMEOUT, ApiError, Cluster
from saml_operator.kube.config_map_writer import ConfigMapWriter
from saml_operator.policy import Policy
from saml_operator.resolution.conditions import amended, too_large
from saml_operator.resolution.outcome import Delivered, Outcome, Output, Resolution
from saml_operator.resolution.ownership.claims import blocked_entities
from saml_operator.resolution.report import report
from saml_operator.resolution.rules import rules_of

# Where access is taken away: how long failing writes are retried before status says so, and how long one may take.
_WITHDRAWAL_RETRY_SECONDS = 2
_WITHDRAWAL_TIMEOUT = 5


@dataclass
class Writer:
    cluster: Cluster
    policy: Policy
    config_maps: ConfigMaps
    claiming: Claiming
    realms: Realms

    async def publish_idp(self, round: Round, resolution: Resolution | None) -> Result | None:
        """Writes or removes <name>-idp, and returns how that went."""
        known = round.registration.status
        if resolution and round.registration.spec.target.identity_provider:
            applied = resolution.applied
            known = known.model_copy(update={"login": applied.in_force.login, "signs_requests": applied.signs_requests})
        applications = ApplicationConfigMaps(self.cluster, self.config_maps)
        return await applications.publish(round.registration, round.wanted.realm, known)

    async def publish(self, round: Round, resolution: Resolution, idp_config_map: Result | None) -> None:
        registration = round.registration
        claims = self.claiming.claims
        resolution = await self.claiming.claim(round, resolution)
        is_urgent = takes_access_away(registration, round.owned, resolution)
        with claims.writing(registration.key):
            try:
                publication = await self._write_config_maps(round, resolution, is_urgent)
                status = self._status(round, resolution, publication.output, idp_config_map)
                await self._write_status(round.state, status)
            except ApiError as error:
                if is_urgent and error.is_too_large:
                    # A tenant could otherwise keep what it has, by filling its registration up to etcd's limit.
                    await self._write_status(round.state, too_large(registration, time.time()))
                raise
        if not round.state.is_deleted:
            held = publication.output.entities_in_realms() | blocked_entities(status)
            claims.commit(round.state.registration, held, bool(status.lost_config_maps))
        await events.post_changes(self.cluster, registration, status, resolution.selection, publication)

    async def amend(self, round: Round, idp_config_map: Result | None) -> None:
        """Brings the status up to date in a round with nothing to publish."""
        if round.state.registration.status is not round.registration.status:
            # Another status has come in during the round, and brings a round of its own.
            return
        status = amended(round.registration, self._delivered(round, idp_config_map), round.wanted, time.time())
        await self._write_status(round.state, status)
        await events.post_delivery(self.cluster, round.registration, status)

    def _delivered(self, round: Round, idp_config_map: Result | None) -> Delivered:
        """Asks what was seen of the clients. That is done last, since it can stop being true during a write."""
        return Delivered(idp_config_map, self.realms.delivery_of(round.registration))

    async def _write_config_maps(self, round: Round, resolution: Resolution, is_urgent: bool) -> Publication:
        state = round.state
        old = round.registration.status.observed
        patience = _WITHDRAWAL_RETRY_SECONDS if is_urgent else SILENT_RETRY_SECONDS
        publication = Publication(
            ConfigMapWriter(self.cluster, _WITHDRAWAL_TIMEOUT if is_urgent else TIMEOUT),
            self.config_maps,
            round.registration,
            round.owned,
            partial(self._write_status, state),
            relabel=old is not None and old.target != round.observed.target,
            is_policy_new=old is not None and old.policy != round.observed.policy,
            now=time.time(),
            give_up_at=state.begin_config_map_writes() + patience,
        )
        await publication.publish(resolution)
        if publication.output.failure is None:
            state.end_config_map_writes()
        return publication

    def _status(self, round: Round, resolution: Resolution, output: Output, idp_config_map: Result | None) -> Status:
        registration = round.registration
        fetch = round.fetch
        observed = _acted_on(round)
        delivered = self._delivered(round, idp_config_map)
        is_reserved = self.claiming.claims.is_reserved(registration.key)
        outcome = Outcome(resolution, output, observed, fetch is not None, delivered, is_reserved)
        as_fetched = replace(registration, refresh_token=fetch.refresh_token if fetch else None)
        status = report(as_fetched, outcome, self.policy, time.time())
        # Which rules concern it depends on the new status.
        rules = rules_of(registration, status, round.signers, round.wanted)
        status.observed = observed.model_copy(update={"rules": rules})
        status.operator_namespace = self.realms.namespace if status.product else None
        return status

    async def _write_status(self, state: State, status: Status) -> None:
        registration = state.registration
        if status == registration.status and not state.is_status_unsure:
            return
        state.begin_status_write()
        try:
            version = await self.cluster.write_status(
                names.PLURAL, registration.key, registration.uid, status.to_json()
            )
        except ApiError as error:
            if error.status in (404, 422):
                await confirm_alive(self.cluster, registration)
            raise
        state.end_status_write(status, version)
        if not state.is_deleted:
            # Or it would keep the earlier status alive.
            self.config_maps.follow(state.registration)


def _acted_on(round: Round) -> Observed:
    """Returns the round's inputs, with only the annotations, references and policy that the last fetch saw."""
    asked = round.fetch.observed if round.fetch else round.registration.status.observed or Observed()
    changes = {"annotations": asked.annotations, "references": asked.references}
    if not round.registration.spec.suspend:
        changes["policy"] = asked.policy
    return round.observed.model_copy(update=changes)
