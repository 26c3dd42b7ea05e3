"""Says what a change does to one entity and its login. `diff`, Events and `approve` all take their words from here."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from lxml import etree

from saml_operator.api.status import GrantedAllow, GrantedAttribute, GrantedGroup, GrantedLogin, LoginSummary, Status
from saml_operator.idps import own_changes, product_given
from saml_operator.idps.summary import (
    IN_CAS_SERVICE,
    LOGIN_NAME,
    NOBODY,
    THE_DEFAULT,
    plain_summary,
    roles_and_constants,
    unlisted_in,
)
from saml_operator.metadata import xml
from saml_operator.metadata.changes import Change, entity_changes
from saml_operator.resolution.login.fields import as_login, gaps
from saml_operator.resolution.login.rewriting import rewrite_of
from saml_operator.resolution.login.sent import spelt_out


class Version(NamedTuple):
    """An entity as it is or would be published. The document is None where it is not known."""

    document: bytes | None
    login: GrantedLogin | None
    product: str | None
    is_trusted: bool = False

    @classmethod
    def of(cls, status: Status, document: bytes | None = None) -> "Version":
        return cls(document, status.login, status.product, bool(status.trusted))


class _Said(NamedTuple):
    """A version's login and its summary, with each group named as the IdP knows it."""

    login: GrantedLogin
    summary: LoginSummary

    @classmethod
    def by(cls, version: Version) -> "_Said":
        login = _with_sources_of_groups(spelt_out(version.login, version.product) or GrantedLogin())
        summary = product_given(version.product).summary(login, version.is_trusted, bool(version.product))
        return cls(login, summary or plain_summary(login))


def changes_between(old: Version | None, new: Version) -> list[Change]:
    """Lists the differences, with those that widen access first. With no `old`, all that the new version has."""
    changes = login_changes(old, new) if old else _new_login(_Said.by(new))
    if new.document and (old is None or old.document != new.document):
        before = _saying_the_login_of(new, old.document) if old and old.document else None
        found = entity_changes(before, _saying_the_login_of(new, new.document))
        usual = entity_changes(None, _saying_the_login_of(new, _bare(new.document))) if before is None else []
        changes += (each for each in found if each not in usual)
    return widening_first(changes)


def login_changes(old: Version, new: Version) -> list[Change]:
    before = _Said.by(old)
    after = _Said.by(new)
    wider = _wider_fields(before, after)
    changes = [
        Change(f"{title}: {words(after)} (was {words(before)})", name in wider)
        for name, (title, words) in SETTINGS.items()
        if words(after) != words(before)
    ]
    was_sent = list(_sent(before))
    is_sent = list(_sent(after))
    changes += (Change(f"now sent: {each}", widens=True) for each in is_sent if each not in was_sent)
    changes += (Change(f"no longer sent: {each}") for each in was_sent if each not in is_sent)
    changes += own_changes(before.login, after.login)
    return widening_first(changes)


def _wider_fields(before: _Said, after: _Said) -> set[str]:
    """Names the fields by which more is given. Where cas.service has a say, those of which that cannot be ruled out."""
    wider = {field.name for field in gaps(as_login(_by_source(after.login)), as_login(_by_source(before.login)))}
    for part in ("mfa", "encrypt"):
        if before.summary.leaves_to_cas_service(part) and not getattr(after.login, part):
            wider.add(part)
    if before.summary.closed or before.summary.leaves_to_cas_service("allow"):
        wider.add("allow")
    if after.summary.may_log_in.startswith(NOBODY):
        wider.discard("allow")
    if after.summary.leaves_to_cas_service("nameID") or after.summary.name_id.startswith(LOGIN_NAME):
        wider.add("name_id")
    return wider


def widening_first(changes: Iterable[Change]) -> list[Change]:
    return sorted(changes, key=lambda each: not each.widens)


def _new_login(said: _Said) -> list[Change]:
    stated = [
        Change(f"{title}: {words(said)}", widens=True)
        for name, (title, words) in SETTINGS.items()
        if name in ("allow", "mfa") or words(said) not in (THE_DEFAULT, "none")
    ]
    sent = (Change(f"now sent: {each}", widens=True) for each in _sent(said))
    return [*stated, *sent, *own_changes(None, said.login)]


def _saying_the_login_of(version: Version, document: bytes) -> xml.Element:
    """Parses a document, and writes the login into it. What the login has changed there is so not said twice."""
    entity = xml.parse(document)
    if version.product:
        rewrite = rewrite_of(version.product, version.login, is_trusted=True, stripped=())
        rewrite._replace(consumer_bindings=None).apply(entity)
    return entity


def _bare(document: bytes) -> bytes:
    """Makes the least that an SP of this entityID could hold. Of a new one, that goes without saying."""
    entity = etree.Element(xml.ENTITY, entityID=xml.parse(document).get("entityID", ""))
    role = etree.SubElement(entity, xml.SERVICE_PROVIDER, protocolSupportEnumeration=xml.SAML2_PROTOCOL)
    etree.SubElement(role, xml.CONSUMER)
    return xml.serialise(entity)


def _by_source(login: GrantedLogin) -> GrantedLogin:
    """Names the groups and the NameID's attribute as the IdP does: the realm can give one name another meaning."""
    renamed = login.model_copy()
    if login.allow:
        groups = [GrantedGroup(name=each.source, source=each.source) for each in login.allow.groups]
        renamed.allow = GrantedAllow(groups=groups)
    if login.name_id:
        renamed.name_id = login.name_id.model_copy(update={"attribute": login.name_id.source})
    return renamed


def _sent(said: _Said) -> Iterator[str]:
    for line in unlisted_in(said.summary, said.login):
        yield f"what is {line}" if line == IN_CAS_SERVICE else line
    yield from (f"{_with_source(each)} as {each.sent_as}" for each in said.login.attributes or ())
    yield from roles_and_constants(said.login)


def _with_source(named: GrantedAttribute | GrantedGroup) -> str:
    if isinstance(named, GrantedAttribute) and named.keycloak_scope:
        return f"{named.name} (with all else that the client scope {named.keycloak_scope} sends)"
    return named.name if named.source.removeprefix("/") == named.name else f"{named.name} (from {named.source})"


def _with_sources_of_groups(login: GrantedLogin) -> GrantedLogin:
    """Puts the groups in one order, and has each name say which group of the IdP it stands for."""
    spelled = GrantedLogin.model_validate(login.to_json())
    for group in spelled.named_groups:
        group.name = _with_source(group)
    if spelled.allow:
        spelled.allow.groups.sort(key=lambda group: group.name)
    return spelled


def _link(said: _Said) -> str:
    start = said.login.idp_initiated
    if start is None:
        return "none"
    return f"offered, with the relay state {start.relay_state}" if start.relay_state else "offered"


def _unless_in_cas_service(part: str, words: Callable[[GrantedLogin], str | None]) -> Callable[[_Said], str]:
    return lambda said: IN_CAS_SERVICE if said.summary.leaves_to_cas_service(part) else words(said.login) or THE_DEFAULT


def _encrypted(login: GrantedLogin) -> str | None:
    return {True: "yes", False: "no", None: None}[login.encrypt]


# The fields of a login that have one value, by their names in `fields.py`. `_sent` tells of the others.
SETTINGS: dict[str, tuple[str, Callable[[_Said], str]]] = {
    "allow": ("may log in", lambda said: said.summary.may_log_in),
    "mfa": ("second factor (MFA)", lambda said: said.summary.mfa),
    "name_id": ("NameID", lambda said: said.summary.name_id),
    "encrypt": ("encrypted", _unless_in_cas_service("encrypt", _encrypted)),
    "sign": ("signed", _unless_in_cas_service("sign", lambda login: login.sign)),
    "name_format": ("nameFormat", _unless_in_cas_service("nameFormat", lambda login: login.name_format)),
    "idp_initiated": ("link at the IdP", _link),
}
