import re
import shutil
import subprocess
from urllib.parse import urlsplit

import psutil
import pytest

from devtools.control_plane import wait_for
from tests.support.charts import EXAMPLES, Pod, install, make_the_sidecars_salt, quietly
from tests.support.cluster import Process
from tests.support.resolving import secret
from tests.support.saml import SP, entity, file_of, keys, sha1, sign, verify, xmlsec_accepts
from tests.support.tools import run

TOKEN_FOLDER = "/var/run/secrets/kubernetes.io/serviceaccount"


def start_pod(image, box, namespace, deployment, containers="containers"):
    pod = Pod(box, namespace, deployment, containers)
    assert pod.container["securityContext"]["readOnlyRootFilesystem"]
    account = box.folder / f"{deployment}-account"
    account.mkdir()
    (account / "token").write_text(pod.token)
    (account / "namespace").write_text(namespace)
    shutil.copyfile(box.plane.ca, account / "ca.crt")
    api = urlsplit(box.plane.url)
    environment = pod.environment | {"KUBERNETES_SERVICE_HOST": api.hostname, "KUBERNETES_SERVICE_PORT": api.port}
    command = image.command(pod.arguments(), pod.mounts | {TOKEN_FOLDER: account}, pod.writable, environment)
    box.processes.append(Process(command, None, box.folder / f"{deployment}.log", pod.probe_port))
    return pod.when_ready(box.processes[-1])


def test_run_serve_and_sync(image, empty_cluster, origin, tmp_path):
    box = empty_cluster
    box.create(secret("signing", **{"tls.key": keys("mdq").key, "tls.crt": keys("mdq").certificate}), box.home)
    policy = {"allowNetworks": ["127.0.0.1/32"], "trustedSigners": [keys().certificate]}
    install(box, {"policy": policy, "serve": {"signing": {"secretName": "signing"}}})
    box.plane.kubectl("create", "namespace", "idp")
    make_the_sidecars_salt(box.plane.kubectl)
    quietly(box, "kubectl", "apply", "-f", EXAMPLES / "idp-with-sidecar.yaml")
    operator, server, sidecar = (
        start_pod(image, box, box.home, "saml-operator-run"),
        start_pod(image, box, box.home, "saml-operator-serve"),
        start_pod(image, box, "idp", "idp", "initContainers"),
    )
    box.declare(origin.source(sign(entity()), verify=verify()))
    box.reaches("Published")
    look_up = f"{server.mdq}/entities/{{sha1}}{sha1(SP)}"
    assert xmlsec_accepts(
        wait_for(lambda: (r := server.http.get(look_up)).is_success and r.content, "MDQ"), keys("mdq")
    )
    wait_for((tmp_path / "idp" / "saml" / "metadata" / file_of(SP)).exists, "the sidecar")
    for process in (operator, server, sidecar):
        assert psutil.Process(process.popen.pid).uids() == (65532,) * 3
        process.stop()
        assert "Read-only file system" not in process.log


@pytest.mark.parametrize("folder", ["/tmp", "/var/tmp", "/opt/saml-operator"])
def test_the_root_that_these_tests_use_is_read_only(image, folder):
    done = subprocess.run(image.command([f"{folder}/file"], entrypoint=["touch"]), capture_output=True, text=True)
    assert "Read-only file system" in done.stderr


def test_the_environment_is_small_and_compiled(image):
    assert int(run("du", "-sm", image.root / "opt" / "saml-operator").split()[0]) <= 146
    imports = "import boto3, pg8000, pymysql, pymongo, redis, javaobj, lz4, saml_operator.controller.operator"
    command = image.command(["-v", "-c", imports], entrypoint=["python"])
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert re.findall(r"code object from /\S+\.py$", loaded, re.MULTILINE) == []


def test_the_clients_that_hand_out_aws_credentials_are_kept(image):
    """Making a client reads its description and calls nothing."""
    program = """import boto3
for name in ("sts", "sso", "sso-oidc"):
    print(boto3.client(name, "us-east-1", endpoint_url="http://127.0.0.1:1").meta.service_model.service_name)"""
    login = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    found = run(*image.command(["-c", program], environment=login, entrypoint=["python"]))
    assert found.split() == ["sts", "sso", "sso-oidc"]
