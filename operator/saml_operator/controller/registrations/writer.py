"""Makes a resolution real: claims its entityIDs, and writes the ConfigMaps, the status and the Events."""

import time
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.api import names
from saml_operator.api.status import Observed, Result, Status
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

    async def publish_idp(self, round: Round, resolution: Resolution | None) -> Result | None:
        known = round.registration.status
        if resolution and round.registration.spec.target.identity_provider:
            known = known.model_copy()
            known.login = resolution.granted.login
            known.signs_requests = resolution.granted.signs_requests
        applications = ApplicationConfigMaps(self.cluster, self.config_maps)
        return await applications.publish(round.registration, round.realm, known)

    async def publish(self, round: Round, resolution: Resolution, delivered: Delivered) -> None:
        registration = round.registration
        earlier_owner = await self.orphans.earlier_owner_for(registration)
        if round.state.is_deleted:
            raise Deleted
        with self.claims.claiming(registration, resolution.selection, earlier_owner):
            publication = await self._write_config_maps(round, resolution)
            status = self._status(round, resolution, publication.output, delivered)
            await self._write_status(round.state, status)
        held = publication.output.entities_in_realms() | blocked_entities(status)
        self.claims.commit(registration.key, held, bool(status.lost_config_maps))
        await events.post_changes(self.cluster, registration, status, resolution.selection, publication)

    async def amend(self, round: Round, delivered: Delivered) -> None:
        """For a round with nothing to publish."""
        if (status := amended(round.registration, delivered, time.time())) is not round.registration.status:
            await self._write_status(round.state, status)
            await events.post_delivery(self.cluster, round.registration, status)

    async def _write_config_maps(self, round: Round, resolution: Resolution) -> Publication:
        state = round.state
        old = round.registration.status.observed
        state.unwritten_since = state.unwritten_since or time.monotonic()
        publication = Publication(
            self.cluster,
            self.config_maps,
            round.registration,
            round.owned,
            partial(self._write_status, state),
            relabel=old is not None and old.target != round.observed.target,
            now=time.time(),
            give_up_at=state.unwritten_since + _SILENT_RETRY_SECONDS,
        )
        await publication.publish(resolution)
        state.unwritten_since = state.unwritten_since if publication.output.failure else None
        return publication

    def _status(self, round: Round, resolution: Resolution, output: Output, delivered: Delivered) -> Status:
        registration = round.registration
        fetch = round.fetch
        # What calls for asking the sources has been acted on only as far as they were asked.
        asked = fetch.observed if fetch else registration.status.observed or Observed()
        observed = round.observed.model_copy()
        observed.annotations = asked.annotations
        observed.references = asked.references
        if not registration.spec.suspend:
            observed.policy = asked.policy
        outcome = Outcome.of(resolution, output, observed, fetch is not None, delivered)
        outcome = replace(outcome, is_reserved=self.claims.is_reserved(registration.key))
        as_fetched = replace(registration, refresh_token=fetch.refresh_token if fetch else None)
        status = report(as_fetched, outcome, self.policy, time.time())
        is_trusted = self.policy.trusts(registration.key.namespace)
        observed.rules = rules_of(registration, status, round.signers, round.realm, is_trusted)
        return status

    async def _write_status(self, state: State, status: Status) -> None:
        registration = state.registration
        if status == registration.status:
            return
        try:
            version = await self.cluster.write_status(
                names.PLURAL, registration.key, registration.uid, status.to_json()
            )
        except ApiError as error:
            if error.status in (404, 422):
                await confirm_alive(self.cluster, registration)
            raise
        state.take_status(status, version)
        if not state.is_deleted:
            # Or it would keep the earlier status alive.
            self.config_maps.follow(state.registration)
