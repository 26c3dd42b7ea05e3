import asyncio
from types import SimpleNamespace

from saml_operator.api.registration import Key
from saml_operator.controller import operator
from saml_operator.controller.queue import WorkQueue


def test_stuck_workers_fail_liveness_and_idle_ones_do_not(monkeypatch):
    monkeypatch.setattr(operator, "_DEAD_WORKERS_SECONDS", 0.01)

    async def scenario():
        queue = WorkQueue(lambda _: asyncio.Future())
        controller = SimpleNamespace(watches=[], kopf_lag=lambda: 0, is_working=True, queue=queue)
        running, verdicts = asyncio.create_task(queue.run()), []
        for count in (0, 50):
            for n in range(count):
                queue.wake(Key("a", str(n)))
            await asyncio.sleep(0.05)
            verdicts.append(operator.liveness_problem(controller))
        running.cancel()
        return verdicts

    assert asyncio.run(scenario()) == [None, "the workers are stuck"]
