"""A granted login's attributes, roles, constants and NameID as Keycloak's protocol mappers."""

from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED, default_name_format, format_uri
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedAttribute, GrantedGroup, GrantedLogin, GrantedNameId
from saml_operator.idps.keycloak import gate

NAME_ID_FORMATS = {TRANSIENT: "transient", PERSISTENT: "persistent", EMAIL_ADDRESS: "email", UNSPECIFIED: "username"}
NAME_FORMATS = {"URI": "URI Reference", "Basic": "Basic", "Unspecified": "Unspecified"}
USER_PROPERTIES = ("email", "firstName", "lastName", "username", "id")
NAME_ID_MAPPER = "saml-user-attribute-nameid-mapper"
ROLE_LIST_MAPPER = "saml-role-list-mapper"
ROLE_NAME_MAPPER = "saml-role-name-mapper"
CONSTANT_MAPPER = "saml-hardcode-attribute-mapper"
PROPERTY_MAPPER = "saml-user-property-mapper"
ATTRIBUTE_MAPPER = "saml-user-attribute-mapper"
GROUPS_MAPPER = "saml-group-membership-mapper"
# We write none of these.
CONSTANT_ROLE_MAPPER = "saml-hardcode-role-mapper"
ORGANIZATIONS_MAPPER = "saml-organization-membership-mapper"
AUDIENCE_MAPPERS = ("saml-audience-mapper", "saml-audience-resolve-mapper")


def mappers_for(login: GrantedLogin) -> list[Json]:
    mappers = [_for_attribute(each, login) for each in login.attributes or () if not each.keycloak_scope]
    if login.name_id and login.name_id.source:
        config = {"user.attribute": login.name_id.source, "mapper.nameid.format": format_with_attribute(login.name_id)}
        mappers.append(_mapper("NameID", NAME_ID_MAPPER, config))
    if login.roles:
        # It lists the roles in the client's sight, which are those of the groups' scopes alone.
        mappers.append(_mapper("roles", ROLE_LIST_MAPPER, _naming(login.roles.attribute, login) | {"single": "true"}))
        for slot, group in slots_of(login).items():
            config = {"role": gate.member_role(slot), "new.role.name": group.value or ""}
            mappers.append(_mapper(group.name if slot == gate.group_of(slot) else slot, ROLE_NAME_MAPPER, config))
    for number, (name, value) in enumerate(sorted((login.constants or {}).items())):
        config = _naming(name, login) | {"attribute.value": value}
        mappers.append(_mapper(f"constant {number + 1}", CONSTANT_MAPPER, config))
    return mappers


def slots_of(login: GrantedLogin) -> dict[str, GrantedGroup]:
    """Gives each value of `roles` a slot of its group. Two names of the realm may stand for one group."""
    slots = {}
    values: dict[str, set[str | None]] = {}
    for group in login.roles.groups if login.roles else ():
        group_id = gate.group_id(group.source)
        so_far = values.setdefault(group_id, set())
        if group.value not in so_far:
            so_far.add(group.value)
            slots[gate.slot(group_id, len(so_far))] = group
    return slots


def is_our_mapper(name: str, kind: str) -> bool:
    return name.endswith(f" ({kind})")


def format_with_attribute(name_id: GrantedNameId) -> str:
    uri = format_uri(name_id.format)
    return uri if uri in NAME_ID_FORMATS else UNSPECIFIED


def _for_attribute(attribute: GrantedAttribute, login: GrantedLogin) -> Json:
    config = _naming(attribute.sent_as, login) | {"friendly.name": attribute.rename or attribute.name}
    if attribute.source == "groups":
        return _mapper(attribute.name, GROUPS_MAPPER, config | {"single": "true", "full.path": "false"})
    kind = PROPERTY_MAPPER if attribute.source in USER_PROPERTIES else ATTRIBUTE_MAPPER
    return _mapper(attribute.name, kind, config | {"user.attribute": attribute.source})


def _naming(name: str, login: GrantedLogin) -> dict[str, str]:
    name_format = login.name_format or default_name_format(name)
    return {"attribute.name": name, "attribute.nameformat": NAME_FORMATS[name_format]}


def _mapper(name: str, kind: str, config: dict[str, str]) -> Json:
    # An update matches mappers by name, so one of another kind must have another.
    return {"name": f"{name} ({kind})", "protocol": "saml", "protocolMapper": kind, "config": config}
