"""A granted login in words, for the status, the commands and the description of a change."""

from saml_operator.api.status import GrantedLogin, LoginSummary, Status

IN_CAS_SERVICE = "set in cas.service"
EVERYONE = "everyone"
NOBODY = "nobody"
DEMANDED = "demanded"
LOGIN_NAME = "the login name"
THE_DEFAULT = "the default"


def summary_of(status: Status) -> LoginSummary:
    return status.summary or plain_summary(status.login or GrantedLogin())


def plain_summary(login: GrantedLogin) -> LoginSummary:
    """Sums up a login for a product that does just what it says."""
    own_rules = ["what the IdP's own rules release"] if login.attributes is None else []
    return LoginSummary(
        may_log_in=who_may_log_in(login),
        mfa=DEMANDED if login.mfa else "not demanded",
        sent=[*own_rules, *listed_as_sent(login)],
        name_id=name_id_in_words(login),
    )


def who_may_log_in(login: GrantedLogin) -> str:
    if login.allow is None:
        return EVERYONE
    return ", ".join(group.name for group in login.allow.groups) or NOBODY


def listed_as_sent(login: GrantedLogin) -> list[str]:
    return [*(f"{each.name} as {each.sent_as}" for each in login.attributes or ()), *roles_and_constants(login)]


def roles_and_constants(login: GrantedLogin) -> list[str]:
    roles = login.roles
    found = [f"{roles.attribute} = {each.value} for {each.name}" for each in roles.groups] if roles else []
    return [*found, *(f"{name} = {value}" for name, value in (login.constants or {}).items())]


def name_id_in_words(login: GrantedLogin) -> str:
    name_id = login.name_id
    if name_id is None:
        return THE_DEFAULT
    origin = "" if name_id.source == name_id.attribute else f" (from {name_id.source})"
    return f"{name_id.format} with {name_id.attribute}{origin}" if name_id.attribute else name_id.format


def unlisted_in(summary: LoginSummary, login: GrantedLogin) -> list[str]:
    """The lines about what may be sent besides the login's own attributes, roles and constants."""
    listed = listed_as_sent(login)
    return [line for line in summary.sent if line not in listed]
