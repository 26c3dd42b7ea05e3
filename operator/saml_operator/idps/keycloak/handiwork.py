"""What people have done to a client in Keycloak's console: what a write leaves of that, and what it removes."""

from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.computed import mappers_of
from saml_operator.idps.keycloak.mappers import is_our_mapper
from saml_operator.idps.keycloak.marks import NAMED, REGISTRATION


def sparing_what_users_see(changes: Json, found: Json) -> Json:
    """Leaves a client its description, its home page, and a name that we did not give it. A displayName wins."""
    before = found.get("attributes") or {}
    has_our_name = before.get(NAMED) or (found.get("name") and found["name"] == before.get(REGISTRATION))
    spared = ("description",) if has_our_name or changes.get("attributes", {}).get(NAMED) else ("description", "name")
    changes = {name: value for name, value in changes.items() if name not in spared}
    home = found.get("baseUrl") or ""
    # The home page would lose the rootUrl that it is below.
    if "rootUrl" in changes and found.get("rootUrl") and home.startswith("/"):
        changes["baseUrl"] = found["rootUrl"].rstrip("/") + home
    return changes


def removed_by(wanted: Json, found: Json) -> list[str]:
    """Names the administrators' scopes and mappers that a write takes off a client."""
    scopes = set(found.get("defaultClientScopes") or ()) - set(wanted.get("defaultClientScopes") or ())
    mappers = set(mappers_of(found)) - set(mappers_of(wanted))
    return [
        *(f"the client scope {name}" for name in sorted(scopes) if not gate.is_our_scope(name)),
        *(f"the mapper {each.name}" for each in sorted(mappers) if not is_our_mapper(each.name, each.kind)),
    ]
