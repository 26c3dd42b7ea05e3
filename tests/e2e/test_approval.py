from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from devtools.control_plane import wait_for
from tests.support.resolving import resolve
from tests.support.saml import SP, after, condition, entity, file_of, group, identity_provider, keys, sp

EVIL = entity(acs="https://evil")
MAIL_ONLY = {"attributes": ["mail"]}


def held(box, name="sp", namespace=None):
    return box.reaches("AwaitingApproval", name, namespace, kind="Refreshed")


def released(status):
    return [attribute["name"] for attribute in status["login"]["attributes"]]


def approvals(box):
    return box.get("SamlIdentityProvider", "default", box.home)["spec"].get("approvals", [])


def test_a_change_waits_is_shown_and_is_published_from_the_cache(box, origin):
    box.realm()
    operator = box.operator()
    box.declare(origin.source(entity(certificate=keys("old").base64)), login=MAIL_ONLY)
    box.reaches("Published")
    box.realm(requireApproval=True)
    origin.routes["/metadata"] = entity(certificate=keys("old").base64, ID="_new", validUntil=after(86400))
    assert "validUntil" in (status := box.refresh()) and condition(status)["reason"] == "Published"
    box.delete("ConfigMap", "sp-metadata")
    before = wait_for(box.data, "the repair, which needs no approval")

    origin.routes["/metadata"] = changed = entity(acs="https://new.example.org/acs", certificate=keys("new").base64)
    status = box.refresh()
    assert (condition(status)["reason"], status["pendingCount"], box.data(), "failureCount" in status) == (
        "ServingLastGood",
        1,
        before,
        False,
    )
    offline = resolve(changed, identity_provider(requireApproval=True), namespace=box.apps, login=MAIL_ONLY)
    assert status["pending"][0]["digest"] == offline.status["pending"][0]["digest"]
    wait_for(lambda: "AwaitingApproval" in dict(box.events()), "the Event")
    assert f'pending_entities{{name="sp",namespace="{box.apps}"}} 1.0' in operator.http.get("/metrics").text

    printed, declined = box.approve("--print"), box.approve(stdin="n\n")
    assert yaml.safe_load(printed.stdout) == [{"entityID": SP, "digest": status["pending"][0]["digest"]}]
    for words in (
        "endpoint added",
        "new.example.org/acs",
        "endpoint removed",
        "key added: CN=new",
        "key removed: CN=old",
        "asked for: mail",
    ):
        assert words in declined.stdout
    assert (declined.returncode, approvals(box)) == (1, [])
    origin.seen.clear()
    assert box.approve("--note=ticket", stdin="y\n").returncode == 0
    box.reaches("Published")
    assert ("new.example.org" in str(box.data()), origin.seen, approvals(box)[0]["note"]) == (True, [], "ticket")
    box.realm(approvals=None)
    assert condition(box.refresh())["reason"] == "Published"


def test_what_changed_again_after_the_review_waits_and_what_was_approved_survives_a_restore(box, origin):
    box.realm(requireApproval=True)
    operator, source = box.operator(), origin.source(entity())
    box.declare(source)
    reviewed = box.reaches("AwaitingApproval")["pending"][0]["digest"]
    origin.routes["/metadata"] = EVIL
    box.refresh()
    box.realm(approvals=[{"entityID": SP, "digest": reviewed}])
    box.settle()
    assert (condition(box.status())["reason"], box.published()) == ("AwaitingApproval", set())
    operator.stop()
    box.delete()
    origin.routes["/metadata"] = entity()
    box.declare(source)
    box.operator()
    box.reaches("Published")


def test_a_tenant_cannot_approve(box, origin, tmp_path):
    box.realm(requireApproval=True)
    box.realm("free")
    box.operator()
    source = origin.source(entity())
    box.declare(source, login=MAIL_ONLY)
    held(box)
    box.approve("--yes")
    box.reaches("Published")
    origin.routes["/metadata"] = EVIL
    digest = box.refresh()["pending"][0]["digest"]

    box.patch("SamlServiceProvider", "sp", {"metadata": {"annotations": {"saml-operator.io/approved": digest}}})
    box.create(identity_provider(approvals=[{"entityID": SP, "digest": digest}]))
    box.plane.kubectl("-n", box.apps, "create", "serviceaccount", "team")
    box.plane.kubectl(
        "-n",
        box.apps,
        "create",
        "rolebinding",
        "team",
        "--clusterrole=cluster-admin",
        f"--serviceaccount={box.apps}:team",
    )
    team = box.plane.write_kubeconfig(
        tmp_path / "team", box.plane.kubectl("-n", box.apps, "create", "token", "team").strip()
    )
    assert "403" in box.approve("--yes", kubeconfig=team).stderr
    box.declare(source, namespace=box.other, login=MAIL_ONLY)
    held(box, namespace=box.other)
    box.approve("--yes", namespace=box.other)
    box.reaches("EntityConflict", namespace=box.other)
    box.delete(namespace=box.other)

    box.edit(login={"attributes": ["mail", "displayName", "employeeNumber"]})
    assert released(held(box)) == ["mail"]
    box.declare(source, name="renamed", login={"attributes": ["displayName", "mail"]})
    box.until(bool, "renamed")
    box.delete()
    assert released(box.until(lambda status: status["entityCount"], "renamed")) == ["mail"]
    assert "evil" not in str(box.outputs())
    box.edit("renamed", realm="free")
    box.reaches("Published", "renamed")
    box.edit("renamed", realm="default")
    assert box.reaches("AwaitingApproval", "renamed")["entityCount"] == 0


@pytest.mark.parametrize("restart", [False, True])
def test_an_approval_grants_an_attribute_for_as_long_as_it_stands(box, origin, restart):
    def maybe_restart():
        if restart:
            box.processes[-1].stop()
            box.operator()

    box.realm()
    box.operator()
    box.declare(origin.source(entity()), login={"attributes": ["mail", "displayName", "employeeNumber"]})
    status = box.reaches("AttributeNotGranted", kind="LoginReady")
    assert (condition(status)["reason"], status["pendingCount"]) == ("Published", 1)
    box.approve("--yes")
    assert released(box.reaches("Ready", kind="LoginReady")) == ["mail", "displayName", "employeeNumber"]
    box.edit(login={"attributes": ["mail", "employeeNumber"]})
    assert "pending" not in box.until(lambda status: released(status) == ["mail", "employeeNumber"])
    origin.routes["/metadata"] = EVIL
    box.refresh()
    maybe_restart()
    assert (released(held(box)), "evil" in str(box.data())) == (["mail", "employeeNumber"], False)
    origin.routes["/metadata"] = 503
    maybe_restart()
    box.realm(approvals=None)
    box.until(lambda status: released(status) == ["mail"])


def test_with_a_pattern_a_login_applies_once_every_entity_is_approved_and_two_approvers_lose_nothing(box):
    box.realm()
    box.operator()
    names = [f"sp-{n}" for n in range(4)]
    for name in names:
        box.declare(group(entity(f"{name}a"), entity(f"{name}b")), name=name, entityIDPattern=".+")
        box.reaches("Published", name)
        box.edit(name, requireApproval=True, login=MAIL_ONLY)
    first, _ = held(box, "sp-0")["pending"]
    box.realm(approvals=[{"entityID": first["entityID"], "digest": first["digest"]}])
    assert released(box.until(lambda status: status["pendingCount"] == 1, "sp-0")) == []
    for name in names:
        held(box, name)
    with ThreadPoolExecutor(4) as pool:
        assert [done.returncode for done in pool.map(lambda name: box.approve("--yes", name=name), names)] == [0] * 4
    assert [released(box.reaches("Published", name)) for name in names] == [["mail"]] * 4


def test_one_held_entity_in_a_large_feed_holds_no_other(box, origin):
    def feed(first, second="", start=0):
        return group(
            entity(acs=first),
            entity(sp(0), cacheDuration=second or None),
            *(entity(sp(n)) for n in range(1 + start, 5999)),
        )

    box.realm()
    box.operator()
    box.declare(origin.source(feed("https://old")), entityIDPattern=".+")
    assert box.reaches("Published")["entityCount"] == 6000
    box.realm(requireApproval=True)
    box.delete("ConfigMap", "sp-metadata-a")
    wait_for(lambda: box.data("sp-metadata-a"), "the repair")
    origin.routes["/metadata"] = feed("https://evil", "PT7H", start=1)
    status, everything = box.refresh(), str(box.outputs())
    assert (status["entityCount"], [each["entityID"] for each in status["pending"]]) == (5999, [SP])
    assert ("evil" in everything, "PT7H" in everything, file_of(sp(1)) in everything) == (False, True, False)


def test_a_narrower_allow_is_never_held_and_a_wider_one_is(box):
    def allowed(status):
        return [each["name"] for each in status["login"]["allow"]["groups"]]

    box.realm(groups=[{"name": name} for name in ("staff", "students", "guests")])
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    box.realm(requireApproval=True)
    for groups in (["staff", "students"], ["staff"]):
        box.edit(login={"allow": {"groups": groups}})
        assert allowed(box.reaches("Published")) == groups
    for allow, meanwhile in (
        ({"groups": None, "everyone": True}, ["staff"]),
        ({"groups": ["staff", "guests"], "everyone": None}, ["staff"]),
        ({"groups": ["guests"]}, []),
    ):
        box.edit(login={"allow": allow})
        assert allowed(held(box)) == meanwhile
