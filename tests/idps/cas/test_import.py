import json

import hjson
import pytest
import yaml

from saml_operator.idps.cas.fields import REPLACED, SERVICE_CLASS
from saml_operator.idps.cas.imported_login import Needs
from saml_operator.idps.cas.importer import Import
from saml_operator.idps.cas.jackson import untyped
from saml_operator.idps.cas.mfa import MFA_POLICY
from saml_operator.idps.cas.release import MAPPED_POLICY
from tests.support.resolving import cli, resolve_all
from tests.support.saml import CATEGORY, SP, entity, file_of, group, keys, sign, sp, tags
from tests.support.tools import CORPUS, needs_corpus


@pytest.fixture
def imported(tmp_path, plane):
    def run(**fields):
        service = {
            "@class": SERVICE_CLASS,
            "id": 7,
            "name": "Wiki",
            "serviceId": SP,
            "metadataLocation": "/a.xml",
        } | fields
        (tmp_path / "service.json").write_bytes(json.dumps(service).encode("utf-16"))
        done = cli("import-cas", tmp_path / "service.json", "--namespace=default", "--operator-namespace=default")
        assert done.exit_code == 0, done.output
        notes = [line.partition(": ")[2] for line in done.stderr.splitlines()]
        assert all(f"# CHECK: {note}" in done.stdout for note in notes)
        plane.kubectl("apply", "--dry-run=server", "-f", "-", stdin=done.stdout)
        return list(yaml.safe_load_all(done.stdout))[-1], "\n".join(notes)

    return run


@pytest.mark.parametrize(
    ("fields", "selector"),
    [
        ({"serviceId": r"^https:\/\/sp\.example\.org/saml$"}, {"entityID": SP}),
        ({"serviceId": "https://(a|b)"}, {"entityIDPattern": "(?i)https://(a|b)"}),
        (
            {"serviceId": "a?b", "matchingStrategy": {"@class": "x.LiteralRegisteredServiceMatchingStrategy"}},
            {"entityID": "a?b"},
        ),
        (
            {"serviceId": "a", "matchingStrategy": {"@class": "x.PartialRegexRegisteredServiceMatchingStrategy"}},
            {"entityIDPattern": "(?i).*(?:a).*"},
        ),
    ],
)
def test_service_ids(imported, fields, selector):
    assert selector.items() <= imported(**fields)[0]["spec"].items()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"serviceId": "(?!a).+"}, "RE2"),
        ({"serviceId": "[a-z&&[^b]]+"}, "RE2"),
        ({"metadataCriteriaPattern": r"(a)\1"}, "RE2"),
        ({"metadataLocation": "dynamodb://"}, "dynamodb"),
    ],
)
def test_what_cannot_be_carried_over_is_suspended_and_named(imported, fields, words):
    body, notes = imported(**fields)
    assert (body["spec"]["suspend"], words in notes) == (True, True)


@pytest.mark.parametrize(
    ("location", "sources"),
    [
        ("https://a/m, https://b/m", [{"url": "https://a/m", "mirrors": ["https://b/m"], "allowUnsigned": True}]),
        ("file:/a.xml,classpath:/b.xml", [{"file": "/a.xml"}, {"file": "b.xml"}]),
        ("http://a/entities/{0}", [{"mdq": {"baseURL": "http://a"}, "allowInsecure": True}]),
        ("json://", [{"json": {"file": "saml-sp-metadata.json"}}]),
        ("https://a/b.git", [{"git": {"url": "https://a/b.git"}}]),
        ("git://", [{"git": {"url": "${CAS_GIT_URL}"}}]),
        ("rest://", [{"rest": {"url": "${CAS_REST_URL}"}}]),
        ("awss3://", [{"s3": {"bucket": "${CAS_S3_BUCKET}"}, "secretRef": {"name": "cas-metadata-s3"}}]),
        ("jdbc://", [{"sql": {}, "secretRef": {"name": "cas-metadata-sql"}}]),
        ("mongodb://", [{"mongodb": {}, "secretRef": {"name": "cas-metadata-mongodb"}}]),
        ("redis://", [{"redis": {}, "secretRef": {"name": "cas-metadata-redis"}}]),
        ("file:/etc/cas/r.groovy", [{"script": {"name": "r.groovy"}}]),
    ],
)
def test_locations(imported, location, sources):
    body, notes = imported(metadataLocation=location, id=-1)
    assert (body["spec"]["sources"], bool(notes)) == (sources, True)


@pytest.mark.parametrize(("direction", "numbers"), [("INCLUDE", [1]), ("exclude", [3]), ("", [1, 2, 3])])
def test_it_selects_the_same_entities(imported, tmp_path, direction, numbers):
    (tmp_path / "feed.xml").write_text(
        sign(group(entity(sp(1), tags("a")), entity(sp(2), tags("a")), entity(sp(3)), entity()))
    )
    body, _ = imported(
        serviceId="HTTPS://SP-.*",
        metadataLocation=f"file://{tmp_path}/feed.xml",
        metadataSignatureLocation=f"file:{keys().write(tmp_path)[1]}",
        metadataCriteriaDirection=direction,
        metadataCriteriaPattern=".*-1.*",
        metadataCriteriaEntityAttributes={"@class": "java.util.HashMap", CATEGORY: ["java.util.ArrayList", ["a"]]},
        metadataExpirationDuration="600",
    )
    (found,) = resolve_all(body, flags=["--file-root", tmp_path])
    assert (set(found.files), found.verified, body["spec"]["refreshInterval"]) == (
        {file_of(sp(n)) for n in numbers},
        True,
        "600s",
    )


@pytest.mark.parametrize("name", ["Université Zürich", "Universite\u0301 Zu\u0308rich"])
def test_accents_do_not_break_up_a_name(imported, name):
    body, _ = imported(name=name)
    assert (body["metadata"]["name"], body["spec"]["cas"]["name"]) == ("universite-zurich-7", name)


def test_a_broken_file_is_named_and_the_rest_are_imported(tmp_path):
    (tmp_path / "a.json").write_text("{ /* never closed")
    (tmp_path / "b.json").write_text('{"@class": "x.CasRegisteredService"}')
    (tmp_path / "c.json").write_text('{name: "y", serviceId: "a", metadataLocation: "/a\\nkind: Evil"}')
    done = cli("import-cas", tmp_path)
    assert (done.exit_code, "a.json: NOT IMPORTED" in done.stderr, "b.json: passed over" in done.stderr) == (
        1,
        True,
        True,
    )
    assert [body["kind"] for body in yaml.safe_load_all(done.stdout)] == ["SamlServiceProvider"]


@needs_corpus
def test_importing_and_then_sync_gives_the_same_policies(box, tmp_path):
    files = sorted((CORPUS / "cas" / "services").iterdir())
    printed = cli("import-cas", *files, "--namespace", box.home, "--operator-namespace", box.home).stdout
    box.plane.kubectl("apply", "-f", "-", stdin=printed)
    _, *registrations = yaml.safe_load_all(printed)
    names = [body["metadata"]["name"] for body in registrations]
    assert len(names) == len(files)
    # Their own sources are on other people's machines.
    for name in names:
        box.edit(name, box.home, sources=[{"inline": entity(name)}], entityID=name, entityIDPattern=None)
    box.operator()
    for name in names:
        box.reaches("Published", name, box.home)
    box.sync_once(tmp_path / "idp")

    written = [json.loads(file.read_text()) for file in (tmp_path / "idp" / "services").iterdir()]
    logins = []
    for file, body in zip(files, registrations, strict=True):
        original = hjson.loads(file.read_text(), object_pairs_hook=dict)
        (after,) = (each for each in written if each["serviceId"] == f"^(?-i:{body['metadata']['name']})$")
        kept = body["spec"]["cas"].get("service", {})
        for key in ("name", *kept):
            assert untyped(after[key]) == untyped(original[key])
        logins.append((set(original) - set(kept) - REPLACED - {"@class"}, set(body["spec"].get("login", ()))))
    # `test_import_logins.py` shows that a login does what such keys did.
    assert [each for each in logins if any(each)] == [
        ({"attributeReleasePolicy"}, {"attributes", "rename"}),
        ({"signAssertions"}, set()),
        (
            {"attributeReleasePolicy", "accessStrategy", "signAssertions", "signResponses", "encryptAssertions"},
            {"attributes", "sign"},
        ),
    ]


def test_one_realm_serves_all_and_what_it_cannot_serve_stays(tmp_path):
    for number, (attribute, provider) in enumerate(
        [("memberOf", "mfa-duo"), ("groups", "mfa-gauth"), ("memberOf", "mfa-duo")]
    ):
        service = {"name": "a", "id": number, "serviceId": sp(number), "metadataLocation": "/a.xml"}
        service["accessStrategy"] = {"requiredAttributes": {attribute: [f"cn=team {number},dc=example"]}}
        service["multifactorPolicy"] = {"@class": MFA_POLICY, "multifactorAuthenticationProviders": [provider]}
        service["attributeReleasePolicy"] = {"@class": MAPPED_POLICY, "allowedAttributes": {f"{number} x": "x"}}
        (tmp_path / f"{number}.json").write_text(json.dumps(service))
    (tmp_path / "a.xml").write_text(group(*(entity(sp(number)) for number in range(3))))
    done = cli("import-cas", tmp_path, "--namespace=identity", "--trusted-namespace=identity", "--realm=campus")
    realm, *registrations = yaml.safe_load_all(done.stdout)
    assert (realm["metadata"], "trusted" in done.output) == ({"name": "campus", "namespace": "saml-operator"}, False)
    assert [set(each["spec"]["cas"].get("service", ())) for each in registrations] == [
        set(),
        {"accessStrategy", "multifactorPolicy"},
        set(),
    ]
    for each in registrations:
        each["spec"]["sources"] = [{"file": "a.xml"}]
    found = resolve_all(realm, *registrations, flags=["--file-root", tmp_path, "--trusted-namespace=identity"])
    assert [each.login["status"] for each in found] == ["True"] * 3


def test_the_namespace_is_noted_once_and_only_if_it_is_not_trusted(tmp_path):
    for number in range(3):
        service = {"name": "a", "id": number, "serviceId": sp(number), "metadataLocation": "/a.xml", "theme": "x"}
        (tmp_path / f"{number}.json").write_text(json.dumps(service))
    notes = [
        cli("import-cas", tmp_path, *flags).stderr.count("trusted")
        for flags in ([], ["-n", "apps"], ["-n", "saml-operator"])
    ]
    assert notes == [1, 1, 0]


def test_a_template_is_not_guessed_at():
    service = {
        "name": "a",
        "serviceId": "urn:a",
        "metadataLocation": "http://sp.example.org/md",
        "templateName": "Signed",
    }
    imported = Import(service, "a", None, "default", Needs())
    spec = imported.resource["spec"]
    assert (spec["suspend"], set(spec["sources"][0]), "template Signed" in imported.notes[0]) == (
        True,
        {"url", "verify"},
        True,
    )


@pytest.mark.parametrize(
    ("strategy", "why_not"),
    [
        ({"requiredAttributes": {"@class": "java.util.HashMap", "memberOf": ["java.util.HashSet", ["staff"]]}}, None),
        ({"requiredAttributes": {"memberOf": ["staff.*"]}}, "regular expression"),
        ({"requiredAttributes": {"memberOf": ["staff"], "mail": ["a"]}}, "several attributes"),
        ({"requiredAttributes": {"memberOf": ["staff"]}, "rejectedAttributes": {"a": ["b"]}}, "rejectedAttributes"),
        ({"@class": "org.apereo.cas.services.TimeBasedRegisteredServiceAccessStrategy"}, "kind of strategy"),
    ],
)
def test_an_access_strategy_becomes_allow_or_is_named(imported, strategy, why_not):
    body, notes = imported(accessStrategy=strategy)
    spec = body["spec"]
    if why_not:
        assert ("login" in spec, spec["cas"]["service"]["accessStrategy"], why_not in notes) == (False, strategy, True)
    else:
        assert (spec["login"], "service" in spec["cas"]) == ({"allow": {"groups": ["staff"]}}, False)
