"""How long a change takes to reach a login on a real CAS."""

import time

from tests.bench.measure import table
from tests.support.idps import CAS_CACHE, CAS_USER, cas, eventually, service_provider
from tests.support.saml import MAIL, entity
from tests.support.web import Origin

ROUNDS = 3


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
    schedule = {"cas.service-registry.schedule.repeat-interval": "PT5S"}
    with (
        bench.cluster() as box,
        Origin() as origin,
        service_provider() as log_in,
        cas(box.folder / "cas", box.folder / "saml" / "services", **schedule) as url,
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
