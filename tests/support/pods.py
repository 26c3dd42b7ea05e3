"""A cluster with a kubelet, which is reached only through its kubeconfig."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import yaml

from devtools.control_plane import ROOT, cluster_environment, tool, wait_for
from tests.support.charts import CHART, EXAMPLES, RESTRICTED
from tests.support.resolving import secret
from tests.support.saml import condition

HOME = "saml-operator"
NODE = ROOT / "hack" / "node.sh"
_NAMESPACES = ("apps", "idp", "argocd", HOME)
_CRDS = [
    *(f"{name}.saml-operator.io" for name in ("samlserviceproviders", "samlidentityproviders")),
    *(f"{name}.argoproj.io" for name in ("applications", "appprojects")),
]
_CLUSTER_WIDE = "clusterroles,clusterrolebindings"


class Cluster:
    def __init__(self, kubeconfig, image, wiki_image, address, folder):
        self.image, self.wiki_image = image, wiki_image
        programs = f"{Path(sys.executable).parent}:{Path(tool('kubectl')).parent}:{os.environ['PATH']}"
        self.environment = cluster_environment(kubeconfig, folder) | {"PATH": programs}
        # Where pods reach the servers that the tests start.
        self.address = address or self._address_towards_a_node()

    def _address_towards_a_node(self):
        addresses = self.get("nodes")["items"][0]["status"]["addresses"]
        node = next(each["address"] for each in addresses if each["type"] == "InternalIP")
        # This only looks up the route, and sends nothing.
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect((node, 1))
            return probe.getsockname()[0]

    def run(self, *command, stdin=None, check=True):
        command = list(map(str, command))
        done = subprocess.run(command, env=self.environment, input=stdin, capture_output=True, text=True)
        assert not (check and done.returncode), f"{' '.join(command)[:300]}\n{done.stdout}\n{done.stderr}"
        return done

    def kubectl(self, *arguments, **options):
        return self.run("kubectl", *arguments, **options).stdout

    def get(self, *arguments):
        return json.loads(self.kubectl("get", *arguments, "--ignore-not-found", "-o", "json") or "{}")

    def apply(self, *objects):
        self.kubectl(
            "apply",
            "--server-side",
            "-f",
            "-",
            stdin=json.dumps({"kind": "List", "apiVersion": "v1", "items": objects}),
        )

    def add_namespaces(self, *names):
        """Each holds its pods to the `restricted` level."""
        self.apply(
            *(
                {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": RESTRICTED}}
                for name in names
            )
        )

    def install(self, chart=CHART, **values):
        """Installs or upgrades the chart, and waits until only the new pods are left. Returns the chart's notes."""
        repository, _, tag = self.image.rpartition(":")
        values = json.dumps(values | {"image": {"repository": repository, "tag": tag}})
        done = self.run("helm", "upgrade", "--install", HOME, chart, "-n", HOME, "-f", "-", stdin=values)
        assert "PodSecurity" not in done.stderr
        self.await_rollout()
        return done.stdout

    def await_rollout(self):
        for component in ("run", "serve"):
            self.kubectl("-n", HOME, "rollout", "status", f"deployment/{HOME}-{component}", "--timeout=2m")
        wait_for(lambda: not any("deletionTimestamp" in pod["metadata"] for pod in self.pods()), "old pods", 90, 0.5)

    def pods(self, component=None):
        selector = f"app.kubernetes.io/component in ({component or 'run,serve'})"
        return self.get("pods", "-n", HOME, "-l", selector).get("items", [])

    def execute(self, pod, *command, container=None, stdin=None):
        place = ["-n", pod["metadata"]["namespace"], pod["metadata"]["name"], *(["-c", container] if container else [])]
        return self.kubectl("exec", "-i", *place, "--", *command, stdin=stdin or "")

    def leader(self):
        """The pod that holds the Lease, if one does."""
        holder = self.get("lease", HOME, "-n", HOME).get("spec", {}).get("holderIdentity") or ""
        return next((pod for pod in self.pods("run") if holder.startswith(pod["metadata"]["name"])), None)

    def start_sidecar_example(self):
        """Returns its pod. What stands in for the IdP logs how many files it finds as it starts."""
        *rights, deployment = yaml.safe_load_all((EXAMPLES / "idp-with-sidecar.yaml").read_text())
        spec = deployment["spec"]["template"]["spec"]
        (sidecar,), (idp,) = spec["initContainers"], spec["containers"]
        sidecar["image"] = idp["image"] = self.image
        idp["command"] = ["sh", "-c", "ls /var/lib/saml/metadata | wc -l; trap exit TERM; sleep infinity & wait"]
        # Tests ask `serve` from it. With no request, a busy machine would starve it.
        idp["resources"] = {"requests": {"cpu": "300m"}}
        self.add_namespaces("idp")
        self.apply(secret("saml-salt", "idp", salt="of the tests"), *rights, deployment)
        self.kubectl("-n", "idp", "rollout", "status", "deployment/idp", "--timeout=3m")
        return self.get("pods", "-n", "idp")["items"][0]

    def reaches(self, name, reason="Ready", kind="LoginReady", namespace="apps", seconds=120):
        """Waits until a registration's condition has that reason for its present spec. Returns its status."""

        def current():
            body = self.get("samlsp", name, "-n", namespace)
            is_current = body and body["status"]["observedGeneration"] == body["metadata"]["generation"]
            return is_current and condition(body["status"], kind)["reason"] == reason and body["status"]

        return wait_for(current, f"{name}'s {kind} to be {reason}", seconds, 0.3)

    def warnings(self, namespace):
        """The Warning Events of its pods."""
        events = self.get("events", "-n", namespace, "--field-selector=type=Warning,involvedObject.kind=Pod")
        return [f"{each['involvedObject']['name']}: {each['message']}" for each in events.get("items", ())]

    def in_the_way(self):
        """Names what the tests would overwrite or delete."""
        found = self.kubectl("get", "namespaces", *_NAMESPACES, "--ignore-not-found", "-o", "name").split()
        return found + self.kubectl("get", "crds", *_CRDS, "--ignore-not-found", "-o", "name").split() + self._roles()

    def _roles(self):
        names = self.kubectl("get", _CLUSTER_WIDE, "-o", "name").split()
        return [each for each in names if each.partition("/")[2].startswith((f"{HOME}-", "idp-reads-saml-metadata"))]

    def describe(self):
        """What helps to understand a failure."""
        commands = [("get", "pods,events", "-n", name) for name in _NAMESPACES]
        commands += [("get", "samlsp,samlidp", "-A", "-o", "wide")]
        commands += [("logs", "-n", HOME, "-l", f"app.kubernetes.io/name={HOME}", "--tail=25", "--prefix")]
        return "\n".join(self.kubectl(*each, check=False) for each in commands)

    def clear(self):
        for name in _NAMESPACES:
            self.kubectl("-n", name, "delete", "deployments", "--all", "--wait=false")
            self.kubectl("-n", name, "delete", "pods", "--all", "--grace-period=1", "--wait=false")
        if found := self.in_the_way():
            self.kubectl("delete", *found, "--timeout=3m")


def why_no_node():
    """Says why this machine cannot run the throw-away node. It is empty if it can."""
    return subprocess.run([NODE, "check"], capture_output=True, text=True).stderr.strip()


def earlier_release(commit, folder):
    """Unpacks that commit's chart, manifests and source. Returns None if this checkout does not have it."""
    command = ["git", "-C", ROOT, "archive", commit, "helm", "manifests", "operator"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
