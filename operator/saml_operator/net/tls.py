"""TLS trust for every kind of connection, and TLS errors in plain words."""

import re
import ssl
import tempfile
from functools import lru_cache
from pathlib import Path

from saml_operator.api.failure import Failure, Reason

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")
_UNTRUSTED = "its TLS certificate is not trusted"
# What OpenSSL or GnuTLS says, and what to tell the user. The first match counts.
_ADVICE = (
    ("certificate has expired", "its TLS certificate has expired; its operator must renew it"),
    ("not yet valid", "its TLS certificate is not valid yet; check the clock here and there"),
    (
        "(hostname|address) mismatch|doesn't match|does not match target host",
        "its TLS certificate is for another name; use the name that it is issued for",
    ),
    (
        "self.signed certificate",
        f"{_UNTRUSTED}: it is self-signed or from a private authority; set ca to that authority's",
    ),
    (
        "unable to get (local )?issuer|unable to verify the first|certificate verification failed",
        f"{_UNTRUSTED}: its chain leads to no known authority. The server must send its intermediate certificates; "
        "if the authority is a private one, set ca to it",
    ),
    ("(key|digest|md).too.(small|weak)", "its TLS key or signature is too weak; its operator must replace it"),
    ("certificate.verify.failed", f"{_UNTRUSTED}; check it, and ca"),
    ("alert.certificate.required", "it wants a TLS client certificate; put tls.crt and tls.key in secretRef"),
    (
        "alert.(unknown.ca|bad.certificate|certificate.|unsupported.cert|access.denied)",
        "it refused the TLS client certificate; check tls.crt",
    ),
    (
        "wrong.version.number|record.layer.failure|packet.length.too.long",
        "it does not speak TLS on that port; check the scheme and the port",
    ),
    (
        "protocol.version|unsupported.protocol|legacy.renegotiation",
        "it offers only outdated TLS; its operator must turn on TLS 1.2 or later",
    ),
    ("unrecognized.name", "it has no TLS certificate for that name; check the host"),
    (
        "handshake.failure|no.shared.cipher",
        "it refused the TLS handshake: it wants a client certificate, or has only outdated ciphers",
    ),
)


@lru_cache(maxsize=32)
def tls_context(ca: str | None, client_certificate: str | None, scratch: Path) -> ssl.SSLContext:
    """`ca` replaces the system's authorities. The result is shared, and must not be changed outside a child process."""
    try:
        context = ssl.create_default_context(cadata=ca or (None if _system_files() else system_authorities()))
    except ssl.SSLError:
        raise Failure(Reason.INVALID_SPEC, "ca is not a PEM certificate") from None
    accept_any_authority(context)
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


def accept_any_authority(context: ssl.SSLContext) -> None:
    """As with curl, an intermediate will do. Python 3.13's strictness would refuse many private authorities."""
    context.verify_flags = (context.verify_flags | ssl.VERIFY_X509_PARTIAL_CHAIN) & ~ssl.VERIFY_X509_STRICT


def system_authorities() -> str:
    """The same that `tls_context` trusts, as PEM, for the drivers that would bring a list of their own."""
    import certifi

    texts = (path.read_text("latin-1") for path in _system_files() or [Path(certifi.where())])
    return "\n".join(dict.fromkeys(block for text in texts for block in _PEM.findall(text)))


def _system_files() -> list[Path]:
    paths = ssl.get_default_verify_paths()
    hashed = sorted(Path(paths.capath).glob("????????.[0-9]")) if paths.capath else []
    return [path for path in (*([Path(paths.cafile)] if paths.cafile else []), *hashed) if path.is_file()]


def advice_for(said: str) -> str | None:
    return next((advice for sign, advice in _ADVICE if re.search(sign, said, re.IGNORECASE)), None)


def explain_tls(error: BaseException) -> str | None:
    """None if TLS is not what failed. Drivers wrap the error, and some keep only its text."""
    causes: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in causes:
        causes.append(cause)
        cause = cause.__cause__ or cause.__context__
    said = " ".join(str(each) for each in causes if isinstance(each, ssl.SSLError) or "SSL" in str(each))
    if advice := advice_for(said):
        return advice
    is_tls = any(isinstance(each, ssl.SSLError) and each.reason for each in causes if hasattr(each, "reason"))
    return (
        "the TLS connection broke off; check that the port speaks TLS, and whether it wants a client certificate"
        if is_tls
        else None
    )
