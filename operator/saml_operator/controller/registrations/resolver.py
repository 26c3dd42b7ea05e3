"""Gathers what the steps of `resolution/steps.py` need from the cluster, and runs them."""

import time
from dataclasses import dataclass, replace
from functools import partial

from saml_operator.controller.registrations.dependencies import Dependencies
from saml_operator.controller.registrations.last_good import LastGood
from saml_operator.controller.registrations.situations import Round
from saml_operator.controller.registrations.succession import with_inheritance
from saml_operator.downloads.download import SMALL
from saml_operator.downloads.fetch import SourceResult
from saml_operator.net.threads import in_thread
from saml_operator.policy import Policy
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.memory import Memory
from saml_operator.resolution.outcome import Resolution
from saml_operator.resolution.steps import resolve, wants_last_good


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
            last_good = await self.last_good.read(namespace, list(round.owned.verified.values()))
            inputs = replace(inputs, last_good=last_good)
        count = len(inputs.last_good) + sum(result.download.count for result in results if result.download)
        if count <= SMALL:
            return resolve(inputs)
        memory = Memory(round.state.memory)
        resolution = await in_thread(partial(resolve, replace(inputs, memory=memory)))
        memory.end_round()
        round.state.keep_memory(memory if len(resolution.selection.chosen) > SMALL else None)
        return resolution
