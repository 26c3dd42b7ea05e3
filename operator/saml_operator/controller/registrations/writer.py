"""Makes a resolution real: claims its entityIDs, and writes the ConfigMaps, the status and the Events."""

import time
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.api import names
from saml_operator.api.status import Observed, Result, Status
from saml_operator.controller.realms.known import Realms
from saml_operator.controller.registrations import events
from saml_operator.controller.registrations.application import ApplicationConfigMaps
from saml_operator.controller.registrations.config_maps import ConfigMaps
from saml_operator.controller.registrations.orphans import Orphans
from saml_operator.controller.registrations.publisher import Publication
from saml_operator.controller.registrations.situations import Round, confirm_alive
from saml_operator.controller.registrations.state import Deleted, State
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.policy import Policy
from saml_operator.resolution.conditions import amended
from saml_operator.resolution.outcome import Delivered, Outcome, Output, Resolution
from saml_operator.resolution.ownership import Claims, blocked_entities
from saml_operator.resolution.report import report
from saml_operator.resolution.rules import rules_of

# How long failing writes are retried before status says so.
_SILENT_RETRY_SECONDS = 10


@dataclass
class Writer:
    cluster: Cluster
    policy: Policy
    config_maps: ConfigMaps
    claims: Claims
    orphans: Orphans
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
        earlier_owner = await self.orphans.earlier_owner_for(registration)
        if round.state.is_deleted:
            raise Deleted
        resolution = self.claims.settle(registration, resolution, earlier_owner)
        with self.claims.writing(registration.key):
            publication = await self._write_config_maps(round, resolution)
            status = self._status(round, resolution, publication.output, idp_config_map)
            await self._write_status(round.state, status)
        held = publication.output.entities_in_realms() | blocked_entities(status)
        self.claims.commit(registration.key, held, bool(status.lost_config_maps))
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

    async def _write_config_maps(self, round: Round, resolution: Resolution) -> Publication:
        state = round.state
        old = round.registration.status.observed
        publication = Publication(
            self.cluster,
            self.config_maps,
            round.registration,
            round.owned,
            partial(self._write_status, state),
            relabel=old is not None and old.target != round.observed.target,
            now=time.time(),
            give_up_at=state.begin_config_map_writes() + _SILENT_RETRY_SECONDS,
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
        is_reserved = self.claims.is_reserved(registration.key)
        outcome = Outcome(resolution, output, observed, fetch is not None, delivered, is_reserved)
        as_fetched = replace(registration, refresh_token=fetch.refresh_token if fetch else None)
        status = report(as_fetched, outcome, self.policy, time.time())
        # Which rules concern it depends on the new status.
        rules = rules_of(registration, status, round.signers, round.wanted)
        return status.model_copy(update={"observed": observed.model_copy(update={"rules": rules})})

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
