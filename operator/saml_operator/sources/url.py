"""`url`: one document over HTTP, with mirrors."""

import os
from typing import IO

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.files import is_gzip
from saml_operator.api.source import HTTPS_ONLY, Source
from saml_operator.net.connection import Connection
from saml_operator.net.http import download
from saml_operator.net.labels import label_of
from saml_operator.sources.base import Context, Location, RawDocument, Reply
from saml_operator.sources.support.connection import http_connection
from saml_operator.sources.support.placeholders import expand

_SMALL_BYTES = 16 * 1024


async def locate(source: Source, context: Context) -> list[Location]:
    assert source.url is not None
    connection = await http_connection(context, source)
    return [_location(source, context, connection, written) for written in (source.url, *(source.mirrors or ()))]


def expand_address(source: Source, context: Context, written: str) -> str:
    """The schema could not see what a placeholder stands for, so its rule on plain http is applied again."""
    address = expand(written, context.policy.variables).strip()
    if source.needs_https and address.lower().startswith("http:"):
        raise Failure(Reason.INVALID_SPEC, HTTPS_ONLY[1])
    return address


def _is_small(body: IO[bytes]) -> bool:
    """A body that is still packed may unpack to any size."""
    size = body.seek(0, os.SEEK_END)
    return not is_gzip(body) and size < _SMALL_BYTES


def _location(source: Source, context: Context, connection: Connection, written: str) -> Location:
    address = expand_address(source, context, written)

    async def read(previous: object, bypass_caches: bool) -> Reply | None:
        got = await download(context.reach, address, connection, previous, bypass_caches=bypass_caches)
        if got is None:
            return None
        return Reply([RawDocument(lambda: got.body)], got.validator, is_small=_is_small(got.body))

    return Location(label_of(written), ("url", address, connection.identity), read)
