"""What an installation goes through: an upgrade, a lost leader, another user id, and an uninstall."""

import getpass
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from devtools.control_plane import wait_for
from tests.support.charts import CHART
from tests.support.git import Repository, ssh_server
from tests.support.pods import HOME, earlier_release
from tests.support.resolving import secret
from tests.support.saml import entity, registration

VERSION_3 = "c7fab69"


def values_that_run(cluster, source):
    """With these the chart's pods run that source, from ConfigMaps. So no second image is needed."""
    files = sorted(source.rglob("*.py"))
    sources = []
    # It is too large for one.
    for name, share in {"old-1": files[::2], "old-2": files[1::2]}.items():
        data = {str(number): path.read_text() for number, path in enumerate(share)}
        cluster.apply(
            {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name, "namespace": HOME}, "data": data}
        )
        items = [{"key": str(number), "path": str(path.relative_to(source))} for number, path in enumerate(share)]
        sources.append({"configMap": {"name": name, "items": items}})
    pod = {
        "env": [{"name": "PYTHONPATH", "value": "/old"}],
        "volumes": [{"name": "old", "projected": {"sources": sources}}],
        "volumeMounts": [{"name": "old", "mountPath": "/old"}],
    }
    return {"operator": pod, "serve": pod}


def source_in_use(cluster):
    program = "import saml_operator; print(saml_operator.__file__.split('/')[1])"
    return {cluster.execute(pod, "python3", "-c", program).strip() for pod in cluster.pods()}


def versions(cluster):
    """The version of the wiki's metadata, and what it is told of the IdP's address and keys."""
    metadata, idp = cluster.get("configmaps", "wiki-metadata", "wiki-idp", "-n", "apps")["items"]
    return metadata["metadata"]["resourceVersion"], [
        idp["data"][key] for key in ("entity-id", "sso-url", "signing.pem")
    ]


def during(work, check):
    """Repeats the check for as long as the work takes. Returns its results."""
    is_done = threading.Event()

    def repeat():
        results = [check()]
        while not is_done.wait(0.5):
            results.append(check())
        return results

    with ThreadPoolExecutor(1) as pool:
        checking = pool.submit(repeat)
        try:
            work()
        finally:
            is_done.set()
        return checking.result()


def test_an_upgrade_and_a_deleted_leader_stop_no_login(cluster, wiki, tmp_path):
    if not (old := earlier_release(VERSION_3, tmp_path)):
        pytest.skip(f"this checkout lacks the commit {VERSION_3}: run git fetch --unshallow")
    cluster.add_namespaces(HOME, "apps")
    cluster.install(chart=old / "helm" / "saml-operator", **values_that_run(cluster, old / "operator"))
    assert source_in_use(cluster) == {"old"}
    wiki.set_up_keycloak(variables=[f"PYTHONPATH={old / 'operator'}"])
    cluster.apply(wiki.identity_provider, wiki.registration)
    cluster.reaches("wiki")
    wiki.start()
    received, published = wiki.check_logins(), versions(cluster)

    reused = cluster.run(
        "helm", "upgrade", HOME, CHART, "-n", HOME, "--reset-then-reuse-values", "--dry-run=server"
    ).stdout
    assert "preStop" in reused

    def upgrade_and_lose_the_leader():
        cluster.install()
        leader = wait_for(cluster.leader, "a leader", pause=0.3)["metadata"]["name"]
        cluster.kubectl("-n", HOME, "delete", "pod", leader)
        assert wait_for(cluster.leader, "the next leader", pause=0.3)["metadata"]["name"] != leader
        cluster.await_rollout()

    logins = during(upgrade_and_lose_the_leader, wiki.check_logins)
    assert len(logins) > 1
    assert set(logins) == {received}
    assert source_in_use(cluster) == {"opt"}
    # Only the new operator writes this, and only the new CRD keeps it.
    wait_for(lambda: cluster.get("samlidp", "default", "-n", HOME)["status"].get("cluster"), "the realm", pause=0.3)
    cluster.reaches("wiki")
    assert versions(cluster) == published

    # The new leader is at work.
    wiki.registration["spec"]["login"]["allow"] = {"groups": ["nobody"]}
    cluster.apply(wiki.registration)
    wait_for(lambda: "alice@example.org" not in wiki.visit("alice"), "alice to be refused", pause=0.5)


def test_retiring_uninstalling_and_installing_again(cluster, wiki):
    cluster.add_namespaces(HOME, "apps")
    cluster.install()
    wiki.set_up_keycloak()
    cluster.apply(wiki.identity_provider, wiki.registration)
    cluster.reaches("wiki")
    wiki.start()
    received, published = wiki.check_logins(), versions(cluster)

    cluster.run("helm", "uninstall", HOME, "-n", HOME)
    wait_for(lambda: not cluster.pods(), "the pods to go", pause=0.5)
    assert wiki.check_logins() == received
    cluster.install()
    cluster.reaches("wiki")
    assert versions(cluster) == published

    cluster.kubectl("-n", "apps", "delete", "samlsp", "wiki")
    wait_for(lambda: not wiki.client()["enabled"], "the client to be disabled", pause=0.5)
    assert "alice@example.org" not in wiki.visit("alice")
    # A retired application can come back, and knows its users again.
    cluster.apply(wiki.registration)
    cluster.reaches("wiki")
    assert wiki.check_logins() == received

    # The steps that remove all of it.
    cluster.kubectl("-n", "apps", "delete", "samlsp", "wiki")
    wait_for(lambda: not wiki.client()["enabled"], "the client to be disabled", pause=0.5)
    wiki.identity_provider["spec"]["keycloak"]["prune"] = True
    cluster.apply(wiki.identity_provider)
    wait_for(lambda: wiki.client() is None, "the client to be deleted", pause=0.5)
    wiki.set_up_keycloak("--undo")


def test_git_over_ssh_under_a_user_id_that_the_image_does_not_know(cluster, tmp_path):
    repository = Repository(tmp_path / "repository")
    repository.commit({"sp.xml": entity()})
    host = cluster.address
    cluster.add_namespaces(HOME, "apps")
    as_on_openshift = {"runAsUser": 1000680000, "runAsGroup": 0, "fsGroup": 1000680000}
    cluster.install(podSecurityContext=as_on_openshift, policy={"allowNetworks": [f"{host}/32"]})
    assert {cluster.execute(pod, "id", "-u") for pod in cluster.pods()} == {"1000680000\n"}
    with ssh_server(tmp_path, host) as port:
        known_hosts = f"[{host}]:{port} {(tmp_path / 'host.pub').read_text()}"
        login = secret("login", "apps", identity=(tmp_path / "user").read_text(), known_hosts=known_hosts)
        url = f"ssh://{getpass.getuser()}@{host}:{port}{repository.path}"
        source = {"git": {"url": url}, "secretRef": {"name": "login"}}
        cluster.apply(login, registration(namespace="apps", sources=[source]))
        cluster.reaches("sp", "Published", "Ready", seconds=60)
