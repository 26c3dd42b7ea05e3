"""The chart with its default values, and the sidecar example."""

import json
import re
import subprocess
from collections import Counter
from urllib.parse import quote

import yaml

from devtools.control_plane import ROOT, wait_for
from tests.support.charts import EXAMPLES
from tests.support.pods import HOME
from tests.support.saml import SP, entity, file_of, registration

PAYROLL = yaml.safe_load((EXAMPLES / "generated.yaml").read_text())


def install_with_payroll(cluster):
    """Returns the address at which the chart's notes say that its metadata can be looked up."""
    cluster.add_namespaces(HOME, "apps")
    notes = cluster.install()
    cluster.apply(PAYROLL)
    cluster.reaches("payroll")
    return re.search(r"http://\S+\.svc/", notes)[0] + "entities/" + quote(PAYROLL["spec"]["entityID"], safe="")


def test_pods_start_cleanly_and_the_sidecar_keeps_the_idps_files(cluster):
    install_with_payroll(cluster)
    idp = cluster.start_sidecar_example()
    pods = cluster.pods()
    states = [each for pod in pods for each in pod["status"]["containerStatuses"]]
    assert [(each["ready"], each["restartCount"]) for each in states] == [(True, 0)] * 4
    assert cluster.warnings(HOME) + cluster.warnings("idp") == []
    assert {cluster.execute(pod, "sh", "-c", "echo $(id -u) $(id -G)") for pod in pods} == {"65532 65532\n"}

    def in_the_idp(command):
        return cluster.execute(idp, "sh", "-c", command, container="idp").split()

    assert cluster.kubectl("-n", "idp", "logs", "deployment/idp", "-c", "idp") == "1\n"
    assert in_the_idp("find /run -name token") == []
    cluster.apply(registration(namespace="apps", sources=[{"inline": entity()}]))
    cluster.kubectl("-n", "apps", "delete", "samlsp", "payroll")
    wait_for(lambda: in_the_idp("ls /var/lib/saml/metadata") == [file_of(SP)], "the sidecar", pause=0.5)


def test_no_look_up_fails_during_a_rollout(cluster):
    url = install_with_payroll(cluster)
    cluster.start_sidecar_example()
    before = {pod["metadata"]["name"] for pod in cluster.pods("serve")}
    program = (ROOT / "tests" / "peers" / "look_ups.py").read_text()
    command = ["kubectl", "-n", "idp", "exec", "-i", "deployment/idp", "-c", "idp", "--", "python3", "-c", program, url]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=cluster.environment, text=True, **pipes) as client:
        assert client.stdout.readline() == "ready\n"
        for _ in range(2):
            cluster.kubectl("-n", HOME, "rollout", "restart", "deployment/saml-operator-serve")
            cluster.await_rollout()
        results = Counter(json.loads(client.communicate()[0]))
    print(results)
    assert not before & {pod["metadata"]["name"] for pod in cluster.pods("serve")}
    assert list(results) == [200]
    assert results[200] > 100
