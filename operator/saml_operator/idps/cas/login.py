"""A granted login as the fields of a CAS service definition."""

from saml_operator.api.login import TRANSIENT, format_uri
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedAllow, GrantedLogin
from saml_operator.idps.cas.fields import DEFAULT_ACCESS_STRATEGY, SERVICES_PACKAGE
from saml_operator.idps.cas.regex import exactly
from saml_operator.idps.cas.release import release_fields


def login_fields(login: GrantedLogin, is_trusted: bool, salt: str) -> Json:
    fields: Json = {}
    if login.attributes is not None or login.roles or login.constants:
        fields |= release_fields(login, is_trusted)
    if login.allow:
        fields["accessStrategy"] = _access_strategy(login.allow, login.groups_attribute or "")
    if login.name_id or (login.attributes is not None and not is_trusted):
        fields["requiredNameIdFormat"] = format_uri(login.name_id.format) if login.name_id else TRANSIENT
        fields["usernameAttributeProvider"] = _username(login.name_id.source if login.name_id else None, salt)
    if login.sign:
        fields |= {"signResponses": login.sign != "Assertion", "signAssertions": login.sign != "Response"}
    if login.encrypt is not None:
        fields["encryptAssertions"] = login.encrypt
    # No requiredAuthenticationContextClass: CAS would claim a second factor even where a rule of its own bypasses it.
    if login.mfa and login.mfa_provider:
        fields["multifactorPolicy"] = {
            "@class": f"{SERVICES_PACKAGE}DefaultRegisteredServiceMultifactorPolicy",
            "multifactorAuthenticationProviders": [login.mfa_provider],
            "failureMode": "CLOSED",
            # CAS passes over a provider in the list that it lacks. One that a script names ends the login instead.
            "script": f"groovy {{ return '{login.mfa_provider}' }}",
        }
        # Where the second factor cannot be asked for, CAS shows the password form, and that lets a session through.
        fields["singleSignOnParticipationPolicy"] = {
            "@class": f"{SERVICES_PACKAGE}NeverRegisteredServiceSingleSignOnParticipationPolicy"
        }
    return fields


def _access_strategy(allow: GrantedAllow, groups_attribute: str) -> Json:
    strategy: Json = {"@class": DEFAULT_ACCESS_STRATEGY}
    if not (allow.groups and groups_attribute):
        # No required value would let everyone in.
        return strategy | {"enabled": False}
    return strategy | {"requiredAttributes": {groups_attribute: [exactly(each.source) for each in allow.groups]}}


def _username(attribute: str | None, salt: str) -> Json:
    """CAS's default is the login name, which nobody has granted."""
    if attribute:
        return {
            "@class": f"{SERVICES_PACKAGE}PrincipalAttributeRegisteredServiceUsernameProvider",
            "usernameAttribute": attribute,
        }
    generator = {
        "@class": "org.apereo.cas.authentication.principal.ShibbolethCompatiblePersistentIdGenerator",
        "salt": salt,
    }
    return {
        "@class": f"{SERVICES_PACKAGE}AnonymousRegisteredServiceUsernameAttributeProvider",
        "persistentIdGenerator": generator,
    }
