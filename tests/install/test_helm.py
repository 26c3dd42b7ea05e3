"""Runs the rendered containers' own arguments under their ServiceAccounts' tokens. `tests/pods` has a kubelet."""

import json
import os
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from devtools.control_plane import ROOT, tool, wait_for
from tests.support.charts import CHART, EXAMPLES, RESTRICTED, Pod, install, make_the_sidecars_salt, quietly, token_of
from tests.support.resolving import secret
from tests.support.saml import (
    SP,
    entity,
    file_of,
    identity_provider,
    keys,
    registration,
    sha1,
    sign,
    tags,
    verify,
    xmlsec_accepts,
)
from tests.support.tools import run

LOOKUP = f"/entities/{{sha1}}{sha1(SP)}"


@pytest.fixture
def box(empty_cluster):
    empty_cluster.patch("Namespace", empty_cluster.home, {"metadata": {"labels": RESTRICTED}})
    return empty_cluster


def start_pod(box, namespace, deployment, containers="containers"):
    pod = Pod(box, namespace, deployment, containers)
    kubeconfig = box.plane.write_kubeconfig(box.folder / f"{deployment}.kubeconfig", pod.token)
    return pod.when_ready(box.spawn(pod.arguments(pod.mounts), pod.probe_port, kubeconfig, pod.environment))


@pytest.mark.parametrize("scope", ["cluster", "namespaced"])
def test_install_work_upgrade_and_uninstall(box, origin, scope, tmp_path):
    kubectl = box.plane.kubectl
    box.create(secret("signing", **{"tls.key": keys("mdq").key, "tls.crt": keys("mdq").certificate}), box.home)
    box.create(secret(token="abc"))
    kubectl("-n", box.other, "create", "serviceaccount", "idp")
    policy = {
        "allowNetworks": ["127.0.0.1/32"],
        "denyNetworks": ["10.0.0.0/8"],
        "trustedSigners": [keys().certificate],
        "maxEntities": 2_000_000,
    }
    policy |= {
        "trustedNamespaces": [box.other],
        "requireSignature": True,
        "allowAmbientCredentials": True,
        "variables": {"BASE": origin.url},
    }
    values = {
        "namespaces": [box.apps] if scope == "namespaced" else [],
        "policy": policy | {"fileRoot": str(tmp_path), "scriptRoot": str(tmp_path)},
        "operator": {"env": [{"name": "AWS_EC2_METADATA_DISABLED", "value": "true"}]},
        "serve": {"signing": {"secretName": "signing"}},
        "sync": {"serviceAccounts": [{"name": "idp", "namespace": box.other}]},
        "networkPolicy": {"enabled": True, "operatorEgress": [{}], "serveFrom": [{"podSelector": {}}]},
        "metrics": {"dashboard": {"enabled": True}},
        "extraObjects": [{"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "{{ .Release.Name }}-extra"}}],
    }
    install(box, values)
    assert box.get("ConfigMap", "saml-operator-extra", box.home)
    assert ("saml-operator" in kubectl("get", "clusterroles,clusterrolebindings")) == (scope == "cluster")
    operator, server = start_pod(box, box.home, "saml-operator-run"), start_pod(box, box.home, "saml-operator-serve")

    box.realm()
    box.realm_reaches("InForce")
    source = origin.source(sign(entity(head=tags("research"))), verify=verify(), secretRef={"name": "login"}) | {
        "url": "${BASE}/metadata"
    }
    manifest = json.dumps(registration(namespace=box.apps, sources=[source]))
    quietly(box, "kubectl", "apply", "-f", "-", stdin=manifest)
    box.reaches("Published")
    reply = wait_for(lambda: (found := server.http.get(server.mdq + LOOKUP)).is_success and found.content, "MDQ")
    assert xmlsec_accepts(reply, keys("mdq"))
    assert b"research" in reply
    idp = box.plane.write_kubeconfig(tmp_path / "idp.kubeconfig", token_of(box, box.other, "idp"))
    assert (
        box.spawn(
            ["sync", tmp_path / "idp", "--once", *(f"--namespace={name}" for name in values["namespaces"])], 0, idp
        ).popen.wait(60)
        == 0
    )
    assert (tmp_path / "idp" / "metadata" / file_of(SP)).exists()

    # Applying the same again, either way, and upgrading, change and refetch nothing.
    before = box.status(), box.versions()
    for flags in ([], ["--server-side"], []):
        kubectl("apply", *flags, "-f", "-", stdin=manifest)
    install(box, values | {"log": {"level": "debug"}})
    box.declare(entity("later"), name="later", entityID="later", target={"name": "later"})
    box.reaches("Published", "later")
    box.edit("later", target={"name": "renamed"})
    wait_for(lambda: set(box.outputs()) == {"sp-metadata", "renamed"}, "the operator to delete a ConfigMap")
    assert (box.status(), box.versions()["sp-metadata"], len(origin.seen)) == (before[0], before[1]["sp-metadata"], 1)

    route, admin = (
        f"{server.mdq}/actuator/samlIdPRegisteredServiceMetadataCache",
        {"Authorization": f"Bearer {box.plane.token}"},
    )
    assert [
        server.http.get(route, params={"serviceId": "sp"}, headers=who).status_code
        for who in (admin, {"Authorization": "Bearer x"})
    ] == [200, 401]
    origin.routes["/metadata"] = sign(entity(acs="https://new"))
    assert server.http.delete(route, headers=admin).status_code == 204
    wait_for(
        lambda: "https://new" in box.data()["metadata.xml"] and "Changed" in dict(box.events()), "the invalidation"
    )
    assert "HTTP 403" not in operator.log + server.log
    assert_least_privilege(box, scope)

    # A ServiceAccount that is made anew voids its old tokens.
    for verb in ("delete", "create"):
        kubectl("-n", box.home, verb, "serviceaccount", "saml-operator-run")
    old = json.loads((tmp_path / "saml-operator-run.kubeconfig").read_text())["users"][0]["user"]["token"]
    box.plane.write_kubeconfig(tmp_path / "saml-operator-run.kubeconfig", token_of(box, box.home, "saml-operator-run"))
    wait_for(lambda: box.plane.client(old).get("/version").status_code == 401, "the old token to be refused", pause=0.5)
    box.refresh()

    assert_only_the_operator_goes(box, "helm", "uninstall", "saml-operator", "-n", box.home, home=box.home)
    assert (box.status()["entityCount"], bool(box.data())) == (1, True)


def assert_least_privilege(box, scope):
    def can(who, verb, resource, *more, namespace=box.apps):
        return box.plane.kubectl(
            "auth", "can-i", verb, resource, *more, "-n", namespace, f"--as={who}", check=False
        ).startswith("yes")

    run, serve = (f"system:serviceaccount:{box.home}:saml-operator-{name}" for name in ("run", "serve"))
    assert not any(
        [
            can(serve, "patch", "samlsp"),
            can(serve, "update", "configmaps"),
            can(serve, "get", "secrets"),
            can(run, "patch", "samlsp"),
            can(run, "patch", "samlidp", namespace=box.home),
        ]
    )
    assert can(run, "get", "secrets", namespace=box.other) == (scope == "cluster")
    if scope == "cluster":
        for role in ("view", "edit", "admin"):
            box.plane.kubectl("-n", box.apps, "create", "rolebinding", role, f"--clusterrole={role}", f"--user={role}")
            wait_for(lambda role=role: can(role, "list", "samlsp"), "role aggregation")
            assert can(role, "create", "samlsp") == (role != "view")
            box.plane.kubectl("-n", box.home, "create", "rolebinding", role, f"--clusterrole={role}", f"--user={role}")
            assert not any(can(role, verb, "samlidp", namespace=box.home) for verb in ("create", "patch", "delete"))
            assert not any(can(role, verb, "samlsp", "--subresource=status") for verb in ("patch", "update"))


def test_the_kustomize_base_and_the_examples(box, tmp_path):
    for folder in ("manifests/setup", "manifests"):
        quietly(box, "kubectl", "apply", "-k", ROOT / folder)
    assert box.plane.command("kubectl", "diff", "-k", str(ROOT / "manifests")).stdout == ""
    box.plane.kubectl("create", "namespace", "apps")
    box.plane.kubectl("create", "namespace", "idp")
    box.patch("Namespace", "idp", {"metadata": {"labels": RESTRICTED}})
    # Dry runs: the example hosts are not ours to fetch from.
    quietly(
        box,
        "kubectl",
        "apply",
        "--dry-run=server",
        "-f",
        EXAMPLES / "saas.yaml",
        "-f",
        EXAMPLES / "federation.yaml",
        "-f",
        EXAMPLES / "keycloak.yaml",
        "-f",
        EXAMPLES / "login.yaml",
    )
    make_the_sidecars_salt(box.plane.kubectl)
    quietly(box, "kubectl", "apply", "-f", EXAMPLES / "generated.yaml", "-f", EXAMPLES / "idp-with-sidecar.yaml")
    start_pod(box, "saml-operator", "saml-operator-run")
    start_pod(box, "idp", "idp", "initContainers")
    wait_for(
        (tmp_path / "idp" / "saml" / "metadata" / file_of("https://payroll.example.com/saml")).exists, "the sidecar"
    )
    box.patch("Namespace", "apps", {"metadata": {"annotations": {"saml-operator.io/allowed-entity-ids": "none"}}})
    box.reaches("EntityNotAllowed", "payroll", "apps")

    assert_only_the_operator_goes(box, "kubectl", "delete", "-k", ROOT / "manifests")


def assert_only_the_operator_goes(box, *uninstall, home="saml-operator"):
    def stored():
        found = json.loads(kubectl("get", "crds,namespaces,samlsp,samlidp,configmaps", "-A", "-o", "json"))["items"]
        found.append(box.get("Secret", "keycloak", home))
        return {(each["metadata"]["uid"], each["metadata"].get("deletionTimestamp")): each for each in found}

    kubectl = box.plane.kubectl
    box.create(secret("keycloak", clientID="operator"), home)
    box.create(identity_provider("staff"), home)
    wait_for(lambda: box.get("ConfigMap", "saml-operator-realm-staff", home), "the realm to be noted")
    before = stored()
    quietly(box, *uninstall)
    assert kubectl("get", "deployments,clusterroles", "-A", "-l", "app.kubernetes.io/name=saml-operator") == ""
    after = stored()
    lost = {each["metadata"]["name"] for key, each in before.items() if key not in after}
    assert lost <= {f"saml-operator-{name}" for name in ("cache", "dashboard", "extra", "signers")}
    assert any(each["metadata"]["name"].startswith("saml-operator-owners-") for each in after.values())


def test_values(plane):
    def render(*settings):
        return plane.command("helm", "template", "sso", CHART, *(f"--set={setting}" for setting in settings))

    for wrong in ("polcy.fileRoot=/a", "log.format=xml", "policy.fetchTimeout=soon", "operator.replicas=two"):
        assert "schema" in render(wrong).stderr
    rendered = render(
        "crds.enabled=false",
        "serve.enabled=false",
        "metrics.serviceMonitor.enabled=true",
        "metrics.prometheusRule.enabled=true",
    )
    found = {body["kind"]: body for body in yaml.safe_load_all(rendered.stdout) if body}
    assert "CustomResourceDefinition" not in found
    assert found["Deployment"]["metadata"]["name"] == "sso-saml-operator-run"
    assert (
        found["ServiceMonitor"]["spec"]["selector"]["matchLabels"].items()
        <= found["Service"]["metadata"]["labels"].items()
    )
    assert (
        found["Service"]["spec"]["selector"].items()
        <= found["Deployment"]["spec"]["template"]["metadata"]["labels"].items()
    )
    assert found["PrometheusRule"]["spec"] == yaml.safe_load(
        (ROOT / "helm/saml-operator/files/alerts.yaml").read_text()
    )
    assert not re.search("resource-policy|io/keep|sync-options|io/prune", render("crds.keep=false").stdout)
    assert "preStop" not in render("serve.shutdownDelaySeconds=0").stdout
    assert "terminationGracePeriodSeconds: 90" in render("serve.shutdownDelaySeconds=60").stdout


def test_what_a_release_publishes_installs(box, tmp_path):
    environment = os.environ | {"PATH": f"{Path(tool('helm')).parent}:{os.environ['PATH']}"}
    package, release = ROOT / "hack" / "package.sh", version("saml-operator")
    assert (
        subprocess.run([package, "9.9.9", "ours/saml", tmp_path], env=environment, capture_output=True).returncode == 1
    )
    run(package, release, "ours/saml", tmp_path, env=environment)
    for name in ("setup.yaml", "install.yaml"):
        quietly(box, "kubectl", "apply", "-f", tmp_path / name)
    assert Pod(box, "saml-operator", "saml-operator-run").container["image"] == f"ours/saml:{release}"
    start_pod(box, "saml-operator", "saml-operator-run")
    box.declare(entity())
    box.reaches("Published")
    assert_only_the_operator_goes(box, "kubectl", "delete", "-f", tmp_path / "install.yaml")
