import contextlib
import json
import re
import secrets
import shlex

import pytest

from devtools.browser import Browser
from devtools.control_plane import ROOT, wait_for
from tests.support.cluster import Sandbox
from tests.support.idps import CAS_USER, HR, SERVICES, cas, eventually
from tests.support.saml import entity, registration


class Site:
    def __init__(self, box, log_in, url):
        self.box, self._log_in, self.url = box, log_in, url
        self.services = box.folder / "saml" / "services"

    def definition_of(self, name):
        return json.loads(wait_for(lambda: next(self.services.glob(f"{name}-[0-9]*"), None), name).read_text())

    @contextlib.contextmanager
    def by_hand(self, *definitions):
        """Has CAS load these definitions, for a while."""
        files = {self.services / f"byhand-{each['id']}.json": each for each in definitions}
        try:
            for file, each in files.items():
                # CAS and sync pass over this name, so neither reads half of the file.
                file.with_suffix(".new").write_text(json.dumps(each))
                file.with_suffix(".new").replace(file)
            self.with_session()
            yield
        finally:
            for file in files:
                file.unlink()

    def apply(self, name, source=None, namespace=None, **spec):
        source = source or {"generate": {"assertionConsumerServiceURL": f"https://{name}.example.org/acs"}}
        body = registration(
            name,
            namespace or self.box.apps,
            [source],
            entityID=f"https://{name}.example.org/saml",
            target={"identityProvider": True},
            **spec,
        )
        self.box.plane.kubectl("apply", "-f", "-", stdin=json.dumps(body))
        return self.box.reaches("Published", name, namespace)

    def attempt(self, name, namespace=None, **options):
        about = {
            "entity_id": f"https://{name}.example.org/saml",
            "acs": f"https://{name}.example.org/acs",
            "user": CAS_USER,
        }
        idp = self.box.data(f"{name}-idp", namespace)
        return lambda: self._log_in(idp=idp, **about | options)

    def with_session(self, username="casuser"):
        """A browser that has logged in elsewhere. CAS has by then read all that was applied before."""
        self.apply(name := f"elsewhere-{secrets.token_hex(3)}")
        eventually(self.attempt(name))
        # CAS reads a new definition at once, and a changed one only when it reloads them all.
        self.apply(name, login={"attributes": ["displayName"]})
        eventually(self.attempt(name), lambda answer: ["Cas User"] in answer.get("attributes", {}).values())
        browser = Browser()
        assert self.visit(name, browser, username)
        return browser

    def visit(self, name, browser=None, username="casuser", url=None):
        """What the SP is told, or None."""
        url = url or self.attempt(name, user=None)()["url"]
        self.page = (browser or Browser()).log_in(url, username, CAS_USER["password"])
        response = self.page.fields.get("SAMLResponse")
        return response and self.attempt(name, user=None, response=response)()


def recipe(folder):
    """The sidecar's arguments and CAS's properties, as the manual has them, with paths under `folder`."""
    section = (ROOT / "docs" / "identity-providers.md").read_text().partition("\n## CAS\n")[2]
    section = section.replace("/var/lib/saml", f"{folder}/saml").replace("/etc/saml-salt", str(folder))
    command = re.search(r"(?ms)^saml-operator (sync .*?)^```", section)[1].replace("\\\n", " ")
    lines = re.search(r"(?s)```properties\n(.*?)```", section)[1].splitlines()
    return shlex.split(command), dict(line.split("=", 1) for line in lines if not line.startswith("#"))


@pytest.fixture(scope="session")
def site(plane, log_in, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cas")
    box, services = Sandbox(plane, folder), folder / "saml" / "services"
    services.mkdir(parents=True)
    (folder / "hr.xml").write_text(entity(HR, acs="https://hr.example.org/acs"))
    by_hand = {
        "@class": "org.apereo.cas.support.saml.services.SamlRegisteredService",
        "id": 10,
        "name": "hr",
        "serviceId": HR,
    }
    by_hand |= {"evaluationOrder": 10, "metadataLocation": f"file://{folder}/hr.xml"}
    (services / "hr-10.json").write_text(
        json.dumps(by_hand | {"attributeReleasePolicy": {"@class": f"{SERVICES}ReturnAllAttributeReleasePolicy"}})
    )
    (folder / "salt").write_text("secret")
    arguments, properties = recipe(folder)
    # The tests would spend most of their time in the recipe's five seconds.
    properties |= {f"cas.service-registry.schedule.{name}": "PT1S" for name in ("start-delay", "repeat-interval")}
    properties["cas.authn.saml-idp.core.attribute-query-profile-enabled"] = "true"
    try:
        with cas(folder / "work", services, **properties) as url:
            box.operator()
            box.sync = box.start(*(each.replace("http://127.0.0.1:8080/cas", url) for each in arguments))
            box.realm(metadata={"url": f"{url}/idp/metadata", "allowInsecure": True}, mfa={"casProvider": "mfa-test"})
            box.realm_reaches("InForce")
            yield Site(box, log_in, url)
    finally:
        box.close()
