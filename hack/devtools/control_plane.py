"""A real Kubernetes control plane on loopback, with no nodes. It never reads the user's own kubeconfig."""

import contextlib
import json
import os
import secrets
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import TypeVar

import httpx
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

T = TypeVar("T")
ROOT = Path(__file__).resolve().parents[2]
CRD = ROOT / "crds" / "samlserviceproviders.yaml"
_TOOLS = ROOT / "hack" / "tools.sh"
_CONTROLLERS = "garbagecollector,namespace,clusterrole-aggregation,resourcequota,serviceaccount"
_ports_given: set[int] = set()


@cache
def tool(name: str) -> str:
    """Installs it on first use."""
    folder = subprocess.run([_TOOLS, name], check=True, stdout=subprocess.PIPE, text=True).stdout
    return f"{folder.splitlines()[-1]}/{name}"


def free_port() -> int:
    """From below the range that the kernel hands out, so that no outgoing connection takes it before it is bound."""
    while True:
        port = 10000 + secrets.randbelow(22000)
        # One that was given out may not be bound yet.
        if port in _ports_given:
            continue
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            _ports_given.add(port)
            return port


def wait_for(condition: Callable[[], T | None], what: str, seconds: float = 60, pause: float = 0.05) -> T:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(pause)
        # Asking takes processor time from what is waited for.
        pause = max(pause, min(pause * 1.2, 0.3))
    return result


def own_environment() -> dict[str, str]:
    """This process's environment, less all that could lead to another cluster, a proxy or other settings."""
    foreign = ("KUBECONFIG", "KUBERNETES_", "HELM_", "SAML_OPERATOR_", "AWS_")
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(foreign) and not name.lower().endswith("_proxy")
    }


def cluster_environment(kubeconfig: Path, caches: Path) -> dict[str, str]:
    """Points kubectl and helm at that cluster, and away from the user's own caches and settings."""
    private = dict.fromkeys(("KUBECACHEDIR", "HELM_CACHE_HOME", "HELM_CONFIG_HOME"), str(caches))
    return own_environment() | private | {"KUBECONFIG": str(kubeconfig)}


class ControlPlane:
    def __init__(self, directory: Path, api_flags: Sequence[str] = (), api_server: str = "kube-apiserver") -> None:
        self.directory = directory
        self.url = f"https://127.0.0.1:{free_port()}"
        self.etcd_url = f"http://127.0.0.1:{free_port()}"
        self.token = secrets.token_hex(16)
        self.ca = directory / "certificates" / "apiserver.crt"
        self.kubeconfig = self.write_kubeconfig(directory / "kubeconfig", self.token)
        self._api_flags = api_flags
        self._api_server = api_server
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def __getstate__(self) -> dict[str, object]:
        """A copy in another process can use the control plane, and cannot stop it."""
        return vars(self) | {"_processes": {}}

    @contextlib.contextmanager
    def running(self, *, with_crd: bool = True, with_controllers: bool = True) -> Iterator["ControlPlane"]:
        # In one call, they are downloaded side by side.
        subprocess.run([_TOOLS, "kube-apiserver", "etcd", "kubectl"], check=True, stdout=subprocess.DEVNULL)
        key = rsa.generate_private_key(65537, 2048).private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
        )
        (self.directory / "accounts.key").write_bytes(key)
        (self.directory / "tokens.csv").write_text(f"{self.token},admin,1,system:masters\n")
        try:
            self._start(
                "etcd",
                f"--data-dir={self.directory}/etcd",
                "--unsafe-no-fsync",
                f"--listen-client-urls={self.etcd_url}",
                f"--advertise-client-urls={self.etcd_url}",
                f"--listen-peer-urls=http://127.0.0.1:{free_port()}",
            )
            self.start_api_server()
            # The garbage collector takes most of a minute to notice a CRD that comes after it.
            if with_crd:
                self.apply_crds()
            if with_controllers:
                flags = ("--leader-elect=false", "--secure-port=0", f"--controllers={_CONTROLLERS}")
                self._start("kube-controller-manager", f"--kubeconfig={self.kubeconfig}", *flags)
            yield self
        finally:
            for name in reversed(list(self._processes)):
                self.kill(name)

    def apply_crds(self) -> None:
        self.kubectl("apply", "-f", str(CRD.parent))
        wait_for(lambda: self.kubectl("api-resources", check=False).count("saml-operator.io") == 2, "the CRDs")

    def start_api_server(self) -> None:
        self._start(
            self._api_server,
            f"--etcd-servers={self.etcd_url}",
            f"--cert-dir={self.ca.parent}",
            f"--secure-port={self.url.rpartition(':')[2]}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--authorization-mode=RBAC",
            f"--token-auth-file={self.directory}/tokens.csv",
            "--service-cluster-ip-range=10.96.0.0/16",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={self.directory}/accounts.key",
            f"--service-account-signing-key-file={self.directory}/accounts.key",
            *self._api_flags,
        )
        wait_for(self._is_ready, "the API server", 180, 0.2)

    def kill(self, name: str) -> None:
        process = self._processes.pop(name)
        process.kill()
        process.wait()

    def client(self, token: str | None = None) -> httpx.Client:
        return httpx.Client(
            base_url=self.url,
            verify=ssl.create_default_context(cafile=self.ca),
            headers={"Authorization": f"Bearer {token or self.token}"},
            timeout=60,
            trust_env=False,
        )

    def write_kubeconfig(self, path: Path, token: str, server: str | None = None) -> Path:
        cluster = {"server": server} if server else {"server": self.url, "certificate-authority": str(self.ca)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": cluster}],
            "users": [{"name": "local", "user": {"token": token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "local"}}],
            "current-context": "local",
        }
        path.touch(0o600)
        path.write_text(json.dumps(config))
        return path

    def environment(self) -> dict[str, str]:
        return cluster_environment(self.kubeconfig, self.directory / "cache")

    def command(self, name: str, *arguments: str, stdin: str | None = None) -> subprocess.CompletedProcess[str]:
        command = [tool(name), *arguments]
        return subprocess.run(command, env=self.environment(), input=stdin, capture_output=True, text=True, check=False)

    def kubectl(self, *arguments: str, stdin: str | None = None, check: bool = True) -> str:
        done = self.command("kubectl", *arguments, stdin=stdin)
        if check and done.returncode:
            raise RuntimeError(f"kubectl {' '.join(arguments)}: {done.stderr}")
        return done.stdout

    def _start(self, name: str, *flags: str) -> None:
        with (self.directory / f"{name}.log").open("ab") as log:
            self._processes[name] = subprocess.Popen(
                [tool(name), *flags], stdout=log, stderr=log, env=own_environment()
            )

    def _is_ready(self) -> bool:
        for name, process in self._processes.items():
            if process.poll() is not None and name != "kube-controller-manager":
                raise RuntimeError(f"{name} exited:\n{(self.directory / f'{name}.log').read_text()[-2000:]}")
        try:
            with self.client() as client:
                return client.get("/readyz").is_success
        except (OSError, httpx.HTTPError):
            return False


def exit_on_signals() -> None:
    """Turns them into an ordinary exit, so that every `finally` runs and nothing is left behind."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))


def main() -> None:
    exit_on_signals()
    with tempfile.TemporaryDirectory() as directory, ControlPlane(Path(directory)).running() as plane:
        print("A control plane with the CRD is up until you press Ctrl-C. In another shell:\n")
        print(f'export PATH="{Path(tool("kubectl")).parent}:$PATH"\nexport KUBECONFIG={plane.kubeconfig}', flush=True)
        with contextlib.suppress(SystemExit):
            signal.pause()


if __name__ == "__main__":
    main()
