"""Brings one registration's ConfigMaps and status in line with all that they depend on."""

from dataclasses import dataclass

from saml_operator.controller.registrations.decision import decide
from saml_operator.controller.registrations.fetches import Fetches
from saml_operator.controller.registrations.resolver import Resolver
from saml_operator.controller.registrations.situations import Situations
from saml_operator.controller.registrations.state import State
from saml_operator.controller.registrations.writer import Writer
from saml_operator.resolution.outcome import Delivered


@dataclass
class Reconciler:
    situations: Situations
    fetches: Fetches
    resolver: Resolver
    writer: Writer

    async def reconcile(self, state: State) -> float | None:
        """Returns the seconds until something is next due. A fetch runs beside this, and wakes it when done."""
        round = await self.situations.observe(state)
        plan = decide(await self.situations.assess(round))
        resolution = await self.resolver.resolve(round, self.fetches.results(round)) if plan.publish else None
        # <name>-idp does not wait for a source: an application may need it to start.
        idp_config_map = await self.writer.publish_idp(round, resolution)
        delivered = Delivered(idp_config_map, self.situations.realms.delivery_of(round.registration))
        if resolution:
            await self.writer.publish(round, resolution, delivered)
            # Until here the fetch's answers are kept, so that trouble with the API server costs the source nothing.
            self.fetches.finish(round, resolution)
        else:
            await self.writer.amend(round, delivered)
        if plan.start_fetch:
            self.fetches.start(round)
        return self.situations.until_due(round)
