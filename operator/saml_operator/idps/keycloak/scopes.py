"""The administrators' own client scopes: what each sends, and which of them a login's client may be given."""

import math
import time
from collections.abc import Iterator

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.status import Computed, GrantedLogin
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak import mappers as kinds
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.computed import Mapper, Scope, mappers_of
from saml_operator.idps.keycloak.gating.protection import Protection
from saml_operator.idps.keycloak.own_roles import mapped_roles
from saml_operator.metadata.changes import listed

_LOOK_EVERY = 30
# These are known to leave the list of roles alone.
_APART_FROM_ROLES = (kinds.NAME_ID_MAPPER, kinds.ORGANIZATIONS_MAPPER, *kinds.AUDIENCE_MAPPERS)


class Scopes:
    def __init__(self, admin: Admin) -> None:
        # By name: those that were asked for, and that Keycloak has for SAML. The gate's are never among them.
        self.found: dict[str, Scope] = {}
        self._admin = admin
        self._asked_for = set[str]()
        self._look_at = -math.inf

    def look_soon(self) -> None:
        self._look_at = -math.inf

    async def check(self, names: set[str]) -> None:
        """Reads these scopes again, if that is due."""
        if time.monotonic() < self._look_at:
            await self.include(names)
        else:
            self.found = await self._read(names)
            self._asked_for = names
            self._look_at = time.monotonic() + _LOOK_EVERY

    async def include(self, names: set[str]) -> None:
        """Reads those of them that are new."""
        self.found |= await self._read(names - self._asked_for)
        self._asked_for |= names

    async def _read(self, names: set[str]) -> dict[str, Scope]:
        names = {name for name in names if not gate.is_our_scope(name)}
        found = {}
        for each in await self._admin.get("/client-scopes") if names else ():
            if each["name"] in names and each.get("protocol") == "saml":
                mappings = await self._admin.find(f"/client-scopes/{each['id']}/scope-mappings")
                found[each["name"]] = Scope(each["name"], mappers_of(each), tuple(mapped_roles(mappings or {})))
        return found

    def sends_nothing(self, name: str) -> bool:
        return name not in self.found or not any(self.found[name].sends())

    def added_to(self, protection: Protection, login: GrantedLogin) -> Protection:
        """Gives a client the scopes of its granted attributes, but for those that would spoil its roles."""
        if not (names := login.keycloak_scopes):
            return protection
        given = list[Scope]()
        refusals = []
        for scope in (self.found[name] for name in sorted(names & self.found.keys())):
            if why := next(_objections(scope, login, given), None):
                refusals.append(f"the client scope {scope.name} is left out, because {why}")
            else:
                given.append(scope)
        computed = tuple(each for scope in given for each in scope.sends())
        assurance = protection.assurance
        refusal = Failure(Reason.NOT_ENFORCEABLE, "; ".join(refusals)) if refusals else None
        return protection._replace(
            scopes=(*protection.scopes, *(scope.name for scope in given)),
            assurance=assurance._replace(
                failure=assurance.failure or refusal,
                warning=". ".join(filter(None, [assurance.warning, *_warnings(computed, login)])) or None,
                computed=computed,
            ),
        )


def _objections(scope: Scope, login: GrantedLogin, given: list[Scope]) -> Iterator[str]:
    """Keycloak has one list of roles for a client, and every scope of the client has a say in it."""
    if _lists_roles(scope) and (other := next(filter(_lists_roles, given), None)):
        yield f"it lists the user's roles as {other.name} does, and Keycloak would send only one of the lists"
    if login.roles is None:
        return
    mend = "ask for its attribute or for roles, and not for both"
    if scope.roles:
        yield f"its role {listed(list(scope.roles))} would be sent in login.roles too; {mend}"
    if mapper := next(filter(_may_change_roles, scope.mappers), None):
        yield f"its mapper {mapper.name} could change what is sent in login.roles; {mend}"
    if any(each.name == login.roles.attribute for each in scope.sends()):
        yield f"it sends {login.roles.attribute}, as login.roles does; give roles another attribute"


def _lists_roles(scope: Scope) -> bool:
    return any(each.kind == kinds.ROLE_LIST_MAPPER for each in scope.mappers)


def _may_change_roles(mapper: Mapper) -> bool:
    """A plug-in's mapper is taken at its word, if it names an attribute of its own and no role."""
    sends_its_own = mapper.get("attribute.name") and "role" not in mapper.kind.lower()
    return not (sends_its_own or mapper.kind in _APART_FROM_ROLES)


def _warnings(computed: tuple[Computed, ...], login: GrantedLogin) -> Iterator[str]:
    for attribute in login.attributes or ():
        sent = [each.name for each in computed if each.scope == attribute.keycloak_scope]
        if sent and attribute.uri not in sent:
            yield (
                f"the client scope {attribute.keycloak_scope} sends {listed(sent)}, and not {attribute.uri}; "
                f"an administrator corrects its mapper, or the uri of {attribute.name}"
            )
    ours = login.without_scopes().sent_names
    if twice := sorted({each.name for each in computed if each.name in ours}):
        yield f"{listed(twice)} is sent by a client scope and by the login, and the application may take either"
