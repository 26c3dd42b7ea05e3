"""`rest`: an endpoint written for CAS's REST metadata resolver."""

from collections.abc import Iterator
from typing import IO
from urllib.parse import urlencode

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.relaxed_json import load_relaxed_json
from saml_operator.api.source import Source
from saml_operator.net.http import download
from saml_operator.net.labels import label_of
from saml_operator.sources.base import Context, Location, RawDocument, Reply
from saml_operator.sources.support.connection import http_connection
from saml_operator.sources.support.stored import stored_certificate, stored_xml
from saml_operator.sources.url import expand_address

_HEADERS = {"content-type": "application/xml", "accept": "application/json, */*;q=0.8"}


async def locate(source: Source, context: Context) -> list[Location]:
    assert source.rest is not None
    connection = await http_connection(context, source)
    spec, method = context.registration.spec, source.rest.method
    # CAS sends its serviceId. `import-cas` adds the (?i), so the endpoint never saw that.
    service_id = spec.entity_id or (spec.entity_id_pattern or "").removeprefix("(?i)")
    address = expand_address(source, context, source.rest.url)
    address += ("&" if "?" in address else "?") + urlencode({"entityId": service_id})

    async def read(previous: object, bypass_caches: bool) -> Reply | None:
        got = await download(
            context.reach, address, connection, previous, bypass_caches=bypass_caches, method=method, headers=_HEADERS
        )
        return None if got is None else Reply(_documents(got.body), got.validator)

    return [Location(label_of(source.rest.url), ("rest", method, address, connection.identity), read)]


def _documents(body: IO[bytes]) -> Iterator[RawDocument]:
    """A generator, so that the JSON is parsed where the XML is: off the event loop."""
    with body:
        data = body.read()
    try:
        if data.lstrip().startswith(b"<"):
            raise ValueError("it is an HTML page or bare XML; for XML use a url source")
        document = load_relaxed_json(data)
        if not isinstance(document.get("value"), str):
            raise ValueError('it has no field "value"')
    except ValueError as error:
        raise Failure(Reason.INVALID_METADATA, f"the reply is not a CAS metadata document: {error}") from None
    yield RawDocument.of(stored_xml(document["value"]), certificate=stored_certificate(document.get("signature")))
