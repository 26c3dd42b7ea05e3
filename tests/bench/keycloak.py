"""Keycloak's clients, beside a bare client that makes the same POSTs."""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
from lxml import etree

from devtools.control_plane import wait_for
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.registration import Key
from saml_operator.api.status import GrantedLogin
from saml_operator.controller.keycloak import WRITERS
from saml_operator.keycloak.clients import Terms, client_for
from tests.bench.measure import seconds_for, table
from tests.bench.operator import small_sp
from tests.support.keycloak import CLIENT_SECRET, Realm, keycloak
from tests.support.saml import MAIL, condition, group, sp
from tests.support.web import Origin

COUNT = 1000
REST_SECONDS = 35


def bare_client_seconds(url, count):
    realm = Realm(url)
    settings = Keycloak.model_validate(
        {"url": url, "realm": realm.name, "secretRef": {"name": "a"}, "allowInsecure": True}
    )
    terms = Terms(
        settings,
        "default",
        Key("apps", "sp"),
        GrantedLogin.model_validate({"attributes": [{"name": "mail", "uri": MAIL, "from": "email"}]}),
    )
    clients = [client_for(etree.fromstring(small_sp(n)), terms) for n in range(count)]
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


def clients(bench):
    with keycloak() as url, bench.cluster() as box, Origin() as origin:

        def in_step(name):
            wait_for(lambda: condition(box.status(name), "LoginReady").get("status") == "True", name, 600, 0.2)

        # Not counted: it warms the JVM.
        bare_client_seconds(url, 300)
        realm, operator = Realm(url), box.operator()
        realm.govern(box)
        box.realm_reaches("InForce")
        source = origin.source(group(*map(small_sp, range(COUNT))))
        ours = seconds_for(
            lambda: (box.declare(source, entityIDPattern=".+", login={"attributes": ["mail"]}), in_step("sp"))
        )
        written = len(realm.writes())
        time.sleep(REST_SECONDS)
        operator.stop()
        box.operator()
        box.declare(origin.source(small_sp(COUNT), "/one"), name="one", entityID=sp(COUNT))
        in_step("one")
        more = len(realm.writes()) - written - 1
        slowest = max(annotation_to_client(box, realm, origin, number) for number in range(10))
        bare = bare_client_seconds(url, COUNT)
    table(
        ("Work", "Result"),
        (f"A bare client makes {COUNT:,} POSTs, {WRITERS} at a time", f"{bare:.1f} s"),
        (f"From one registration to its {written:,} clients", f"{ours:.1f} s ({ours / bare:.1f} times)"),
        (f"Writes to them in {REST_SECONDS} s at rest and a restart", more),
        ("Annotation to a new ACS in the client, worst of 10", f"{slowest:.2f} s"),
    )
