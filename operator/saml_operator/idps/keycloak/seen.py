"""Reads back from a client what it releases and protects. It is the reverse of `release_for` in `clients.py`."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.model import Json
from saml_operator.api.status import (
    GrantedAllow,
    GrantedAttribute,
    GrantedGroup,
    GrantedLogin,
    GrantedNameId,
    GrantedRoles,
)
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.computed import Mapper, mappers_of
from saml_operator.idps.keycloak.mappers import CONSTANT_MAPPER, NAME_ID_MAPPER, ROLE_LIST_MAPPER, ROLE_NAME_MAPPER


class LoginParts(NamedTuple):
    """The parts of a client that say who gets in and what is sent."""

    flow: str
    scopes: frozenset[str]
    mappers: tuple[Mapper, ...]
    has_full_scope: bool
    # Keycloak's word for it.
    name_id_format: str
    is_name_id_forced: bool

    @staticmethod
    def of(client: Json) -> "LoginParts":
        flow = (client.get("authenticationFlowBindingOverrides") or {}).get("browser") or ""
        attributes = client.get("attributes") or {}
        parts = LoginParts(
            flow,
            frozenset(client.get("defaultClientScopes") or ()),
            mappers_of(client),
            bool(client.get("fullScopeAllowed")),
            attributes.get("saml_name_id_format", ""),
            attributes.get("saml_force_name_id_format") == "true",
        )
        return _shared(parts)

    def admission(self, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedLogin:
        """The part of `login` that says who gets in."""
        return GrantedLogin(allow=self._allow(idp, like), mfa=self._has_mfa(idp))

    def login(self, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedLogin:
        """Names the parts as the realm does. What the realm has no name for gets one that no login can have."""
        constants = {each.get("attribute.name"): each.get("attribute.value") for each in self._all(CONSTANT_MAPPER)}
        return GrantedLogin(
            attributes=[*self._attributes(), *self._computed_attributes(idp, like)],
            name_id=self._name_id(idp, like),
            roles=self._roles(idp, like),
            constants=constants or None,
            allow=self._allow(idp, like),
            mfa=self._has_mfa(idp),
        )

    @property
    def is_half_gated(self) -> bool:
        """Whether it is meant for some groups, and has lost the part that keeps everyone else out."""
        return bool(gate.groups_allowed_by(self.scopes)) and not self._is_gated

    @property
    def _is_gated(self) -> bool:
        return bool(self.flow) and gate.GATED in self.scopes and gate.ANYONE not in self.scopes

    def _has_mfa(self, idp: IdentityProviderSpec) -> bool:
        """Whether it asks the gate for a second factor, or has mfa.keycloakFlow in place of the gate."""
        if not self.flow:
            return False
        asks_the_gate = self.scopes & {gate.GATED, gate.ANYONE} or gate.groups_allowed_by(self.scopes)
        return gate.MFA in self.scopes or (idp.mfa.keycloak_flow is not None and not asks_the_gate)

    def _all(self, kind: str) -> list[Mapper]:
        return [each for each in self.mappers if each.kind == kind]

    def _attributes(self) -> list[GrantedAttribute]:
        """Counts a mapper of any other kind as an attribute, so that one added by hand is not overlooked."""
        known = (CONSTANT_MAPPER, NAME_ID_MAPPER, ROLE_LIST_MAPPER, ROLE_NAME_MAPPER)
        return [
            GrantedAttribute(
                name=each.name.removesuffix(f" ({each.kind})"),
                uri=each.get("attribute.name"),
                source=each.get("user.attribute"),
            )
            for each in self.mappers
            if each.kind not in known
        ]

    def _computed_attributes(self, idp: IdentityProviderSpec, like: GrantedLogin | None) -> Iterator[GrantedAttribute]:
        known = (*((like and like.attributes) or ()), *idp.releasable.values())
        for scope in sorted(name for name in self.scopes if not gate.is_our_scope(name)):
            unlisted = GrantedAttribute(name=f"unlisted {scope}", uri=scope, source=scope)
            yield next((each for each in known if each.keycloak_scope == scope), unlisted)

    def _name_id(self, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedNameId | None:
        for mapper in self._all(NAME_ID_MAPPER):
            source = mapper.get("user.attribute")
            names = [each.name for each in idp.releasable.values() if each.source == source]
            preferred = [name for name in names if like and name in like.released]
            name = next(iter([*preferred, *names]), f"unlisted {source}")
            return GrantedNameId(format=mapper.get("mapper.nameid.format"), attribute=name, source=source)
        return None

    def _roles(self, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedRoles | None:
        values = {each.get("role"): each.get("new.role.name") for each in self._all(ROLE_NAME_MAPPER)}
        preferred = like.roles.groups if like and like.roles else []
        groups = []
        for slot in gate.slots_told_by(self.scopes):
            value = values.get(gate.member_role(slot))
            with_that_value = [each for each in preferred if each.value == value]
            group = _group(gate.group_of(slot), idp, [*with_that_value, *preferred])
            groups.append(group.model_copy(update={"value": value}))
        lists = self._all(ROLE_LIST_MAPPER)
        return GrantedRoles(attribute=lists[0].get("attribute.name"), groups=groups) if lists else None

    def _allow(self, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedAllow | None:
        if not self._is_gated:
            return None
        preferred = like.allow.groups if like and like.allow else []
        return GrantedAllow(groups=[_group(each, idp, preferred) for each in gate.groups_allowed_by(self.scopes)])


def _group(group_id: str, idp: IdentityProviderSpec, preferred: list[GrantedGroup]) -> GrantedGroup:
    listed = (GrantedGroup(name=each.name, source=each.source or each.name) for each in idp.groups)
    unlisted = GrantedGroup(name=f"unlisted {group_id}", source=group_id)
    return next((each for each in (*preferred, *listed) if gate.group_id(each.source) == group_id), unlisted)


@lru_cache(maxsize=256)
def _shared(parts: LoginParts) -> LoginParts:
    """Returns one copy for all equal parts: the thousands of clients of a federation have the same."""
    return parts
