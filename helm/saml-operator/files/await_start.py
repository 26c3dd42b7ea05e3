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
while not answers("/readyz") and time.monotonic() < deadline:
    time.sleep(0.25)
# A restart would not help one that is alive and still listing. The readiness probe reports that.
sys.exit(None if answers("/healthz") else "/healthz did not answer within 120 seconds")
