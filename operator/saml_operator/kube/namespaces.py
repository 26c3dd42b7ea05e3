"""One namespace that may not be read, or is gone, does not hold up the others."""

import asyncio
import logging
from collections.abc import Iterator, Sequence

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from saml_operator.kube.watch import Watch

log = logging.getLogger(__name__)


class Namespaces(Collector):
    def __init__(self, names: Sequence[str], watches: Sequence[Watch]) -> None:
        self._names, self._watches = names, watches

    def refused(self) -> set[str]:
        """None of them when all are: that is no deleted namespace, and there is nothing to go on with."""
        refused = self._unreadable()
        return refused if len(refused) < len(self._names) else set()

    async def listed(self, watches: Sequence[Watch]) -> None:
        while not all(watch.listed.is_set() or watch.namespace in self.refused() for watch in watches):
            await asyncio.sleep(0.02)

    async def report(self) -> None:
        told: set[str] = set()
        while self._names:
            refused = self.refused()
            for name in sorted(refused - told):
                log.warning(
                    "the namespace %s may not be read; going on without it. If it was deleted, take it out of "
                    "--namespace (the chart's namespaces); if not, give this service account its Role there",
                    name,
                )
            told = refused
            await asyncio.sleep(0.5)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        text = "0 while the API server refuses a namespace that --namespace names."
        family, unreadable = (
            GaugeMetricFamily("saml_operator_namespace_readable", text, labels=["namespace"]),
            self._unreadable(),
        )
        for name in self._names:
            family.add_metric([name], name not in unreadable)
        yield family

    def _unreadable(self) -> set[str]:
        return {w.namespace for w in self._watches if w.is_refused and w.namespace and w.namespace in self._names}
