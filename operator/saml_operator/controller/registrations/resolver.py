"""Gathers what the steps of `resolution/steps.py` need from the cluster, and runs them."""

import time
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.controller.registrations.dependencies import Dependencies
from saml_operator.controller.registrations.last_good import Edited, LastGood
from saml_operator.controller.registrations.situations import Round
from saml_operator.controller.registrations.succession import with_inheritance
from saml_operator.downloads.download import SMALL
from saml_operator.downloads.fetch import SourceResult
from saml_operator.net.threads import in_thread
from saml_operator.policy import Policy
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.memory import Memory
from saml_operator.resolution.outcome import Resolution
from saml_operator.resolution.selection import Candidate
from saml_operator.resolution.steps import resolve, wants_last_good

# A ConfigMap that has changed may be a late write of our own, which the next round finds in order.
_RETRY_SECONDS = 2


@dataclass
class Resolver:
    policy: Policy
    dependencies: Dependencies
    last_good: LastGood

    async def resolve(self, round: Round, results: list[SourceResult]) -> Resolution:
        registration = round.registration
        namespace = round.registration.key.namespace
        bound = await self.dependencies.bound(namespace)
        status = registration.status
        realm = round.wanted.realm
        inputs = Inputs(registration, results, [], self.policy, bound, time.time(), round.signers, status, realm)
        if inheritance := round.state.inheritance:
            results = with_inheritance(results, inheritance, registration.generation)
            inputs = replace(inputs, results=results, last_good=inheritance.last_good, previous=inheritance.status)
        elif wants_last_good(inputs, round.owned.entities):
            inputs = replace(inputs, last_good=await self._read_last_good(round))
        count = len(inputs.last_good) + sum(result.download.count for result in results if result.download)
        if count <= SMALL:
            return resolve(inputs)
        memory = Memory(round.state.memory)
        resolution = await in_thread(partial(resolve, replace(inputs, memory=memory)))
        memory.end_round()
        round.state.keep_memory(memory if len(resolution.selection.chosen) > SMALL else None)
        return resolution

    async def _read_last_good(self, round: Round) -> list[Candidate]:
        """Leaves out a ConfigMap that is edited whenever it is read. A tenant could so hold up every change."""
        while True:
            try:
                return await self.last_good.read(round.registration.key.namespace, list(round.owned.verified.values()))
            except Edited as error:
                if time.monotonic() < round.state.begin_config_map_writes() + _RETRY_SECONDS:
                    raise
                round.owned.mark_damaged(error.name)
