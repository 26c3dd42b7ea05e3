"""Compares two granted logins, with the settings that only one product has."""

from saml_operator.api.status import GrantedLogin
from saml_operator.idps import own_changes
from saml_operator.resolution.login.fields import as_login, exceeds


def is_wider(login: GrantedLogin | None, limit: GrantedLogin | None) -> bool:
    """Whether a login may admit more users, or send more, than `limit`."""
    if login == limit:
        return False
    return exceeds(as_login(login), as_login(limit)) or any(each.widens for each in own_changes(limit, login))
