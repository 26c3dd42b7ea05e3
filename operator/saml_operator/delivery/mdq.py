"""The Metadata Query Protocol."""

import asyncio
import re
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from urllib.parse import unquote

from aiohttp import HttpVersion11, web

from saml_operator.delivery.entities import Served
from saml_operator.delivery.replies import Replies
from saml_operator.delivery.view import View
from saml_operator.metadata.entity import entity_key

PREFIX = "/entities"
_TYPES = ("application/samlmetadata+xml", "application/xml", "text/xml")
_SHA1 = re.compile(r"\{sha1\}([0-9a-f]{40})")
_PIECE_BYTES = 128 * 1024


def _weights(header: str) -> dict[str, float]:
    weights = {}
    for item in header.lower().split(","):
        name, *parameters = (part.strip() for part in item.split(";"))
        quality = next((parameter[2:] for parameter in parameters if parameter.startswith("q=")), "1")
        weights[name] = float(quality) if re.fullmatch(r"\d*\.?\d+", quality, re.ASCII) else 1
    return weights


@lru_cache(maxsize=64)
def _content_type(accept: str) -> str | None:
    weights = _weights(accept.strip() or "*/*")
    for kind in _TYPES:
        ranges = (kind, f"{kind.partition('/')[0]}/*", "*/*")
        if next((weights[name] for name in ranges if name in weights), 0) > 0:
            return kind
    return None


@lru_cache(maxsize=64)
def _takes_gzip(accept_encoding: str) -> bool:
    weights = _weights(accept_encoding)
    return weights.get("gzip", weights.get("*", 0)) > 0


def _refuse(status: int, text: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=headers)


class MdqRoutes:
    def __init__(self, view: View, replies: Replies, clock: Callable[[], float] = time.time) -> None:
        self._view = view
        self._replies = replies
        self._clock = clock

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.version < HttpVersion11:
            return _refuse(505, "MDQ needs HTTP/1.1")
        if request.method not in ("GET", "HEAD"):
            return _refuse(405, "only GET is allowed", {"Allow": "GET, HEAD"})
        content_type = _content_type(request.headers.get("Accept", ""))
        if content_type is None:
            return _refuse(406, f"only {_TYPES[0]} is available")
        if not self._view.ready.is_set():
            return self._unsure()
        now, segment = self._clock(), request.rel_url.raw_path[len(PREFIX) + 1 :]
        if not segment:
            if not self._view.is_whole:
                return self._unsure()
            entities = [served for _, _, served in self._view.entries(now)]
            return await self._send(request, content_type, entities, now) if entities else self._absent()
        identifier = unquote(segment)
        if hashed := _SHA1.fullmatch(identifier):
            readings: dict[str, str | None] = {hashed[1]: None}
        elif identifier.startswith("{sha1}"):
            return _refuse(400, "{sha1} must be followed by 40 lower-case hex digits")
        else:
            # In the protocol + is itself. CAS sends it for a space, so that reading comes second.
            spaced = [unquote(segment.replace("+", " "))] if "+" in segment else []
            readings = {entity_key(reading): reading for reading in (identifier, *spaced)}
        for key in readings:
            if found := self._view.find(key, now):
                return await self._send(request, content_type, [found[1]], now)
        return (
            self._unsure() if any(self._view.might_hold(*reading) for reading in readings.items()) else self._absent()
        )

    def _absent(self) -> web.Response:
        return _refuse(404, "no such entity", {"Cache-Control": f"max-age={int(self._view.scope.cache_duration)}"})

    def _unsure(self) -> web.Response:
        """A client takes a 404 for a withdrawal, and keeps its own copy on anything else."""
        return _refuse(503, "the published metadata could not be read yet", {"Retry-After": "5"})

    async def _send(
        self, request: web.BaseRequest, content_type: str, entities: Sequence[Served], now: float
    ) -> web.StreamResponse:
        terms, gzipped = self._replies.terms(now), _takes_gzip(request.headers.get("Accept-Encoding", ""))
        tag = terms.tag(entities)
        max_age = min((terms.cache_duration, *(e.valid_until - now for e in entities if e.valid_until is not None)))
        headers = {
            "ETag": f'"{tag}-gzip"' if gzipped else f'"{tag}"',
            "Last-Modified": terms.last_modified(entities),
            "Cache-Control": f"max-age={int(max_age)}",
            "Vary": "Accept, Accept-Encoding",
        }
        if (known := request.if_none_match) is not None:
            # A proxy that compresses adds to the end of a tag.
            is_unchanged = any(each.value == "*" or each.value.startswith(tag) for each in known)
        else:
            # An aggregate's date does not move when an entity leaves it, or a reply's when the key changes.
            is_unchanged = (
                len(entities) == 1
                and not terms.key
                and request.headers.get("If-Modified-Since") == headers["Last-Modified"]
            )
        if is_unchanged:
            return web.Response(status=304, headers=headers)
        headers["Content-Type"] = content_type
        if gzipped:
            headers["Content-Encoding"] = "gzip"
        if len(entities) == 1:
            return web.Response(body=await self._replies.entity(terms, tag, entities[0], gzipped), headers=headers)
        return await stream(request, headers, await self._replies.aggregate(terms, tag, entities), gzipped)


async def stream(
    request: web.BaseRequest, headers: dict[str, str], pieces: Iterator[bytes], gzipped: bool = False
) -> web.StreamResponse:
    response = web.StreamResponse(headers=headers)
    compressor = zlib.compressobj(1, wbits=31) if gzipped else None
    try:
        await response.prepare(request)
        if request.method == "HEAD":
            return response
        buffer = bytearray()
        for piece in pieces:
            buffer += piece
            if len(buffer) >= _PIECE_BYTES:
                await response.write(compressor.compress(buffer) if compressor else bytes(buffer))
                buffer.clear()
                # A fast reader never makes `write` wait, and look-ups must get their turn.
                await asyncio.sleep(0)
        await response.write_eof(compressor.compress(buffer) + compressor.flush() if compressor else bytes(buffer))
    except ConnectionError:
        pass
    return response
