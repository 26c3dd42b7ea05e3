"""`inline`: XML in the resource itself."""

from saml_operator.api.source import Source
from saml_operator.sources.base import Context, Location, RawDocument, Reply


async def locate(source: Source, _: Context) -> list[Location]:
    assert source.inline is not None
    return [Location.fixed("inline", ("inline", source.inline), Reply([RawDocument.of(source.inline)]))]
