"""Which keys a registration trusts now, set against those that signed what it has."""

from dataclasses import dataclass, field

from saml_operator.api.failure import Reason
from saml_operator.api.status import SignerStatus
from saml_operator.metadata.certificates import fingerprint_of
from saml_operator.sources.base import Context
from saml_operator.sources.support.references import Keys, read_keys


@dataclass
class Signers:
    # By source id, for each source that has `verify`.
    pinned: dict[str, Keys] = field(default_factory=dict)
    # A key that one source revokes is revoked for all of the registration's.
    revoked: Keys = field(default_factory=Keys)

    @classmethod
    async def read(cls, context: Context) -> "Signers":
        sources = {source.id: source.verify for source in context.registration.spec.sources if source.verify}
        pinned = {
            name: await read_keys(context, verify.certificates, "certificates") for name, verify in sources.items()
        }
        revoked = [signer for verify in sources.values() for signer in verify.revoked]
        return cls(pinned, await read_keys(context, revoked, "revoked"))

    @property
    def is_partial(self) -> bool:
        return self.revoked.is_partial or any(keys.is_partial for keys in self.pinned.values())

    def certificates_of(self, key_id: str) -> list[bytes]:
        lists = self.pinned.values()
        return [der for keys in lists for key, ders in keys.keys.items() if key.id == key_id for der in ders]

    def distrust(self, signer: SignerStatus) -> Reason | None:
        known = {*(signer.certificates or ()), *map(fingerprint_of, self.certificates_of(signer.key))}

        def names(keys: Keys) -> bool:
            # A status that lists no certificate cannot rule a fingerprint out.
            by_fingerprint = keys.fingerprints & known if known else keys.fingerprints
            return bool(by_fingerprint) or any(key.id == signer.key for key in keys.keys)

        if names(self.revoked):
            return Reason.SIGNER_REVOKED
        # What came from a source that has since been edited may be pinned by any.
        lists = [self.pinned[signer.source]] if signer.source in self.pinned else self.pinned.values()
        return Reason.SIGNER_REMOVED if lists and not any(keys.is_partial or names(keys) for keys in lists) else None


NO_SIGNERS = Signers()
