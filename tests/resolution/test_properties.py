import random

import pytest

from saml_operator.api.registration import Registration
from saml_operator.downloads.schedule import next_refresh
from saml_operator.metadata.entity import Published
from saml_operator.resolution.selection import Chosen
from saml_operator.resolution.shards import CAPACITY, Shard, Summary, Version, digest_of, lay_out
from tests.support.saml import registration, sha1

PATTERN = Registration.from_json(registration(sources=[{"inline": "x"}], entityIDPattern=".+"))


def chosen(name, size=1, valid_until=None, content=b"same"):
    return Chosen(None, sha1(name), "source", False, (), valid_until, None, size, content)


@pytest.mark.parametrize("seed", range(30))
def test_sharding(seed):
    chance = random.Random(seed)
    sizes = chance.choice([(500, 9000), (1000, 999_000)])
    entities = [chosen(f"{seed}-{n}", chance.randint(*sizes)) for n in range(chance.choice([1, 3, 150, 2500]))]
    shards = lay_out(PATTERN, entities)
    assert shards[0].name == "sp-metadata"
    assert sorted(e.key for shard in shards for e in shard.entities) == sorted(e.key for e in entities)
    for shard in shards:
        assert sum(e.size + 200 for e in shard.entities) <= CAPACITY < 2**20
        assert all(e.key.startswith(shard.name[len("sp-metadata-") :]) for e in shard.entities)
    assert lay_out(PATTERN, chance.sample(entities, len(entities))) == shards
    changed = lay_out(PATTERN, [entities[0]._replace(content=b"new"), *entities[1:]])
    assert sum(old != new for old, new in zip(shards, changed, strict=True)) == 1


@pytest.mark.parametrize(
    ("published", "offered", "stays"),
    [
        (100, 100, True),
        (100, 200, True),
        (100, 201, False),
        (100, 99, False),
        (None, 100, False),
        (100, None, False),
        (None, None, True),
    ],
)
def test_a_later_valid_until_is_written_only_when_due(published, offered, stays):
    old = Summary("", {sha1("a"): Version(b"same", published)}, False)
    assert Shard("x", [chosen("a", valid_until=offered)]).is_served_by(old, now=0) == stays


def test_scheduling():
    chance = random.Random(3)
    for _ in range(5000):
        now, interval, failures = chance.uniform(1e9, 2e9), chance.uniform(30, 1e5), chance.choice([0, 0, 1, 5, 5000])
        left = chance.choice([None, chance.uniform(2, 1e5)])
        arguments = now, interval, left and now + left
        wait = next_refresh(*arguments, failures=failures, chance=chance.random()) - now
        assert (
            0
            < wait
            <= next_refresh(*arguments, failures=failures) - now
            <= min(interval, 0.75 * (left or 1e9), 300 if failures else 1e9)
        )


def test_backoff_grows_and_retry_after_is_honoured():
    assert [next_refresh(0, 3600, None, failures=n) for n in (1, 2, 3, 8, 9, 99)] == [2, 4, 8, 256, 300, 300]
    assert 900 <= next_refresh(0.9, 3600, None, failures=1, retry_after=900, chance=1) - 0.9 <= 901


def test_stored_forms_do_not_change():
    """ConfigMaps and statuses that earlier releases wrote depend on these exact bytes."""
    form = Published(b'<a b="c"><d/></a>', 1893456000.5, "PT1H")
    document = b'<?xml version="1.0" encoding="UTF-8"?>\n'
    document += b'<a b="c" validUntil="2030-01-01T00:00:00.500Z" cacheDuration="PT1H"><d/></a>\n'
    assert (form.render(), Published.split(document)) == (document, form)
    assert (
        digest_of({"b": b"", "a": b"xy"}) == "sha256:b98d0be4bcf0c8475f29ca2e2f1f90f5ca17e197e5aae8eb49227522235ba310"
    )
    assert PATTERN.spec.sources[0].id == "5e2b580eb5c3"
