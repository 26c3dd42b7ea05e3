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
from saml_operator.resolution.login.observed import problems_with_the_idp
from saml_operator.resolution.login.realm import Realm, login_url
from saml_operator.resolution.login.wanted import Request, Wanted
from saml_operator.resolution.revocation import distrusted


def rules_of(registration: Registration, status: Status, signers: Signers, wanted: Wanted) -> str:
    """Hashes all that applies to a published copy at once: distrusted keys, trust, `spec.cas` and the realm's word.

    A registration that is up to date has the login that it wants, so only that one's grant counts. A change of the
    realm then leaves the status of most registrations alone.
    """
    verdicts = sorted(distrusted(signers, status).items())
    realm = wanted.realm
    parts: list[object] = [verdicts, wanted.is_trusted, wanted.own and wanted.own.to_json()]
    if realm is None:
        return fingerprint(*parts)
    if request := wanted.request:
        parts += [_about_wanted(registration, realm, request), _approvals(registration, status, request.idp)]
    if wanted.request is None or not status.holds("Refreshed"):
        parts.append(_about_any_login(registration, realm))
    parts += problems_with_the_idp(registration.spec, realm, status.login)
    return fingerprint(*parts)


def _approvals(registration: Registration, status: Status, idp: IdentityProviderSpec) -> list[object] | None:
    """The approvals that can change something: where a change waits, or one of them may grant an attribute."""
    spec = registration.spec
    if not (status.pending_count or status.approved_digest or status.wanted_login):
        return None
    covered = [spec.entity_id] if spec.entity_id else filter(spec.covers, idp.approved)
    return [idp.require_approval, sorted(digest for entity_id in covered for digest in idp.approved.get(entity_id, ()))]


def _about_wanted(registration: Registration, realm: Realm, request: Request) -> list[object]:
    """What the realm says of the spec's login and entityID."""
    entity_id = registration.spec.entity_id
    idp = request.idp
    product = product_named(idp.product)
    grant = request.unapproved
    reserved: object = None if request.is_trusted else idp.reserved_entity_ids
    if reserved and entity_id:
        reserved = full_matcher(str(reserved))(entity_id)
    optional = (
        # What only an approval grants can change too, such as a group's `from`.
        grant.login.withheld and request.approved.login.to_json(),
        [block.to_json() for block in blocks_concerning(registration, realm)],
        login_url(realm, entity_id, grant.login),
        entity_id and product.takes_over(idp, entity_id),
        sorted(product.consumer_bindings(grant.login) or ()),
    )
    return [
        idp.product,
        grant.login.to_json(),
        grant.problems,
        bool(grant.unenforceable),
        reserved or None,
        product.other_settings(idp),
        *filter(None, optional),
    ]


def _about_any_login(registration: Registration, realm: Realm) -> list[object]:
    """All that the login in force can follow from, for a registration that may be held or frozen under another one."""
    login = registration.spec.login
    blocks = [block.to_json() for block in blocks_concerning(registration, realm)]
    return [login and login.to_json(), blocks, realm.terms]


def needs_sources(registration: Registration, wanted: Wanted) -> bool:
    """Whether new rules may call for something that the published copy does not hold."""
    status = registration.status
    request = wanted.request
    if _has_left_something_out(status):
        return True
    if status.login is None or (wanted.realm and request is None):
        return False
    # What the vendor wrote was overwritten, and counts again.
    new = request.unapproved.login if request else GrantedLogin()
    product = product_named(status.product or "")
    if product.consumer_bindings(status.login) and not product.consumer_bindings(new):
        return True
    fields = ("sign",) if request and not request.is_trusted else ("sign", "attributes", "name_id")
    return any(getattr(status.login, name) is not None and getattr(new, name) is None for name in fields)


def _has_left_something_out(status: Status) -> bool:
    """Whether something is missing that a rule can let in. An expired entity is not, nor is a requested attribute."""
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
