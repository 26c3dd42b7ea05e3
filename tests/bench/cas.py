"""On a real CAS: how long a change takes to reach a login, and what the script adds to one."""

import base64
import json
import statistics
import time
import zlib
from urllib.parse import urlencode

from devtools.browser import Browser
from devtools.control_plane import wait_for
from tests.bench.measure import seconds_for, table
from tests.support.idps import CAS_CACHE, CAS_USER, cas, eventually, service_provider
from tests.support.saml import MAIL, after, entity
from tests.support.web import Origin

ROUNDS = 3
RELOAD_SECONDS = 5
SCHEDULE = {"cas.service-registry.schedule.repeat-interval": f"PT{RELOAD_SECONDS}S"}
# So many SPs with the script, and as many without, are each logged in to twice between two reloads.
PAIRS = 8
RELOADS = 30


def one_round(box, origin, log_in, name):
    def until(change, acs, holds):
        began = time.monotonic()
        change()
        eventually(lambda: log_in(idp=idp, entity_id=entity_id, acs=acs, user=CAS_USER), holds, 180)
        return time.monotonic() - began

    def move():
        origin.routes["/metadata"] = entity(entity_id, acs=new)
        box.annotate(name)

    def works(answer):
        return "refused" not in answer

    idp, entity_id, old, new = (
        box.data("first-idp"),
        f"https://{name}.example.org/saml",
        "https://sp.example.org/acs",
        "https://sp.example.org/new",
    )
    return (
        until(lambda: box.declare(origin.source(entity(entity_id)), name=name, entityID=entity_id), old, works),
        until(move, new, works),
        until(
            lambda: box.edit(name, login={"attributes": ["mail"]}),
            new,
            lambda answer: MAIL in answer.get("attributes", ()),
        ),
        until(lambda: box.delete(name=name), new, lambda answer: not works(answer)),
    )


def delays(bench):
    with (
        bench.cluster() as box,
        Origin() as origin,
        service_provider() as log_in,
        cas(box.folder / "cas", box.folder / "saml" / "services", **SCHEDULE) as url,
    ):
        box.operator()
        box.start("sync", box.folder / "saml", f"--reload-url={url}/actuator/{CAS_CACHE}", "--reload-method=DELETE")
        box.realm(metadata={"url": f"{url}/idp/metadata", "allowInsecure": True})
        box.declare(entity(), name="first", target={"identityProvider": True})
        box.reaches("Ready", "first", kind="LoginReady")
        # The first is not counted: it warms the JVM.
        rounds = [one_round(box, origin, log_in, f"sp-{n}") for n in range(ROUNDS + 1)][1:]
    changes = ("A new SP", "A new ACS, then an annotation", "Another attribute", "A deletion")
    table(
        ("Change", f"Seconds until a login has seen it, worst of {ROUNDS}"),
        *((name, f"{max(times):.1f}") for name, times in zip(changes, zip(*rounds, strict=True), strict=True)),
    )


def milliseconds_to_log_in(url, entity_id):
    """From the request to the assertion, with a password. Its SP is a few lines here, so CAS has all of the time."""
    request = (
        '<AuthnRequest xmlns="urn:oasis:names:tc:SAML:2.0:protocol" ID="_1" Version="2.0" '
        f'IssueInstant="{after(0)}" AssertionConsumerServiceURL="https://sp.example.org/acs">'
        f'<Issuer xmlns="urn:oasis:names:tc:SAML:2.0:assertion">{entity_id}</Issuer></AuthnRequest>'
    )
    query = urlencode({"SAMLRequest": base64.b64encode(zlib.compress(request.encode(), wbits=-15))})
    browser, pages = Browser(), []
    seconds = seconds_for(
        lambda: pages.append(browser.log_in(f"{url}/idp/profile/SAML2/Redirect/SSO?{query}", **CAS_USER))
    )
    assert "SAMLResponse" in pages[0].fields, pages[0].text[-2000:]
    return seconds * 1000


def cost_of_the_script(bench):
    """CAS takes a copy of each SP's definition first. Half of the copies have no access strategy."""
    with bench.cluster() as box, Origin() as origin:
        folder, feed = box.folder / "saml", bench.feed(14_000)
        operator = box.operator()
        box.realm()
        box.declare(
            origin.source(feed.path.read_bytes(), verify={"certificates": [{"pem": feed.signer.read_text()}]}),
            name="feed",
            entityIDPattern=".+",
        )
        names = [f"{kind}-{number}" for number in range(PAIRS) for kind in ("with", "without")]
        for name in names:
            box.declare(entity(f"urn:{name}"), name=name, entityID=f"urn:{name}", login={"attributes": ["mail"]})
        wait_for(lambda: box.status("feed").get("entityCount"), "the feed", 300, 1)
        for name in names:
            box.reaches("Published", name)
        box.sync_once(folder)
        operator.stop()
        for number, name in enumerate(names, 1):
            (file,) = folder.glob(f"services/{name}-*")
            # CAS tries the definitions in order, so each kind must have as many before it as the other.
            copy = json.loads(file.read_text()) | {"id": number, "evaluationOrder": number - 100}
            if name.startswith("without"):
                del copy["accessStrategy"]
            (folder / "services" / f"copy-{number}.json").write_text(json.dumps(copy))
        times = {(kind, turn): [] for kind in ("with", "without") for turn in ("first", "later")}
        with cas(box.folder / "cas", folder / "services", **SCHEDULE) as url:
            for reload in range(-5, RELOADS):
                time.sleep(RELOAD_SECONDS)
                for name in names[:: 1 if reload % 2 else -1]:
                    for turn in ("first", "later"):
                        taken = milliseconds_to_log_in(url, f"urn:{name}")
                        # The first rounds only warm the JVM.
                        times[name.partition("-")[0], turn] += [taken] if reload >= 0 else []
        entities = len(list(folder.glob("metadata/*")))
    medians = {key: statistics.median(each) for key, each in times.items()}
    rows = {"later": "A login", "first": "The first login to an SP after CAS has reloaded its registry"}
    table(
        (f"Median of {PAIRS * RELOADS}, with {entities:,} entities in the folder", "Without", "With the script"),
        *(
            (
                words,
                f"{medians['without', turn]:.1f} ms",
                f"{medians['with', turn]:.1f} ms ({medians['with', turn] / medians['without', turn] - 1:+.0%})",
            )
            for turn, words in rows.items()
        ),
    )
