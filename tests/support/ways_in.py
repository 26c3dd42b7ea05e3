"""Every way to an assertion on a real Keycloak, walked with a scripted browser."""

import contextlib
import email
import json
import re
import secrets
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor

import yaml

from devtools.browser import Browser
from devtools.control_plane import wait_for
from saml_operator.metadata.entity import entity_key
from tests.support.keycloak import ACS, USER, WITH_IDP, Realm
from tests.support.resolving import cli
from tests.support.saml import SP, condition, entity
from tests.support.second_factors import Authenticator, asked_for

WAYS = ("password", "session", "link", "broker", "registration", "reset")
FOR_MEMBERS = [way for way in WAYS if way != "registration"]
GROUPS = [{"name": "staff", "selfService": True}, {"name": "admins", "from": "/cloud-admins"}]
PASSWORD = USER["password"]
ADMINISTRATOR = {"KEYCLOAK_ADMIN": "admin", "KEYCLOAK_ADMIN_PASSWORD": "admin"}
_PROVIDERS = "/identity-provider/instances"
_NEW_PASSWORD = dict.fromkeys(("password", "password-new", "password-confirm"), PASSWORD)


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


def run_setup(objects, *flags, env=ADMINISTRATOR):
    return cli("setup-keycloak", "-", *flags, stdin=yaml.safe_dump_all(objects), env=env)


def setup_keycloak(box, *flags, env=ADMINISTRATOR):
    return run_setup([box.get("SamlIdentityProvider", "default", box.home)], *flags, env=env)


def set_up(box, *flags):
    done = setup_keycloak(box, *flags)
    assert done.exit_code == 0, done.output
    return done


def declare(box, **login):
    box.declare(entity(), target=WITH_IDP, login=login | {"idpInitiated": {"relayState": "/home"}})


def says(box, reason):
    box.annotate()
    return condition(box.reaches(reason, kind="LoginReady"), "LoginReady")["message"]


def realm_says(box, reason):
    return condition(box.realm_reaches(reason))["message"]


@contextlib.contextmanager
def logging_in_meanwhile(realm, *people, entity_id=SP):
    """Yields all that each of these people has met, as they log in again and again."""
    met, is_over = {name: set() for name in people}, threading.Event()

    def keep_logging_in():
        while not is_over.is_set():
            for name in people:
                met[name].add(asked_for(Browser().log_in(realm.request_url(entity_id), name, PASSWORD)))

    with ThreadPoolExecutor(1) as pool:
        logins = pool.submit(keep_logging_in)
        try:
            yield met
        finally:
            is_over.set()
        logins.result()


def two_factor_flow(realm):
    return realm.add_flow("two factors", "auth-username-password-form", "auth-otp-form")


class OpenRealm(Realm):
    """It has self-registration, "Forgot password?", an identity provider, and a SAML client that is not ours."""

    def __init__(self, upstream, log_in, **imported):
        super().__init__(upstream.url, **imported)
        self._log_in, self.mailbox, self.upstream, self.box = log_in, Mailbox(), upstream, None
        self.theirs = f"{self.url}/realms/{self.name}/protocol/saml/clients/theirs"
        smtp = {"host": "127.0.0.1", "port": str(self.mailbox.server_address[1]), "from": "keycloak@example.org"}
        self.call("PUT", "", {"registrationAllowed": True, "resetPasswordAllowed": True, "smtpServer": smtp})
        upstream.call("POST", "/clients", {"clientId": self.name, "secret": "s", "redirectUris": [f"{self.url}/*"]})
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

    def set_up(self, *flags, **spec):
        """Runs `setup-keycloak` with no cluster."""
        done = run_setup([self.identity_provider(**spec)], *flags)
        assert done.exit_code == 0, done.output
        return done

    def add_provider(self, alias, **switches):
        base = f"{self.url}/realms/{self.upstream.name}/protocol/openid-connect"
        config = {"authorizationUrl": f"{base}/auth", "tokenUrl": f"{base}/token", "clientId": self.name}
        config |= {"clientSecret": "s", "clientAuthMethod": "client_secret_post"}
        self.call(
            "POST", _PROVIDERS, {"alias": alias, "providerId": "oidc", "enabled": True, "config": config} | switches
        )

    def add_saml_provider(self, alias, entity_id, **switches):
        """Adds one whose portal has a tile for this SP."""
        here = f"{self.url}/realms/{self.name}"
        attributes = {
            "saml.client.signature": "false",
            "saml_idp_initiated_sso_url_name": f"{self.name}-{alias}",
            "saml_assertion_consumer_url_post": f"{here}/broker/{alias}/endpoint/clients/{entity_key(entity_id)}",
        }
        self.upstream.call("POST", "/clients", {"clientId": here, "protocol": "saml", "attributes": attributes})
        config = {"singleSignOnServiceUrl": f"{self.url}/realms/{self.upstream.name}/protocol/saml"}
        self.call(
            "POST", _PROVIDERS, {"alias": alias, "providerId": "saml", "enabled": True, "config": config} | switches
        )

    def tile(self, alias):
        return f"{self.url}/realms/{self.upstream.name}/protocol/saml/clients/{self.name}-{alias}"

    def bind_provider(self, alias, flow):
        path = f"{_PROVIDERS}/{alias}"
        self.call("PUT", path, self.call("GET", path) | {"postBrokerLoginFlowAlias": flow})

    def disable_otp_reset(self):
        """As docs/keycloak.md advises."""
        self.switch_step("saml-operator after reset credentials", "Reset - Conditional OTP", "DISABLED")

    def person(self, *groups, otp_secret=None):
        """A new user, who has an account at the identity provider too."""
        name = f"user-{secrets.token_hex(4)}"
        body = {"username": name, "enabled": True, "email": f"{name}@example.org", "emailVerified": True}
        body |= {"firstName": "A", "lastName": "B", "credentials": [{"type": "password", "value": PASSWORD}]}
        self.upstream.call("POST", "/users", body)
        self.call("POST", "/users", body | {"groups": [f"/{each}" for each in groups]})
        self.link(name, "partner")
        if otp_secret:
            self.give_code(name, otp_secret)
        return name

    def user_id(self, name):
        return self.call("GET", "/users", username=name)[0]["id"]

    def link(self, name, *providers):
        there = self.upstream.call("GET", "/users", username=name)[0]["id"]
        for alias in providers:
            link = {"userId": name if alias == "saml" else there, "userName": name}
            self.call("POST", f"/users/{self.user_id(name)}/federated-identity/{alias}", link)

    def give_code(self, name, secret):
        data = {"subType": "totp", "digits": 6, "period": 30, "algorithm": "HmacSHA1"}
        code = {"type": "otp", "secretData": json.dumps({"value": secret}), "credentialData": json.dumps(data)}
        self.call("PUT", f"/users/{self.user_id(name)}", {"credentials": [code]})

    def register_key(self, name, is_passkey=False):
        browser, page = self._enrolment(name, "webauthn-register-passwordless" if is_passkey else "webauthn-register")
        key = Authenticator()
        assert asked_for(browser.submit(page, **key.registration(page))) == "in"
        return key

    def register_recovery_codes(self, name):
        browser, page = self._enrolment(name, "CONFIGURE_RECOVERY_AUTHN_CODES")
        field = dict(re.findall(r'name="(generated\w+)" value="([^"]+)"', page.text))
        assert asked_for(browser.visit(str(page.action), field | {"userLabel": "codes"})) == "in"
        return field["generatedRecoveryAuthnCodes"].split(",")

    def _enrolment(self, name, action):
        self.call("PUT", f"/users/{self.user_id(name)}", {"requiredActions": [action]})
        return (browser := Browser()), browser.log_in(self.theirs, name, PASSWORD)

    def with_new_password(self, page):
        """Goes on from the last page of a reset, if this is that."""
        return self.browser.submit(page, **_NEW_PASSWORD) if "password-new" in page.fields else page

    def sp(self, entity_id=SP, **options):
        return self._log_in(idp=self.box.data("sp-idp"), entity_id=entity_id, acs=ACS, **options)

    def walk(self, way, name, entity_id=SP):
        """The page at which the user comes to rest."""
        self.browser = browser = Browser()
        if way == "session":
            assert "SAMLResponse" in browser.log_in(self.theirs, name, PASSWORD).fields
        if way == "link":
            return browser.log_in(
                self.box.data("sp-idp")["login-url"] if entity_id == SP else self.theirs, name, PASSWORD
            )
        page = browser.visit(self.request_url(entity_id))
        if "password" not in page.fields:
            return page
        if way == "broker":
            return browser.log_in(page.link("/broker/partner/"), name, PASSWORD)
        if way == "registration":
            name = f"new-{secrets.token_hex(4)}"
            about = {"username": name, "email": f"{name}@example.org", "firstName": "A", "lastName": "B"}
            return browser.submit(browser.visit(page.link("/registration")), **about, **_NEW_PASSWORD)
        if way == "reset":
            browser.submit(browser.visit(page.link("/reset-credentials")), username=name)
            return self.with_new_password(browser.visit(self.mailbox.next_link()))
        return browser.submit(page, username=name, password=PASSWORD)

    def ways_open_to(self, name, entity_id=SP, ways=WAYS):
        """Whoever registers is a new user, in no group."""
        return [way for way in ways if "SAMLResponse" in self.walk(way, name, entity_id).fields]
