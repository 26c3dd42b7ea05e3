"""Reads how a source connects from its fields and its Secret."""

import re
from urllib.parse import quote

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import Source
from saml_operator.metadata.certificates import der_blocks, to_pem
from saml_operator.net.connection import Connection, basic_authorization
from saml_operator.sources.base import Context
from saml_operator.sources.support.placeholders import expand
from saml_operator.sources.support.references import read_pem, read_secret

TLS_KEYS = ("tls.crt", "tls.key", "ca.crt")
PROXY_KEYS = ("proxyUsername", "proxyPassword")
_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_OUR_HEADERS = {"host", "content-length", "transfer-encoding", "connection", "upgrade", "accept-encoding"}


async def http_connection(context: Context, source: Source) -> Connection:
    secret = await read_secret(context, source, "username", "password", "token", *TLS_KEYS, *PROXY_KEYS)
    return await connection_from(context, source, secret)


async def connection_from(context: Context, source: Source, secret: dict[str, str]) -> Connection:
    for pair in (("tls.crt", "tls.key"), ("tls.key", "tls.crt")):
        if pair[0] in secret and pair[1] not in secret:
            raise Failure(Reason.REFERENCE_NOT_FOUND, f"the Secret has {pair[0]} but no {pair[1]}")
    headers = {name.lower(): value.strip() for name, value in source.headers.items()}
    for name in headers:
        if name in _OUR_HEADERS or not _HEADER_NAME.fullmatch(name):
            raise Failure(Reason.INVALID_SPEC, f"headers may not set {name[:100]!r}")
    if "token" in secret:
        token = secret["token"].strip()
        if not (token.isascii() and token.isprintable()):
            raise Failure(Reason.INVALID_SPEC, "the Secret's token has a line break or a non-ASCII character in it")
        headers["authorization"] = f"Bearer {token}"
    elif "username" in secret or "password" in secret:
        headers["authorization"] = basic_authorization(secret.get("username", ""), secret.get("password", ""))
    ca = await read_pem(context, source.ca) if source.ca else secret.get("ca.crt", "").encode()
    try:
        authorities = "".join(map(to_pem, der_blocks(ca))) if ca else None
    except ValueError:
        raise Failure(Reason.INVALID_SPEC, "ca is not a PEM certificate") from None
    proxy = expand(source.proxy, context.policy.variables) if source.proxy else None
    if proxy and "proxyUsername" in secret:
        login = ":".join(quote(secret.get(key, ""), safe="") for key in PROXY_KEYS)
        proxy = proxy.replace("://", f"://{login}@", 1)
    return Connection(
        ca=authorities,
        client_certificate=f"{secret['tls.crt']}\n{secret['tls.key']}\n" if "tls.crt" in secret else None,
        proxy=proxy,
        headers=tuple(sorted(headers.items())),
    )
