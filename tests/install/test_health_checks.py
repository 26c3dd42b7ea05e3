"""Argo CD's health checks, run in Lua on real statuses. `tests/pods/test_gitops.py` has Argo CD itself."""

import json

import yaml

from tests.support.charts import EXAMPLES
from tests.support.saml import condition, entity, sp
from tests.support.tools import need, run


def as_lua(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"[ {as_lua(key)} ]={as_lua(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",".join(map(as_lua, value)) + "}"
    return f"[====[{value}]====]" if isinstance(value, str) else json.dumps(value)


def health_of(body):
    checks = yaml.safe_load((EXAMPLES / "argocd" / "argocd-cm-patch.yaml").read_text())["data"]
    script = checks[f"resource.customizations.health.saml-operator.io_{body['kind']}"]
    return run(need("lua5.4"), "-", input=f"obj = {as_lua(body)}\nio.write((function() {script} end)().status)")


def test_each_health_on_real_statuses(box, origin):
    def health(name="sp"):
        return health_of(box.get("SamlServiceProvider", name))

    box.declare(origin.source(entity()))
    box.declare(entity(), name="wrong", entityID=sp(1))
    assert health() == "Progressing"
    operator = box.operator()
    box.reaches("Published")
    box.reaches("EntityNotFound", "wrong")
    assert (health(), health("wrong")) == ("Healthy", "Degraded")
    origin.routes["/metadata"] = 500
    box.refresh()
    assert health() == "Healthy"
    box.edit(suspend=True)
    box.until(bool)
    assert health() == "Suspended"
    box.declare(entity(sp(2)), name="unpublished", entityID=sp(2), suspend=True)
    box.reaches("Suspended", "unpublished")
    assert health("unpublished") == "Suspended"
    operator.stop()
    box.edit(suspend=False)
    assert health() == "Progressing"


def test_good_metadata_with_a_login_that_cannot_work_is_degraded_even_while_suspended(box):
    box.realm()
    assert health_of(box.get("SamlIdentityProvider", "default", box.home)) == "Progressing"
    box.operator()
    box.realm_reaches("InForce")
    assert health_of(box.get("SamlIdentityProvider", "default", box.home)) == "Healthy"
    box.declare(entity(), login={"attributes": ["employeeNumber"]})
    for is_suspended in (False, True):
        box.edit(suspend=is_suspended)
        assert condition(box.reaches("AttributeNotGranted", kind="LoginReady"))["status"] == "True"
        assert health_of(box.get("SamlServiceProvider", "sp")) == "Degraded"
