"""Works out from a survey what a client needs for its login, and what that assures."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Mfa
from saml_operator.api.login import REFEDS_MFA
from saml_operator.api.status import GrantedGroup, GrantedLogin
from saml_operator.idps.clients import Assurance
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.gating.factors import Proof
from saml_operator.idps.keycloak.gating.steps import MFA_LEVEL
from saml_operator.idps.keycloak.gating.survey import Survey
from saml_operator.idps.keycloak.mappers import slots_of

MEND = "an administrator runs saml-operator setup-keycloak"
BROWSER = "a password or an existing session"
# Keycloak refuses a request for a context that the client does not list, and states any that it lists. So these are
# only those that claim no more than a login with a second factor.
_SATISFIED_CONTEXTS = (
    REFEDS_MFA,
    "https://refeds.org/profile/sfa",
    "http://schemas.microsoft.com/claims/multipleauthn",
    "http://schemas.microsoft.com/ws/2008/06/identity/authenticationmethod/password",
    "urn:oasis:names:tc:SAML:1.0:am:password",
    "urn:oasis:names:tc:SAML:1.0:am:unspecified",
    "urn:oasis:names:tc:SAML:2.0:ac:classes:Password",
    "urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport",
    "urn:oasis:names:tc:SAML:2.0:ac:classes:unspecified",
)


class Protection(NamedTuple):
    """What a client is given, so that only the right people get in."""

    # The id of its browser flow.
    flow: str = ""
    scopes: tuple[str, ...] = ()
    # `mfa` has no flow, so no client is made, and one that exists keeps the flow that it has.
    lacks_flow: bool = False
    assurance: Assurance = Assurance()
    # The contexts that a request may name, with their levels, as JSON. Only with the scope CONTEXT.
    contexts: str = ""


@dataclass(frozen=True)
class Protector:
    survey: Survey
    mfa: Mfa

    def protection_for(self, login: GrantedLogin) -> Protection:
        slots = slots_of(login)
        missing = [group for group in slots.values() if not self.can_tell_of(group.source)]
        scopes = {
            gate.tell_scope(slot)
            for slot, group in slots.items()
            if group not in missing and self.can_tell_of(group.source, slot)
        }
        lacks_room = _no_room(self.groups_short_of_slots(login))
        if not (login.allow or login.mfa):
            return Protection("", tuple(sorted(scopes)), assurance=Assurance(_not_found(missing) or lacks_room))
        alias = self._browser_flow(login)
        ways = {BROWSER: alias} | self.survey.ways
        if login.allow:
            if open_way := self._open_to_all(ways):
                return Protection(assurance=Assurance(open_way, is_open=True))
            allowed = [group for group in login.allow.groups if self.can_allow(group.source, ways.values())]
            missing += (group for group in login.allow.groups if group not in allowed)
            scopes |= {gate.GATED, *(gate.allow_scope(gate.group_id(group.source)) for group in allowed)}
        elif alias not in self.survey.flow_ids:
            return Protection(lacks_flow=True, assurance=Assurance(_no_flow(login)))
        elif gate.is_our_flow(alias):
            scopes.add(gate.ANYONE)
        context = self.mfa.context if login.mfa and self._asserts_context(ways.values()) else None
        scopes |= {gate.MFA} if login.mfa else set()
        scopes |= {gate.CONTEXT} if context else set()
        failure = self._lets_nobody_in(scopes) or self._bypass(login, ways) or self._unreadable(ways.values())
        warning = ". ".join(self._warnings(login, alias)) or None
        failure = failure or _not_found(missing) or lacks_room
        has_shared_group = any(
            self.other_holders(group.source) for group in (login.allow.groups if login.allow else ())
        )
        return Protection(
            self.survey.flow_ids[alias],
            tuple(sorted(scopes & self.survey.scopes)),
            assurance=Assurance(failure, warning, has_shared_group=has_shared_group, mfa_context=context),
            contexts=self._contexts() if context else "",
        )

    def can_tell_of(self, source: str, slot: str | None = None) -> bool:
        """Whether a slot of the group has its role and its scope. By default that is the first."""
        slot = slot or gate.group_id(source)
        return self._is_held_by_its_group(source, slot) and gate.tell_scope(slot) in self.survey.scopes

    def groups_short_of_slots(self, login: GrantedLogin) -> list[str]:
        """Names the groups that have more values in `roles` than Keycloak can send."""
        further = ((slot, group) for slot, group in slots_of(login).items() if slot != gate.group_of(slot))
        return sorted({group.name for slot, group in further if not self.can_tell_of(group.source, slot)})

    def can_allow(self, source: str, aliases: Iterable[str]) -> bool:
        """Whether the group has its role and its scope, and the gate in each of these flows has its step."""
        group = gate.group_id(source)
        gates = (self.survey.flow(alias).gate for alias in aliases)
        is_in_gates = all(each is not None and group in each.groups for each in gates)
        return (
            is_in_gates and self._is_held_by_its_group(source, group) and gate.allow_scope(group) in self.survey.scopes
        )

    def other_holders(self, source: str, slot: str | None = None) -> list[str]:
        """Names who has the group's role, and is not within the group. A role stays with a group that is renamed."""
        holders = self.survey.holders.get(slot or gate.group_id(source))
        if holders is None:
            return []
        groups = [f"the group {path}" for path in holders.groups or () if not gate.is_within(path, source)]
        return [*groups, *(f"the role {name}" for name in holders.roles)]

    def ungated(self, ways: dict[str, str]) -> list[str]:
        return [way for way, alias in ways.items() if self.survey.flow(alias).gate is None]

    def stale_original(self, alias: str, own_flow: str | None) -> str | None:
        """Names the flow that one of our browser flows is a copy of, if that has changed since."""
        original = own_flow if alias == gate.BROWSER_FLOW_WITH_MFA else self.survey.browser_flow
        if not gate.is_our_flow(alias) or alias not in self.survey.flows or original not in self.survey.flows:
            return None
        ours = self.survey.flows[alias]
        theirs = self.survey.flows[original]
        return None if ours.copy == theirs.shape or ours.is_unreadable or theirs.is_unreadable else original

    def _is_held_by_its_group(self, source: str, slot: str) -> bool:
        if not self.survey.has_rights:
            return True
        holders = self.survey.holders.get(slot)
        if holders is None or self.other_holders(source, slot):
            return False
        return holders.groups is None or gate.group_path(source).rstrip("/") in holders.groups

    def _browser_flow(self, login: GrantedLogin) -> str:
        """Picks the client's flow. With only `mfa`, mfa.keycloakFlow goes without the gate where that adds nothing."""
        own = login.mfa_provider if login.mfa else None
        if own is None:
            return gate.BROWSER_FLOW
        gated = gate.BROWSER_FLOW_WITH_MFA
        if login.allow:
            return gated
        is_usable = self.survey.flow(gated).gate is not None and {gate.ANYONE, gate.MFA} <= self.survey.scopes
        if not is_usable or own not in self.survey.flow_ids:
            return own
        match self.survey.flow(own).proof:
            case Proof.NONE:
                return gated
            case Proof.KNOWN_STEP if self._asserts_context([gated, *self.survey.ways.values()]):
                return gated
        # After a plug-in's second factor, the gate would ask for another.
        return own

    def _asserts_context(self, aliases: Iterable[str]) -> bool:
        """Whether a login through any of these flows is stated to have the realm's MFA context."""
        survey = self.survey
        if self.mfa.assert_context is False or not (survey.can_assert_context and survey.has_context_mapper):
            return False
        flows = map(survey.flow, aliases)
        return gate.MFA in survey.scopes and all(
            each.gate and each.gate.features.levels and not each.sets_levels for each in flows
        )

    def _contexts(self) -> str:
        below = dict.fromkeys((*_SATISFIED_CONTEXTS, *self.mfa.other_contexts), MFA_LEVEL - 1)
        return json.dumps(below | {self.mfa.context: MFA_LEVEL}, sort_keys=True)

    def _open_to_all(self, ways: dict[str, str]) -> Failure | None:
        """Says why `allow` cannot be kept, if it cannot."""
        if not self.survey.has_rights:
            problem = "the service account may not see whether every way in is gated"
        elif ungated := self.ungated(ways):
            problem = f"anyone could get in by {' or by '.join(ungated)}, where Keycloak has no gate"
        elif gate.GATED not in self.survey.scopes:
            problem = f"the gate's client scope {gate.GATED} is gone"
        else:
            return None
        return Failure(Reason.NOT_ENFORCEABLE, f"its client is disabled, because {problem}; {MEND}")

    def _lets_nobody_in(self, scopes: set[str]) -> Failure | None:
        if gate.ANYONE not in scopes or gate.ANYONE in self.survey.scopes:
            return None
        problem = f"the gate's client scope {gate.ANYONE} is gone, so nobody gets in; {MEND}"
        return Failure(Reason.NOT_ENFORCEABLE, problem)

    def _bypass(self, login: GrantedLogin, ways: dict[str, str]) -> Failure | None:
        if not (login.mfa and self.survey.has_rights):
            return None
        bypasses = [way for way, alias in ways.items() if not self._demands_second_factor(login, way, alias)]
        problem = f"a user can get in with no second factor by {' or by '.join(bypasses)}; {MEND}"
        return Failure(Reason.MFA_BYPASSABLE, problem) if bypasses else None

    def _demands_second_factor(self, login: GrantedLogin, way: str, alias: str) -> bool:
        flow = self.survey.flow(alias)
        if flow.proof is Proof.KNOWN_STEP or (flow.gate is not None and gate.MFA in self.survey.scopes):
            return True
        return flow.proof is Proof.PLUG_IN and way == BROWSER and alias == login.mfa_provider

    def _unreadable(self, aliases: Iterable[str]) -> Failure | None:
        unreadable = [alias for alias in aliases if self.survey.flow(alias).is_unreadable]
        return Failure(Reason.NOT_ENFORCEABLE, lacks_a_plug_in(unreadable[0])) if unreadable else None

    def _warnings(self, login: GrantedLogin, alias: str) -> Iterator[str]:
        if login.mfa and not self.survey.has_rights:
            yield (
                "a brokered login, a registration or a password reset may get round the second factor, "
                f"and the service account may not look; {MEND}"
            )
        if original := self.stale_original(alias, login.mfa_provider):
            yield f"Keycloak's flow {original} has changed, and its logins still follow a copy from before; {MEND}"
        if login.mfa and not self.survey.can_enrol:
            yield (
                "a user who has no second factor cannot set one up, and is refused; "
                "an administrator can enable Keycloak's required action Configure OTP"
            )
        if alias == login.mfa_provider and self.survey.flow(alias).proof is Proof.PLUG_IN:
            yield f"its second factor is a plug-in's step in the flow {alias}, which the operator cannot judge"


def lacks_a_plug_in(alias: str, steps: str = "a step") -> str:
    return (
        f"Keycloak cannot show its flow {alias}, which has {steps} whose plug-in is gone, so logins may fail; "
        "put the plug-in back, and delete the step before you remove it again"
    )


def _no_flow(login: GrantedLogin) -> Failure:
    if login.mfa_provider:
        return Failure(Reason.DELIVERY_FAILED, f"Keycloak has no flow {login.mfa_provider}; correct mfa.keycloakFlow")
    return Failure(Reason.NOT_ENFORCEABLE, f"Keycloak has no gate that could demand a second factor; {MEND}")


def _no_room(names: list[str]) -> Failure | None:
    problem = (
        f"{', '.join(names)}: not all of its values in login.roles are sent. Keycloak needs a role for each, "
        f"which that group alone holds; {MEND}"
    )
    return Failure(Reason.NOT_ENFORCEABLE, problem) if names else None


def _not_found(groups: list[GrantedGroup]) -> Failure | None:
    names = ", ".join(dict.fromkeys(group.name for group in groups))
    problem = (
        f"{names}: Keycloak lacks the group or its part of the gate, or others hold its role, "
        f"so it counts for nobody; {MEND}"
    )
    return Failure(Reason.GROUP_NOT_FOUND, problem) if groups else None
