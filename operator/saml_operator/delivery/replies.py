"""The bodies of MDQ replies. Each is a function of the entities, the key and the date, so all replicas agree."""

import asyncio
import gzip
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from email.utils import formatdate
from functools import lru_cache, partial

from cachetools import LRUCache

from saml_operator.api.times import DAY, format_iso_duration
from saml_operator.delivery.entities import Served
from saml_operator.metadata.canonical import end_tag, start_tag
from saml_operator.metadata.entity import validity_attributes
from saml_operator.metadata.signing import SigningKey, make_signable
from saml_operator.metadata.xml import DECLARATION, MD
from saml_operator.net.threads import in_thread

_CACHE_BYTES = 64 * 1024 * 1024
_SIGNING_THREADS = 2
# An entity up to this size is signed or packed in about a millisecond, and a thread would cost as much again.
_SMALL_BYTES = 64 * 1024
_http_date = lru_cache(maxsize=1024)(partial(formatdate, usegmt=True))


@dataclass(frozen=True, slots=True)
class Terms:
    """All besides the entities that a reply depends on."""

    key: SigningKey | None
    cache_duration: float
    valid_until: float | None
    day: float

    def tag(self, entities: Sequence[Served]) -> str:
        basis = repr((self.key and self.key.id, self.cache_duration)).encode()
        # A new day changes a lone entity's reply only if it moves the validUntil.
        own = entities[0].valid_until if len(entities) == 1 else None
        until = (
            None if own is not None and self.valid_until is not None and own <= self.valid_until else self.valid_until
        )
        return hashlib.sha256(b"%b%r%b" % (basis, until, b"".join(entity.digest for entity in entities))).hexdigest()[
            :40
        ]

    def last_modified(self, entities: Sequence[Served]) -> str:
        return _http_date(max(self.day, *(entity.modified for entity in entities)))

    def element(self, entity: Served) -> bytes:
        element = entity.form(self.cache_duration, self.valid_until).element()
        return make_signable(element) if self.key else element


class Replies:
    def __init__(self, key: Callable[[], SigningKey | None], cache_duration: float, reply_validity: float) -> None:
        self._key = key
        self._cache_duration = cache_duration
        self._reply_validity = reply_validity
        self._cache: LRUCache[tuple[str, str], bytes] = LRUCache(_CACHE_BYTES, getsizeof=len)
        self._making: dict[tuple[str, str], asyncio.Task[bytes]] = {}
        self._threads = asyncio.Semaphore(_SIGNING_THREADS)
        # Its own, so that signing a whole federation holds up no look-up.
        self._aggregate_thread = asyncio.Semaphore(1)

    def terms(self, now: float) -> Terms:
        key, day = self._key(), now - now % DAY
        return Terms(key, self._cache_duration, day + self._reply_validity if key else None, day if key else 0)

    async def entity(self, terms: Terms, tag: str, entity: Served, gzipped: bool) -> bytes:
        """All before the entity's content is cached, signature included. The content is in the view already."""
        if gzipped and (found := self._cache.get((tag, "gzip"))):
            return found
        threads = self._threads if len(entity.body) > _SMALL_BYTES else None
        content = memoryview(entity.body)[entity.body.index(b">") + 1 :]
        if terms.key is None:
            body = entity.form(terms.cache_duration).render()
        elif head := self._cache.get((tag, "head")):
            body = b"".join((head, content, b"\n"))
        else:
            element = terms.element(entity)
            bare = start_tag(element)
            start, rest = bare[:-1] + f' ID="_{tag}">'.encode(), element[len(bare) :]
            sign = partial(terms.key.signature, f"_{tag}", start, [rest.removesuffix(end_tag(bare))])
            # `make_signable` may have changed the content, and then the head does not fit what the view has.
            name = tag, "head" if rest == content else "head of changed content"
            body = await self._cached(name, lambda: DECLARATION + start + sign(), threads) + rest + b"\n"
        if gzipped:
            return await self._cached((tag, "gzip"), partial(gzip.compress, body, 6, mtime=0), threads)
        return body

    async def aggregate(self, terms: Terms, tag: str, entities: Sequence[Served]) -> Iterator[bytes]:
        """Only the signature is cached. The rest is produced as it is sent."""
        validity = validity_attributes(terms.valid_until, format_iso_duration(terms.cache_duration))
        start = f'<md:EntitiesDescriptor xmlns:md="{MD}" ID="_{tag}"'.encode() + validity + b">"

        def members() -> Iterator[bytes]:
            return (b"\n" + terms.element(entity) for entity in entities)

        signature = b""
        if terms.key:
            sign = partial(terms.key.signature, f"_{tag}", start, members())
            signature = await self._cached((tag, "signature"), sign, self._aggregate_thread)

        def pieces() -> Iterator[bytes]:
            yield DECLARATION + start + signature
            yield from members()
            yield end_tag(start) + b"\n"

        return pieces()

    async def _cached(
        self, name: tuple[str, str], make: Callable[[], bytes], threads: asyncio.Semaphore | None
    ) -> bytes:
        if found := self._cache.get(name):
            return found
        if threads is None:
            return self._keep(name, make())
        if name not in self._making:
            self._making[name] = asyncio.create_task(self._make(name, make, threads))
        return await asyncio.shield(self._making[name])

    async def _make(self, name: tuple[str, str], make: Callable[[], bytes], threads: asyncio.Semaphore) -> bytes:
        try:
            async with threads:
                return self._keep(name, await in_thread(make))
        finally:
            del self._making[name]

    def _keep(self, name: tuple[str, str], made: bytes) -> bytes:
        if len(made) <= _CACHE_BYTES:
            self._cache[name] = made
        return made
