"""Reads the ConfigMaps and Secrets that a source names, always in the registration's own namespace."""

import binascii
import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import hex_digits_of
from saml_operator.api.source import PemSource, Signer, Source
from saml_operator.api.text import decode_text
from saml_operator.api.times import parse_duration
from saml_operator.metadata.certificates import PublicKey, der_blocks, fingerprint_of, public_key_of
from saml_operator.metadata.signature import Trust
from saml_operator.sources.base import Context, as_bytes


class _NoSuchKey(Failure):
    pass


async def read_object(context: Context, kind: str, name: str) -> Mapping[str, str | bytes]:
    namespace = context.registration.key.namespace
    data = await context.references.read(kind, namespace, name)
    if data is None:
        raise Failure(Reason.REFERENCE_NOT_FOUND, f"there is no {kind} {name} in the namespace {namespace}; create it")
    return data


async def read_key(context: Context, kind: str, name: str, key: str) -> str | bytes:
    data = await read_object(context, kind, name)
    if key not in data:
        raise _NoSuchKey(Reason.REFERENCE_NOT_FOUND, f"the {kind} {name} has no key {key}; add it or correct the name")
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


@dataclass
class Keys:
    """What a list of `verify` names."""

    # With the certificates that they came in.
    keys: dict[PublicKey, list[bytes]] = field(default_factory=dict)
    fingerprints: set[str] = field(default_factory=set)
    failures: list[Failure] = field(default_factory=list)
    # An entry could not be read, so there may be more. One that is empty or has lost its key is known to name none.
    is_partial: bool = False


async def read_keys(context: Context, signers: list[Signer], list_name: str) -> Keys:
    found = Keys()
    for index, signer in enumerate(signers):
        if signer.fingerprint:
            found.fingerprints.add(hex_digits_of(signer.fingerprint))
            continue
        is_blank = False
        try:
            pem = await read_pem(context, signer)
            is_blank = not pem.removeprefix(codecs.BOM_UTF8).strip()
            # An empty list of revoked keys is kept ready for the day that it is needed.
            for der in () if is_blank and list_name == "revoked" else der_blocks(pem):
                found.keys.setdefault(public_key_of(der), []).append(der)
        except ValueError as error:
            problem = "it is not PEM, base64 or DER" if isinstance(error, binascii.Error) else error
            found.failures.append(Failure(Reason.INVALID_SPEC, f"verify.{list_name}[{index}] is unusable: {problem}"))
            found.is_partial |= not is_blank
        except Failure as failure:
            found.failures.append(failure.detached())
            found.is_partial |= not isinstance(failure, _NoSuchKey)
    return found


async def read_trust(context: Context, source: Source) -> Trust | None:
    verify = source.verify
    if verify is None:
        return None
    pinned = await read_keys(context, verify.certificates, "certificates")
    revoked = await read_keys(context, verify.revoked, "revoked")
    if failures := [*pinned.failures, *revoked.failures]:
        raise failures[0]
    by_fingerprint = {key for key, ders in pinned.keys.items() if revoked.fingerprints & set(map(fingerprint_of, ders))}
    return Trust(
        keys=tuple(sorted(pinned.keys, key=lambda key: key.der)),
        fingerprints=tuple(sorted(pinned.fingerprints)),
        require_signed_root=verify.require_signed_root,
        allow_sha1=verify.allow_sha1,
        max_validity=parse_duration(verify.max_validity) if verify.max_validity else None,
        revoked_keys=tuple(sorted({*revoked.keys, *by_fingerprint}, key=lambda key: key.der)),
        revoked_fingerprints=tuple(sorted(revoked.fingerprints)),
    )
