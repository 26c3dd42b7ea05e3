"""Less is never held back: not by an approval that is pending, nor by a fault that freezes a registration."""

from saml_operator.api.login import Allow, Login, Roles
from saml_operator.api.status import GrantedLogin
from saml_operator.resolution.login.grant import Grant


def narrowed(old: Login | None, new: Login | None, defaults: Login | None) -> Login | None:
    """The old login, less all that the new one gives up."""
    before = (old or Login()).over(defaults)
    after = (new or Login()).over(defaults)
    kept = (narrowed_allow(old, new, defaults) or Login()).model_copy()
    if not set(after.attributes or ()).issuperset(before.attributes or ()):
        kept.attributes = [name for name in before.attributes or () if name in (after.attributes or ())]
    still_wanted = {*(after.attributes or ()), after.name_id and after.name_id.released}
    if kept.name_id and kept.name_id.released and kept.name_id.released not in still_wanted:
        kept.name_id = None
    if before.roles and not before.roles.groups.keys() <= (
        named := after.roles.groups.keys() if after.roles else set()
    ):
        groups = {name: value for name, value in before.roles.groups.items() if name in named}
        kept.roles = Roles(attribute=before.roles.attribute, groups=groups)
    if before.constants and not before.constants.keys() <= (after.constants or {}).keys():
        kept.constants = {name: value for name, value in before.constants.items() if name in (after.constants or ())}
    return old if kept == (old or Login()) else kept


def narrowed_allow(old: Login | None, new: Login | None, defaults: Login | None) -> Login | None:
    """The old login, for those only whom the new one lets in too."""
    before = (old or Login()).over(defaults).allow
    after = (new or Login()).over(defaults).allow
    if new is None or after is None or (before and set(before.groups) <= set(after.groups)):
        return old
    groups = [name for name in after.groups if before is None or name in before.groups]
    return (old or Login()).model_copy(update={"allow": Allow(groups=groups)})


def within(login: GrantedLogin, grant: Grant) -> GrantedLogin:
    """A login that was granted earlier, less what `grant` no longer has."""
    now = grant.login
    login = login.model_copy()
    login.attributes = login.attributes and [each for each in login.attributes if each.name in now.released]
    if login.name_id and login.name_id.attribute not in (None, *now.released):
        login.name_id = None
    if login.roles != now.roles:
        login.roles = now.roles if login.roles else None
    if login.constants:
        login.constants = dict(login.constants.items() & (now.constants or {}).items()) or None
    if now.allow and (login.allow or not grant.refusal):
        login.allow = now.allow
        login.groups_attribute = now.groups_attribute
    return login
