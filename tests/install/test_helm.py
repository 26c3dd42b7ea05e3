"""There is no kubelet, so the rendered containers' own arguments are run here under their ServiceAccounts' tokens."""

import base64
import json

import pytest
import yaml

from devtools.control_plane import ROOT, ControlPlane, free_port, wait_for
from tests.support.cluster import Sandbox
from tests.support.resolving import secret
from tests.support.saml import SP, entity, file_of, keys, registration, sha1, sign, tags, verify, xmlsec_accepts

CHART, EXAMPLES = str(ROOT / "helm" / "saml-operator"), ROOT / "manifests" / "examples"
RESTRICTED = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
LOOKUP = f"/entities/{{sha1}}{sha1(SP)}"


@pytest.fixture
def box(tmp_path):
    """On a control plane of its own, without the CRD."""
    with ControlPlane(tmp_path).running(with_crd=False) as plane:
        sandbox = Sandbox(plane, tmp_path)
        sandbox.patch("Namespace", sandbox.home, {"metadata": {"labels": RESTRICTED}})
        yield sandbox
        sandbox.close()


def quietly(box, *command, stdin=None):
    done = box.plane.command(*map(str, command), stdin=stdin)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def install(box, values):
    quietly(
        box, "helm", "upgrade", "--install", "saml-operator", CHART, "-n", box.home, "-f", "-", stdin=json.dumps(values)
    )


def token_of(box, namespace, account):
    return box.plane.kubectl("-n", namespace, "create", "token", account).strip()


def start_pod(box, namespace, deployment, containers="containers"):
    pod = json.loads(box.plane.kubectl("-n", namespace, "get", "deployment", deployment, "-o", "json"))["spec"][
        "template"
    ]["spec"]
    (container,) = pod[containers]
    probe = (container.get("readinessProbe") or container["startupProbe"])["httpGet"]
    declared = {port["name"]: port["containerPort"] for port in container.get("ports", ())}
    ports = {number: free_port() for number in (8080, 9090)}
    moved = {f"=:{number}": f"=127.0.0.1:{port}" for number, port in ports.items()}
    for mount in container["volumeMounts"] if "volumes" in pod else ():
        volume = next(volume for volume in pod["volumes"] if volume["name"] == mount["name"])
        moved[mount["mountPath"]] = str(folder := box.folder / deployment / mount["name"])
        folder.mkdir(parents=True, exist_ok=True)
        for kind, name in (
            ("ConfigMap", volume.get("configMap", {}).get("name")),
            ("Secret", volume.get("secret", {}).get("secretName")),
        ):
            for key, value in box.get(kind, name, namespace)["data"].items() if name else ():
                (folder / key).write_bytes(base64.b64decode(value) if kind == "Secret" else value.encode())
    arguments = container["args"]
    for old, new in moved.items():
        arguments = [argument.replace(old, new) for argument in arguments]
    kubeconfig = box.plane.write_kubeconfig(
        box.folder / f"{deployment}.kubeconfig", token_of(box, namespace, pod["serviceAccountName"])
    )
    environment = {variable["name"]: variable["value"] for variable in container.get("env", ())}
    process = box.spawn(arguments, ports[declared.get(probe["port"], probe["port"])], kubeconfig, environment)
    wait_for(lambda: process.probe(probe["path"]) == 200, f"{deployment}'s probe")
    process.mdq = f"http://127.0.0.1:{ports[8080]}"
    return process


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
    operator.stop()

    assert box.plane.command("helm", "uninstall", "saml-operator", "-n", box.home).returncode == 0
    assert (
        kubectl("-n", box.home, "get", "deployments", "-o", "name"),
        box.status()["entityCount"],
        bool(box.data()),
    ) == ("", 1, True)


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
    quietly(box, "kubectl", "apply", "-k", ROOT / "manifests")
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
    quietly(box, "kubectl", "apply", "-f", EXAMPLES / "generated.yaml", "-f", EXAMPLES / "idp-with-sidecar.yaml")
    start_pod(box, "saml-operator", "saml-operator-run")
    start_pod(box, "idp", "idp", "initContainers")
    wait_for(
        (tmp_path / "idp" / "saml" / "metadata" / file_of("https://payroll.example.com/saml")).exists, "the sidecar"
    )
    box.patch("Namespace", "apps", {"metadata": {"annotations": {"saml-operator.io/allowed-entity-ids": "none"}}})
    box.reaches("EntityNotAllowed", "payroll", "apps")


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
    assert "resource-policy" not in render("crds.keep=false").stdout
