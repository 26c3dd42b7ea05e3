"""CAS service definitions for registrations."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.times import format_iso_duration
from saml_operator.idps.cas.fields import REPLACED, SERVICE_CLASS
from saml_operator.idps.cas.jackson import typed
from saml_operator.idps.cas.login import login_fields
from saml_operator.idps.cas.regex import escaped_for_java

# Derived ids lie between 2^52 and 2^53: far from ids that people pick, and exact in JavaScript.
_DERIVED_BASE = 2**52
_MAX_FILE_STEM = 200
_CHAIN = "org.apereo.cas.services.ChainingRegisteredServiceAccessStrategy"
# Users' persistent NameIDs are made from it, so it can never change.
DEFAULT_SALT = "saml-operator"


@dataclass(frozen=True, slots=True)
class Identity:
    id: int
    name: str

    @property
    def file_name(self) -> str:
        """CAS finds a deleted service by this name. It warns of any but ASCII words with single hyphens between."""
        letters = unicodedata.normalize("NFKD", self.name.replace(" ", ""))
        words = re.sub(r"[^\w-]", "_", "".join(c for c in letters if not unicodedata.combining(c)), flags=re.ASCII)
        return f"{re.sub(r'-+', '-', words[:_MAX_FILE_STEM]).strip('-') or 'service'}-{self.id}.json"


def identities(registrations: Iterable[Registration], trusted: Collection[str]) -> dict[Key, Identity]:
    """Of two that ask for one id the older gets it, and the other its derived one."""

    def asked(registration: Registration) -> int | None:
        cas = registration.spec.cas
        return cas.id if cas and registration.key.namespace in trusted else None

    found: dict[Key, Identity] = {}
    taken: set[int | None] = {None}
    for registration in sorted(registrations, key=lambda r: (asked(r) is None, r.created, r.key)):
        key, cas, number = registration.key, registration.spec.cas, asked(registration)
        seed = str(key).encode()
        while number is None or number in taken:
            seed = hashlib.sha256(seed).digest()
            number = _DERIVED_BASE + int.from_bytes(seed) % _DERIVED_BASE
        taken.add(number)
        name = (cas and cas.name) or registration.spec.display_name or key.name
        if key.namespace not in trusted:
            # Nothing that CAS, or a login page, could take for an expression or for markup.
            name = re.sub(r"[^\w .-]", "_", name)
        found[key] = Identity(number, name.strip() or key.name)
    return found


def refusal(registration: Registration, is_trusted: bool) -> str | None:
    """Why it gets no definition. One without its access policy would admit everyone."""
    if registration.problem:
        return "its spec is not valid"
    if registration.spec.cas and registration.spec.cas.service is not None and not is_trusted:
        return "spec.cas.service can name code that CAS would run, and its namespace is not a --trusted-namespace"
    return None


def service_id(entity_ids: Iterable[str]) -> str:
    """Matches exactly these, though CAS compiles it to ignore case."""
    return f"^(?-i:{'|'.join(map(escaped_for_java, sorted(entity_ids)))})$"


def definition(
    registration: Registration,
    identity: Identity,
    is_trusted: bool,
    entity_ids: Iterable[str],
    location: str,
    cache_duration: float,
    salt: str = DEFAULT_SALT,
) -> Json:
    spec = registration.spec
    policies = spec.cas.service if spec.cas and spec.cas.service and is_trusted else {}
    login = login_fields(registration.status.login, is_trusted, salt) if registration.status.login else {}
    ours = {
        "@class": SERVICE_CLASS,
        "id": identity.id,
        "name": identity.name,
        "serviceId": service_id(entity_ids),
        # The order protects no definition of an administrator's from a tenant: `hand_kept.py` does.
        "evaluationOrder": spec.evaluation_order if is_trusted else max(spec.evaluation_order, 0),
        "metadataLocation": location,
        "metadataExpirationDuration": format_iso_duration(cache_duration),
        # Only this follows the metadata's WantAssertionsSigned. CAS's default is never to sign them.
        "signAssertions": "UNDEFINED",
    }
    fields = ours | login | {name: value for name, value in policies.items() if name not in REPLACED}
    if "accessStrategy" in login and "accessStrategy" in policies:
        # `allow` is a promise, so a strategy in cas.service can only narrow it.
        both = [login["accessStrategy"], policies["accessStrategy"]]
        fields["accessStrategy"] = {"@class": _CHAIN, "operator": "AND", "strategies": both}
    result: Json = typed(fields)
    return result
