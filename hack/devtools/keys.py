"""Throw-away keys and certificates."""

import ipaddress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID


@dataclass(frozen=True)
class KeyPair:
    key: str
    certificate: str

    @classmethod
    def new(
        cls,
        name: str,
        days: float = 365,
        elliptic: bool = False,
        issuer: "KeyPair | None" = None,
        bits: int = 2048,
        is_authority: bool = False,
        starts_in_days: float = -30,
    ) -> "KeyPair":
        """Self-signed unless it has an issuer, and good for TLS on loopback too."""
        key = ec.generate_private_key(ec.SECP256R1()) if elliptic else rsa.generate_private_key(65537, bits)
        subject, now = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]), datetime.now(UTC)
        loopback = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        signer: Any = serialization.load_pem_private_key(issuer.key.encode(), None) if issuer else key
        issued_by = x509.load_pem_x509_certificate(issuer.certificate.encode()).subject if issuer else subject
        builder = x509.CertificateBuilder(issued_by, subject, key.public_key(), x509.random_serial_number())
        if is_authority:
            builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        certificate = (
            builder.not_valid_before(now + timedelta(days=starts_in_days))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.SubjectAlternativeName(loopback), critical=False)
            .sign(signer, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return cls(private.decode(), certificate.public_bytes(pem).decode())

    @property
    def base64(self) -> str:
        return "".join(self.certificate.splitlines()[1:-1])

    @property
    def fingerprint(self) -> str:
        return x509.load_pem_x509_certificate(self.certificate.encode()).fingerprint(hashes.SHA256()).hex()

    def write(self, folder: Path, name: str = "tls") -> tuple[Path, Path]:
        """Returns the key's path and the certificate's."""
        paths = folder / f"{name}.key", folder / f"{name}.crt"
        paths[0].write_text(self.key)
        paths[1].write_text(self.certificate)
        return paths
