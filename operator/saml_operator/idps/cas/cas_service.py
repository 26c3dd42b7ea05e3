"""What the keys of `cas.service` decide."""

from collections.abc import Iterator

from saml_operator.api.login import Login
from saml_operator.api.model import Json
from saml_operator.api.spec import Cas
from saml_operator.api.status import GrantedCas
from saml_operator.idps.cas.fields import DEFAULT_ACCESS_STRATEGY, EMPTY, REPLACED, flag
from saml_operator.idps.cas.jackson import untyped
from saml_operator.metadata.changes import Change

# By its name in a login: the keys that decide that part.
_KEYS = {
    "allow": ("accessStrategy", "authenticationPolicy", "environments", "expirationPolicy", "requiredHandlers"),
    "mfa": ("multifactorPolicy",),
    "attributes": ("attributeReleasePolicy",),
    "nameID": (
        "usernameAttributeProvider",
        "requiredNameIdFormat",
        "skipGeneratingAssertionNameId",
        "skipGeneratingTransientNameId",
    ),
    "encrypt": ("encryptAssertions",),
    "sign": ("signAssertions", "signResponses"),
    "nameFormat": ("attributeNameFormats",),
}
# The fields of a login that say what is sent, and those that only shape it.
RELEASING = ("attributes", "roles", "constants")
SHAPING_THE_RELEASE = ("rename", "name_format")
# These are known to change only what a person reads.
_FOR_DISPLAY = frozenset({"contacts", "description", "informationUrl", "locale", "logo", "privacyUrl", "theme"})
# CAS's default for each of these refuses nobody and hides nothing, so setting one widens no access.
_ONLY_PROTECTING = frozenset({"accessStrategy", "encryptAssertions", "environments", "expirationPolicy"})


def granted_cas(cas: Cas | None, is_trusted: bool) -> GrantedCas | None:
    """What of `spec.cas` bears on a login. A tenant's `cas.service` is not copied, since it could fill the status."""
    if cas is None or not (is_trusted or cas.service is not None):
        return None
    if not is_trusted:
        return GrantedCas(service={})
    inherit: list[str] = sorted(set(cas.inherit or ()))
    return GrantedCas(service=keys_that_count(cas.service) or None, inherit=inherit or None, keeps_default_name_id=True)


def keys_that_count(service: Json | None) -> Json:
    return {key: value for key, value in (service or {}).items() if key not in REPLACED and value is not None}


def service_of(cas: GrantedCas | None) -> Json:
    return (cas.service if cas else None) or {}


def keys_deciding(part: str, service: Json) -> list[str]:
    """Leaves out a key that is empty or off, since that changes nothing. For signing it does."""
    unset = (None,) if part == "sign" else EMPTY
    return [key for key in _KEYS[part] if untyped(service.get(key)) not in unset]


def protections_in(service: Json) -> Json:
    """The keys that say who may log in, or demand a second factor."""
    return {key: service[key] for part in ("allow", "mfa") for key in keys_deciding(part, service)}


def parts_decided_by(service: Json) -> list[str]:
    return [part for part in _KEYS if keys_deciding(part, service)]


def is_disabled(service: Json) -> bool:
    return not flag(_default_strategy(service).get("enabled"), True)


def refuses_only_users(service: Json) -> bool:
    """Whether it is known to take every request, and to decide only once it knows the user."""
    is_plain = keys_deciding("allow", service) == ["accessStrategy"] and bool(_default_strategy(service))
    return is_plain and not service.get("templateName")


def may_refuse_a_user(service: Json) -> bool:
    """Whether its access strategy may depend on who the user is."""
    if not service.get("accessStrategy"):
        return False
    strategy = untyped(_default_strategy(service))
    return not strategy or bool(strategy.get("requiredAttributes") or strategy.get("rejectedAttributes"))


def _default_strategy(service: Json) -> Json:
    """Its access strategy, if that is of the default kind."""
    strategy = service.get("accessStrategy")
    return strategy if isinstance(strategy, dict) and strategy.get("@class") == DEFAULT_ACCESS_STRATEGY else {}


def conflict_between(login: Login | None, service: Json) -> str | None:
    """Says which keys of a registration's own login and of its cas.service both say what is sent, or the NameID."""
    if login is None:
        return None
    pairs = [
        f"login.{field} and cas.service.{key} both say what is sent"
        for field in RELEASING
        for key in keys_deciding("attributes", service)
        if getattr(login, field) is not None
    ]
    if login.name_id:
        pairs += (f"login.nameID and cas.service.{key} both set the NameID" for key in keys_deciding("nameID", service))
    return f"{', and '.join(pairs)}; take one out. Until then CAS sends what it sent before" if pairs else None


def with_release_of(earlier: GrantedCas | None, cas: GrantedCas) -> GrantedCas:
    """Returns `cas` with all that says what is sent, and the NameID, as `earlier` has it."""
    keys = (*_KEYS["attributes"], *_KEYS["nameID"])
    service = {key: value for key, value in service_of(cas).items() if key not in keys}
    service |= {key: value for key, value in service_of(earlier).items() if key in keys}
    return (earlier or GrantedCas()).model_copy(update={"service": service or None})


def defaults_beside(defaults: Login, service: Json) -> Login:
    """A realm's defaults, less those that release and give way to a cas.service."""
    fields = [*RELEASING, *SHAPING_THE_RELEASE] if keys_deciding("attributes", service) else []
    # With a format alone the value stays the realm's. CAS's own would be the login name.
    if service.get("usernameAttributeProvider"):
        fields.append("name_id")
    return defaults.model_copy(update=dict.fromkeys(fields)) if fields else defaults


def service_changes(old: Json, new: Json) -> Iterator[Change]:
    """Yields a change for each key that differs. It names no value, since one may be a salt."""
    for key in sorted(old.keys() | new.keys()):
        before, after = untyped(old.get(key)), untyped(new.get(key))
        if before == after:
            continue
        how = "added" if before is None else "removed" if after is None else "changed"
        if isinstance(before, dict) and isinstance(after, dict):
            how += " in " + ", ".join(sorted(name for name in before | after if before.get(name) != after.get(name)))
        is_harmless = key in _FOR_DISPLAY | REPLACED or (before is None and key in _ONLY_PROTECTING)
        yield Change(f"cas.service.{key}: {how}", widens=not is_harmless)
