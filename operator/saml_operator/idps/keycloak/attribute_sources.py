"""Finds the attributes of a realm for which nothing in Keycloak can give a user a value."""

import contextlib
import math
import time
from collections.abc import Iterable
from urllib.parse import quote

from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedAttribute
from saml_operator.idps.keycloak.admin import Admin, Refused
from saml_operator.idps.keycloak.gating.survey import PROVIDERS
from saml_operator.idps.keycloak.mappers import USER_PROPERTIES
from saml_operator.idps.keycloak.scopes import Scopes

_LOOK_EVERY = 30
_USER_STORE = "org.keycloak.storage.UserStorageProvider"
_LDAP_MAPPER = "org.keycloak.storage.ldap.mappers.LDAPStorageMapper"


class AttributeSources:
    def __init__(self, admin: Admin, scopes: Scopes) -> None:
        # By their names in the realm. None until Keycloak has told.
        self.missing: list[str] | None = None
        self._admin = admin
        self._scopes = scopes
        self._not_of_users: list[str] | None = None
        self._sources: dict[str, str] = {}
        self._look_at = -math.inf

    def look_soon(self) -> None:
        self._look_at = -math.inf

    async def check(self, idp: IdentityProviderSpec) -> None:
        await self._check_users(each for each in idp.releasable.values() if not each.keycloak_scope)
        scopes = ((each.name, each.keycloak_scope) for each in idp.attributes if each.keycloak_scope)
        not_computed = [name for name, scope in scopes if self._scopes.sends_nothing(scope)]
        is_known = not_computed or self._not_of_users is not None
        self.missing = [*(self._not_of_users or ()), *not_computed] if is_known else None

    async def _check_users(self, attributes: Iterable[GrantedAttribute]) -> None:
        """Looks again if that is due. This is only advice, so a call that is refused leaves the last answer."""
        built_in = (*USER_PROPERTIES, "groups")
        sources = {each.name: each.source for each in attributes if each.source not in built_in}
        if sources == self._sources and time.monotonic() < self._look_at:
            return
        self._sources = sources
        self._look_at = time.monotonic() + _LOOK_EVERY
        with contextlib.suppress(Refused):
            unsupplied = await self._unsupplied(set(sources.values())) if sources else set()
            self._not_of_users = [name for name, source in sources.items() if source in unsupplied]

    async def _unsupplied(self, sources: set[str]) -> set[str]:
        profile = await self._admin.get("/users/profile", dict)
        undeclared = sources - {each["name"] for each in profile.get("attributes") or ()}
        if not undeclared or profile.get("unmanagedAttributePolicy"):
            return set()
        try:
            return await self._not_brought_in(undeclared)
        except Refused as refused:
            if refused.status != 403:
                raise
            return undeclared

    async def _not_brought_in(self, sources: set[str]) -> set[str]:
        """Leaves out what a directory or another identity provider may bring in, with no place in the profile."""
        if any(each["providerId"] != "ldap" for each in await self._admin.get("/components", type=_USER_STORE)):
            return set()
        mappers = await self._admin.get("/components", type=_LDAP_MAPPER)
        for provider in await self._admin.get_all(PROVIDERS):
            mappers += await self._admin.get(f"{PROVIDERS}/{quote(provider['alias'], safe='')}/mappers")
        return sources - _settings_of(mappers)


def _settings_of(mappers: Iterable[Json]) -> set[str]:
    """All their values, since each kind of mapper names the user's attribute in a setting of its own."""
    values = (value for mapper in mappers for value in (mapper.get("config") or {}).values())
    return {text for value in values for text in (value if isinstance(value, list) else [value])}
