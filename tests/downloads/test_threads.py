import asyncio
import threading
import time

from saml_operator.net.threads import in_thread


def test_a_result_that_arrives_just_after_a_cancellation_is_dropped_in_silence():
    async def cancel_as_it_ends():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        task = asyncio.create_task(in_thread(may_end.wait))
        await asyncio.sleep(0)
        task.cancel()
        may_end.set()
        # The loop stands still, so the result is queued behind the cancellation.
        time.sleep(0.2)
        await asyncio.wait([task])

    errors, may_end = [], threading.Event()
    asyncio.run(cancel_as_it_ends())
    assert errors == []
