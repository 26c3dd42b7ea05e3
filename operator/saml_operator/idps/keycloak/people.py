"""Reads what Keycloak has of one user. That takes an administrator: the operator has no right to read users."""

from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin, Refused
from saml_operator.idps.keycloak.mappers import USER_PROPERTIES


class Person(NamedTuple):
    record: Json
    # The paths of the groups that they are in directly.
    groups: list[str]
    # The groups whose role in the gate they hold, in any way, by `gate.group_id`.
    held_groups: list[str]
    credential_types: list[str]
    is_locked_out: bool

    @property
    def username(self) -> str:
        return str(self.record["username"])

    def values_of(self, source: str) -> list[str]:
        """Reads what an attribute's `from` names, as its mapper does."""
        if source == "groups":
            return [path.rpartition("/")[2] for path in self.groups]
        if source in USER_PROPERTIES:
            return list(filter(None, [self.record.get(source)]))
        return list(filter(None, (self.record.get("attributes") or {}).get(source) or ()))

    def holds_role_of(self, source: str) -> bool:
        return gate.group_id(source) in self.held_groups


async def read_person(admin: Admin, name: str, by_email_too: bool) -> Person | None:
    """Finds a user by what they would type into the login page."""
    found = await admin.get("/users", username=name, exact="true")
    if by_email_too and "@" in name:
        found = await admin.get("/users", email=name, exact="true") or found
    if len(found) != 1:
        return None
    path = f"/users/{found[0]['id']}"
    roles = await admin.get(f"{path}/role-mappings/realm/composite")
    return Person(
        await admin.get(path, dict),
        [each["path"] for each in await admin.get_all(f"{path}/groups")],
        gate.groups_among(each["name"] for each in roles),
        [each["type"] for each in await admin.get(f"{path}/credentials")],
        bool((await admin.get(f"/attack-detection/brute-force{path}", dict)).get("disabled")),
    )


async def preview_response(admin: Admin, client: Json, person: Person) -> str | None:
    """Has Keycloak write the response that this user would get. None if it has no preview, or cannot make this one."""
    path = f"/clients/{client['id']}/evaluate-scopes/generate-example-saml-response"
    try:
        return str(await admin.get(path, str, userId=person.record["id"]))
    except Refused as refused:
        if refused.status in (401, 403):
            raise
        return None
