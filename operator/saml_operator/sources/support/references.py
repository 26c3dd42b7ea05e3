"""Reads the ConfigMaps and Secrets that a source names, always in the registration's own namespace."""

from collections.abc import Mapping

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import PemSource, Source
from saml_operator.api.text import decode_text
from saml_operator.api.times import parse_duration
from saml_operator.metadata.certificates import PublicKey, load_public_keys
from saml_operator.metadata.signature import Trust
from saml_operator.sources.base import Context, as_bytes


async def read_object(context: Context, kind: str, name: str) -> Mapping[str, str | bytes]:
    namespace = context.registration.key.namespace
    data = await context.references.read(kind, namespace, name)
    if data is None:
        raise Failure(Reason.REFERENCE_NOT_FOUND, f"there is no {kind} {name} in the namespace {namespace}; create it")
    return data


async def read_key(context: Context, kind: str, name: str, key: str) -> str | bytes:
    data = await read_object(context, kind, name)
    if key not in data:
        raise Failure(Reason.REFERENCE_NOT_FOUND, f"the {kind} {name} has no key {key}; add it or correct the name")
    return data[key]


async def read_pem(context: Context, holder: PemSource) -> bytes:
    for kind, reference in (("ConfigMap", holder.config_map_key_ref), ("Secret", holder.secret_key_ref)):
        if reference:
            return as_bytes(await read_key(context, kind, reference.name, reference.key))
    return as_bytes(holder.pem or "")


async def read_secret(context: Context, source: Source, *wanted: str) -> dict[str, str]:
    """The text of the wanted keys, less the line end that `echo` and editors add. At least one must be there."""
    if source.secret_ref is None:
        return {}
    name = source.secret_ref.name
    data = await read_object(context, "Secret", name)
    try:
        found = {key: decode_text(as_bytes(data[key])).rstrip("\r\n") for key in wanted if key in data}
    except ValueError:
        raise Failure(Reason.INVALID_SPEC, f"a value in the Secret {name} is not UTF-8 text") from None
    if not found:
        raise Failure(Reason.REFERENCE_NOT_FOUND, f"the Secret {name} has none of the keys {', '.join(wanted)}")
    return found


async def read_trust(context: Context, source: Source) -> Trust | None:
    verify = source.verify
    if verify is None:
        return None
    keys: set[PublicKey] = set()
    fingerprints = set()
    for index, signer in enumerate(verify.certificates):
        if signer.fingerprint:
            fingerprints.add(signer.fingerprint.lower().replace(":", "").replace(" ", "")[-64:])
            continue
        try:
            keys.update(load_public_keys(await read_pem(context, signer)))
        except ValueError as error:
            raise Failure(Reason.INVALID_SPEC, f"verify.certificates[{index}] is unusable: {error}") from None
    return Trust(
        keys=tuple(sorted(keys, key=lambda key: key.der)),
        fingerprints=tuple(sorted(fingerprints)),
        require_signed_root=verify.require_signed_root,
        allow_sha1=verify.allow_sha1,
        max_validity=parse_duration(verify.max_validity) if verify.max_validity else None,
    )
