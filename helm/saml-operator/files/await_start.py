# Waits for the process, and does not ask just once: each probe that fails is a Warning Event.
import contextlib
import http.client
import sys
import time


def answers(path: str) -> bool:
    connection = http.client.HTTPConnection("127.0.0.1", 9090, timeout=5)
    with contextlib.closing(connection), contextlib.suppress(OSError, http.client.HTTPException):
        connection.request("GET", path)
        return connection.getresponse().status == 200
    return False


deadline = time.monotonic() + 120
in_a_row = 0
# Once is not enough: a replica is ready as a standby, just before it takes the Lease and lists.
while in_a_row < 4 and time.monotonic() < deadline:
    time.sleep(0.25)
    in_a_row = in_a_row + 1 if answers("/readyz") else 0
# A restart would not help one that is alive and still listing. The readiness probe reports that.
sys.exit(None if answers("/healthz") else "/healthz did not answer within 120 seconds")
