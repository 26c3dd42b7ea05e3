import pytest
from lxml import etree

from saml_operator.api.times import parse_instant
from tests.support.resolving import config_map, resolve, resolve_all
from tests.support.saml import (
    CATEGORY,
    DAY,
    HOUR,
    SP,
    after,
    condition,
    entity,
    file_of,
    group,
    keys,
    registration,
    role,
    sign,
    sp,
    tags,
    verify,
)

FEED = group(
    entity(sp(1), tags("a", "one")),
    entity(sp(2), tags("b", "one")),
    group(tags("a", "two"), entity(sp(3))),
    entity(sp(4)),
)


@pytest.mark.parametrize(
    ("rules", "numbers"),
    [
        ({}, [1, 2, 3, 4]),
        ({"include": {"entityAttributes": {CATEGORY: ["a"]}}}, [1, 3]),
        ({"include": {"entityAttributes": {CATEGORY: ["a", "b"]}}}, []),
        ({"include": {"entityAttributes": {"other": ["a"], CATEGORY: ["b"]}}}, [2]),
        ({"include": {"entityAttributes": {CATEGORY: ["a"]}, "registrationAuthorities": ["two"]}}, [3]),
        ({"exclude": {"entityIDPattern": ".*-4.*", "registrationAuthorities": ["one"]}}, [3]),
        ({"include": {"entityIDPattern": "sp-1"}}, []),
    ],
)
def test_filters(rules, numbers):
    assert set(resolve(FEED, entityIDPattern=".+", filter=rules).files) == {file_of(sp(n)) for n in numbers}


def test_roles():
    feed = group(
        entity(roles=role("IDPSSODescriptor") + role()), entity(sp(1), tags("a"), role("IDPSSODescriptor"), ID="i")
    )
    assert "IDPSSO" not in resolve(feed).xml
    assert "has no SPSSODescriptor" in resolve(feed, entityID=sp(1)).message
    both = resolve(feed, entityIDPattern=".+", filter={"roles": ["IDPSSODescriptor"]})
    assert len(both.files) == 2
    assert not any(word in text for text in both.files.values() for word in ("SPSSO", "EntityAttributes", ' ID="'))


def test_tags_are_stripped_unless_the_namespace_or_signer_is_trusted(tmp_path):
    hidden_in_role = role().replace(">", f">{tags('hidden')}", 1)
    source = {
        "inline": sign(group(tags("inherited"), entity(head=tags("own", "fed"), roles=hidden_in_role))),
        "verify": verify(),
    }
    stripped = resolve(source, flags=["--trusted-signer", keys("other").write(tmp_path, "other")[1]])
    assert "stripped" in stripped.message
    assert "Extensions" not in stripped.xml
    for flags in (
        ["--trusted-namespace=default"],
        ["--operator-namespace=default"],
        ["--trusted-signer", keys().write(tmp_path)[1]],
    ):
        kept = resolve(source, flags=flags)
        assert "stripped" not in kept.message
        assert all(word in kept.xml for word in (">own<", ">inherited<", '"fed"'))


def test_an_entity_carries_the_earliest_validity_on_its_path():
    soon = after(DAY)
    feed = group(
        group(entity(validUntil=after(3 * DAY)), validUntil=soon, cacheDuration="PT2H"),
        validUntil=after(2 * DAY),
        cacheDuration="PT6H",
    )
    root = etree.fromstring(resolve(feed).xml.encode())
    assert (root.get("validUntil"), root.get("cacheDuration")) == (soon, "PT2H")


def test_expiry():
    assert resolve(group(entity(), validUntil=after(-5))).reason == "MetadataExpired"
    found = resolve(group(entity(), entity(sp(1), validUntil=after(-5))), entityIDPattern=".+")
    assert (found.reason, found.skipped) == ("Published", {sp(1): "MetadataExpired"})


def test_expired_certificates_are_refused_only_on_request():
    document = entity(certificate=keys("expired", -1).base64)
    assert resolve(document).reason == "Published"
    assert resolve(document, filter={"rejectExpiredCertificates": True}).reason == "MetadataExpired"


def test_the_first_source_to_hold_an_entity_wins():
    first, second = entity(acs="https://first"), group(entity(acs="https://second"), entity(sp(1)))
    found = resolve([{"inline": sign(first), "verify": verify()}, {"inline": second}], entityIDPattern=".+")
    assert "https://first" in found.files[file_of(SP)]
    assert (len(found.files), condition(found.status, "SignatureVerified")["reason"]) == (2, "NotConfigured")


def test_the_digest_is_blind_to_what_is_no_change():
    def digest(number, acs="https://a"):
        roles = role(acs=acs, validUntil=after(number * DAY), ID=f"r{number}")
        document = entity(
            roles=roles, ID=f"e{number}", validUntil=after(number * DAY), cacheDuration=f"PT159447555{number}S"
        )
        return resolve(sign(document)).status["digest"]

    assert digest(1) == digest(2) != digest(1, "https://b")


@pytest.mark.parametrize(
    ("attributes", "interval", "policy", "seconds"),
    [
        ({"cacheDuration": "PT2H"}, "5m", "CacheDuration", 2 * HOUR),
        ({"cacheDuration": "PT0S"}, None, "CacheDuration", 30),
        ({"cacheDuration": "P45Y"}, None, "CacheDuration", DAY),
        ({"cacheDuration": "often"}, "14d", "Registration", 14 * DAY),
        ({}, "1s", "Registration", 30),
        ({}, None, "Default", HOUR),
        ({"validUntil": "2030-01-01T00:20:00Z"}, None, "Default", 900),
    ],
)
def test_refresh_intervals(attributes, interval, policy, seconds):
    status = resolve(entity(**attributes), flags=["--now=2030-01-01T00:00:00Z"], refreshInterval=interval).status
    assert status["refreshPolicy"] == policy
    assert (
        0.9 * seconds - 1
        <= parse_instant(status["nextRefreshTime"]) - parse_instant(status["lastFetchTime"])
        <= seconds
    )


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        ({"namespace": "saml-operator", "evaluationOrder": 9}, {"evaluationOrder": -9}),
        ({"name": "z", "entityIDPattern": ".+"}, {"evaluationOrder": 1}),
        ({"name": "z"}, {"entityIDPattern": ".+"}),
        ({"name": "a"}, {}),
    ],
)
def test_ownership_order(winner, loser):
    sources = [{"inline": entity()}]
    lost, won = resolve_all(registration(sources=sources, **loser), registration(sources=sources, **winner))
    assert (won.reason, lost.reason, lost.files) == ("Published", "EntityConflict", {})


def test_realms_do_not_conflict():
    found = resolve_all(
        *(registration(realm, sources=[{"inline": entity()}], realm=realm) for realm in ("staging", "production"))
    )
    assert [each.reason for each in found] == ["Published"] * 2


@pytest.mark.parametrize(
    ("bound", "reason"),
    [(r"https://sp\..*", "Published"), ("https://sp", "EntityNotAllowed"), ("(", "EntityNotAllowed")],
)
def test_bounds(bound, reason):
    namespace = {
        "apiVersion": "v1",
        "kind": "Namespace",
        "metadata": {"name": "default", "annotations": {"saml-operator.io/allowed-entity-ids": bound}},
    }
    assert resolve(entity(), namespace).reason == reason


def test_a_target_that_is_someone_elses():
    assert resolve(entity(), config_map("sp-metadata", {})).reason == "TargetConflict"
