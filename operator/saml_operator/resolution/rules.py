"""Tells when the steps would treat a published copy differently, whatever its sources say."""

from saml_operator.api.failure import Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.model import fingerprint
from saml_operator.api.patterns import full_matcher
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedLogin, Status
from saml_operator.downloads.signers import Signers
from saml_operator.idps import product_named
from saml_operator.resolution.login.blocking import blocks_concerning
from saml_operator.resolution.login.grant import grant_login, login_url
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.revocation import distrusted


def rules_of(
    registration: Registration, status: Status, signers: Signers, realm: Realm | None, is_trusted: bool
) -> str | None:
    """Only of what concerns this registration, so that a change of the realm leaves the others' status alone."""
    verdicts = sorted(distrusted(signers, status).items())
    if realm is None:
        return fingerprint(verdicts) if verdicts else None
    idp = realm.spec
    return fingerprint(
        verdicts,
        idp and _concerning(registration, realm, idp, is_trusted),
        idp and _approvals(registration, status, idp),
    )


def _approvals(registration: Registration, status: Status, idp: IdentityProviderSpec) -> list[object] | None:
    """They can change something only where a change waits, or one of them grants an attribute."""
    spec = registration.spec
    if not (status.pending_count or status.approved_digest):
        return None
    covered = [spec.entity_id] if spec.entity_id else filter(spec.covers, idp.approved)
    return [idp.require_approval, sorted(digest for entity_id in covered for digest in idp.approved.get(entity_id, ()))]


def _concerning(registration: Registration, realm: Realm, idp: IdentityProviderSpec, is_trusted: bool) -> list[object]:
    spec = registration.spec
    reserved = None if is_trusted else idp.reserved_entity_ids
    login, problems, refusal = grant_login(idp, spec.login, is_trusted)
    # What only an approval grants can change too, such as a group's `from`.
    if_approved = grant_login(idp, spec.login, is_trusted, is_approved=True).login.to_json() if login.withheld else None
    is_reserved = reserved and (full_matcher(reserved)(spec.entity_id) if spec.entity_id else reserved)
    product = product_named(idp.product)
    blocks = blocks_concerning(registration, idp)
    optional = (
        if_approved,
        [block.to_json() for block in blocks],
        login_url(realm, spec.entity_id, login),
        spec.entity_id and product.takes_over(idp, spec.entity_id),
    )
    return [
        idp.product,
        login.to_json(),
        problems,
        bool(refusal),
        is_reserved or None,
        product.other_settings(idp),
        *filter(None, optional),
    ]


def needs_sources(registration: Registration, realm: Realm | None, is_trusted: bool) -> bool:
    """Whether new rules may call for something that the published copy does not hold."""
    status = registration.status
    old = registration.status.login
    if _has_left_something_out(status):
        return True
    if old is None or (realm and realm.spec is None):
        return False
    # What the vendor wrote was overwritten, and counts again.
    new = grant_login(realm.spec, registration.spec.login, is_trusted).login if realm and realm.spec else GrantedLogin()
    fields = ("sign", "attributes", "name_id") if is_trusted or realm is None else ("sign",)
    return any(getattr(old, name) is not None and getattr(new, name) is None for name in fields)


def _has_left_something_out(status: Status) -> bool:
    """Only what a rule can let in counts: not an expired entity, nor an attribute that is asked for."""
    skipped = status.skipped or []
    return (
        # A held change, or a document under a key that is no longer trusted.
        not status.holds("Refreshed")
        or any(skip.reason in (Reason.ENTITY_NOT_ALLOWED, Reason.BLOCKED) for skip in skipped)
        or bool(status.blocked and status.blocked.copies)
        or (status.skipped_count or 0) > len(skipped)
        # An approval names the vendor's original, and its digest is not on record.
        or bool(status.pending_count and not status.entity_digest)
    )
