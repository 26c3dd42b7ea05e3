"""Installs the chart, and works out what a kubelet would do with its pods."""

import base64
import json
import secrets

from devtools.control_plane import ROOT, free_port, wait_for

CHART, EXAMPLES = str(ROOT / "helm" / "saml-operator"), ROOT / "manifests" / "examples"
RESTRICTED = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}


def quietly(box, *command, stdin=None):
    done = box.plane.command(*map(str, command), stdin=stdin)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def install(box, values):
    quietly(
        box, "helm", "upgrade", "--install", "saml-operator", CHART, "-n", box.home, "-f", "-", stdin=json.dumps(values)
    )


def make_the_sidecars_salt(kubectl):
    kubectl("-n", "idp", "create", "secret", "generic", "saml-salt", f"--from-literal=salt={secrets.token_hex(32)}")


def token_of(box, namespace, account):
    return box.plane.kubectl("-n", namespace, "create", "token", account).strip()


class Pod:
    """One container of a Deployment, with its volumes in folders and its ports moved to free ones."""

    def __init__(self, box, namespace, deployment, containers="containers"):
        found = json.loads(box.plane.kubectl("-n", namespace, "get", "deployment", deployment, "-o", "json"))
        self.spec = found["spec"]["template"]["spec"]
        (self.container,) = self.spec[containers]
        self.token = token_of(box, namespace, self.spec["serviceAccountName"])
        self.environment = {variable["name"]: variable["value"] for variable in self.container.get("env", ())}
        self._ports = {number: free_port() for number in (8080, 9090)}
        # The sidecar has only a script, which asks there.
        self._probe = self.container.get("readinessProbe", {}).get("httpGet", {"path": "/readyz", "port": 9090})
        declared = {port["name"]: port["containerPort"] for port in self.container.get("ports", ())}
        self.probe_port = self._ports[declared.get(self._probe["port"], self._probe["port"])]
        self.mounts, self.writable = {}, set()
        for mount in self.container["volumeMounts"] if "volumes" in self.spec else ():
            volume = next(volume for volume in self.spec["volumes"] if volume["name"] == mount["name"])
            folder = self.mounts[mount["mountPath"]] = box.folder / deployment / mount["name"]
            folder.mkdir(parents=True, exist_ok=True)
            if "emptyDir" in volume:
                folder.chmod(0o777)
                self.writable.add(mount["mountPath"])
            for kind, name in (
                ("ConfigMap", volume.get("configMap", {}).get("name")),
                ("Secret", volume.get("secret", {}).get("secretName")),
            ):
                for key, value in box.get(kind, name, namespace)["data"].items() if name else ():
                    (folder / key).write_bytes(base64.b64decode(value) if kind == "Secret" else value.encode())

    def arguments(self, moved_paths=None):
        moved = {f"=:{number}": f"=127.0.0.1:{port}" for number, port in self._ports.items()} | (moved_paths or {})
        arguments = self.container["args"]
        for old, new in moved.items():
            arguments = [argument.replace(old, str(new)) for argument in arguments]
        return arguments

    def when_ready(self, process):
        wait_for(lambda: process.probe(self._probe["path"]) == 200, f"{self.container['name']}'s probe")
        process.mdq = f"http://127.0.0.1:{self._ports[8080]}"
        return process
