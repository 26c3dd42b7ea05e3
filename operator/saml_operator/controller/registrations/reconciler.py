"""Brings one registration's ConfigMaps and status in line with all that they depend on."""

from dataclasses import dataclass

from saml_operator.controller.registrations.decision import decide
from saml_operator.controller.registrations.fetches import Fetches
from saml_operator.controller.registrations.resolver import Resolver
from saml_operator.controller.registrations.situations import Situations
from saml_operator.controller.registrations.state import State
from saml_operator.controller.registrations.writer import Writer


@dataclass
class Reconciler:
    situations: Situations
    fetches: Fetches
    resolver: Resolver
    writer: Writer

    async def reconcile(self, state: State) -> float | None:
        """Makes one round, and returns the seconds until the next. A fetch runs beside it, and wakes it when done."""
        round = await self.situations.observe(state)
        plan = decide(await self.situations.assess(round))
        resolution = await self.resolver.resolve(round, self.fetches.results(round)) if plan.publish else None
        # <name>-idp does not wait for a source: an application may need it to start.
        idp_config_map = await self.writer.publish_idp(round, resolution)
        if resolution:
            await self.writer.publish(round, resolution, idp_config_map)
            # Until here the fetch's answers are kept, so that trouble with the API server costs the source nothing.
            self.fetches.finish(round, resolution)
        else:
            await self.writer.amend(round, idp_config_map)
        if plan.start_fetch:
            self.fetches.start(round)
        return self.situations.until_due(round)
