import csv
import json

from tests.support.saml import DAY, MAIL, SP, after, entity, group, keys, sp

FORMULA = '=HYPERLINK("a");@b'


def test_a_row_for_each_published_entity(box):
    def listed(*flags):
        done = box.report("list", *flags)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def entity_ids(*flags):
        return [row["entityID"] for row in json.loads(listed("-o", "json", *flags))]

    box.realm(groups=[{"name": "staff"}], mfa={"casProvider": "mfa-duo"})
    box.operator()
    login, until = {"attributes": ["mail"], "allow": {"groups": ["staff"]}, "mfa": True}, after(9 * DAY)
    box.declare(entity(FORMULA, validUntil=until), entityID=FORMULA, login=login, contact="team@example.org")
    feed = [entity(sp(1), certificate=keys("soon", 20).base64), entity(sp(2)), entity(sp(3), acs="https://${HOST}/")]
    box.declare(group(*feed), name="feed", entityIDPattern=".+", login={"nameID": {"format": "emailAddress"}})
    box.declare("broken", name="broken")
    for name, reason in (("sp", "Published"), ("feed", "Published"), ("broken", "InvalidMetadata")):
        box.reaches(reason, name)

    first, *others = json.loads(listed("-o", "json"))
    assert first == {
        "entityID": FORMULA,
        "registration": f"{box.apps}/sp",
        "realm": "default",
        "loginReady": "True",
        "reason": "Ready",
        "attributes": ["mail"],
        "allow": ["staff"],
        "mfa": True,
        "nextExpiry": until,
        "contact": "team@example.org",
    }
    assert [(row["entityID"], row["reason"], row["allow"]) for row in others] == [
        (sp(1), "Ready", None),
        (sp(2), "Ready", None),
        (sp(3), "NotAnAddress", None),
    ]
    assert (entity_ids("--group=staff"), entity_ids("--attribute", MAIL)) == ([FORMULA], [FORMULA])
    assert (len(entity_ids("--attribute=mail")), entity_ids("--attribute=displayName")) == (4, [])
    assert (entity_ids("--expiring=10d"), entity_ids("--expiring=30d")) == ([FORMULA], [FORMULA, sp(1)])
    rows = list(csv.DictReader(listed("-o", "csv").splitlines()))
    assert (rows[0]["entityID"], rows[1]["allow"]) == ("'=HYPERLINK(\"a\");'@b", "everyone")
    assert len(listed().splitlines()) == 5


def test_approvals_that_nothing_uses_are_named(box):
    def unused():
        lines = [line for line in box.report("list", "-o", "json").stderr.splitlines() if "Held" not in line]
        assert [line for line in box.report("list").stdout.splitlines() if "Unused" in line] == lines
        return [line.split("(")[1].partition(")")[0] for line in lines]

    def approve(note):
        box.until(lambda status: status.get("pendingCount"))
        assert box.approve("--yes", f"--note={note}").returncode == 0
        box.until(lambda status: "pendingCount" not in status)

    box.realm(requireApproval=True)
    box.operator()
    box.declare(entity())
    approve("first")
    box.edit(sources=[{"inline": entity(acs="https://sp.example.org/moved")}])
    status = box.until(lambda status: status.get("pendingCount"))
    assert status["pending"][0]["changes"].count("endpoint added") == 1
    assert unused() == []
    approve("second")
    assert unused() == ["first"]
    box.delete()
    assert unused() == ["first", "second"]
    assert f"{SP} sha256:" in box.report("list").stdout
