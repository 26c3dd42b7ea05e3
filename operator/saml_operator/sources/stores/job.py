"""What a driver is given, and where it puts what it finds."""

import hashlib
import os
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from ipaddress import ip_network
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits
from saml_operator.net.egress import Guard, look_up
from saml_operator.net.tls import system_authorities, tls_context
from saml_operator.sources.support.stored import stored_certificate, stored_xml


@dataclass(frozen=True)
class ServerUrl:
    """A connection URL, taken apart here so that a driver sees only the options that we pass on."""

    scheme: str
    host: str
    port: int | None
    username: str | None
    password: str | None
    path: str
    options: dict[str, str]


class Job:
    def __init__(self, request: dict[str, Any]) -> None:
        self.settings: dict[str, str] = request["settings"]
        self.secret: dict[str, str] = request["secret"]
        self.headers: list[tuple[str, str]] = request["headers"]
        self.tenant_proxy: str | None = request["proxy"]
        self.proxy: str | None = self.tenant_proxy or request["operator_proxy"]
        self.ambient: bool = request["ambient"]
        self.last_version: str = request["last_version"]
        self.last_objects: str | None = request["last_objects"]
        self.limits = Limits(**request["limits"])
        allowed, denied = (tuple(map(ip_network, request[name])) for name in ("allowed", "denied"))
        self.guard = Guard(allowed, denied, request["trusted"])
        self.ca_file = self.private_file("ca", request["ca"])
        self.certificate_file = self.private_file("client", request["client_certificate"])
        self._ca: str | None = request["ca"]
        self._client_certificate: str | None = request["client_certificate"]
        # Refused addresses of a host that has permitted ones too. A driver that tries them has not been led astray.
        self.passed_over: set[str] = set()
        # Addresses that the guard does not apply to: the operator's own proxy's.
        self.exempt: set[str] = set()
        self.is_guarded = True
        self.documents: list[dict[str, str]] = []
        self.size = 0
        self.version: str | None = None
        self._contents = hashlib.sha256()

    def private_file(self, name: str, text: str | None) -> str | None:
        if not text:
            return None
        path = Path(f"{name}.private").absolute()
        path.touch(0o600)
        path.write_text(text.replace("\r\n", "\n") + "\n")
        return str(path)

    def tls_context(self) -> ssl.SSLContext:
        return tls_context(self._ca, self._client_certificate, Path.cwd())

    def authorities_file(self) -> str | None:
        return self.ca_file or self.private_file("system", system_authorities())

    def server_url(self) -> ServerUrl:
        try:
            parts = urlsplit(self.secret["url"].strip().removeprefix("jdbc:"))
            port = parts.port
        except ValueError:
            raise Failure(Reason.INVALID_SPEC, "the Secret's url is not valid; percent-encode its password") from None
        options: dict[str, str] = {}
        for name, value in parse_qsl(parts.query, keep_blank_values=True):
            if options.setdefault(name.lower(), value) != value:
                raise bad_option(name, "is given twice")
        return ServerUrl(
            scheme=parts.scheme.lower(),
            host=parts.hostname or "",
            port=port,
            username=self.secret.get("username") or unquote(parts.username or "") or options.get("user"),
            password=self.secret.get("password") or unquote(parts.password or "") or options.get("password"),
            path=unquote(parts.path.lstrip("/")),
            options=options,
        )

    def reach(self, host: str) -> list[str]:
        """Gives a refusal at once and by name. The check that counts is the one on each connection."""
        if not host or "/" in unquote(host):
            raise Failure(Reason.SOURCE_NOT_ALLOWED, "the URL must name a host; local sockets and files are refused")
        addresses = look_up(host)
        permitted = self.guard.choose(host, addresses)
        self.passed_over.update(set(addresses) - set(permitted))
        return permitted

    def reach_over_http(self, host: str) -> list[str]:
        """The addresses of the first hop: the proxy's, if there is one."""
        if not self.proxy:
            return self.reach(host)
        self.guard.check_proxied(host)
        proxy_host = urlsplit(self.proxy).hostname or ""
        if self.tenant_proxy:
            return self.reach(proxy_host)
        self.exempt.update(look_up(proxy_host))
        return sorted(self.exempt)

    @contextmanager
    def unguarded(self) -> Iterator[None]:
        """For connections that the administrator, not the registration, decides on."""
        self.is_guarded = False
        try:
            yield
        finally:
            self.is_guarded = True

    def expect(self, size: int) -> None:
        """Refuses a document before it is downloaded."""
        if self.size + size > self.limits.document_size:
            raise self.limits.too_large()

    def add(self, name: str, value: object, signature: object = None, file: str | None = None) -> None:
        data, certificate = stored_xml(value), stored_certificate(signature) or b""
        self.expect(len(data) + len(certificate))
        self.size += len(data) + len(certificate)
        file = file or f"{len(self.documents)}.xml"
        Path(file).write_bytes(data)
        self._contents.update(hashlib.sha256(data).digest())
        self._record({"name": name, "file": file, "certificate": certificate.hex()})

    def add_broken(self, name: str, problem: str) -> None:
        self._record({"name": name, "failure": Reason.INVALID_METADATA, "message": problem})

    def result(self) -> dict[str, Any]:
        return {"version": self.version or self._contents.hexdigest(), "documents": self.documents, "size": self.size}

    def remove_private_files(self) -> None:
        for path in Path().glob("*.private"):
            os.unlink(path)

    def _record(self, entry: dict[str, str]) -> None:
        if len(self.documents) >= self.limits.entities:
            raise self.limits.too_many()
        self.documents.append(entry)
        self._contents.update(repr(entry).encode())


def fetch_failed(problem: str) -> Failure:
    return Failure(Reason.FETCH_FAILED, problem)


def bad_option(name: str, problem: str = "is not understood; remove it. For TLS files use ca and secretRef") -> Failure:
    """A stray & in a password would make an option of its tail, so only what looks like a name is repeated."""
    shown = name if re.fullmatch(r"[A-Za-z][A-Za-z_.-]{0,39}", name) else "(unreadable)"
    return Failure(Reason.INVALID_SPEC, f"in the Secret's url, the option {shown} {problem}")


def is_on(options: dict[str, str], name: str) -> bool:
    """An option with no value is on."""
    value = options.get(name, "false").lower()
    if value not in ("", "true", "1", "yes", "on", "false", "0", "no", "off"):
        raise bad_option(name, "must be true or false")
    return value in ("", "true", "1", "yes", "on")
