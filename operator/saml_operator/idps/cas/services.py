"""The service definitions that `sync` writes: one for each registration that has published something."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.cas.cas_service import granted_cas
from saml_operator.idps.cas.definitions import Identity, Settings, definition, identities, script_for
from saml_operator.idps.cas.policy import TENANTS_SERVICE, Policy, policy_of
from saml_operator.idps.cas.script import Script, checks_script
from saml_operator.metadata import xml
from saml_operator.policy import Trust

_LOGOUT_BINDING = re.compile(rb'SingleLogoutService [^>]*?Binding="[^"]*:(HTTP-POST|HTTP-Redirect)"')
_NO_SALT = (
    "CAS is given no definition for {}: an opaque NameID that lasts needs a secret salt. Give sync --cas-salt-file, or "
    "--cas-legacy-salt if it has run without one. Another IdP needs neither"
)
log = logging.getLogger(__name__)


class Definition(NamedTuple):
    owner: Key
    file_name: str
    content: Json


@dataclass
class Plan:
    definitions: list[Definition] = field(default_factory=list)
    scripts: set[Script] = field(default_factory=set)
    # The entityIDs that no definition has, and those among them that only lack a salt.
    undefined: set[str] = field(default_factory=set)
    without_salt: set[str] = field(default_factory=set)


@dataclass
class Services:
    settings: Settings
    trust: Trust
    _logged: set[tuple[Key, str]] = field(default_factory=set)

    def plan(
        self, registrations: Sequence[Registration], documents: Mapping[Key, Mapping[str, bytes]], last_order: int
    ) -> Plan:
        """`documents` are each registration's entities, by entityID. No definition is evaluated after `last_order`.

        What is amiss is logged once.
        """
        plan, complaints = Plan(), set[tuple[Key, str]]()
        identity_of = identities(registrations, self.trust)
        for registration in registrations:
            key = registration.key
            found = self._add(plan, registration, identity_of[key], documents.get(key, {}), last_order)
            complaints.update((key, each) for each in found)
        for key, complaint in sorted(complaints - self._logged):
            log.warning("%s", complaint, extra={"registration": str(key)})
        self._logged = complaints
        return plan

    def _add(
        self, plan: Plan, registration: Registration, identity: Identity, documents: Mapping[str, bytes], last: int
    ) -> Iterator[str]:
        """Adds a registration's definition to the plan, and yields what is amiss."""
        spec = registration.spec
        is_trusted = self.trust.covers(registration)
        policy = policy_in_force(registration, is_trusted)
        if registration.status.trusted not in (None, is_trusted) and _may_be_for_cas(registration):
            yield (
                f"the operator takes it for {'a tenant' if is_trusted else 'trusted'} and sync does not, so its status "
                "may not say what CAS is given; take --operator-namespace and --trusted-namespace off sync"
            )
        if policy.login.cas and not is_trusted:
            plan.undefined.update(documents)
            yield f"no CAS service definition is written: {TENANTS_SERVICE}"
            return
        if spec.cas and spec.cas.id not in (None, identity.id):
            why = "another registration has it" if is_trusted else "its namespace is not trusted"
            yield f"cas.id is not used: {why}"
        unsalted = {name for name, each in documents.items() if policy.name_id.lacks_salt(each, self.settings.salts)}
        plan.undefined |= unsalted
        if unsalted and _may_be_for_cas(registration):
            plan.without_salt |= unsalted
            yield _NO_SALT.format(min(unsalted) if len(unsalted) == 1 else f"{len(unsalted)} of its entities")
        if entity_ids := documents.keys() - unsalted:
            # The order protects no definition of an administrator's from a tenant: `hand_kept.py` does.
            order = min(spec.evaluation_order if is_trusted else max(spec.evaluation_order, 0), last)
            content = definition(policy, identity, entity_ids, order, self.settings)
            if _takes_logouts_only_by_post(documents.values()):
                content.setdefault("logoutResponseBinding", f"{xml.BINDINGS}HTTP-POST")
            plan.definitions.append(Definition(registration.key, identity.file_name, content))
            plan.scripts |= {checks_script(), script_for(policy, self.settings)}


def policy_in_force(registration: Registration, is_trusted: bool) -> Policy:
    status = registration.status
    login = status.login or GrantedLogin()
    if status.trusted != is_trusted or not _may_be_for_cas(registration):
        # This status does not say what of spec.cas counts here. Without its access strategy it would admit everyone.
        login = login.model_copy(update={"cas": granted_cas(registration.spec.cas, is_trusted)})
    return policy_of(login, is_trusted, has_realm=status.product is not None)


def _may_be_for_cas(registration: Registration) -> bool:
    return registration.status.product in (None, "CAS")


def _takes_logouts_only_by_post(documents: Collection[bytes]) -> bool:
    """CAS answers a logout by redirect, and otherwise not at all, unless the definition says so."""
    return all(set(_LOGOUT_BINDING.findall(each)) == {b"HTTP-POST"} for each in documents)
