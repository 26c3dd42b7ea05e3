"""Real Argo CD syncs the examples."""

import contextlib
import os
import signal

import pytest
import yaml

from devtools.control_plane import ROOT, wait_for
from tests.support.argocd import NAMESPACE, Application, argo_cd
from tests.support.charts import EXAMPLES
from tests.support.git import Repository
from tests.support.pods import HOME


@pytest.fixture
def application(cluster, tmp_path):
    """Makes the example's Application, under that name."""
    repository = Repository(tmp_path / "repository")

    def make(name):
        manifest = yaml.safe_load((EXAMPLES / "argocd" / "application.yaml").read_text())
        manifest["metadata"]["name"] = manifest["spec"]["source"]["path"] = name
        return Application(cluster, repository, manifest)

    with argo_cd(cluster, tmp_path):
        yield make


@contextlib.contextmanager
def frozen(process):
    os.killpg(process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGCONT)


def test_the_health_of_a_registration_is_that_of_its_login(cluster, keycloak, wiki, application):
    base = cluster.kubectl("kustomize", ROOT / "manifests").replace(
        "image: saml-operator:0.2.0", f"image: {cluster.image}"
    )
    operator, providers = application("operator"), application("service-providers")
    operator.push({"base.yaml": base})
    wait_for(lambda: operator.status["health"]["status"] == "Healthy", "the operator's pods", 120, 0.5)
    cluster.add_namespaces("apps")

    # Without its Secret the operator cannot reach Keycloak.
    providers.push({"realm.yaml": yaml.safe_dump(wiki.identity_provider)})
    assert providers.becomes("Degraded", "default") == "Degraded"
    wiki.set_up_keycloak()
    assert providers.becomes("Healthy", "default") == "Healthy"

    # Keycloak does not answer for now, so the client is on its way.
    with frozen(keycloak.process):
        providers.push({"wiki.yaml": yaml.safe_dump(wiki.registration)})
        assert providers.becomes("Progressing", "wiki", "not in step yet") == "Progressing"
        cluster.reaches("wiki", "Published", "Ready")
    assert providers.becomes("Healthy", "wiki") == "Healthy"
    wiki.start()
    wiki.check_logins()

    # The metadata is as good as before, and nobody can log in.
    wiki.registration["spec"]["login"]["allow"] = {"groups": ["staf"]}
    providers.push({"wiki.yaml": yaml.safe_dump(wiki.registration)})
    assert providers.becomes("Degraded", "wiki", "staf: not among the groups") == "Degraded"
    cluster.reaches("wiki", "Published", "Ready")
    wiki.registration["spec"]["login"]["allow"] = {"groups": ["staff"]}
    providers.push({"wiki.yaml": yaml.safe_dump(wiki.registration)})
    assert providers.becomes("Healthy", "wiki") == "Healthy"
    assert providers.status["sync"]["status"] == "Synced"

    # A client that cannot be delivered has the same reason as one that is on its way.
    wiki.delete_realm()
    cluster.kubectl("-n", HOME, "annotate", "samlidp", "default", "saml-operator.io/refresh=now")
    assert providers.becomes("Degraded", "wiki") == "Degraded"
    cluster.reaches("wiki", "DeliveryFailed")

    # Deleting the operator's Application, with all that it has made, loses no registration.
    cascade = '{"metadata": {"finalizers": ["resources-finalizer.argocd.argoproj.io"]}}'
    cluster.kubectl("-n", NAMESPACE, "patch", "application", "operator", "--type=merge", "-p", cascade)
    cluster.kubectl("-n", NAMESPACE, "delete", "application", "operator", "--timeout=2m")
    wait_for(lambda: not cluster.pods(), "the pods to go", pause=0.5)
    kept = [cluster.get("samlsp", "wiki", "-n", "apps"), cluster.get("samlidp", "default", "-n", HOME)]
    kept += [cluster.get("crd", "samlserviceproviders.saml-operator.io"), cluster.get("namespace", HOME)]
    assert [each["metadata"].get("deletionTimestamp") for each in kept] == [None] * 4
