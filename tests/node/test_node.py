"""The throw-away node itself, seen from outside. `make pod-test` has built the image that it runs."""

import json
import os
import socket
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.support.pods import NODE, why_no_node
from tests.support.tools import need, run

IMAGE = "localhost/saml-wiki:test"
# What a kubelet, kube-proxy or a bridge would set.
SETTINGS = [
    *("vm/overcommit_memory", "vm/panic_on_oom", "kernel/panic", "kernel/panic_on_oops"),
    *("kernel/keys/root_maxkeys", "kernel/keys/root_maxbytes", "net/ipv4/ip_forward", "net/nf_conntrack_max"),
]
FOLDERS = ["/", "/etc", "/opt", "/run", "/usr/libexec", "/var/lib", "/var/log"]
WITH_A_POD = f"""
kubectl --cache-dir "$TMPDIR" run pod --image {IMAGE} --command -- sleep infinity >&2
kubectl --cache-dir "$TMPDIR" wait pod/pod --for condition=Ready --timeout 2m >&2
echo "$KUBECONFIG"; ip -json route show table all; ip -json link; exec sleep infinity
"""


@pytest.fixture(autouse=True)
def can_run_the_node():
    if why_not := why_no_node():
        pytest.skip(why_not)


def this_machine():
    settings = [Path("/proc/sys", name) for name in SETTINGS]
    return {
        # First, since iptables may make its lock file.
        "rules": run(need("iptables"), "--table=nat", "--list-rules"),
        "settings": {path: path.read_text() for path in settings if path.exists()},
        "files": {folder: sorted(os.listdir(folder)) for folder in FOLDERS},
        "mounts": Path("/proc/self/mounts").read_text(),
        "links": socket.if_nameindex(),
        "routes": run(need("ip"), "route", "show", "table", "all"),
        "name": socket.gethostname(),
    }


def cgroups():
    return list(Path("/sys/fs/cgroup").rglob("saml-operator-node-*"))


def test_it_has_no_route_out_changes_nothing_outside_and_leaves_nothing_behind():
    before = this_machine()
    command = [NODE, "run", "--image", IMAGE, "sh", "-ec", WITH_A_POD]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as node:
        try:
            state = Path(node.stdout.readline().strip()).parent
            routes, links = (json.loads(node.stdout.readline()) for _ in range(2))
            processes = psutil.Process(node.pid).children(recursive=True)
            assert {"kubelet", "catatonit"} <= {each.name() for each in processes}
            assert state.is_dir() and cgroups()
            assert this_machine() == before
        finally:
            node.terminate()
    assert [each for each in routes if each["dst"] == "default" or "gateway" in each] == []
    # Its one bridge, and on that the one pod's end.
    assert [each.get("master") or each["ifname"] for each in links] == ["lo", "cni0", "cni0"]
    assert this_machine() == before
    assert (state.exists(), cgroups(), psutil.wait_procs(processes, 10)[1]) == (False, [], [])
