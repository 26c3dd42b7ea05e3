"""A test's share of the real control plane, and the product's processes on it."""

import contextlib
import json
import os
import re
import secrets
import subprocess
import sys
import time
from unittest import mock

import httpx
from kubernetes.aio.config import kube_config

from devtools.control_plane import free_port, wait_for
from saml_operator.delivery.doubts import LINGER_SECONDS
from saml_operator.kube.ownership_pages import METADATA, PREFIX, render_page
from saml_operator.resolution.ownership.record import Owner
from tests.support import forking
from tests.support.resolving import cli
from tests.support.saml import check_invariants, condition, identity_provider, registration, sha1

# As a merge patch of `allow`.
EVERYONE = {"everyone": True, "groups": None}
_MERGE = {"Content-Type": "application/merge-patch+json"}
_PATHS = {
    "SamlServiceProvider": "/apis/saml-operator.io/v1/namespaces/{}/samlserviceproviders",
    "SamlIdentityProvider": "/apis/saml-operator.io/v1/namespaces/{}/samlidentityproviders",
    "Lease": "/apis/coordination.k8s.io/v1/namespaces/{}/leases",
    "Namespace": "/api/v1/namespaces",
}


class Process:
    def __init__(self, command, environment, log, port):
        self.url, self._log = f"http://127.0.0.1:{port}", log
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=60, verify=False)
        self.popen = forking.start(command, environment, os.devnull, log, log)

    @property
    def log(self):
        return self._log.read_text()

    def probe(self, path):
        assert self.popen.poll() is None, self.log
        with contextlib.suppress(httpx.TransportError):
            return self.http.get(path).status_code

    def last_pass(self):
        """When its last whole pass through a realm's clients began, or 0."""
        found = re.search(r"(?m)^saml_operator_identity_provider_last_pass\S+ (\S+)", self.http.get("/metrics").text)
        return float(found[1]) if found else 0

    def look_up(self, entity_id):
        return self.http.get(f"/entities/{{sha1}}{sha1(entity_id)}")

    def wait_ready(self):
        wait_for(lambda: self.probe("/readyz") == 200, "the process to be ready")
        return self

    def stop(self):
        self.popen.terminate()
        assert self.popen.wait(30) == 0, self.log

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Sandbox:
    """Three namespaces: `apps` and `other` are tenants', and `home` is the operator's."""

    def __init__(self, plane, folder, suffix=None):
        self.plane, self.folder, self.api, self.processes = plane, folder, plane.client(), []
        self.apps, self.other, self.home = self.namespaces = [
            f"{name}-{suffix or secrets.token_hex(4)}" for name in ("apps", "other", "home")
        ]
        for name in self.namespaces:
            reply = self.api.post(_PATHS["Namespace"], json={"metadata": {"name": name}})
            assert reply.is_success or (suffix and reply.status_code == 409), reply.text

    def close(self):
        logs = [process.log for process in self.processes]
        for process in self.processes:
            process.popen.terminate()
        for process, log in zip(self.processes, logs, strict=True):
            # A process that is killed saves no coverage.
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.popen.wait(3)
            process.kill()
            print(f"--- {process.popen.args[3]}\n{log[-2500:]}")
        for log in logs:
            assert (at := log.find("/saml_operator/")) < 0, f"a traceback: {log[max(at - 500, 0) : at + 3000]}"

    def spawn(self, arguments, port, kubeconfig=None, environment=None):
        environment = self.plane.environment() | {"TMPDIR": str(self.folder)} | (environment or {})
        environment |= {"KUBECONFIG": str(kubeconfig)} if kubeconfig else {}
        command = [sys.executable, "-m", "saml_operator", *map(str, arguments)]
        self.processes.append(Process(command, environment, self.folder / f"{len(self.processes)}.log", port))
        return self.processes[-1]

    def start(self, command, *flags, wait=True, **options):
        port = free_port()
        scope = [f"--operator-namespace={self.home}", *(f"--namespace={name}" for name in self.namespaces)]
        address = f"--{'address' if command == 'serve' else 'metrics-address'}=127.0.0.1:{port}"
        process = self.spawn([command, *scope, address, *flags], port, **options)
        return process.wait_ready() if wait else process

    def operator(self, *flags, **options):
        return self.start("run", "--allow-network=127.0.0.1/32", "--min-refresh-interval=1s", *flags, **options)

    def sync_once(self, folder, *flags):
        process = self.start("sync", folder, "--once", *flags, wait=False)
        assert process.popen.wait(90) == 0, process.log
        return process

    def path(self, kind, name=None, namespace=None):
        base = _PATHS.get(kind, f"/api/v1/namespaces/{{}}/{kind.lower()}s").format(namespace or self.apps)
        return f"{base}/{name}" if name else base

    def create(self, body, namespace=None):
        body = body | {"metadata": body["metadata"] | {"namespace": namespace or self.apps}}
        reply = self.api.post(self.path(body["kind"], namespace=namespace), json=body)
        assert reply.is_success, reply.text
        return reply.json()

    def declare(self, *sources, name="sp", namespace=None, **spec):
        sources = [{"inline": source} if isinstance(source, str) else source for source in sources]
        return self.create(registration(name, sources=sources, **spec), namespace)

    def realm(self, name="default", **spec):
        """Declares its SamlIdentityProvider, or changes it."""
        if self.get("SamlIdentityProvider", name, self.home):
            self.patch("SamlIdentityProvider", name, {"spec": spec}, self.home)
        else:
            self.create(identity_provider(name, **spec), self.home)

    def realm_reaches(self, reason, name="default"):
        def current():
            body = self.get("SamlIdentityProvider", name, self.home)
            is_current = body["status"]["observedGeneration"] == body["metadata"]["generation"]
            return is_current and condition(body["status"])["reason"] == reason and body["status"]

        return wait_for(current, f"the realm to be {reason}")

    def approve(self, *flags, name="sp", namespace=None, **options):
        return self.command("approve", f"{namespace or self.apps}/{name}", *flags, **options)

    def command(self, *arguments, stdin=None, kubeconfig=None, env=None):
        command = [sys.executable, "-m", "saml_operator", *arguments, f"--operator-namespace={self.home}"]
        environment = self.plane.environment() | ({"KUBECONFIG": str(kubeconfig)} if kubeconfig else {}) | (env or {})
        return forking.run(command, environment, stdin or "")

    def report(self, *arguments, **options):
        """Runs a command that reads this sandbox's namespaces."""
        return self.command(*arguments, *(f"--namespace={name}" for name in self.namespaces), **options)

    def report_in_this_process(self, *arguments):
        """For many runs in a row, where starting a process for each would take most of the time."""
        scope = [f"--operator-namespace={self.home}", *(f"--namespace={name}" for name in self.namespaces)]
        with mock.patch.object(kube_config, "KUBE_CONFIG_DEFAULT_LOCATION", str(self.plane.kubeconfig)):
            return cli(*arguments, *scope, env={"KUBERNETES_SERVICE_HOST": None})

    def get(self, kind, name, namespace=None):
        reply = self.api.get(self.path(kind, name, namespace))
        return None if reply.status_code == 404 else reply.raise_for_status().json()

    def patch(self, kind, name, patch, namespace=None):
        reply = self.api.patch(self.path(kind, name, namespace), content=json.dumps(patch), headers=_MERGE)
        assert reply.is_success, reply.text
        return reply.json()

    def delete(self, kind="SamlServiceProvider", name="sp", namespace=None):
        self.api.delete(self.path(kind, name, namespace)).raise_for_status()

    def edit(self, name="sp", namespace=None, **spec):
        self.patch("SamlServiceProvider", name, {"spec": spec}, namespace)

    def drop_allow(self, **login):
        """Takes `allow` out of the login of `sp`, in the two steps that the CRD asks for."""
        self.edit(login={"allow": EVERYONE})
        self.edit(login={"allow": None} | login)

    def drop_defaults(self):
        """Likewise, the realm's defaults."""
        self.realm(defaults={"allow": EVERYONE, "mfa": False})
        self.realm(defaults=None)

    def free(self, *entity_ids):
        """Runs the command once nothing publishes them."""
        wait_for(lambda: self.command("free", *entity_ids, "--yes").returncode == 0, "them to be free", pause=0.3)

    def annotate(self, name="sp", namespace=None):
        token = secrets.token_hex(4)
        self.patch(
            "SamlServiceProvider", name, {"metadata": {"annotations": {"saml-operator.io/refresh": token}}}, namespace
        )
        return token

    def refresh(self, name="sp", namespace=None):
        token = self.annotate(name, namespace)
        return self.until(lambda status: status.get("lastHandledRefresh") == token, name, namespace)

    def status(self, name="sp", namespace=None):
        return self.get("SamlServiceProvider", name, namespace)["status"]

    def until(self, holds, name="sp", namespace=None):
        """Waits for a status of the current generation."""

        def current():
            body = self.get("SamlServiceProvider", name, namespace)
            status = body["status"]
            is_current = (
                status["observedGeneration"] == body["metadata"]["generation"] and "pendingConfigMaps" not in status
            )
            return is_current and holds(status) and status

        try:
            status = wait_for(current, name)
        except TimeoutError:
            raise AssertionError(json.dumps(self.status(name, namespace), indent=1)[:5000]) from None
        check_invariants(status)
        return status

    def reaches(self, reason, name="sp", namespace=None, kind="Ready"):
        return self.until(lambda status: condition(status, kind).get("reason") == reason, name, namespace)

    def data(self, name="sp-metadata", namespace=None):
        found = self.get("ConfigMap", name, namespace)
        return found and found.get("data", {})

    def outputs(self, namespace=None):
        query = {"labelSelector": "app.kubernetes.io/managed-by=saml-operator"}
        items = self.api.get(self.path("ConfigMap", namespace=namespace), params=query).json()["items"]
        return {item["metadata"]["name"]: item for item in items}

    def published(self, namespace=None):
        return {key for item in self.outputs(namespace).values() for key in item.get("data", ())} - {"metadata.xml"}

    def versions(self):
        return {name: item["metadata"]["resourceVersion"] for name, item in self.outputs().items()}

    def events(self, namespace=None):
        items = self.api.get(self.path("Event", namespace=namespace)).json()["items"]
        return [(e["reason"], e["message"]) for e in sorted(items, key=lambda e: int(e["metadata"]["resourceVersion"]))]

    def ownership_record(self):
        query = {"labelSelector": "saml-operator.io/record=owners"}
        items = self.api.get(self.path("ConfigMap", namespace=self.home), params=query).json()["items"]
        return {item["metadata"]["name"]: item for item in items}

    def record_owner(self, namespace, entity_ids):
        """Stores a record in which the deleted registration `feed` of that namespace holds these."""
        owner = Owner(namespace=namespace, name="feed", uid="gone", since=1)
        for first in range(0, len(entity_ids), 1000):
            entries = {("default", sha1(each)): (each, owner) for each in entity_ids[first : first + 1000]}
            data = {key: value.decode() for key, value in render_page(entries).items()}
            metadata = METADATA | {"name": f"{PREFIX}{first:013}"}
            self.create({"kind": "ConfigMap", "metadata": metadata, "data": data}, self.home)

    def deny(self, operations=("CREATE", "UPDATE"), namespace=None):
        """Has admission refuse writes of ConfigMaps, by default in `apps`. Returns a function that lifts that."""
        policy = {"validations": [{"expression": "false", "message": "not today"}]}
        binding = {"validationActions": ["Deny"]}
        return self._admit("v1/validating", operations, namespace or self.apps, policy, binding, "not today")

    def mutate(self, fields, sign):
        """Has admission set these fields, in CEL, of each ConfigMap in `apps`. `sign` shows in one that it changes."""
        mutation = {"patchType": "ApplyConfiguration", "applyConfiguration": {"expression": f"Object{{{fields}}}"}}
        policy = {"mutations": [mutation], "reinvocationPolicy": "Never"}
        return self._admit("v1beta1/mutating", ("CREATE", "UPDATE"), self.apps, policy, {}, sign)

    def _admit(self, kind, operations, name, policy, binding, sign):
        def is_in_force():
            probe = {"metadata": {"name": "probe"}, "data": {"probe": " probe "}}
            return sign in self.api.post(self.path("ConfigMap", namespace=name) + "?dryRun=All", json=probe).text

        def lift():
            self.api.delete(f"{base}ybindings/{name}").raise_for_status()
            wait_for(lambda: not is_in_force(), "the policy to end")

        base = f"/apis/admissionregistration.k8s.io/{kind}admissionpolic"
        rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": operations, "resources": ["configmaps"]}
        match = {"resourceRules": [rule], "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}}}
        specs = {"ies": policy | {"matchConstraints": match}, "ybindings": binding | {"policyName": name}}
        for plural, spec in specs.items():
            self.api.post(base + plural, json={"metadata": {"name": name}, "spec": spec}).raise_for_status()
        wait_for(is_in_force, "the policy")
        return lift

    def settle(self):
        """Gives the operator its chance to do something that it should not.

        It handles a later registration whole. Where it keeps clients, it also makes a pass after each linger is over.
        """
        keeper = self._client_keeper()
        time.sleep(LINGER_SECONDS if keeper else 0)
        name, began = f"later-{secrets.token_hex(3)}", time.time()
        self.declare({"configMap": {"name": "absent"}}, name=name, namespace=self.home, entityID=name)
        self.reaches("ReferenceNotFound", name, self.home)
        self.delete(name=name, namespace=self.home)
        if keeper:
            wait_for(lambda: keeper.last_pass() > began, "a pass through Keycloak's clients")
        time.sleep(0.5)

    def _client_keeper(self):
        """The operator, if the realm has clients and is Ready."""
        realm = self.get("SamlIdentityProvider", "default", self.home)
        if not (realm and "keycloak" in realm["spec"] and condition(realm["status"]).get("status") == "True"):
            return None
        operators = (each for each in self.processes if each.popen.args[3] == "run" and each.popen.poll() is None)
        return next((each for each in operators if each.last_pass()), None)
