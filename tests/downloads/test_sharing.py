import asyncio
import errno
import time

from saml_operator.api.registration import Registration
from saml_operator.downloads import cache
from saml_operator.downloads.cache import DownloadCache
from saml_operator.metadata.spool import FileSpool
from tests.support.fetching import fetcher_in
from tests.support.resolving import LOOPBACK, resolve, resolve_all, secret
from tests.support.saml import entity, group, keys, registration, sign, sp, verify

FEED = group(*(entity(sp(n)) for n in range(200)))


def declared(number, source):
    return Registration.from_json(registration(f"sp-{number}", sources=[source], entityID=sp(number)))


def test_registrations_that_arrive_together_share_one_download(origin):
    source = origin.source(sign(FEED), verify=verify())
    found = resolve_all(
        *(registration(f"sp-{n}", f"team-{n}", [source], entityID=sp(n)) for n in range(200)), flags=[LOOPBACK]
    )
    assert all(each.verified for each in found)
    assert len(origin.seen) == 1


def test_a_bad_feed_is_downloaded_once_too(origin):
    source = origin.source(sign(FEED).replace("/acs", "/x"), verify=verify())
    found = resolve_all(
        *(registration(f"sp-{n}", sources=[source], entityID=sp(n)) for n in range(100)), flags=[LOOPBACK]
    )
    assert ({each.reason for each in found}, len(origin.seen)) == ({"SignatureInvalid"}, 1)


def test_other_credentials_or_trust_never_share(origin):
    signed = sign(FEED).encode()
    source = origin.source(
        lambda r: r.reply(200, signed) if r.headers["Authorization"] == "Bearer right" else r.reply(401),
        verify=verify(),
    )
    login = {"secretRef": {"name": "login"}}
    variants = {
        "a": source | login,
        "b": source | login,
        "c": source,
        "d": source | login | {"verify": verify(keys("other"))},
    }
    tokens = [secret(namespace=name, token="wrong" if name == "b" else "right") for name in variants]
    registrations = [registration("sp", name, [each], entityID=sp(1), realm=name) for name, each in variants.items()]
    found = resolve_all(*registrations, *tokens, flags=[LOOPBACK])
    assert [each.reason for each in found] == ["Published", "FetchFailed", "FetchFailed", "SignatureInvalid"]


def test_the_cache_evicts_and_frees_the_disk(origin, tmp_path):
    async def scenario():
        feeds = DownloadCache(3 * len(FEED))
        fetcher = fetcher_in(tmp_path, feeds)
        registrations = [declared(n, origin.source(FEED, f"/{n}")) for n in range(8)]
        for each in registrations:
            await fetcher.fetch(each, "")
            await asyncio.sleep(0.05)
        assert 0 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 3 * len(FEED)
        assert [bool(fetcher.last_results(registrations[n])[0].download) for n in (0, -1)] == [False, True]
        for each in registrations:
            feeds.release(each.key)
        assert (list(tmp_path.iterdir()), feeds.size) == ([], 0)

    asyncio.run(scenario())


def test_an_index_that_left_memory_is_read_back_from_disk(origin, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_INDEXED_ENTITIES", 300)

    async def scenario():
        fetcher = fetcher_in(tmp_path)
        (first,) = await fetcher.fetch(declared(1, origin.source(FEED)), "")
        before = first.download.index()
        await fetcher.fetch(declared(2, origin.source(FEED, "/other")), "")
        assert first.download.index() is not before
        assert first.download.index() == before

    asyncio.run(scenario())


def test_a_refresh_is_conditional_and_an_invalidation_is_not(origin, tmp_path):
    async def scenario():
        fetcher, one = fetcher_in(tmp_path), declared(1, origin.source(FEED))
        return [
            (await fetcher.fetch(one, "", time.monotonic() if forced else None))[0].download
            for forced in (False, False, True)
        ]

    first, second, third = asyncio.run(scenario())
    # The same bytes under the same trust are not verified again.
    assert first is second is third
    assert [("If-None-Match" in r.headers, r.headers["Cache-Control"]) for r in origin.seen] == [
        (False, None),
        (True, None),
        (False, "no-cache"),
    ]


def test_a_full_disk_is_named(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(FileSpool, "append", full)
    assert "cache disk is full" in resolve(entity()).message
