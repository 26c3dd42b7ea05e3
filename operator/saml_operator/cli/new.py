"""`saml-operator new`."""

import asyncio
import hashlib
import io
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import click

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.files import blocks_of
from saml_operator.api.limits import Limits
from saml_operator.api.model import Json
from saml_operator.api.text import object_name
from saml_operator.api.times import earliest, format_instant
from saml_operator.cli.manifests import BadInput, to_yaml
from saml_operator.cli.settings import ANYWHERE, Flags, cache_directory
from saml_operator.cli.suggestions import suggest_login
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import expiries_in
from saml_operator.metadata.checks import EXPIRY_NOTICE, problems_in
from saml_operator.metadata.reader import read_document
from saml_operator.metadata.repairs import UNUSABLE, why_unusable
from saml_operator.metadata.signature import Trust
from saml_operator.metadata.spool import MemorySpool
from saml_operator.metadata.stream import encoding_of
from saml_operator.metadata.walk import Document
from saml_operator.net.connection import Connection, Reach
from saml_operator.net.egress import Guard
from saml_operator.net.http import download
from saml_operator.net.labels import label_of

# kubectl keeps a copy of what it applies in an annotation, which holds 256 KiB.
_MAX_INLINE_BYTES = 200_000
_TIMEOUT = 120


def new(flags: Flags) -> None:
    location: str = flags["location"]
    is_url = location.startswith(("http://", "https://"))
    try:
        data = asyncio.run(_download(location, flags["ca"])) if is_url else _read_file(Path(location))
        document = _read(data, None)
        selector, comments = _selector(document, flags["entity_id"])
        name = flags["name"] or _name(selector.get("entityID") or (location if is_url else Path(location).stem))
        source = _url_source(location, flags, comments) if is_url else _file_source(Path(location), data, comments)
        source |= _trust(document, data, location, name, comments)
        login = _login(document, selector.get("entityID"), comments)
        comments += _warnings(document, selector.get("entityID"), "inline" in source)
    except Failure as failure:
        raise click.ClickException(f"{label_of(location)}: {failure.message}") from None
    except OSError as error:
        raise BadInput(f"{label_of(location)}: {error.strerror}") from None
    metadata = {"name": name} | ({"namespace": flags["namespace"]} if flags["namespace"] else {})
    resource = {
        "apiVersion": names.API_VERSION,
        "kind": names.KIND,
        "metadata": metadata,
        "spec": selector | {"sources": [source]} | login,
    }
    click.echo(to_yaml(resource, comments), nl=False)


async def _download(url: str, ca: Path | None) -> bytes:
    with cache_directory(None) as scratch:
        connection = Connection(ca=ca.read_text() if ca else None)
        try:
            async with asyncio.timeout(_TIMEOUT):
                got = await download(Reach(ANYWHERE, Limits(), scratch), url, connection, None, bypass_caches=True)
        except TimeoutError:
            raise Failure(Reason.FETCH_FAILED, f"timed out after {_TIMEOUT}s") from None
        assert got is not None
        with got.body:
            return got.body.read()


def _read_file(path: Path) -> bytes:
    data, limits = bytearray(), Limits()
    for block in blocks_of(io.BytesIO(path.read_bytes()), 2**20):
        data += block
        if len(data) > limits.document_size:
            raise limits.too_large()
    return bytes(data)


def _warnings(document: Document, entity_id: str | None, is_inline: bool) -> Iterator[str]:
    """What does not work now, or will stop working."""
    now = time.time()
    named = [entity for entity in document.entities if entity.entity_id == entity_id]
    until = earliest(
        document.valid_until,
        *(entity.valid_until for entity in named),
        *(role.valid_until for entity in named for role in entity.roles),
    )
    if until is not None and until <= now:
        yield f"The metadata expired at {format_instant(until)}; it is not published until it is renewed."
    elif until is not None and is_inline:
        yield (
            f"This copy is never refreshed, and logins stop when it expires at {format_instant(until)} "
            "(validUntil). Use a url."
        )
    for entity in named:
        for flaw in UNUSABLE.keys() & entity.flaws:
            raise Failure(Reason(flaw), why_unusable(flaw, entity.body()))
        body = entity.body()
        for problem in problems_in(xml.parse(body), now):
            yield f"{problem.severity.capitalize()} {problem.code}: {problem.message}."
        if is_inline and (expiry := earliest(*(each for each in expiries_in(body) if each > now + EXPIRY_NOTICE))):
            yield (
                f"A certificate in this copy expires at {format_instant(expiry)}. "
                "Replace the copy when the SP changes its key."
            )
    if is_inline and any(Reason.PRIVATE_KEY in entity.flaws for entity in document.entities):
        raise Failure(Reason.PRIVATE_KEY, UNUSABLE[Reason.PRIVATE_KEY])


def _read(data: bytes, trust: Trust | None) -> Document:
    return read_document(io.BytesIO(data), MemorySpool(), trust, Limits(), time.time())


def _selector(document: Document, wanted: str | None) -> tuple[Json, list[str]]:
    held = [e.entity_id for e in document.entities if any(role.name == "SPSSODescriptor" for role in e.roles)]
    if not held or (wanted and wanted not in held):
        raise Failure(Reason.ENTITY_NOT_FOUND, f"it holds no service provider (SPSSODescriptor) {wanted or ''}".strip())
    if wanted or len(held) == 1:
        return {"entityID": wanted or held[0]}, []
    return {"entityIDPattern": ".+"}, [
        f"This publishes all {len(held)} service providers. Narrow the pattern, or use --entity-id."
    ]


def _login(document: Document, entity_id: str | None, comments: list[str]) -> Json:
    entity = next((each for each in document.entities if each.entity_id == entity_id), None)
    login, unknown = suggest_login(xml.parse(entity.body())) if entity else ({}, [])
    if login:
        comments.append(
            "login is what the metadata asks for. Keep only what the application needs. It takes a "
            "SamlIdentityProvider that lists these attributes; where the realm has none, remove it."
        )
    if unknown:
        comments.append(f"It also asks for {', '.join(unknown)}. Ask an administrator for their names in the realm.")
    return {"login": login} if login else {}


def _name(text: str) -> str:
    return object_name(text.partition("://")[2].partition("/")[0].rpartition("@")[2] or text, "service-provider")


def _url_source(url: str, flags: Flags, comments: list[str]) -> Json:
    try:
        Guard(flags["allow_network"]).check_proxied(urlsplit(url).hostname or "")
    except Failure:
        comments.append("The address is not public: the operator needs --allow-network to reach it.")
    return {"url": url} | ({"ca": {"pem": flags["ca"].read_text()}} if flags["ca"] else {})


def _file_source(path: Path, data: bytes, comments: list[str]) -> Json:
    if len(data) > _MAX_INLINE_BYTES:
        comments.append(f"The file is too large to inline: put {path.name} under the operator's --file-root.")
        return {"file": path.name}
    # An XML parser reads CRLF as LF, so this changes nothing that a signature covers.
    return {"inline": data.decode(encoding_of(data)).replace("\r\n", "\n").strip() + "\n"}


def _trust(document: Document, data: bytes, location: str, name: str, comments: list[str]) -> Json:
    if document.claimed_certificates is None:
        comments.append("The metadata is not signed, so it is only as trustworthy as the way that it arrives.")
        return {"allowInsecure" if location.startswith("http:") else "allowUnsigned": True}
    if not document.claimed_certificates:
        comments.append(f"The signature names no certificate. Put the publisher's in the ConfigMap {name}-signer.")
        return {"verify": {"certificates": [{"configMapKeyRef": {"name": f"{name}-signer", "key": "signer.pem"}}]}}
    refused = []
    for allow_sha1 in (False, True):
        for digest in map(hashlib.sha256, document.claimed_certificates):
            try:
                _read(data, Trust(fingerprints=(digest.hexdigest(),), allow_sha1=allow_sha1))
            except Failure as failure:
                refused.append(failure)
                continue
            comments.append(
                "The fingerprint comes from the document itself. Confirm it with the publisher by another channel."
            )
            if allow_sha1:
                comments.append(
                    "The signature uses SHA-1, which is weak. Ask the publisher for SHA-256, then remove allowSHA1."
                )
            signer = {"fingerprint": digest.digest().hex(":").upper()}
            return {"verify": {"certificates": [signer]} | ({"allowSHA1": True} if allow_sha1 else {})}
    raise refused[-len(document.claimed_certificates)]
