import re

import pytest
import yaml

from saml_operator.resolution.changes import SETTINGS
from saml_operator.resolution.login.fields import FIELDS
from tests.simulation.steps import LOGIN
from tests.support.resolving import LOOPBACK, cli
from tests.support.saml import SP, entity, group, identity_provider, keys, registration, sp

GROUPS = [{"name": "staff", "selfService": True}, {"name": "admins", "selfService": True}]
STAFF = {"allow": {"groups": ["staff"]}}
WIDER, OTHER = "Widens access", "Other changes"


def realm(**spec):
    return identity_provider(**{"groups": GROUPS, "mfa": {"casProvider": "mfa-duo"}} | spec)


def wiki(document=None, **spec):
    return registration(**{"sources": [{"inline": document or entity(certificate=keys().base64)}]} | spec)


@pytest.fixture
def diff(tmp_path):
    def run(old, new, *flags):
        for name, objects in (("old", old), ("new", new)):
            (tmp_path / name).mkdir(exist_ok=True)
            (tmp_path / name / "all.yaml").write_text(yaml.safe_dump_all(objects))
        done = cli("diff", tmp_path / "old", tmp_path / "new", *flags)
        assert done.exit_code == (1 if done.stdout else 0), done.output
        parts = re.split(rf"(?m)^({WIDER}|{OTHER})\n", done.stdout)
        done.sections = {
            name: re.findall(r"    (.*)", text) for name, text in zip(parts[1::2], parts[2::2], strict=True)
        }
        return done

    return run


@pytest.mark.parametrize(
    ("old", "new", "heading", "words"),
    [
        (STAFF, {}, WIDER, "may log in: everyone (was staff)"),
        ({}, STAFF, OTHER, "may log in: staff (was everyone)"),
        (STAFF, {"allow": {"groups": ["staff", "admins"]}}, WIDER, "may log in: admins, staff (was staff)"),
        ({"mfa": True}, {}, WIDER, "second factor (MFA): not demanded (was demanded)"),
        ({"attributes": []}, {"attributes": ["mail"]}, WIDER, "now sent: mail as urn:oid:0.9.2342.19200300.100.1.3"),
        ({"constants": {"plan": "gold"}}, {}, OTHER, "no longer sent: plan = gold"),
    ],
)
@pytest.mark.parametrize(
    "setting", ["plain", "no realm in the files", "held for approval", "a vendor is down"], ids=lambda name: name
)
def test_a_change_of_the_login_is_said_whatever_else_holds(diff, origin, old, new, heading, words, setting):
    realms = [] if setting.startswith("no") else [realm(requireApproval=setting.startswith("held"))]
    more = {"sources": [{"url": origin.url + "/absent", "allowInsecure": True}]} if "down" in setting else {}
    done = diff([*realms, wiki(login=old, **more)], [*realms, wiki(login=new, **more)], LOOPBACK)
    assert words in done.sections.pop(heading)
    assert setting != "plain" or done.sections == {}


@pytest.mark.parametrize("name", LOGIN)
def test_no_field_of_a_login_changes_unsaid(diff, name):
    value = next(filter(None, LOGIN[name]))
    old = {"attributes": ["mail"]} if name == "rename" else {}
    assert diff([realm(), wiki(login=old)], [realm(), wiki(login=old | {name: value})]).sections
    assert SETTINGS.keys() <= {each.name for each in FIELDS}


def test_what_widens_comes_first_and_only_what_changed_is_named(diff):
    old = wiki(login={}, contact="a@example.org")
    new = wiki(entity(acs="https://new.example.org/acs", certificate=keys("next").base64), login=STAFF)
    done = diff([realm(), old], [realm(), new])
    assert [(name, [each.partition(":")[0] for each in lines]) for name, lines in done.sections.items()] == [
        (WIDER, ["endpoint added", "key added"]),
        (OTHER, ["may log in", "endpoint removed", "key removed", "contact"]),
    ]
    assert f"  default/sp: {SP}\n" in done.stdout


def test_the_same_meaning_is_no_change(diff):
    both = [{"allow": {"groups": groups}} for groups in (["staff", "admins"], ["admins", "staff"])]
    reformatted = entity(certificate=keys().base64).replace("\n", "\n\n  ")
    assert diff([realm(), wiki(login=both[0])], [wiki(reformatted, login=both[1]), realm()]).output == ""


def test_entities_that_come_and_go(diff):
    lines = diff([realm()], [realm(), wiki(login={"attributes": ["mail"]})]).sections[WIDER]
    assert lines[:3] == ["new", "may log in: everyone", "second factor (MFA): not demanded"]
    assert [each.partition(":")[0] for each in lines[3:7]] == ["NameID", "now sent", "endpoint added", "key added"]
    assert [each.split()[2] for each in lines[7:]] == ["SPSSODescriptor/NameIDFormat"]
    assert diff([wiki()], []).sections == {OTHER: ["removed: it is no longer published, and nobody may log in"]}
    assert diff([wiki()], [wiki(namespace="b")]).sections == {WIDER: ["declared by: b/sp (was default/sp)"]}
    blocked = [realm(blocked=[{"entityID": SP}]), wiki()]
    assert "LoginReady: True (was False, Blocked)" in diff(blocked, [realm(), wiki()]).sections[WIDER]


def test_a_change_of_the_realm_is_said_once_for_a_federation(diff):
    feed = wiki(group(*(entity(sp(n)) for n in range(5))), entityIDPattern=".+")
    done = diff([realm(defaults=STAFF), feed], [realm(), feed])
    assert done.sections == {WIDER: ["may log in: everyone (was staff)"]}
    assert (f"{sp(2)} and 2 more" in done.stdout, "saml-operator/default differs" in done.stderr) == (True, True)


def test_a_source_that_is_checked_less_is_said(diff, origin):
    source = origin.source(entity())
    pinned = source | {"verify": {"certificates": [{"pem": keys().certificate}]}}
    lines = diff([wiki(sources=[pinned])], [wiki(sources=[source])], LOOPBACK).sections[WIDER]
    assert any(re.fullmatch(r"sources: url \S+ \(was url \S+ with a checked signature\)", each) for each in lines)
    moved = source | {"url": source["url"] + "?token=secret"}
    done = diff([wiki(sources=[source])], [wiki(sources=[moved])], LOOPBACK)
    assert ("sources: other settings differ" in done.stdout, "secret" in done.output) == (True, False)


def test_users_text_stays_text_in_markdown(diff):
    text = "`` ![a](https://a.example.org) @everyone <img src=a> | # `"
    hostile = entity(f"urn:{text}&#10;# a".replace("&#10;", "\u2028"))
    done = diff([], [wiki(hostile, entityIDPattern=".+", contact=text)], "-o", "markdown")
    for line in filter(None, done.stdout.split("\n")):
        span = re.fullmatch(r" *- (`+)([^`].*[^`])\1", line)
        assert line in (f"### {WIDER}", f"### {OTHER}") or (line.isprintable() and span[1] not in span[2])
    assert f"contact: {text}" in done.stdout


def test_bad_input_is_2(tmp_path, diff):
    assert diff([wiki(logn={})], [wiki()]).sections[WIDER][0] == "new"
    (tmp_path / "bad.yaml").write_text("a: [")
    (tmp_path / "empty").mkdir()
    for name, words in {
        "absent": "No such file",
        "bad.yaml": "not valid YAML",
        "empty": "there is no Saml",
        "old": "default/sp: spec.logn: unknown field",
    }.items():
        done = cli("diff", tmp_path / "empty", tmp_path / name)
        assert (done.exit_code, words in done.stderr) == (2, True)


STRATEGY = {"@class": "a.Strategy", "requiredAttributes": {"employeeType": ["payroll"]}}
WRAPPED = STRATEGY | {
    "requiredAttributes": {"@class": "java.util.HashMap", "employeeType": ["java.util.HashSet", ["payroll"]]}
}


@pytest.mark.parametrize(
    ("old", "new", "heading", "words"),
    [
        ({"accessStrategy": STRATEGY}, {}, WIDER, "cas.service.accessStrategy: removed"),
        ({}, {"accessStrategy": STRATEGY}, OTHER, "cas.service.accessStrategy: added"),
        (
            {"accessStrategy": STRATEGY},
            {"accessStrategy": STRATEGY | {"enabled": False}},
            WIDER,
            "cas.service.accessStrategy: changed in enabled",
        ),
        ({}, {"attributeReleasePolicy": {"@class": "a.All"}}, WIDER, "cas.service.attributeReleasePolicy: added"),
        (
            {"nobodyKnows": {"salt": "pepper"}},
            {"nobodyKnows": {"salt": "chilli"}},
            WIDER,
            "cas.service.nobodyKnows: changed in salt",
        ),
        ({}, {"serviceId": ".+"}, OTHER, "cas.service.serviceId: added"),
        ({"description": "a"}, {"description": "b"}, OTHER, "cas.service.description: changed"),
    ],
)
@pytest.mark.parametrize("setting", ["trusted", "no realm in the files", "a tenant", "beside a login", "Keycloak"])
def test_every_change_of_cas_service_is_said(diff, old, new, heading, words, setting):
    realms = {"no realm in the files": [], "Keycloak": [realm(product="Keycloak")]}.get(setting, [realm()])
    more = {"namespace": "apps" if setting == "a tenant" else "saml-operator"}
    more |= {"login": {"attributes": ["mail"]}} if setting == "beside a login" else {}
    done = diff([*realms, wiki(cas={"service": old}, **more)], [*realms, wiki(cas={"service": new}, **more)])
    assert (words in done.sections[heading], "chilli" in done.output) == (True, False)
    assert heading == WIDER or WIDER not in done.sections


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ({"service": {"accessStrategy": STRATEGY}}, {}, "may log in: everyone (was set in cas.service)"),
        (
            {"service": {"multifactorPolicy": {"a": 1}}},
            {},
            "second factor (MFA): not demanded (was set in cas.service)",
        ),
        (None, {}, "NameID: the login name"),
        ({}, {"inherit": ["DefaultAttributes"]}, "now sent: the attributes that CAS releases by default"),
    ],
)
def test_what_cas_is_given_besides_the_login_can_widen_access(diff, old, new, words):
    sides = ([realm(), wiki(namespace="saml-operator", login={"attributes": []}, cas=cas)] for cas in (old, new))
    assert any(line.startswith(words) for line in diff(*sides).sections[WIDER])


def test_cas_service_in_its_wrapped_form_is_no_change(diff):
    sides = (
        [wiki(namespace="saml-operator", cas={"service": {"accessStrategy": each}})] for each in (STRATEGY, WRAPPED)
    )
    assert diff(*sides).sections == {}


@pytest.mark.parametrize(
    ("login", "dropped"),
    [
        ({}, ["allow.groups", "mfa"]),
        (STAFF, ["mfa"]),
        ({"allow": {"everyone": True}, "mfa": False}, []),
    ],
)
def test_an_edit_that_the_cluster_will_refuse_is_named(diff, login, dropped):
    protected = STAFF | {"mfa": True}
    done = diff([realm(defaults=protected), wiki(login=protected)], [realm(defaults=login), wiki(login=login)])
    named = re.findall(r"the cluster will refuse \S+ this edit drops ([\w.]+);", done.stderr)
    assert named == [f"{field}.{each}" for field in ("login", "defaults") for each in dropped]
