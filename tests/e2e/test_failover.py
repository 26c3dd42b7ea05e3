"""How long a take-over lasts is measured by `make bench`."""

import asyncio
import os
import signal

import pytest
from kubernetes.aio.config import kube_config

from devtools.control_plane import free_port, wait_for
from saml_operator.kube.client import ApiError, Cluster, path_of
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


def test_in_a_pod_it_uses_the_service_account_and_picks_up_a_new_token(box, tmp_path):
    token, port = tmp_path / "token", free_port()
    token.write_text("expired")
    # The paths that a kubelet would mount are constants of the kubernetes client.
    (tmp_path / "sitecustomize.py").write_text(
        "import kubernetes.aio.config.incluster_config as pod\n"
        f"pod.SERVICE_TOKEN_FILENAME, pod.SERVICE_CERT_FILENAME = '{token}', '{box.plane.ca}'\n"
    )
    in_pod = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": box.plane.url.rpartition(":")[2]}
    arguments = ["run", f"--namespace={box.apps}", f"--metrics-address=127.0.0.1:{port}"]
    operator = box.spawn(arguments, port, os.devnull, in_pod | {"PYTHONPATH": str(tmp_path)})
    wait_for(lambda: "HTTP 401" in operator.log, "the old token to be refused")
    token.write_text(box.plane.token)
    box.declare(entity())
    box.reaches("Published")


def test_a_warm_standby_knows_who_owns_what_and_repeats_no_work(box, origin, proxy):
    leader = start_leader(box)
    standby = box.operator("--leader-elect", kubeconfig=proxy.kubeconfig)
    wait_for(lambda: "standing by" in standby.log, "the standby")
    proxy.fault = lambda call: 503 if call.is_watch else None
    proxy.cut_watches()
    box.declare(origin.source(entity()), entityIDPattern=".+")
    box.reaches("Published")
    leader.stop()
    box.declare(entity(acs="https://evil"), namespace=box.other, evaluationOrder=-1)
    wait_for(lambda: is_leader(standby), "the Lease")
    proxy.fault = lambda call: None
    box.reaches("EntityConflict", namespace=box.other)
    assert (len(origin.seen), proxy.writes(box.apps)) == (1, [])


def test_who_is_not_the_leader_writes_no_config_map_whatever_its_name(box, monkeypatch):
    async def write():
        cluster = await Cluster.connect()
        cluster.may_write = lambda: False
        try:
            await cluster.call("PUT", path_of("configmaps", box.apps, "leases-metadata"), {})
        finally:
            await cluster.close()

    monkeypatch.setattr(kube_config, "KUBE_CONFIG_DEFAULT_LOCATION", str(box.plane.kubeconfig))
    with pytest.raises(ApiError, match="not the leader"):
        asyncio.run(write())
