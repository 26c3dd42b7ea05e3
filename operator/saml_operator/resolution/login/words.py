"""A granted login in words, for the status, the commands and the description of a change."""

from saml_operator.api.status import GrantedLogin


def who_may_log_in(login: GrantedLogin | None) -> str:
    if login is None or login.allow is None:
        return "everyone"
    return ", ".join(group.name for group in login.allow.groups) or "nobody"


def roles_and_constants(login: GrantedLogin) -> list[str]:
    roles = login.roles
    found = [f"{roles.attribute} = {each.value} for {each.name}" for each in roles.groups] if roles else []
    return [*found, *(f"{name} = {value}" for name, value in (login.constants or {}).items())]
