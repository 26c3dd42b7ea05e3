"""`configMap`: one key of a ConfigMap, or all of its *.xml."""

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import Source
from saml_operator.sources.base import Context, Location, RawDocument, Reply
from saml_operator.sources.support.references import read_key, read_object


async def locate(source: Source, context: Context) -> list[Location]:
    assert source.config_map is not None
    name, key = source.config_map.name, source.config_map.key
    if key:
        contents = [("", await read_key(context, "ConfigMap", name, key))]
    else:
        data = await read_object(context, "ConfigMap", name)
        contents = sorted((key, value) for key, value in data.items() if key.lower().endswith(".xml"))
        if not contents:
            raise Failure(Reason.REFERENCE_NOT_FOUND, f"the ConfigMap {name} has no *.xml key; add one or set key")
    reply = Reply([RawDocument.of(value, key) for key, value in contents], is_collection=not key)
    return [Location.fixed(f"ConfigMap {name}", ("configMap", contents), reply)]
