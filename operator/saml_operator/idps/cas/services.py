"""The service definitions that `sync` writes: one for each registration that has published something."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from saml_operator.api.login import TRANSIENT, format_uri
from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.idps.cas.definitions import DEFAULT_SALT, Identity, definition, identities, refusal
from saml_operator.metadata import xml

_LOGOUT_BINDING = re.compile(rb'SingleLogoutService [^>]*?Binding="[^"]*:(HTTP-POST|HTTP-Redirect)"')
log = logging.getLogger(__name__)


@dataclass
class Services:
    # Where CAS finds the metadata.
    location: str
    trusted_namespaces: Collection[str]
    cache_duration: float
    salt: str
    _logged: set[tuple[Key, str]] = field(default_factory=set)

    def definitions(
        self,
        registrations: Sequence[Registration],
        entity_ids: Mapping[Key, list[str]],
        documents: Mapping[Key, list[bytes]],
    ) -> list[tuple[Key, str, Json]]:
        """Each with its registration and its file's name. What is amiss is logged once."""
        found, complaints = [], set[tuple[Key, str]]()
        identity_of = identities(registrations, self.trusted_namespaces)
        for registration in registrations:
            key, identity = registration.key, identity_of[registration.key]
            is_trusted = key.namespace in self.trusted_namespaces
            if why := refusal(registration, is_trusted):
                complaints.add((key, f"no CAS service definition is written: {why}"))
                continue
            complaints.update((key, each) for each in self._complaints(registration, identity, is_trusted))
            if key in entity_ids:
                content = definition(
                    registration, identity, is_trusted, entity_ids[key], self.location, self.cache_duration, self.salt
                )
                if _takes_logouts_only_by_post(documents.get(key, [])):
                    content.setdefault("logoutResponseBinding", f"{xml.BINDINGS}HTTP-POST")
                found.append((key, identity.file_name, content))
        for key, complaint in sorted(complaints - self._logged):
            log.warning("%s", complaint, extra={"registration": str(key)})
        self._logged = complaints
        return found

    def _complaints(self, registration: Registration, identity: Identity, is_trusted: bool) -> Iterator[str]:
        cas, login = registration.spec.cas, registration.status.login
        if cas and cas.id not in (None, identity.id):
            why = "another registration has it" if is_trusted else "its namespace is not trusted"
            yield f"cas.id is not used: {why}"
        name_id = login.name_id if login else None
        if name_id and not name_id.attribute and format_uri(name_id.format) != TRANSIENT and self.salt == DEFAULT_SALT:
            yield "with no --cas-salt-file, its SP can test guesses of whose opaque NameID it has"


def _takes_logouts_only_by_post(documents: list[bytes]) -> bool:
    """CAS answers a logout by redirect, and otherwise not at all, unless the definition says so."""
    return bool(documents) and all(set(_LOGOUT_BINDING.findall(each)) == {b"HTTP-POST"} for each in documents)
