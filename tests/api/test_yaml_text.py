"""YAML means to `resolve` what it means to kubectl."""

import json

import pytest
import yaml

from saml_operator.api.yaml_text import documents_in
from tests.support.resolving import cli
from tests.support.saml import entity, identity_provider, registration

SCALARS = [
    "y",
    "N",
    "yes",
    "off",
    "ON",
    "tRUE",
    "~",
    "null",
    "nULL",
    "0",
    "-0",
    "+7",
    "007",
    "08",
    "012345678901",
    "0o17",
    "0x1F",
    "0b11",
    "1_000",
    "_1",
    "1e3",
    "1E-2",
    "1.0",
    "1.",
    ".5",
    "1.2.3",
    "1:30",
    "190:20:30",
    "2026-01-02",
    "2026-01-02T03:04:05Z",
    "=",
    "0x",
    "1e",
    "1,000",
    "-.5",
    "'7'",
    '"y"',
]
GROUPS = [{"name": "staff", "selfService": True}]


def test_each_value_and_key_is_read_as_kubectl_reads_it(plane):
    lines = [f"  - - {each}\n" + (f"    - {each}: key\n" if each not in ("~", "null") else "") for each in SCALARS]
    text = "apiVersion: example.org/v1\nkind: Any\nmetadata: {name: a}\nspec:\n" + "".join(lines)
    read = plane.kubectl("annotate", "--local", "-f", "-", "a=b", "-o", "json", stdin=text)
    theirs, ours = json.loads(read)["spec"], next(documents_in(text))["spec"]
    assert dict(zip(SCALARS, map(repr, ours), strict=True)) == dict(zip(SCALARS, map(repr, theirs), strict=True))


def resolved(login, **realm):
    given = [
        identity_provider(**{"groups": GROUPS} | realm),
        registration(sources=[{"inline": entity()}], login="LOGIN"),
    ]
    return cli("resolve", "-", stdin=yaml.safe_dump_all(given).replace("LOGIN", login))


@pytest.mark.parametrize(
    ("login", "words"),
    [
        ("{constants: {account: 012345678901}}", "quotes"),
        ("{constants: {active: y}}", "quotes"),
        ("{allow: }", "spec.login.allow: it is empty"),
        ("{mfa: }", "spec.login.mfa: it is empty"),
        ("{encrypt: }", "spec.login.encrypt: it is empty"),
        ("{allow: {}}", "everyone: true"),
        ("{allow: {everyone: false}}", "everyone: true"),
        ("{allow: {everyone: true, groups: [staff]}}", "everyone: true"),
        ("{allow: {groups: }}", "spec.login.allow: set either groups"),
        ("{allow: {groups: [Domain Users]}}", "goes in from"),
        ("{roles: {attribute: r, groups: {staff: cn=a,dc=b}}}", "quotes"),
        ("{idpInitiated: {relayState: /a,b}}", "quotes"),
    ],
)
def test_what_yaml_turns_into_something_else_is_refused(login, words):
    done = resolved(login)
    assert (done.exit_code, "InvalidSpec" in done.output, words in done.output) == (1, True, True), done.output


@pytest.mark.parametrize(
    ("realm", "words"),
    [
        ({"defaults": {"allow": None}}, "spec.defaults.allow: it is empty"),
        ({"groups": [{"name": "staff", "from": "cn=staff", "dc=example": None}]}, "quotes"),
        ({"groups": [{"name": "/it/staff"}]}, "goes in from"),
    ],
)
def test_and_in_a_realm(realm, words):
    done = resolved("{}", **realm)
    assert (done.exit_code, words in done.stderr) == (2, True), done.output


@pytest.mark.parametrize(
    ("value", "is_odd"),
    [
        ("\u201cAdmin\u201d", True),
        ("Ad\u200bmin", True),
        ("read\u2013only", True),
        ("[arn:aws:iam::1:role/a,arn:aws:iam::1:saml-provider/b]", True),
        ("['arn:aws:iam::1:role/a,arn:aws:iam::1:saml-provider/b']", False),
        ("l\u2019\xe9quipe \u2013 nord", False),
    ],
)
def test_a_value_that_was_pasted_or_split_is_named(value, is_odd):
    done = resolved(f"{{roles: {{attribute: r, groups: {{staff: {value}}}}}}}")
    assert (done.exit_code, "OddValue" in done.output) == (0, is_odd), done.output


def test_a_large_export_among_the_manifests_is_not_parsed(tmp_path):
    (tmp_path / "sp.yaml").write_text(yaml.safe_dump(registration(sources=[{"inline": entity()}])))
    (tmp_path / "realm.json").write_text('{"realm": "it would be refused if it were parsed' + "x" * 2**21)
    assert cli("resolve", tmp_path).exit_code == 0
    (tmp_path / "large.yaml").write_text("#\n" * 2**20 + "kind: SamlServiceProvider")
    assert "large.yaml" in cli("resolve", tmp_path).stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: &a [*a]", "contains it"),
        ("a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "far too large"),
        ("[" * 100_000, "nest"),
        ("a:\n\tb: c", "a tab"),
        ("```yaml\na: b\n```", "Markdown fence"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_is_named(text, words):
    with pytest.raises(ValueError, match=words):
        list(documents_in(text))
