"""How long a take-over lasts is measured by `make bench`."""

import signal

from devtools.control_plane import wait_for
from tests.support.saml import entity


def is_leader(process):
    return "saml_operator_leader 1.0" in process.http.get("/metrics").text


def start_leader(box, **options):
    leader = box.operator("--leader-elect", **options)
    wait_for(lambda: is_leader(leader), "the Lease")
    return leader


def test_a_standby_writes_nothing_and_then_takes_over(box, proxy):
    first = start_leader(box)
    second = box.operator("--leader-elect", kubeconfig=proxy.kubeconfig)
    box.declare(entity())
    box.reaches("Published")
    assert (is_leader(second), proxy.writes()) == (False, [])
    first.stop()
    box.refresh()
    third = box.operator("--leader-elect")
    second.kill()
    box.refresh()
    third.stop()
    assert "holderIdentity" not in box.get("Lease", "saml-operator", box.home)["spec"]


def test_a_leader_whose_lease_is_taken_exits(box):
    leader = start_leader(box)
    box.patch("Lease", "saml-operator", {"spec": {"holderIdentity": "another"}}, box.home)
    assert (leader.popen.wait(30), "was lost" in leader.log) == (1, True)
    assert box.get("Lease", "saml-operator", box.home)["spec"]["holderIdentity"] == "another"


def test_a_leader_that_was_frozen_writes_nothing_when_it_wakes(box, proxy):
    frozen = start_leader(box, kubeconfig=proxy.kubeconfig)
    box.operator("--leader-elect")
    frozen.popen.send_signal(signal.SIGSTOP)
    box.declare(entity())
    box.reaches("Published")
    frozen.popen.send_signal(signal.SIGCONT)
    assert (frozen.popen.wait(30), proxy.writes(box.apps)) == (1, [])
