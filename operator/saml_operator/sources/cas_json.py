"""`json`: CAS's saml-sp-metadata.json, a map from service id to the few facts that make an SP."""

from collections.abc import Iterator

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.relaxed_json import load_relaxed_json
from saml_operator.api.source import HTTP_POST, Source
from saml_operator.metadata.generate import generate_metadata
from saml_operator.net.threads import in_thread
from saml_operator.sources.base import Context, Location, RawDocument, Reply, SourcePolicy, as_bytes
from saml_operator.sources.file import open_file, path_of
from saml_operator.sources.support.references import read_key

FILE_NAME = "saml-sp-metadata.json"
_NEEDED = ("entityId", "assertionConsumerServiceUrl", "certificate")


async def locate(source: Source, context: Context) -> list[Location]:
    assert source.cas_json is not None
    reference, written = source.cas_json.config_map, source.cas_json.file or ""
    if reference:
        label = f"ConfigMap {reference.name}"
        data = as_bytes(await read_key(context, "ConfigMap", reference.name, reference.key or FILE_NAME))
    else:
        label = f"file {written}"
        data = await in_thread(lambda: _read_file(written, context.policy))
    return [Location.fixed(label, ("json", data), Reply(_documents(data), is_collection=True))]


def _read_file(written: str, policy: SourcePolicy) -> bytes:
    with open_file(path_of(written, policy)) as file:
        data = file.read(policy.limits.document_size + 1)
    if len(data) > policy.limits.document_size:
        raise policy.limits.too_large()
    return data


def _documents(data: bytes) -> Iterator[RawDocument]:
    try:
        services = load_relaxed_json(data)
    except ValueError as error:
        raise Failure(Reason.INVALID_METADATA, str(error)) from None
    for name, entry in services.items():
        if name == "@class":
            continue
        try:
            yield RawDocument.of(_generate(entry if isinstance(entry, dict) else {}), name)
        except ValueError as error:
            yield RawDocument.broken(name, Failure(Reason.INVALID_METADATA, str(error)))


def _generate(entry: dict[str, object]) -> bytes:
    text = {name: value.strip() for name, value in entry.items() if isinstance(value, str)}
    if missing := [name for name in _NEEDED if not text.get(name)]:
        raise ValueError(f"the entry lacks {', '.join(missing)}")
    entity_id, url, certificate = (text[name] for name in _NEEDED)
    return generate_metadata(entity_id, url, text.get("binding") or HTTP_POST, certificate)
