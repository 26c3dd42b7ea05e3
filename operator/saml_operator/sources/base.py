"""The interface that every source kind implements: `locate(source, context) -> list[Location]`."""

import io
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Protocol

from saml_operator.api.failure import Failure
from saml_operator.api.limits import Limits
from saml_operator.api.registration import Registration
from saml_operator.net.connection import Reach
from saml_operator.net.process import Workspace, run_child


class References(Protocol):
    """Reads one ConfigMap or Secret on demand. None when it does not exist."""

    async def read(self, kind: str, namespace: str, name: str) -> Mapping[str, str | bytes] | None: ...


@dataclass(frozen=True)
class SourcePolicy:
    """What the administrator allows sources to do."""

    limits: Limits = field(default_factory=Limits)
    fetch_timeout: float = 60
    require_signature: bool = False
    file_root: Path | None = None
    script_root: Path | None = None
    allow_ambient_credentials: bool = False
    variables: Mapping[str, str] = field(default_factory=dict)
    allow_trusted_ambient_credentials: bool = False


@dataclass(frozen=True)
class Context:
    registration: Registration
    references: References
    policy: SourcePolicy
    reach: Reach


@dataclass(frozen=True)
class RawDocument:
    """Bytes that nothing has checked yet."""

    open: Callable[[], IO[bytes]]
    name: str = ""
    # A signer's certificate that was stored beside it. It must match, but it confers no trust.
    certificate: bytes | None = None
    # The SHA-1 that its entityID must have.
    expected_key: str | None = None

    @classmethod
    def of(cls, content: str | bytes, name: str = "", certificate: bytes | None = None) -> "RawDocument":
        return cls(lambda: io.BytesIO(as_bytes(content)), name, certificate)

    @classmethod
    def broken(cls, name: str, failure: Failure) -> "RawDocument":
        def fail() -> IO[bytes]:
            raise failure.detached()

        return cls(fail, name)


@dataclass(frozen=True)
class Reply:
    documents: Iterable[RawDocument]
    # Handed back with the next read, to ask whether anything changed.
    validator: object = True
    # In a collection a broken document is skipped. Otherwise it fails the source.
    is_collection: bool = False
    # The server said, with authority, that it has no such entity.
    is_gone: bool = False
    # Disk space that the validator holds on to.
    kept_bytes: int = 0
    # Reading it takes less time than handing it to a thread does.
    is_small: bool = False


@dataclass(frozen=True)
class Location:
    """One place to read from. A source with mirrors has several."""

    # For messages: no credential and no query string.
    label: str
    # All that decides the reply. Registrations with equal identity and trust share one download.
    identity: tuple[object, ...]
    # Takes the last validator, if any, and whether to bypass caches. Returns None when nothing changed.
    read: Callable[[object, bool], Awaitable[Reply | None]]

    @classmethod
    def fixed(cls, label: str, identity: tuple[object, ...], reply: Reply) -> "Location":
        """For content that the identity alone determines."""

        async def read(validator: object, _: bool) -> Reply | None:
            return None if validator else reply

        return cls(label, identity, read)


def as_bytes(content: str | bytes) -> bytes:
    """Text has been decoded already, so it gets a byte-order mark, which overrules its XML declaration."""
    return content if isinstance(content, bytes) else content.lstrip("\ufeff").encode("utf-8-sig", "replace")


async def run_process(
    context: Context,
    command: Sequence[str],
    request: bytes,
    workspace: Workspace,
    environment: Mapping[str, str] | None = None,
) -> tuple[int, Path]:
    namespace, limits = context.registration.key.namespace, context.policy.limits
    return await run_child(namespace, limits, command, request, workspace, environment)
