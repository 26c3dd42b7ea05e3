"""Derives LoginReady from what is wanted, what is in force and what was seen. Nothing else decides it.

It is True only if all of this is shown:

1. What is in force gives no more than what is wanted, and lets in somebody who is wanted.
2. What was seen in the product is what is in force. A product with no clients cannot be looked at.
3. The metadata is Ready and usable, all that was asked for is granted, and the application has its ConfigMap.
"""

from collections.abc import Iterator

from saml_operator.api.failure import Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.registration import Registration
from saml_operator.api.status import Delivery, GrantedLogin, Status
from saml_operator.metadata.changes import listed
from saml_operator.resolution.login.fields import as_login, gaps
from saml_operator.resolution.login.wanted import Wanted
from saml_operator.resolution.outcome import Verdict

# These say that the wrong people get in, or that nobody does. So they go before a word about attributes.
_ABOUT_WHO_GETS_IN = (Reason.MFA_BYPASSABLE, Reason.NOT_ENFORCEABLE, Reason.DISABLED_AT_IDENTITY_PROVIDER)


def login_ready(registration: Registration, status: Status, ready: Verdict, wanted: Wanted) -> Verdict:
    """`status` has what is in force and what was seen. `ready` is its Ready condition."""
    return next(_objections(registration, status, ready, wanted), None) or _success(status)


def _objections(registration: Registration, status: Status, ready: Verdict, wanted: Wanted) -> Iterator[Verdict]:
    """Yields all that keeps LoginReady from being True, the gravest first."""
    login = status.login or GrantedLogin()
    seen = status.delivery
    if seen and seen.still_enabled:
        yield Verdict.no(Reason.DELIVERY_FAILED, seen.message)
    if not ready.holds:
        yield ready
    if status.summary and status.summary.closed:
        yield Verdict.no(status.summary.closed.reason or Reason.NOT_ENFORCEABLE, status.summary.closed.message)
    for each in status.findings or ():
        # With a pattern, one entity's error does not count against the rest. One of the login is under the pattern.
        if each.severity == "error" and registration.spec.entity_id_pattern in (None, each.entity_id):
            yield Verdict.no(each.code, each.message)
    yield from _not_in_force(registration, status, wanted)
    unseen = _why_not_seen(status, seen) if seen else None
    if unseen and unseen.reason in _ABOUT_WHO_GETS_IN:
        yield unseen
    idp = wanted.realm.readable if wanted.realm else None
    yield from _about_groups(login, idp)
    if login.allow and not login.allow.groups:
        yield _nobody_gets_in(registration, status, wanted)
    if login.withheld:
        yield Verdict.no(
            Reason.ATTRIBUTE_NOT_GRANTED,
            f"{', '.join(login.withheld)}: not granted, and left out. The realm's SamlIdentityProvider must list an "
            f"attribute, and for a tenant as selfService or by an approval{_on_offer(idp)}",
        )
    application = status.identity_provider_config_map
    if application and application.reason:
        yield Verdict.no(application.reason, application.message)
    if unseen:
        yield unseen


def _not_in_force(registration: Registration, status: Status, wanted: Wanted) -> Iterator[Verdict]:
    """Compares what is in force with what is wanted."""
    if wanted.realm is None:
        return
    in_force = as_login(status.login)
    fields = [f"login.{each.title}" for each in gaps(in_force, _limit(registration, status, wanted, in_force))]
    if fields:
        yield _waiting(f"{', '.join(fields)}: not in force", registration, status, wanted)
    if wanted.request is None:
        yield _waiting("login: not known to be what the realm demands", registration, status, wanted)
    elif wanted.request.idp.product != status.product or status.login_unwritten:
        yield _waiting("login: not in the published metadata", registration, status, wanted)


def _limit(registration: Registration, status: Status, wanted: Wanted, in_force: Login) -> Login:
    """The login that is wanted. Where the realm's defaults are unknown, what is in force stands for them."""
    request = wanted.request
    if request is None:
        return (registration.spec.login or Login()).over(in_force)
    approvals = request.idp.approved.get(registration.spec.entity_id or "", ())
    return as_login(request.grant(status.approved_digest in approvals).login)


def _waiting(what: str, registration: Registration, status: Status, wanted: Wanted) -> Verdict:
    if wanted.realm and wanted.realm.problem:
        cause = f"its realm; {wanted.realm.problem.message}"
    elif status.login_unwritten:
        cause = "its ConfigMaps to be written; the condition Refreshed says why they are not"
    elif status.pending_count:
        cause = f"approval; an administrator runs saml-operator approve {registration.key}"
    else:
        cause = "its next refresh"
    return Verdict.no(Reason.LOGIN_NOT_IN_FORCE, f"{what}. It waits for {cause}")


def _nobody_gets_in(registration: Registration, status: Status, wanted: Wanted) -> Verdict:
    allow = _limit(registration, status, wanted, as_login(status.login)).allow
    if allow and not allow.groups:
        message = "login.allow: it names no group that may log in, so nobody gets in. It waits for you to name one"
        return Verdict.no(Reason.LOGIN_NOT_IN_FORCE, message)
    return _waiting("login.allow: not in force, so nobody gets in", registration, status, wanted)


def _about_groups(login: GrantedLogin, idp: IdentityProviderSpec | None) -> Iterator[Verdict]:
    if login.groups_not_found:
        yield Verdict.no(
            Reason.GROUP_NOT_FOUND,
            f"{', '.join(login.groups_not_found)}: not among the groups of the realm's SamlIdentityProvider, "
            "so nobody gets in or gets a role by that name; correct it, or ask an administrator to list it"
            + _on_offer(idp),
        )
    if login.groups_not_granted:
        ceiling = idp.defaults.allow.groups if idp and idp.defaults and idp.defaults.allow else []
        yield Verdict.no(
            Reason.GROUP_NOT_GRANTED,
            f"{', '.join(login.groups_not_granted)}: not in the realm's defaults.allow, and left out. "
            f"A tenant may allow only those groups: {_names(ceiling)}",
        )


def _on_offer(idp: IdentityProviderSpec | None) -> str:
    """Ends a refusal with what a team may ask for. It cannot read the SamlIdentityProvider itself."""
    if idp is None:
        return ""
    by_default = (idp.defaults.attributes if idp.defaults else None) or ()
    attributes = [each.name for each in idp.attributes if each.self_service or each.name in by_default]
    groups = [each.name for each in idp.groups if each.self_service]
    return f". On offer for self-service: attributes: {_names(attributes)}; groups: {_names(groups)}"


def _names(names: list[str]) -> str:
    return ", ".join(names) or "none"


def _why_not_seen(status: Status, seen: Delivery) -> Verdict | None:
    """Compares what was seen with what is in force."""
    if seen.digest != status.delivery_digest():
        message = f"its client in {status.product} is not in step yet; if this lasts, see the SamlIdentityProvider"
        return Verdict.no(Reason.DELIVERY_FAILED, message)
    return Verdict.no(seen.reason, seen.message) if seen.reason else None


def _success(status: Status) -> Verdict:
    count = status.finding_count
    seen = status.delivery
    message = "Nothing known stands in a login's way"
    if count:
        message += f"; {count} {'finding' if count == 1 else 'findings'} (see status.findings)"
    if seen and seen.refused:
        entities = listed([each.entity_id for each in seen.refused], seen.refused_count)
        message += f"; no {status.product} client for {entities} (see status.delivery)"
    return Verdict(True, "Ready", message)
