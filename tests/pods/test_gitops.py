"""Real Argo CD syncs the examples."""

import contextlib
import os
import re
import signal

import pytest
import yaml

from devtools.control_plane import ROOT, wait_for
from tests.support.argocd import NAMESPACE, Application, argo_cd
from tests.support.charts import EXAMPLES
from tests.support.git import Repository
from tests.support.pods import HOME, earlier_release


@pytest.fixture
def application(cluster, tmp_path):
    """Makes the example's Application of that name, or one like its first."""
    repository = Repository(tmp_path / "repository")

    def make(name):
        examples = list(yaml.safe_load_all((EXAMPLES / "argocd" / "application.yaml").read_text()))
        manifest = next((each for each in examples if each["metadata"]["name"] == name), examples[0])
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


def built(cluster, folder):
    return re.sub(r"image: saml-operator:\S+", f"image: {cluster.image}", cluster.kubectl("kustomize", folder))


def test_an_upgrade_prunes_nothing_and_health_is_that_of_the_login(cluster, keycloak, wiki, application, tmp_path):
    if not (old := earlier_release("deaa62d", tmp_path)):
        pytest.skip("this checkout lacks the commit deaa62d: run git fetch --unshallow")
    operator, setup, realm, providers = map(application, ("operator", "setup", "realm", "service-providers"))
    # That release has the CRDs and the namespace in the operator's own folder.
    operator.push({"base.yaml": built(cluster, old / "manifests")})
    cluster.add_namespaces("apps")
    realm.push({"realm.yaml": yaml.safe_dump(wiki.identity_provider)})
    kept = [("samlidp", "default", "-n", HOME), ("crd", "samlserviceproviders.saml-operator.io"), ("namespace", HOME)]

    def identities():
        found = (cluster.get(*each)["metadata"] for each in kept)
        return [(each["uid"], each.get("deletionTimestamp")) for each in found]

    # The worse order: the folder loses them before another Application has them.
    before = identities()
    operator.push({"base.yaml": built(cluster, ROOT / "manifests")})

    def left_over():
        return sorted(each["kind"] for each in operator.status.get("resources", ()) if each.get("requiresPruning"))

    wait_for(lambda: "Namespace" in left_over(), "what pruning has spared")
    setup.push({"setup.yaml": built(cluster, ROOT / "manifests" / "setup")})
    operator.await_being_in_sync()
    assert identities() == before
    wait_for(lambda: operator.status["health"]["status"] == "Healthy", "the operator's pods", 120, 0.5)

    # Without its Secret the operator cannot reach Keycloak.
    assert realm.becomes("Degraded", "default") == "Degraded"
    wiki.set_up_keycloak()
    assert realm.becomes("Healthy", "default") == "Healthy"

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

    # Deleting both Applications, with all that they have made, loses nothing.
    kept += [
        ("samlsp", "wiki", "-n", "apps"),
        ("secret", wiki.identity_provider["spec"]["keycloak"]["secretRef"]["name"], "-n", HOME),
    ]
    before = identities()
    cascade = '{"metadata": {"finalizers": ["resources-finalizer.argocd.argoproj.io"]}}'
    for name in ("operator", "setup"):
        cluster.kubectl("-n", NAMESPACE, "patch", "application", name, "--type=merge", "-p", cascade)
    cluster.kubectl("-n", NAMESPACE, "delete", "application", "operator", "setup", "--timeout=2m")
    wait_for(lambda: not cluster.pods(), "the pods to go", pause=0.5)
    assert identities() == before
