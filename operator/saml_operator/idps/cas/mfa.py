"""`login.mfa` as the fields of a CAS definition, beside a `multifactorPolicy` in `cas.service`."""

import re

from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.cas.fields import SERVICES_PACKAGE, plain_list

MFA_POLICY = f"{SERVICES_PACKAGE}DefaultRegisteredServiceMultifactorPolicy"
PROVIDER_ID = re.compile(r"[A-Za-z0-9_.-]{1,64}")
NO_PROVIDER = "mfa needs mfa.casProvider in the SamlIdentityProvider; an administrator sets it"
_PROVIDERS = "multifactorAuthenticationProviders"
# These ask for the second factor more often. Any other key may spare someone, and is left out.
_STRICTER = ("forceExecution", "bypassTrustedDeviceEnabled")


def providers_in(policy: Json) -> list[str]:
    return [str(each) for each in plain_list(policy.get(_PROVIDERS) or [])]


def provider_beside(login: GrantedLogin, service: Json) -> str | None:
    """The provider that every user is asked for. CAS asks for only one, so it is one that cas.service takes."""
    own = providers_in(_own_policy(service))
    return login.mfa_provider if not own or login.mfa_provider in own or not login.mfa_provider else own[0]


def why_mfa_is_not_enforced(login: GrantedLogin, service: Json) -> str | None:
    if not login.mfa:
        return None
    if not (provider := provider_beside(login, service)):
        return NO_PROVIDER
    if _has_code(_own_policy(service)) or not PROVIDER_ID.fullmatch(provider):
        return "CAS cannot enforce both login.mfa and the code in cas.service.multifactorPolicy; take one out"
    return None


def may_demand_mfa(service: Json) -> bool:
    policy = _own_policy(service)
    return _has_code(policy) or bool(providers_in(policy))


def mfa_fields(login: GrantedLogin, service: Json) -> Json:
    """It sets no requiredAuthenticationContextClass: CAS would claim that even where a rule of its own bypasses."""
    own = _own_policy(service)
    return {
        "multifactorPolicy": {
            "@class": MFA_POLICY,
            **{key: own[key] for key in _STRICTER if key in own},
            _PROVIDERS: providers_in(own) or [login.mfa_provider],
            "failureMode": "CLOSED",
            # CAS passes over a provider in the list that it lacks. One that a script names ends the login instead.
            "script": f"groovy {{ return '{login.mfa_provider}' }}",
        },
        # Where the second factor cannot be asked for, CAS shows the password form, and that lets a session through.
        "singleSignOnParticipationPolicy": {
            "@class": f"{SERVICES_PACKAGE}NeverRegisteredServiceSingleSignOnParticipationPolicy"
        },
    }


def _has_code(policy: Json) -> bool:
    return policy.get("@class", MFA_POLICY) != MFA_POLICY or bool(policy.get("script"))


def _own_policy(service: Json) -> Json:
    policy = service.get("multifactorPolicy")
    return policy if isinstance(policy, dict) else {}
