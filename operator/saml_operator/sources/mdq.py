"""`mdq`: a client of the Metadata Query Protocol."""

from urllib.parse import quote

from saml_operator.api.source import Source
from saml_operator.metadata.entity import entity_key
from saml_operator.net.http import NotFound, download
from saml_operator.net.labels import label_of
from saml_operator.sources.base import Context, Location, RawDocument, Reply
from saml_operator.sources.support.connection import http_connection
from saml_operator.sources.url import expand_address

_HEADERS = {"accept": "application/samlmetadata+xml", "accept-charset": "utf-8"}


async def locate(source: Source, context: Context) -> list[Location]:
    assert source.mdq is not None
    connection = await http_connection(context, source)
    base, mark, query = expand_address(source, context, source.mdq.base_url).partition("?")
    path = base.rstrip("/").removesuffix("/entities") + "/entities"
    entity_id = context.registration.spec.entity_id
    key = entity_key(entity_id) if entity_id else None
    if entity_id:
        # A segment of dots alone would be read as a step in the path.
        by_hash = source.mdq.sha1 or not entity_id.strip(".")
        path += "/" + quote(f"{{sha1}}{key}" if by_hash else entity_id, safe="")
    address = path + mark + query

    async def read(previous: object, bypass_caches: bool) -> Reply | None:
        try:
            got = await download(
                context.reach, address, connection, previous, bypass_caches=bypass_caches, headers=_HEADERS
            )
        except NotFound:
            return Reply([], is_gone=True)
        return None if got is None else Reply([RawDocument(lambda: got.body, expected_key=key)], got.validator)

    return [Location(label_of(source.mdq.base_url), ("mdq", address, connection.identity), read)]
