"""Where a connection may go, and its TLS material, credentials and proxy."""

import base64
from dataclasses import dataclass, field
from pathlib import Path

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
