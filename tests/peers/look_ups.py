"""An MDQ client for a pod: `look_ups.py URL`. It asks on a new connection each time, until its input ends.

It prints "ready" after its first answer, and at the end a JSON list with each look-up's status or error.
"""

import json
import select
import sys
import threading
from urllib.request import ProxyHandler, build_opener

results = []


def look_up():
    try:
        with build_opener(ProxyHandler({})).open(sys.argv[1], timeout=20) as reply:
            results.append(reply.status if b"EntityDescriptor" in reply.read() else "no entity")
    except Exception as error:
        results.append(repr(error))


look_up()
print("ready", flush=True)
# Each has a thread, so that one that hangs does not hide the moments after it.
while not select.select([sys.stdin], [], [], 0.02)[0]:
    threading.Thread(target=look_up).start()
for thread in threading.enumerate()[1:]:
    thread.join()
print(json.dumps(results))
