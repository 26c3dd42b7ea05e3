"""Keycloak's clients, beside a bare client that makes the same POSTs."""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
from lxml import etree

from devtools.control_plane import wait_for
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.registration import Key
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import WRITERS
from saml_operator.idps.keycloak.clients import Terms, client_for
from saml_operator.idps.keycloak.gating.protection import Protection
from saml_operator.idps.keycloak.keys import KeysInUse
from tests.bench.many import small_sp
from tests.bench.measure import seconds_for, table
from tests.support.keycloak import CLIENT_SECRET, Realm, keycloak
from tests.support.saml import MAIL, condition, group, sp
from tests.support.ways_in import setup_keycloak
from tests.support.web import Origin

COUNT = 1000
REST_SECONDS = 35


def gated_realm(url, box):
    realm = Realm(url)
    realm.govern(box, groups=[{"name": "staff"}])
    assert setup_keycloak(box).exit_code == 0
    return realm


def bare_client_seconds(realm, count, allow):
    given = {"url": realm.url, "realm": realm.name, "secretRef": {"name": "a"}, "allowInsecure": True}
    login = GrantedLogin.model_validate({"attributes": [{"name": "mail", "uri": MAIL, "from": "email"}]})
    flow = next(each["id"] for each in realm.call("GET", "/authentication/flows") if each["alias"] == gate.BROWSER_FLOW)
    protection = Protection(flow, (gate.GATED, gate.allow_scope(gate.group_id("staff")))) if allow else Protection()
    terms = Terms(settings := Keycloak.model_validate(given), "default", Key("apps", "sp"), login, protection)
    clients = [client_for(etree.fromstring(small_sp(n)), terms, time.time(), KeysInUse()) for n in range(count)]
    form = {"grant_type": "client_credentials", "client_id": "saml-operator", "client_secret": CLIENT_SECRET}
    with httpx.Client(trust_env=False, timeout=120) as http, ThreadPoolExecutor(WRITERS) as pool:
        token = http.post(settings.address("", "/protocol/openid-connect/token"), data=form).json()["access_token"]

        def post(client):
            client["attributes"] = {name: value for name, value in client["attributes"].items() if value}
            http.post(
                settings.address("/admin", "/clients"), json=client, headers={"Authorization": f"Bearer {token}"}
            ).raise_for_status()

        return seconds_for(lambda: list(pool.map(post, clients)))


def annotation_to_client(box, realm, origin, number):
    origin.routes["/one"] = small_sp(COUNT, acs := f"https://moved-{number}.example.org/acs")
    began = time.monotonic()
    box.annotate("one")
    wait_for(lambda: realm.client(sp(COUNT))["redirectUris"] == [acs], "the client", pause=0.02)
    return time.monotonic() - began


def measure(bench, url, allow):
    with bench.cluster() as box, Origin() as origin:

        def in_step(name):
            wait_for(lambda: condition(box.status(name), "LoginReady").get("status") == "True", name, 600, 0.2)

        # Not counted: it warms the JVM.
        bare_client_seconds(gated_realm(url, box), 300, allow)
        of_the_bare_client, realm, operator = gated_realm(url, box), gated_realm(url, box), box.operator()
        box.realm_reaches("InForce")
        source, login = origin.source(group(*map(small_sp, range(COUNT)))), {"attributes": ["mail"], "allow": allow}
        ours = seconds_for(lambda: (box.declare(source, entityIDPattern=".+", login=login), in_step("sp")))
        assert len(realm.writes()) == COUNT
        box.refresh()
        time.sleep(REST_SECONDS)
        operator.stop()
        box.operator()
        box.declare(origin.source(small_sp(COUNT), "/one"), name="one", entityID=sp(COUNT), login=login)
        in_step("one")
        more = len(realm.writes()) - COUNT - 1
        slowest = max(annotation_to_client(box, realm, origin, number) for number in range(10))
        bare = bare_client_seconds(of_the_bare_client, COUNT, allow)
    return f"{bare:.1f} s", f"{ours:.1f} s ({ours / bare:.1f} times)", more, f"{slowest:.2f} s"


def clients(bench):
    with keycloak() as url:
        columns = [measure(bench, url, allow) for allow in (None, {"groups": ["staff"]})]
    work = (
        f"A bare client makes {COUNT:,} POSTs, {WRITERS} at a time",
        f"From one registration to its {COUNT:,} clients",
        f"Writes to them in a refresh, {REST_SECONDS} s at rest and a restart",
        "Annotation to a new ACS in the client, worst of 10",
    )
    table(("Work", "Open to all", "With `allow`"), *zip(work, *columns, strict=True))
