"""The example's realm and registration, with its application in a pod."""

import contextlib
import html
import json
import re
import secrets
import subprocess

import httpx
import yaml

from devtools.browser import Browser
from devtools.control_plane import wait_for
from devtools.keycloak import admin_headers, example_user
from saml_operator.idps.keycloak.gate import REFUSAL
from tests.support.charts import EXAMPLES
from tests.support.servers import is_listening

PORT = 8000
URL = f"http://127.0.0.1:{PORT}"


def log_in(cluster, name, password):
    """Returns the page at which that user comes to rest."""
    wait_for(lambda: is_listening(PORT), "the port-forward")
    return Browser(hosts=("127.0.0.1", cluster.address)).log_in(URL, name, password)


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.text)).split())


class Wiki(contextlib.ExitStack):
    """alice is in the group staff of its Keycloak realm, and bob is not."""

    def __init__(self, cluster, keycloak):
        super().__init__()
        self._cluster, self._keycloak, self._password = cluster, keycloak, secrets.token_hex(8)
        text = (EXAMPLES / "keycloak.yaml").read_text().replace("https://wiki.example.org", URL)
        self.identity_provider, self.registration = yaml.safe_load_all(text)
        self._realm = f"campus-{secrets.token_hex(3)}"
        own = {"url": keycloak.url, "realm": self._realm, "allowInsecure": True}
        self.identity_provider["spec"]["keycloak"] |= own
        users = [example_user("alice", self._password, ["staff"]), example_user("bob", self._password, [])]
        self._call("POST", "", {"realm": self._realm, "enabled": True, "groups": [{"name": "staff"}], "users": users})

    def _call(self, method, path, body=None):
        url, password = self._keycloak.url, self._keycloak.password
        options = {"json": body, "headers": admin_headers(url, password), "trust_env": False, "timeout": 120}
        return httpx.request(method, f"{url}/admin/realms{path}", **options).raise_for_status()

    def client(self):
        return next(iter(self._call("GET", f"/{self._realm}/clients?clientId={URL}/saml").json()), None)

    def delete_realm(self):
        self._call("DELETE", f"/{self._realm}")

    def set_up_keycloak(self, *flags, variables=()):
        """Runs setup-keycloak, and applies the Secret that it prints."""
        login = ["KEYCLOAK_ADMIN=admin", f"KEYCLOAK_ADMIN_PASSWORD={self._keycloak.password}"]
        command = ["env", *login, *variables, "saml-operator", "setup-keycloak", "-", *flags]
        if secret := self._cluster.run(*command, stdin=json.dumps(self.identity_provider)).stdout:
            self._cluster.apply(yaml.safe_load(secret))

    def start(self):
        cluster = self._cluster
        manifest = (EXAMPLES / "wiki" / "deployment.yaml").read_text().replace("saml-wiki:0.2.0", cluster.wiki_image)
        cluster.apply(yaml.safe_load(manifest))
        cluster.kubectl("-n", "apps", "rollout", "status", "deployment/wiki", "--timeout=2m")
        command = ["kubectl", "-n", "apps", "port-forward", "deployment/wiki", str(PORT)]
        forward = self.enter_context(subprocess.Popen(command, env=cluster.environment, stdout=subprocess.DEVNULL))
        self.callback(forward.kill)

    def visit(self, name):
        return words_of(log_in(self._cluster, name, self._password))

    def check_logins(self):
        """Sees that alice gets in and bob does not. Returns the words on her page, her NameID among them."""
        assert REFUSAL in self.visit("bob")
        received = self.visit("alice")
        assert all(each in received for each in ("NameID G-", "alice@example.org", "role editor")), received
        # The attributes come in any order.
        return frozenset(received.split())
