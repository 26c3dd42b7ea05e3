"""Why the controller has a watch of its own on registrations. If this fails, kopf has learnt to do without it."""

import subprocess
import sys

from devtools.control_plane import wait_for
from tests.support.saml import entity

PROGRAM = """
import kopf, sys
@kopf.on.login()
def log_in(**arguments):
    return kopf.login_with_kubeconfig(**arguments)
@kopf.on.event("saml-operator.io", "v1", "samlserviceproviders")
async def seen(type, name, **_):  # A plain function would run in threads, whose lines get mixed.
    print(type, name, flush=True)
kopf.run(standalone=True, namespaces=[sys.argv[1]])
"""


def test_kopf_marks_no_end_of_its_list_and_misses_a_deletion_while_its_watch_is_down(box, proxy, tmp_path):
    for name in ("stays", "goes"):
        box.declare(entity(), name=name)
    seen, environment = tmp_path / "seen", box.plane.environment() | {"KUBECONFIG": str(proxy.kubeconfig)}
    command = [sys.executable, "-c", PROGRAM, box.apps]
    with seen.open("w") as output, subprocess.Popen(command, env=environment, stdout=output) as kopf:
        try:
            wait_for(lambda: any(call.is_watch and box.apps in call.path for call in proxy.calls), "the watch")
            proxy.fault = lambda call: 410 if call.is_watch and box.apps in call.path else None
            proxy.cut_watches()
            wait_for(lambda: seen.read_text().count("stays") >= 2, "a second list")
            box.delete(name="goes")
            lists = seen.read_text().count("stays")
            wait_for(lambda: seen.read_text().count("stays") >= lists + 2, "a list after the deletion")
        finally:
            kopf.kill()
    assert set(seen.read_text().splitlines()) == {"None stays", "None goes"}
