"""Keeps a role and two client scopes for each group, and has that group alone hold the role.

A group with several values in some login's `roles` gets one more role and scope for each further value.
"""

from collections.abc import Iterable, Mapping
from urllib.parse import quote

from saml_operator import migrations
from saml_operator.api.model import Json
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.computed import mappers_of
from saml_operator.idps.keycloak.mappers import ROLE_NAME_MAPPER
from saml_operator.idps.keycloak.setup.inventory import Owner, scopes_of
from saml_operator.idps.keycloak.setup.work import Work, wrong
from saml_operator.metadata.changes import listed

# A role's attribute: the SamlIdentityProviders that list its group. This is a stored format.
_LISTED_BY = "saml-operator.io/listed-by"


async def find_groups(work: Work, sources: Iterable[str]) -> dict[str, Json]:
    """Returns Keycloak's groups, by their names in the gate."""
    found = {}
    for source in sources:
        path = gate.group_path(source)
        group = await work.admin.find(f"/group-by-path{quote(path)}")
        if group is None:
            raise wrong(f"Keycloak has no group {path}; make it there, or correct its from")
        if group["path"] != path.rstrip("/"):
            raise wrong(f"Keycloak writes the group {path} as {group['path']}; correct its from")
        found[gate.group_id(source)] = group
    return found


def slots_in_use(work: Work) -> set[str]:
    """Finds the slots that Keycloak has, and those that the operator's clients wait for."""
    ours = (each for each in work.found.clients if Owner.name_on(each) in work.owner.names)
    named = (mapper.get("role") for each in ours for mapper in mappers_of(each) if mapper.kind == ROLE_NAME_MAPPER)
    return set(gate.slots_among([*work.found.roles, *named]))


async def ensure_group(work: Work, name: str, group: Json, slots: Iterable[str]) -> None:
    """`slots` may have those of other groups too."""
    await _ensure_slot(work, name, group)
    for slot in _further_slots(name, slots):
        await _ensure_slot(work, slot, group)
    await work.ensure_scope(gate.allow_scope(name))


def _further_slots(name: str, slots: Iterable[str]) -> list[str]:
    return sorted(each for each in slots if gate.group_of(each) == name != each)


async def _ensure_slot(work: Work, name: str, group: Json) -> None:
    role_name = gate.member_role(name)
    if role := work.found.roles.get(role_name):
        await _set_listers(work, role, [*_other_listers(work, role), work.owner.names[0]])
        await _take_from_others(work, role, group)
    else:
        role = await work.make_role(role_name, {_LISTED_BY: [work.owner.names[0]]})
    tell = await work.ensure_scope(gate.tell_scope(name))
    if role_name not in work.found.roles_in_sight_of("clientScope", gate.tell_scope(name)):
        words = f"give the client scope {gate.tell_scope(name)} the role {role_name}"
        await work.change(words, "POST", f"/client-scopes/{tell}/scope-mappings/realm", [_reference(role)])
    if all(each["id"] != group["id"] for each in _groups_holding(work, role)):
        words = f"give the group {group['path']} the role {role_name}"
        await work.change(words, "POST", f"/groups/{group['id']}/role-mappings/realm", [_reference(role)])


async def release_groups(work: Work, wanted: Mapping[str, Json]) -> set[str]:
    """Gives up the groups that are no longer listed. Returns those of them that nobody needs any more."""
    unneeded = set()
    is_shared = bool(work.found.clients_of_others(work.owner))
    for name in gate.groups_among(work.found.roles):
        if name in wanted:
            continue
        role = work.found.roles[gate.member_role(name)]
        scopes = {gate.allow_scope(name), gate.tell_scope(name)}
        users = [each["clientId"] for each in work.found.clients if each.get("enabled") and scopes & scopes_of(each)]
        if others := _other_listers(work, role):
            await _set_listers(work, role, others)
        elif is_shared and migrations.predates_listers(_listers(role)):
            work.remark(f"the group {name} stays: another SamlIdentityProvider shares the realm, and may list it")
        elif users:
            work.remark(f"the group {name} stays while {listed(users)} has it; apply the file, and run this again")
        else:
            unneeded.add(name)
    return unneeded


async def delete_group(work: Work, name: str) -> None:
    """Deletes what was made for a group. The role goes last, since a repeated run finds the rest by it."""
    await work.delete_scope(gate.allow_scope(name))
    for slot in (*_further_slots(name, gate.slots_among(work.found.roles)), name):
        await work.delete_scope(gate.tell_scope(slot))
        await work.change(f"delete the role {gate.member_role(slot)}", "DELETE", f"/roles/{gate.member_role(slot)}")


async def _take_from_others(work: Work, role: Json, group: Json) -> None:
    """Takes the role from other groups, from users and from other roles. It stays with a group that is renamed."""
    groups = (each for each in _groups_holding(work, role) if each["id"] != group["id"])
    users = await work.admin.get_all(f"/roles/{role['name']}/users")
    holders = [
        *((f"the group {each['path']}", f"/groups/{each['id']}/role-mappings/realm") for each in groups),
        *((f"the user {each['username']}", f"/users/{each['id']}/role-mappings/realm") for each in users),
        *(
            (f"the role {each['name']}", f"/roles-by-id/{each['id']}/composites")
            for each in work.found.roles_containing(role["name"])
        ),
    ]
    for holder, path in holders:
        await work.change(f"take the role {role['name']} from {holder}", "DELETE", path, [_reference(role)])


def _groups_holding(work: Work, role: Json) -> list[Json]:
    return [each for each in work.found.groups if role["name"] in (each.get("realmRoles") or ())]


def _reference(role: Json) -> Json:
    return {"id": role.get("id"), "name": role["name"]}


def _listers(role: Json) -> list[str]:
    return list((role.get("attributes") or {}).get(_LISTED_BY) or ())


def _other_listers(work: Work, role: Json) -> list[str]:
    return [each for each in _listers(role) if each not in work.owner.names]


async def _set_listers(work: Work, role: Json, listers: list[str]) -> None:
    if set(listers) != set(_listers(role)):
        body = role | {"attributes": (role.get("attributes") or {}) | {_LISTED_BY: listers}}
        await work.change(f"note on the role {role['name']} who lists its group", "PUT", f"/roles/{role['name']}", body)
