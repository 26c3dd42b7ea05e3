import json
import secrets

import pytest

from devtools.browser import Browser
from tests.support.cluster import Sandbox
from tests.support.idps import CAS_CACHE, CAS_USER, HR, SERVICES, cas, eventually
from tests.support.saml import entity, registration


class Site:
    def __init__(self, box, log_in, url):
        self.box, self._log_in, self.url = box, log_in, url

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
    # By default it reads a changed definition only once a minute.
    schedule = {f"cas.service-registry.schedule.{name}": "PT1S" for name in ("start-delay", "repeat-interval")}
    attribute_query = {"cas.authn.saml-idp.core.attribute-query-profile-enabled": "true"}
    try:
        with cas(folder / "work", services, **schedule, **attribute_query) as url:
            box.operator()
            reload = [f"--reload-url={url}/actuator/{CAS_CACHE}", "--reload-method=DELETE"]
            box.sync = box.start("sync", folder / "saml", f"--cas-salt-file={folder}/salt", *reload)
            box.realm(metadata={"url": f"{url}/idp/metadata", "allowInsecure": True}, mfa={"casProvider": "mfa-test"})
            box.realm_reaches("InForce")
            yield Site(box, log_in, url)
    finally:
        box.close()
