"""Every way to an assertion on a real Keycloak, walked with a scripted browser."""

import email
import hashlib
import hmac
import json
import re
import secrets
import socketserver
import threading
import time

from devtools.browser import Browser
from devtools.control_plane import wait_for
from tests.support.keycloak import ACS, USER, Realm
from tests.support.resolving import cli
from tests.support.saml import SP

WAYS = ("password", "session", "link", "broker", "registration", "reset")
PASSWORD = USER["password"]
ADMINISTRATOR = {"KEYCLOAK_ADMIN": "admin", "KEYCLOAK_ADMIN_PASSWORD": "admin"}


class Mailbox(socketserver.ThreadingTCPServer):
    """As much of SMTP as Keycloak needs."""

    daemon_threads = True

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 ready\r\n")
            while (line := self.rfile.readline()) and not line.startswith(b"QUIT"):
                if line.startswith(b"DATA"):
                    self.wfile.write(b"354 go on\r\n")
                    self.server.mails.append(email.message_from_bytes(b"".join(iter(self.rfile.readline, b".\r\n"))))
                self.wfile.write(b"250 fine\r\n")

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.mails = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def next_link(self):
        text = wait_for(lambda: self.mails and self.mails.pop(), "a mail").get_payload(0).get_payload(decode=True)
        return re.search(r"http://\S+", text.decode())[0]


def one_time_code(secret, steps_ahead=0):
    digest = hmac.digest(secret.encode(), (int(time.time()) // 30 + steps_ahead).to_bytes(8), hashlib.sha1)
    return f"{(int.from_bytes(digest[(start := digest[-1] & 15) : start + 4]) & 0x7FFFFFFF) % 10**6:06}"


def setup_keycloak(box, *flags, env=ADMINISTRATOR):
    idp = box.get("SamlIdentityProvider", "default", box.home)
    return cli("setup-keycloak", "-", *flags, stdin=json.dumps(idp), env=env)


def two_factor_flow(realm):
    flows = "/authentication/flows"
    realm.call("POST", flows, {"alias": "two factors", "providerId": "basic-flow", "topLevel": True})
    for provider in ("auth-username-password-form", "auth-otp-form"):
        realm.call("POST", f"{flows}/two factors/executions/execution", {"provider": provider})
    for execution in realm.call("GET", f"{flows}/two factors/executions"):
        realm.call("PUT", f"{flows}/two factors/executions", execution | {"requirement": "REQUIRED"})
    return "two factors"


class OpenRealm(Realm):
    """It has self-registration, "Forgot password?", an identity provider, and a SAML client that is not ours."""

    def __init__(self, url, log_in):
        super().__init__(url)
        self._log_in, self.mailbox, self.upstream, self.box = log_in, Mailbox(), Realm(url), None
        smtp = {"host": "127.0.0.1", "port": str(self.mailbox.server_address[1]), "from": "keycloak@example.org"}
        self.call("PUT", "", {"registrationAllowed": True, "resetPasswordAllowed": True, "smtpServer": smtp})
        self.upstream.call("POST", "/clients", {"clientId": "downstream", "secret": "s", "redirectUris": [f"{url}/*"]})
        self.add_provider("partner")
        attributes = {
            "saml.client.signature": "false",
            "saml_idp_initiated_sso_url_name": "theirs",
            "saml_assertion_consumer_url_post": ACS,
        }
        self.call(
            "POST",
            "/clients",
            {"clientId": "urn:theirs", "protocol": "saml", "redirectUris": [ACS], "attributes": attributes},
        )

    def add_provider(self, alias):
        base = f"{self.url}/realms/{self.upstream.name}/protocol/openid-connect"
        config = {
            "authorizationUrl": f"{base}/auth",
            "tokenUrl": f"{base}/token",
            "clientId": "downstream",
            "clientSecret": "s",
        }
        body = {
            "alias": alias,
            "providerId": "oidc",
            "enabled": True,
            "config": config | {"clientAuthMethod": "client_secret_post"},
        }
        self.call("POST", "/identity-provider/instances", body)

    def person(self, *groups, otp_secret=None):
        """A new user, who has an account at the identity provider too."""
        name = f"user-{secrets.token_hex(4)}"
        body = {"username": name, "enabled": True, "email": f"{name}@example.org", "emailVerified": True}
        body |= {"firstName": "A", "lastName": "B", "credentials": [{"type": "password", "value": PASSWORD}]}
        there = self.upstream.request("POST", "/users", json=body).headers["location"].rpartition("/")[2]
        if otp_secret:
            data = {"subType": "totp", "digits": 6, "period": 30, "algorithm": "HmacSHA1"}
            body["credentials"].append(
                {"type": "otp", "secretData": json.dumps({"value": otp_secret}), "credentialData": json.dumps(data)}
            )
        link = {"identityProvider": "partner", "userId": there, "userName": name}
        self.call("POST", "/users", body | {"groups": [f"/{each}" for each in groups], "federatedIdentities": [link]})
        return name

    def sp(self, entity_id=SP, **options):
        return self._log_in(idp=self.box.data("sp-idp"), entity_id=entity_id, acs=ACS, **options)

    def walk(self, way, name, entity_id=SP):
        """The page at which the user comes to rest."""
        self.browser = browser = Browser()
        theirs = f"{self.url}/realms/{self.name}/protocol/saml/clients/theirs"
        if way == "session":
            assert "SAMLResponse" in browser.log_in(theirs, name, PASSWORD).fields
        if way == "link":
            return browser.log_in(self.box.data("sp-idp")["login-url"] if entity_id == SP else theirs, name, PASSWORD)
        page = browser.visit(self.sp(entity_id)["url"])
        if "password" not in page.fields:
            return page
        if way == "broker":
            return browser.log_in(page.link("/broker/partner/"), name, PASSWORD)
        new_password = dict.fromkeys(("password", "password-new", "password-confirm"), PASSWORD)
        if way == "registration":
            name = f"new-{secrets.token_hex(4)}"
            about = {"username": name, "email": f"{name}@example.org", "firstName": "A", "lastName": "B"}
            return browser.submit(browser.visit(page.link("/registration")), **about, **new_password)
        if way == "reset":
            browser.submit(browser.visit(page.link("/reset-credentials")), username=name)
            page = browser.visit(self.mailbox.next_link())
            return browser.submit(page, **new_password) if "password-new" in page.fields else page
        return browser.submit(page, username=name, password=PASSWORD)

    def ways_open_to(self, name, entity_id=SP):
        """Whoever registers is a new user, in no group."""
        return [way for way in WAYS if "SAMLResponse" in self.walk(way, name, entity_id).fields]
