"""Where a connection may go, and its TLS material, credentials and proxy."""

import base64
import ssl
import tempfile
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits
from saml_operator.net.egress import Guard


@dataclass(frozen=True)
class Reach:
    """Where a download may connect to, how large it may be, and where it is put."""

    guard: Guard
    limits: Limits
    scratch: Path


@dataclass(frozen=True)
class Connection:
    ca: str | None = None
    # The certificate and its key, as one PEM text.
    client_certificate: str | None = field(default=None, repr=False)
    proxy: str | None = field(default=None, repr=False)
    # These carry credentials, so they go to the source's own origin only.
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @property
    def identity(self) -> tuple[object, ...]:
        return self.ca, self.client_certificate, self.proxy, self.headers


def basic_authorization(username: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()


@lru_cache(maxsize=32)
def tls_context(ca: str | None, client_certificate: str | None, scratch: Path) -> ssl.SSLContext:
    import httpx

    try:
        context = ssl.create_default_context(cadata=ca) if ca else httpx.create_ssl_context()
    except ssl.SSLError:
        raise Failure(Reason.INVALID_SPEC, "ca is not a PEM certificate") from None
    if client_certificate:
        # OpenSSL takes a key only from a file.
        with tempfile.NamedTemporaryFile("w", dir=scratch) as file:
            file.write(client_certificate)
            file.flush()
            try:
                context.load_cert_chain(file.name, password="")
            except ssl.SSLError:
                raise Failure(
                    Reason.INVALID_SPEC, "tls.crt and tls.key are not a PEM certificate and its unencrypted key"
                ) from None
    return context
