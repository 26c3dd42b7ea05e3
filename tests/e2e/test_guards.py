"""What was published before a guard existed, and what a guard does while a source is down."""

from tests.support.saml import SP, condition, entity, role

PAOS = '<md:AssertionConsumerService index="1" Binding="urn:oasis:names:tc:SAML:2.0:bindings:PAOS" Location="https://sp.example.org/ecp"/>'
WITH_ECP = entity(roles=role().replace("</md:SPSSO", f"{PAOS}</md:SPSSO"))
ONLY_STAFF = {"allow": {"groups": ["staff"]}}


def has_ecp(box):
    return any("PAOS" in text for text in box.data().values())


def test_on_cas_an_endpoint_for_ecp_goes_and_comes_with_allow(box, origin):
    box.realm(groups=[{"name": "staff"}])
    operator = box.operator()
    box.declare(origin.source(WITH_ECP))
    box.reaches("Published")
    assert has_ecp(box)
    operator.stop()
    origin.routes["/metadata"] = 503
    box.realm(defaults=ONLY_STAFF)
    operator = box.operator()
    box.until(lambda status: "allow" in status["login"])
    assert not has_ecp(box)
    origin.routes["/metadata"] = WITH_ECP
    box.refresh()
    operator.stop()
    box.drop_defaults()
    box.operator()
    box.until(lambda status: "allow" not in status["login"] and has_ecp(box))

    box.edit(sources=[{"inline": entity().replace("HTTP-POST", "PAOS")}], login=ONLY_STAFF)
    assert "no other AssertionConsumerService" in condition(box.reaches("NotEnforceable"))["message"]
    assert box.published() == set()


def test_leaving_out_that_endpoint_asks_for_no_approval(box):
    box.realm(groups=[{"name": "staff"}])
    box.operator()
    box.declare(WITH_ECP, entityIDPattern=".+")
    box.reaches("Published")
    box.realm(requireApproval=True, defaults=ONLY_STAFF)
    box.until(lambda status: "allow" in status["login"])
    assert ("pending" in box.refresh(), has_ecp(box)) == (False, False)


def test_a_claim_that_an_earlier_release_published_stays_until_it_is_changed(box):
    box.realm()
    # A trusted namespace is granted it, as every tenant once was.
    operator = box.operator(f"--trusted-namespace={box.apps}")
    for name in ("sp", "once-trusted", "moved"):
        box.declare(entity(f"{SP}/{name}"), name=name, entityID=f"{SP}/{name}", login={"constants": {"username": "a"}})
        box.reaches("Ready", name, kind="LoginReady")
    operator.stop()
    for name in ("sp", "moved"):
        box.patch("SamlServiceProvider", f"{name}/status", {"status": {"keptClaims": None}})
    box.edit("moved", entityID="urn:a-vendor", sources=[{"inline": entity("urn:a-vendor")}])
    box.operator()
    for name in ("once-trusted", "moved"):
        assert "constants" not in box.reaches("AttributeNotGranted", name, kind="LoginReady")["login"]
    box.until(lambda status: status.get("keptClaims"))
    status = box.refresh()
    assert (status["login"]["constants"], status["findingsByCode"]) == ({"username": "a"}, {"UnapprovedClaim": 1})
    assert (condition(status, "LoginReady")["status"], "pending" in status) == ("True", False)
    box.edit(login={"constants": {"username": "rector"}})
    status = box.reaches("AttributeNotGranted", kind="LoginReady")
    assert ("constants" in status["login"], status["keptClaims"]) == (False, [])
