"""The health checks for Argo CD and Flux, on real statuses. `tests/pods/test_gitops.py` has Argo CD itself."""

from tests.support.argocd import health_of
from tests.support.flux import verdict_of
from tests.support.saml import condition, entity, sp

PROGRESSING, HEALTHY, DEGRADED = ("Progressing", "inProgress"), ("Healthy", "current"), ("Degraded", "failed")


def health(box, name="sp", kind="SamlServiceProvider", namespace=None):
    body = box.get(kind, name, namespace)
    return health_of(body), verdict_of(box.plane, body)


def test_each_health(box, origin):
    box.declare(origin.source(entity()))
    box.declare(entity(), name="wrong", entityID=sp(1))
    assert health(box) == PROGRESSING
    operator = box.operator()
    box.reaches("Published")
    box.reaches("EntityNotFound", "wrong")
    assert (health(box), health(box, "wrong")) == (HEALTHY, DEGRADED)
    origin.routes["/metadata"] = 500
    box.refresh()
    assert health(box) == HEALTHY
    box.edit(suspend=True)
    box.until(bool)
    assert health(box) == ("Suspended", "current")
    box.declare(entity(sp(2)), name="unpublished", entityID=sp(2), suspend=True)
    box.reaches("Suspended", "unpublished")
    assert health(box, "unpublished") == ("Suspended", "failed")
    operator.stop()
    box.edit(suspend=False)
    assert health(box) == PROGRESSING


def test_good_metadata_with_a_login_that_cannot_work_is_degraded_even_while_suspended(box):
    box.realm()
    assert health(box, "default", "SamlIdentityProvider", box.home) == PROGRESSING
    box.operator()
    box.realm_reaches("InForce")
    assert health(box, "default", "SamlIdentityProvider", box.home) == HEALTHY
    box.declare(entity(), login={"attributes": ["employeeNumber"]})
    for is_suspended in (False, True):
        box.edit(suspend=is_suspended)
        assert condition(box.reaches("AttributeNotGranted", kind="LoginReady"))["status"] == "True"
        assert health(box) == DEGRADED
