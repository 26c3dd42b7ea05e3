"""Turns the policies of a CAS definition into a login, as far as that does the same. The rest stays in cas.service."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from saml_operator.api import names
from saml_operator.api.identity_provider import KNOWN_URIS, IdentityProviderSpec
from saml_operator.api.login import STANDARD_FORMATS, TRANSIENT, Login, format_uri
from saml_operator.api.model import Json, explain
from saml_operator.api.registration import Key
from saml_operator.api.text import object_name
from saml_operator.idps.cas.access import groups_in
from saml_operator.idps.cas.cas_service import keys_deciding, keys_that_count
from saml_operator.idps.cas.fields import EMPTY, SERVICE_CLASS, SERVICES_PACKAGE, flag, plain_list
from saml_operator.idps.cas.jackson import untyped
from saml_operator.idps.cas.mfa import MFA_POLICY, providers_in
from saml_operator.idps.cas.name_id import ATTRIBUTE_PROVIDER
from saml_operator.idps.cas.release import MAPPED_POLICY

_ALLOWED_POLICY = f"{SERVICES_PACKAGE}ReturnAllowedAttributeReleasePolicy"
_DEFAULT_PROVIDER = f"{SERVICES_PACKAGE}DefaultRegisteredServiceUsernameProvider"
# The values that say no more than an absent key does. CAS's exports are full of them.
_SAME_AS_ABSENT: dict[str, tuple[object, ...]] = {
    "canonicalizationMode": ("NONE",),
    "consentPolicy": tuple(
        {"@class": f"{SERVICES_PACKAGE}consent.DefaultRegisteredServiceConsentPolicy"} | more
        for more in ({}, {"order": 0}, {"status": "UNDEFINED"}, {"order": 0, "status": "UNDEFINED"})
    ),
    "failureMode": ("CLOSED", "UNDEFINED"),
    "mergingStrategy": ("MULTIVALUED",),
}
_DEFAULT_REPOSITORY = "org.apereo.cas.authentication.principal.DefaultPrincipalAttributesRepository"


@dataclass(frozen=True)
class Needs:
    """What imported logins need of their SamlIdentityProvider."""

    # By the realm's name for each: CAS's.
    attributes: dict[str, str] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)
    groups_attribute: str | None = None
    provider: str | None = None

    def plus(self, more: "Needs") -> "Needs":
        """Raises ValueError where one realm cannot meet both."""
        for words, ours, theirs in (
            ("groupsAttribute", self.groups_attribute, more.groups_attribute),
            ("mfa.casProvider", self.provider, more.provider),
        ):
            if ours and theirs and ours != theirs:
                raise ValueError(f"it needs {theirs}, and the realm's {words} is {ours}")
        both = Needs(
            self.attributes | more.attributes,
            self.groups | more.groups,
            self.groups_attribute or more.groups_attribute,
            self.provider or more.provider,
        )
        if both != self:
            _validate(IdentityProviderSpec, both.spec(), "the realm")
        return both

    def spec(self) -> Json:
        spec = {
            "product": "CAS",
            "attributes": _entries(self.attributes),
            "groups": _entries(self.groups),
            "groupsAttribute": self.groups_attribute,
            "mfa": self.provider and {"casProvider": self.provider},
        }
        return {name: value for name, value in spec.items() if value}

    def identity_provider(self, key: Key) -> Json:
        metadata = {"name": key.name, "namespace": key.namespace}
        return {"apiVersion": names.API_VERSION, "kind": names.IDP_KIND, "metadata": metadata, "spec": self.spec()}


class ImportedLogin:
    """`needs` are those of the definitions before this one, and end up with its own added."""

    def __init__(self, service: Json, needs: Needs, note: Callable[[str], None]) -> None:
        self.login: Json = {}
        self.inherit: list[str] = []
        self.needs = needs
        self.rest = keys_that_count(service)
        self._note = note
        if self.rest.get("@class") == SERVICE_CLASS:
            del self.rest["@class"]
        # A template may add to any policy.
        if not self.rest.get("templateName"):
            self._take_all()

    def _take_all(self) -> None:
        for part, take in (
            ("allow", self._take_allow),
            ("attributes", self._take_attributes),
            ("nameID", self._take_name_id),
            ("mfa", self._take_mfa),
            ("sign", self._take_sign),
            ("encrypt", self._take_encrypt),
        ):
            if keys := keys_deciding(part, self.rest):
                try:
                    take()
                except ValueError as error:
                    self._note(f"login.{part} cannot express its {keys[0]}, which stays in cas.service: {error}")
        if not flag(self.rest.get("encryptAssertions"), False):
            self.rest.pop("encryptAssertions", None)

    def _take(self, keys: list[str], login: Json, needs: Needs | None = None) -> None:
        """Puts `login` in the place of these keys. Raises ValueError, and changes nothing, if it is not valid."""
        _validate(Login, login, "login")
        self.needs = self.needs.plus(needs or Needs())
        self.login |= login
        self.rest = {key: value for key, value in self.rest.items() if key not in keys}

    def _policy(self, key: str) -> Json:
        policy = untyped(self.rest.get(key) or {})
        if not isinstance(policy, dict):
            raise ValueError("it is not an object")
        return policy

    def _take_allow(self) -> None:
        found = groups_in(self.rest.get("accessStrategy") or {})
        if found is None:
            self._take(["accessStrategy"], {})
            return
        groups = {_realms_name(source, r"[A-Za-z0-9]", "group"): source for source in found[1]}
        self._take(["accessStrategy"], {"allow": {"groups": list(groups)}}, Needs({}, groups, found[0]))
        self._note("its accessStrategy became login.allow, which matches a group's whole name where CAS matched a part")

    def _take_attributes(self) -> None:
        policy = self._policy("attributeReleasePolicy")
        if policy.get("@class") not in (_ALLOWED_POLICY, MAPPED_POLICY):
            raise ValueError("it is no list of allowed or mapped attributes")
        repository = policy.pop("principalAttributesRepository", None) or {"@class": _DEFAULT_REPOSITORY}
        if not isinstance(repository, dict) or repository.get("@class") != _DEFAULT_REPOSITORY:
            raise ValueError("it sets principalAttributesRepository")
        # That repository has no cache, so its times mean nothing.
        _sets_only(repository, "expiration", "timeUnit")
        switches = ("excludeDefaultAttributes", "authorizedToReleaseAuthenticationAttributes")
        _sets_only(policy, "allowedAttributes", "order", *switches)
        sent_as = _names_by_source(policy)
        sources = {_attribute_name(source): source for source in sent_as}
        rename = {
            name: sent_as[source] for name, source in sources.items() if sent_as[source] != KNOWN_URIS.get(name, name)
        }
        login: Json = {"attributes": list(sources)} | ({"rename": rename} if rename else {})
        self._take(["attributeReleasePolicy"], login, Needs(sources))
        inherited = {
            "DefaultAttributes": not flag(policy.get(switches[0]), False),
            "AuthenticationAttributes": flag(policy.get(switches[1]), True),
            "AttributeNames": bool(sources),
        }
        self.inherit = [name for name, is_inherited in inherited.items() if is_inherited]

    def _take_name_id(self) -> None:
        keys = keys_deciding("nameID", self.rest)
        provider, uri = self._policy("usernameAttributeProvider"), self.rest.get("requiredNameIdFormat")
        kind = provider.get("@class", _DEFAULT_PROVIDER)
        if kind not in (_DEFAULT_PROVIDER, ATTRIBUTE_PROVIDER):
            raise ValueError("its value is no attribute of the user")
        _sets_only(provider, "usernameAttribute")
        if others := set(keys) - {"usernameAttributeProvider", "requiredNameIdFormat"}:
            raise ValueError(f"it sets {min(others)}")
        attribute = provider.get("usernameAttribute") if kind == ATTRIBUTE_PROVIDER else None
        if uri == TRANSIENT or not (uri or attribute):
            self._take(keys, {"nameID": {"format": "transient"}} if uri else {})
            return
        if not attribute:
            raise ValueError("its value is the login name")
        if uri not in STANDARD_FORMATS:
            raise ValueError("it has no requiredNameIdFormat of SAML's own, so CAS chooses the format")
        source = self._source_of(str(attribute))
        name, short = _attribute_name(source), uri.rpartition(":")[2]
        name_id = {"format": short if format_uri(short) == uri else uri, "attribute": name}
        self._take(keys, {"nameID": name_id}, Needs({name: source}))
        self._note(
            f"its usernameAttributeProvider became login.nameID, which refuses a user who lacks {source}, where CAS "
            "sent the login name. If an attribute definition computes it, move it back to cas.service"
        )

    def _source_of(self, attribute: str) -> str:
        """CAS looks for the NameID's attribute among the released ones first."""
        if policy := self._policy("attributeReleasePolicy"):
            passes_on = (_ALLOWED_POLICY, f"{SERVICES_PACKAGE}ReturnAllAttributeReleasePolicy")
            if policy.get("@class") not in passes_on or policy.keys() & {
                "attributeFilter",
                "principalAttributesRepository",
            }:
                raise ValueError("its attributeReleasePolicy may make the value")
        for name in self.login.get("attributes", ()):
            if self.login.get("rename", {}).get(name, KNOWN_URIS.get(name, name)).lower() == attribute.lower():
                return self.needs.attributes[name]
        return attribute

    def _take_mfa(self) -> None:
        policy = self._policy("multifactorPolicy")
        if policy.get("@class") != MFA_POLICY:
            raise ValueError("it is not the default kind of policy")
        _sets_only(policy, "multifactorAuthenticationProviders")
        providers = providers_in(policy)
        if len(providers) != 1:
            raise ValueError("it does not name exactly one provider")
        if "singleSignOnParticipationPolicy" in self.rest:
            raise ValueError("it has a singleSignOnParticipationPolicy")
        self._take(["multifactorPolicy"], {"mfa": True}, Needs(provider=providers[0]))
        self._note("its multifactorPolicy became login.mfa, which also asks for the password in spite of a session")

    def _take_sign(self) -> None:
        keys = ["signResponses", "signAssertions"]
        response, assertion = (str(self.rest.get(key, "")).lower() for key in keys)
        if response in ("", "true") and assertion in ("", "undefined"):
            # Every definition of ours does that.
            self._take(keys, {})
            return
        signed = {("true", "false"): "Response", ("false", "true"): "Assertion", ("true", "true"): "Both"}
        if (sign := signed.get((response or "true", assertion))) is None:
            raise ValueError("a login always signs the response or the assertion")
        self._take(keys, {"sign": sign})

    def _take_encrypt(self) -> None:
        if not flag(self.rest["encryptAssertions"], False):
            return
        if flag(self.rest.get("encryptionOptional"), False):
            raise ValueError("it sets encryptionOptional")
        self._take(["encryptAssertions", "encryptionOptional"], {"encrypt": True})


def _sets_only(policy: Json, *known: str) -> None:
    """Raises ValueError if any other key says something."""
    for key, value in policy.items():
        if key not in ("@class", *known) and value not in (*EMPTY, *_SAME_AS_ABSENT.get(key, ())):
            raise ValueError(f"it sets {key}")


def _names_by_source(policy: Json) -> dict[str, str]:
    """The name that each of the user's attributes is sent under."""
    allowed: Any = policy.get("allowedAttributes") or {}
    if policy["@class"] == _ALLOWED_POLICY:
        pairs = [(each, [each]) for each in plain_list(allowed or [])]
    elif isinstance(allowed, dict):
        pairs = [(source, plain_list(mapped)) for source, mapped in allowed.items()]
    else:
        raise ValueError("its allowedAttributes is not a map")
    for source, mapped in pairs:
        if len(mapped) != 1 or not isinstance(source, str) or not isinstance(mapped[0], str):
            raise ValueError(f"it does not send {str(source)[:80]} under exactly one name")
    return {source: mapped[0] for source, mapped in pairs}


def _attribute_name(source: str) -> str:
    return _realms_name(source, r"[A-Za-z]", "attribute")


def _realms_name(source: str, first_character: str, kind: str) -> str:
    """No two sources get one name, whichever files they are in."""
    if re.fullmatch(first_character + r"[A-Za-z0-9_.-]{0,63}", source):
        return source
    words = object_name(re.sub(r"(?i)^cn=", "", source).partition(",")[0], kind)
    words = words if re.match(first_character, words) else f"{kind}-{words}"
    return f"{words[:57]}-{hashlib.sha256(source.encode()).hexdigest()[:6]}"


def _entries(sources: dict[str, str]) -> list[Json]:
    return [{"name": name} | ({} if name == source else {"from": source}) for name, source in sorted(sources.items())]


def _validate(model: type[Login] | type[IdentityProviderSpec], given: Json, root: str) -> None:
    try:
        model.model_validate(given)
    except ValidationError as error:
        raise ValueError(explain(error, root, model)) from None
