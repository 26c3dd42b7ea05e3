"""Real Argo CD. conda-forge's command is also its controllers, which run here as processes."""

import contextlib
import json

import yaml

from devtools.control_plane import free_port, tool, wait_for
from tests.support.charts import EXAMPLES
from tests.support.resolving import secret
from tests.support.servers import server
from tests.support.tools import need, run

NAMESPACE = "argocd"
_ANYTHING = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}


def _as_lua(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"[ {_as_lua(key)} ]={_as_lua(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",".join(map(_as_lua, value)) + "}"
    return f"[====[{value}]====]" if isinstance(value, str) else json.dumps(value)


def health_of(body):
    """Runs the example's health check on one object, in Lua alone."""
    checks = yaml.safe_load((EXAMPLES / "argocd" / "argocd-cm-patch.yaml").read_text())["data"]
    script = checks[f"resource.customizations.health.saml-operator.io_{body['kind']}"]
    return run(need("lua5.4"), "-", input=f"obj = {_as_lua(body)}\nio.write((function() {script} end)().status)")


def schemaless_crd(group, kind):
    plural = f"{kind.lower()}s"
    version = {"name": "v1alpha1", "served": True, "storage": True, "schema": {"openAPIV3Schema": _ANYTHING}}
    names = {"kind": kind, "plural": plural}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {"group": group, "scope": "Namespaced", "names": names, "versions": [version]},
    }


def _configure(cluster):
    cluster.add_namespaces(NAMESPACE)
    # The command does not carry Argo CD's own CRDs, and these will do.
    cluster.apply(*(schemaless_crd("argoproj.io", kind) for kind in ("Application", "AppProject")))
    cluster.kubectl(
        "wait", "crd/appprojects.argoproj.io", "crd/applications.argoproj.io", "--for=condition=Established"
    )
    own = {"namespace": NAMESPACE, "labels": {"app.kubernetes.io/part-of": "argocd"}}
    allowed = {
        "sourceRepos": ["*"],
        "destinations": [{"server": "*", "namespace": "*"}],
        "clusterResourceWhitelist": [{"group": "*", "kind": "*"}],
    }
    cluster.apply(
        {"apiVersion": "v1", "kind": "ConfigMap", "metadata": own | {"name": "argocd-cm"}},
        secret("argocd-secret", NAMESPACE, **{"server.secretkey": "unused"}),
        {
            "apiVersion": "argoproj.io/v1alpha1",
            "kind": "AppProject",
            "metadata": own | {"name": "default"},
            "spec": allowed,
        },
    )
    patch = EXAMPLES / "argocd" / "argocd-cm-patch.yaml"
    cluster.kubectl("-n", NAMESPACE, "patch", "configmap", "argocd-cm", "--patch-file", patch)


@contextlib.contextmanager
def argo_cd(cluster, folder):
    """Runs it on that cluster, with the example's health checks."""
    _configure(cluster)
    cache, repositories, metrics = free_port(), free_port(), free_port()
    environment = cluster.environment | {
        "ARGOCD_FAKE_IN_CLUSTER": "true",
        "ARGOCD_GPG_ENABLED": "false",
        "ARGOCD_ASK_PASS_SOCK": "ask-pass.sock",
        "HOME": str(folder),
        "TMPDIR": str(folder),
    }

    def component(name, port, *flags):
        command = [tool("argocd"), f"--redis=127.0.0.1:{cache}", "--loglevel=warn", *flags]
        return server(command, port, environment | {"ARGOCD_BINARY_NAME": f"argocd-{name}"}, cwd=folder)

    addresses = ["--address=127.0.0.1", f"--port={repositories}"]
    addresses += ["--metrics-address=127.0.0.1", f"--metrics-port={free_port()}"]
    controller = [f"--namespace={NAMESPACE}", f"--repo-server=127.0.0.1:{repositories}", f"--metrics-port={metrics}"]
    with (
        server([tool("valkey-server"), "--bind", "127.0.0.1", "--port", cache, "--save", ""], cache, cwd=folder),
        component("repo-server", repositories, *addresses),
        component("application-controller", metrics, *controller, "--persist-resource-health"),
    ):
        yield


class Application:
    """One that syncs a folder of a Git repository."""

    def __init__(self, cluster, repository, manifest):
        self._cluster, self._repository, self._name = cluster, repository, manifest["metadata"]["name"]
        self._folder = manifest["spec"]["source"]["path"]
        manifest["spec"]["source"]["repoURL"] = repository.path.as_uri()
        self._manifest = manifest

    def push(self, files):
        """Commits the files, and waits until they are synced."""
        commit = self._repository.commit({f"{self._folder}/{name}": text for name, text in files.items()})
        self._refresh()

        def is_synced():
            operation = self.status.get("operationState", {})
            return operation.get("phase") == "Succeeded" and operation["syncResult"]["revision"] == commit

        wait_for(is_synced, "Argo CD to sync", 120, 0.3)

    def await_being_in_sync(self):
        self._refresh()
        wait_for(lambda: self.status["sync"]["status"] == "Synced", "Argo CD to find nothing to do", 60, 0.3)

    def _refresh(self):
        self._manifest["metadata"]["annotations"] = {"argocd.argoproj.io/refresh": "normal"}
        self._cluster.apply(self._manifest)

    @property
    def status(self):
        return self._cluster.get("applications.argoproj.io", self._name, "-n", NAMESPACE).get("status", {})

    def becomes(self, health, name, words=""):
        """Waits until a resource has that health, with these words. Returns the health of the whole application."""

        def current():
            status = self.status
            found = next(each.get("health", {}) for each in status["resources"] if each["name"] == name)
            if found.get("status") != health:
                return None
            if words in found.get("message", ""):
                return status["health"]["status"]
            # By itself Argo CD looks again at once only when the health changes.
            self._refresh()
            return None

        try:
            return wait_for(current, f"{name} to be {health}", 60, 0.2)
        except TimeoutError as error:
            error.add_note(yaml.safe_dump({key: self.status.get(key) for key in ("conditions", "resources")}))
            raise
