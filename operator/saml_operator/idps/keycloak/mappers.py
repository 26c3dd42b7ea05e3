"""A granted login's attributes, roles, constants and NameID as Keycloak's protocol mappers."""

from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED, default_name_format, format_uri
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedAttribute, GrantedLogin, GrantedNameId
from saml_operator.idps.keycloak import gate

NAME_ID_FORMATS = {TRANSIENT: "transient", PERSISTENT: "persistent", EMAIL_ADDRESS: "email", UNSPECIFIED: "username"}
NAME_FORMATS = {"URI": "URI Reference", "Basic": "Basic", "Unspecified": "Unspecified"}
USER_PROPERTIES = ("email", "firstName", "lastName", "username", "id")
NAME_ID_MAPPER = "saml-user-attribute-nameid-mapper"
ROLE_LIST_MAPPER = "saml-role-list-mapper"
ROLE_NAME_MAPPER = "saml-role-name-mapper"
CONSTANT_MAPPER = "saml-hardcode-attribute-mapper"


def mappers_for(login: GrantedLogin) -> list[Json]:
    mappers = [_for_attribute(each, login) for each in login.attributes or ()]
    if login.name_id and login.name_id.source:
        config = {"user.attribute": login.name_id.source, "mapper.nameid.format": format_with_attribute(login.name_id)}
        mappers.append(_mapper("NameID", NAME_ID_MAPPER, config))
    if login.roles:
        # It lists the roles in the client's sight, which are those of the groups' scopes alone.
        mappers.append(_mapper("roles", ROLE_LIST_MAPPER, _naming(login.roles.attribute, login) | {"single": "true"}))
        for group in login.roles.groups:
            config = {"role": gate.member_role(gate.group_id(group.source)), "new.role.name": group.value or ""}
            mappers.append(_mapper(group.name, ROLE_NAME_MAPPER, config))
    for number, (name, value) in enumerate(sorted((login.constants or {}).items())):
        config = _naming(name, login) | {"attribute.value": value}
        mappers.append(_mapper(f"constant {number + 1}", CONSTANT_MAPPER, config))
    return mappers


def format_with_attribute(name_id: GrantedNameId) -> str:
    uri = format_uri(name_id.format)
    return uri if uri in NAME_ID_FORMATS else UNSPECIFIED


def _for_attribute(attribute: GrantedAttribute, login: GrantedLogin) -> Json:
    config = _naming(attribute.sent_as, login) | {"friendly.name": attribute.rename or attribute.name}
    if attribute.source == "groups":
        return _mapper(
            attribute.name, "saml-group-membership-mapper", config | {"single": "true", "full.path": "false"}
        )
    kind = "saml-user-property-mapper" if attribute.source in USER_PROPERTIES else "saml-user-attribute-mapper"
    return _mapper(attribute.name, kind, config | {"user.attribute": attribute.source})


def _naming(name: str, login: GrantedLogin) -> dict[str, str]:
    name_format = login.name_format or default_name_format(name)
    return {"attribute.name": name, "attribute.nameformat": NAME_FORMATS[name_format]}


def _mapper(name: str, kind: str, config: dict[str, str]) -> Json:
    # An update matches mappers by name, so one of another kind must have another.
    return {"name": f"{name} ({kind})", "protocol": "saml", "protocolMapper": kind, "config": config}
