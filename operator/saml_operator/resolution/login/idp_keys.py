"""The identity provider's signing certificates: which one signs, which comes next, and who has pasted them."""

from collections.abc import Iterator, Sequence

from saml_operator.api.findings import Code, Problem
from saml_operator.api.identity_provider import CertificateState, SigningCertificate
from saml_operator.api.model import hex_digits_of
from saml_operator.api.spec import Spec
from saml_operator.metadata.certificates import der_blocks, expiry_of, fingerprint_of, names_of, start_of


def signing_certificates(pem: bytes, earlier: Sequence[SigningCertificate]) -> list[SigningCertificate]:
    """Describes the certificates of signing.pem. Keycloak lists the active one first.

    Metadata does not tell the next key from the last, so that comes from what was seen `earlier`.
    """
    active, *others = map(_described, der_blocks(pem))
    states = {each.fingerprint: each.state for each in earlier}
    return [active, *(each.model_copy(update={"state": _state_beside(active, each, states)}) for each in others)]


def _described(der: bytes) -> SigningCertificate:
    return SigningCertificate(
        fingerprint=f"sha256:{fingerprint_of(der)}",
        state="Active",
        subject=names_of(der)[0],
        not_before=start_of(der),
        not_after=expiry_of(der),
    )


def _state_beside(
    active: SigningCertificate, other: SigningCertificate, states: dict[str, CertificateState]
) -> CertificateState:
    if not states:
        return "Former" if (other.not_before or 0) < (active.not_before or 0) else "Next"
    state = states.get(other.fingerprint, "Next")
    if state != "Active":
        return state
    was_rolled_back = states.get(active.fingerprint) == "Former"
    return "Next" if was_rolled_back else "Former"


def is_pinned(certificate: SigningCertificate, spec: Spec) -> bool:
    return hex_digits_of(certificate.fingerprint) in map(hex_digits_of, spec.pinned_idp_certificates)


def pin_problems(spec: Spec, certificates: Sequence[SigningCertificate]) -> Iterator[Problem]:
    """Yields each certificate that the application needs, now or next, and has not been given."""
    if not certificates:
        message = "pinnedIdPCertificates cannot be checked while the realm has no metadata of its IdP"
        yield Problem(Code.IDP_KEY_NOT_PINNED, f"{message}; an administrator sets that in the SamlIdentityProvider")
    mend = "paste that certificate into the application, and add it to pinnedIdPCertificates"
    for each in certificates:
        if each.state == "Former" or is_pinned(each, spec):
            continue
        if each.state == "Active":
            message = (
                f"the IdP signs with {each.fingerprint}, which is not pinned, so the application refuses each login"
            )
        else:
            message = f"the IdP's next key, {each.fingerprint}, is not pinned, so logins will fail once it is activated"
        yield Problem(Code.IDP_KEY_NOT_PINNED, f"{message}; {mend}", stops_logins=each.state == "Active")
