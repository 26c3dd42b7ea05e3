"""Turns a login and its `cas.service` into the policies of a CAS definition, and into the summary of those.

All that is reported of a login on CAS comes from `policy_of`, and so does all that `sync` writes of it.
"""

from typing import NamedTuple

from saml_operator.api.failure import Reason
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin, GrantedNameId, LoginSummary, Result
from saml_operator.idps.cas.cas_service import (
    RELEASING,
    is_disabled,
    keys_deciding,
    may_refuse_a_user,
    parts_decided_by,
    service_of,
)
from saml_operator.idps.cas.fields import DEFAULT_ACCESS_STRATEGY, LEAVES_DELEGATION_ALONE, flag
from saml_operator.idps.cas.mfa import may_demand_mfa, mfa_fields, provider_beside, why_mfa_is_not_enforced
from saml_operator.idps.cas.name_id import NameIdPolicy, name_id_policy
from saml_operator.idps.cas.regex import exactly
from saml_operator.idps.cas.release import release_fields, sent_besides
from saml_operator.idps.summary import IN_CAS_SERVICE, NOBODY, listed_as_sent, plain_summary

TENANTS_SERVICE = (
    "spec.cas.service can name code that CAS would run, so it counts only in a trusted namespace, and CAS is given no "
    "definition; take it out, and ask in spec.login"
)
_DISABLED = "cas.service.accessStrategy has enabled: false, so nobody gets in; take that out to open it"
# The parts that a template of CAS 7 may decide, where the login is silent.
_FROM_A_TEMPLATE = {"allow": "allow", "mfa": "mfa", "attributes": "attributes", "nameID": "name_id"}


class Policy(NamedTuple):
    # The login, less what cas.service decides in its place. `policy_of` makes the same of it again.
    login: GrantedLogin
    summary: LoginSummary
    # The definition's fields, but for the two parts below.
    fields: Json
    # A user must pass each of these access strategies.
    strategies: list[Json]
    name_id: NameIdPolicy
    # It has no rule about who gets in that CAS's ECP endpoint would go round.
    allows_ecp: bool


def policy_of(granted: GrantedLogin | None, is_trusted: bool, has_realm: bool) -> Policy:
    login = granted or GrantedLogin()
    service = service_of(login.cas) if is_trusted else {}
    closed = TENANTS_SERVICE if login.cas and not is_trusted else why_mfa_is_not_enforced(login, service)
    login = _beside(login, service)
    name_id = name_id_policy(login, service, is_trusted)
    # Nobody has granted anything to a tenant with no realm, and CAS's defaults tell the user's IP address.
    releasing = login if is_trusted or has_realm else login.model_copy(update={"attributes": login.attributes or []})
    fields = {
        # Only this follows the metadata's WantAssertionsSigned. CAS's default is never to sign them.
        "signAssertions": "UNDEFINED",
        **{key: value for key, value in service.items() if key != "accessStrategy"},
        **release_fields(releasing, service),
        **_protecting_fields(login),
        **(mfa_fields(login, service) if login.mfa and not closed else {}),
    }
    parts = _parts_in(service, login)
    summary = _summary(releasing, service, parts, name_id, closed)
    allows_ecp = not (login.allow or login.mfa or may_refuse_a_user(service) or may_demand_mfa(service))
    return Policy(login, summary, fields, _strategies(login, service, bool(closed)), name_id, allows_ecp)


def _beside(login: GrantedLogin, service: Json) -> GrantedLogin:
    """Takes from a login what cas.service decides. A protection stays, and a `false` gives way to the other's."""
    if not service:
        return login
    changes: Json = {}
    if keys_deciding("attributes", service):
        changes |= dict.fromkeys((*RELEASING, "name_format"))
    if keys_deciding("nameFormat", service):
        changes["name_format"] = None
    if login.name_id and service.get("usernameAttributeProvider"):
        changes["name_id"] = None if service.get("requiredNameIdFormat") else GrantedNameId(format=login.name_id.format)
    for part in ("mfa", "encrypt"):
        if keys_deciding(part, service) and not getattr(login, part):
            changes[part] = None
    if login.mfa:
        changes["mfa_provider"] = provider_beside(login, service)
    unsigned = {"Response": "signAssertions", "Assertion": "signResponses"}.get(login.sign or "")
    if unsigned and flag(service.get(unsigned), False):
        changes["sign"] = "Both"
    return login.model_copy(update=changes)


def _protecting_fields(login: GrantedLogin) -> Json:
    fields: Json = {}
    if login.sign:
        fields |= {"signResponses": login.sign != "Assertion", "signAssertions": login.sign != "Response"}
    if login.encrypt is not None:
        fields["encryptAssertions"] = login.encrypt
    if login.encrypt:
        fields["encryptionOptional"] = False
    return fields


def _strategies(login: GrantedLogin, service: Json, is_closed: bool) -> list[Json]:
    ours: Json = {"@class": DEFAULT_ACCESS_STRATEGY}
    groups = [exactly(each.source) for each in login.allow.groups] if login.allow else []
    if is_closed or (login.allow and not (groups and login.groups_attribute)):
        # No required value would let everyone in.
        return [ours | {"enabled": False}]
    if login.allow:
        ours["requiredAttributes"] = {login.groups_attribute: groups}
    if not (own := service.get("accessStrategy")):
        return [ours]
    return [ours | {"delegatedAuthenticationPolicy": LEAVES_DELEGATION_ALONE}, own] if login.allow else [own]


def _parts_in(service: Json, login: GrantedLogin) -> list[str]:
    """Names the parts that cas.service decides, or narrows."""
    parts = [
        part for part in parts_decided_by(service) if part not in ("mfa", "encrypt", "sign") or not getattr(login, part)
    ]
    if service.get("templateName"):
        parts += (part for part, field in _FROM_A_TEMPLATE.items() if getattr(login, field) is None)
    return list(dict.fromkeys(parts))


def _summary(
    login: GrantedLogin, service: Json, parts: list[str], name_id: NameIdPolicy, closed: str | None
) -> LoginSummary:
    summary = plain_summary(login)
    if closed:
        summary.may_log_in = NOBODY
        summary.closed = Result(reason=Reason.NOT_ENFORCEABLE, message=closed)
    elif is_disabled(service):
        summary.may_log_in = f"{NOBODY}: {IN_CAS_SERVICE}"
        summary.closed = Result(reason=Reason.DISABLED_AT_IDENTITY_PROVIDER, message=_DISABLED)
    elif "allow" in parts and summary.may_log_in != NOBODY:
        summary.may_log_in = f"{summary.may_log_in}, and as {IN_CAS_SERVICE}" if login.allow else IN_CAS_SERVICE
    if "mfa" in parts:
        summary.mfa = IN_CAS_SERVICE
    summary.sent = [*listed_as_sent(login), *([IN_CAS_SERVICE] if "attributes" in parts else sent_besides(login))]
    summary.name_id = IN_CAS_SERVICE if "nameID" in parts else name_id.words
    summary.set_in_cas_service = parts or None
    return summary
