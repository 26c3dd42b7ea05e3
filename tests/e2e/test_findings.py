import json

from devtools.control_plane import wait_for
from tests.support.saml import SP, condition, entity, keys, role, sign, verify


def test_an_error_shows_everywhere_and_an_unusable_copy_leaves_the_last_good_one(box, origin):
    operator = box.operator()
    box.declare(origin.source(entity(roles=role(AuthnRequestsSigned="true"))))
    assert condition(box.reaches("NoSigningKey", kind="LoginReady"))["reason"] == "Published"
    box.refresh()
    wait_for(lambda: "NoSigningKey" in dict(box.events()), "the Event")
    assert [reason for reason, _ in box.events()].count("NoSigningKey") == 1
    assert f'findings{{code="NoSigningKey",name="sp",namespace="{box.apps}"}} 1.0' in operator.http.get("/metrics").text
    before = box.data()
    for document, reason in ((entity(acs=""), "NoAssertionConsumer"), (entity(certificate=keys().key), "PrivateKey")):
        origin.routes["/metadata"] = document
        assert [each["reason"] for each in box.refresh()["conditions"][:2]] == ["ServingLastGood", reason]
        assert box.data() == before


def test_show(box, origin):
    def show(*arguments):
        scope = (f"--namespace={name}" for name in box.namespaces)
        return box.command("show", *arguments, *scope)

    box.operator()
    source = origin.source(
        sign(entity(acs="http://sp.example.org/acs", certificate=keys("sp").base64)), verify=verify()
    )
    box.declare(source | {"url": source["url"] + "?key=hunter2"})
    box.reaches("Published")
    box.declare(entity(), namespace=box.other, entityIDPattern=".+")
    box.reaches("EntityConflict", namespace=box.other)
    answer, text = json.loads(show(SP, "-o", "json").stdout), show(SP).stdout
    assert (answer["owner"], answer["source"]["location"]) == (f"{box.apps}/sp", source["url"])
    assert [(each["registration"], each["reason"]) for each in answer["others"]] == [
        (f"{box.other}/sp", "EntityConflict")
    ]
    assert [each["code"] for each in answer["findings"]] == ["InsecureEndpoint"]
    assert all(
        words in text
        for words in (
            answer["signer"]["certificates"][0],
            answer["certificates"][0]["notAfter"],
            "CN=sp",
            "/acs (HTTP-POST)",
        )
    )
    assert ((done := show("urn:absent")).returncode, "nobody publishes it" in done.stdout) == (1, True)
