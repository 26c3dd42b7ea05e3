"""CAS service definitions for registrations."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.times import format_iso_duration
from saml_operator.idps.cas.fields import SERVICE_CLASS
from saml_operator.idps.cas.jackson import typed
from saml_operator.idps.cas.name_id import Salts
from saml_operator.idps.cas.policy import Policy
from saml_operator.idps.cas.regex import escaped_for_java
from saml_operator.idps.cas.script import Checks, Locations, Script, access_script, chained
from saml_operator.policy import Trust

# Derived ids lie between 2^52 and 2^53: far from ids that people pick, and exact in JavaScript.
_DERIVED_BASE = 2**52
_MAX_FILE_STEM = 200


@dataclass(frozen=True, slots=True)
class Settings:
    """What all definitions of one `sync` share."""

    metadata_location: str
    locations: Locations
    cache_duration: float
    salts: Salts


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


def identities(registrations: Iterable[Registration], trust: Trust) -> dict[Key, Identity]:
    """Of two that ask for one id the older gets it, and the other its derived one."""

    def asked(registration: Registration) -> int | None:
        cas = registration.spec.cas
        return cas.id if cas and trust.covers(registration) else None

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
        if not trust.covers(registration):
            # Nothing that CAS, or a login page, could take for an expression or for markup.
            name = re.sub(r"[^\w .-]", "_", name)
        found[key] = Identity(number, name.strip() or key.name)
    return found


def service_id(entity_ids: Iterable[str]) -> str:
    """Matches exactly these, though CAS compiles it to ignore case."""
    return f"^(?-i:{'|'.join(map(escaped_for_java, sorted(entity_ids)))})$"


def script_for(policy: Policy, settings: Settings) -> Script:
    name_id = policy.name_id
    return access_script(Checks(name_id.source, policy.allows_ecp, name_id.value == "own"), settings.locations)


def definition(policy: Policy, identity: Identity, entity_ids: Iterable[str], order: int, settings: Settings) -> Json:
    result: Json = typed(
        {
            "@class": SERVICE_CLASS,
            "id": identity.id,
            "name": identity.name,
            "serviceId": service_id(entity_ids),
            "evaluationOrder": order,
            "metadataLocation": settings.metadata_location,
            "metadataExpirationDuration": format_iso_duration(settings.cache_duration),
            **policy.fields,
            **policy.name_id.fields(settings.salts),
            "accessStrategy": chained(script_for(policy, settings), settings.locations, policy.strategies),
        }
    )
    return result
