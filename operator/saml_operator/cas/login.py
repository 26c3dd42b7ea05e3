"""A granted login as the fields of a CAS service definition."""

from collections import defaultdict

from saml_operator.api.login import TRANSIENT, format_uri, name_format_of
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin

_SERVICES = "org.apereo.cas.services."


def login_fields(login: GrantedLogin, is_trusted: bool, salt: str) -> Json:
    fields: Json = {}
    if login.attributes is not None:
        names = defaultdict(list)
        for attribute in login.attributes:
            names[attribute.source].append(attribute.sent_as)
        fields["attributeReleasePolicy"] = {
            "@class": f"{_SERVICES}ReturnMappedAttributeReleasePolicy",
            "allowedAttributes": dict(names),
            "excludeDefaultAttributes": True,
            "authorizedToReleaseAuthenticationAttributes": False,
        }
        fields["attributeNameFormats"] = {each.sent_as: name_format_of(each.sent_as) for each in login.attributes}
        fields["attributeFriendlyNames"] = {each.sent_as: each.rename or each.name for each in login.attributes}
    if login.name_id or (login.attributes is not None and not is_trusted):
        fields["requiredNameIdFormat"] = format_uri(login.name_id.format) if login.name_id else TRANSIENT
        fields["usernameAttributeProvider"] = _username(login.name_id.source if login.name_id else None, salt)
    if login.sign:
        fields |= {"signResponses": login.sign != "Assertion", "signAssertions": login.sign != "Response"}
    if login.encrypt is not None:
        fields["encryptAssertions"] = login.encrypt
    # No requiredAuthenticationContextClass: CAS passes over a provider that it lacks, and would then claim a second
    # factor.
    if login.mfa and login.mfa_provider:
        fields["multifactorPolicy"] = {
            "@class": f"{_SERVICES}DefaultRegisteredServiceMultifactorPolicy",
            "multifactorAuthenticationProviders": [login.mfa_provider],
            "failureMode": "CLOSED",
        }
    return fields


def _username(attribute: str | None, salt: str) -> Json:
    """CAS's default is the login name, which nobody has granted."""
    if attribute:
        return {
            "@class": f"{_SERVICES}PrincipalAttributeRegisteredServiceUsernameProvider",
            "usernameAttribute": attribute,
        }
    generator = {
        "@class": "org.apereo.cas.authentication.principal.ShibbolethCompatiblePersistentIdGenerator",
        "salt": salt,
    }
    return {
        "@class": f"{_SERVICES}AnonymousRegisteredServiceUsernameAttributeProvider",
        "persistentIdGenerator": generator,
    }
