"""`generate`: metadata written from a URL and a certificate."""

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import Source
from saml_operator.metadata.certificates import der_blocks, to_pem
from saml_operator.metadata.generate import generate_metadata
from saml_operator.sources.base import Context, Location, RawDocument, Reply
from saml_operator.sources.support.references import read_pem


async def locate(source: Source, context: Context) -> list[Location]:
    given, entity_id = source.generate, context.registration.spec.entity_id
    assert given is not None and entity_id is not None
    try:
        document = generate_metadata(
            entity_id,
            given.assertion_consumer_service_url,
            given.binding,
            given.certificate,
            given.single_logout_service_url,
            given.name_id_formats,
            [(_as_pem(await read_pem(context, each)), each.use) for each in given.certificates],
            given.authn_requests_signed,
        )
    except ValueError as error:
        raise Failure(Reason.INVALID_SPEC, f"generate: {error}") from None
    return [Location.fixed("generate", ("generate", document), Reply([RawDocument.of(document)]))]


def _as_pem(data: bytes) -> str:
    return "".join(map(to_pem, der_blocks(data)))
