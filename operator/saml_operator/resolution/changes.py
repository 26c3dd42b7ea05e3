"""Says what a change does to one entity and its login. `diff`, Events and `approve` all take their words from here."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from lxml import etree

from saml_operator.api.status import GrantedAllow, GrantedAttribute, GrantedGroup, GrantedLogin
from saml_operator.metadata import xml
from saml_operator.metadata.changes import Change, entity_changes
from saml_operator.resolution.login.fields import as_login, gaps
from saml_operator.resolution.login.rewriting import rewrite_of
from saml_operator.resolution.login.sent import spelt_out
from saml_operator.resolution.login.words import roles_and_constants, who_may_log_in


class Version(NamedTuple):
    """An entity as it is or would be published. The document is None where it is not known."""

    document: bytes | None
    login: GrantedLogin | None
    product: str | None


def changes_between(old: Version | None, new: Version) -> list[Change]:
    """Lists the differences, with those that widen access first. With no `old`, all that the new version has."""
    login = spelt_out(new.login, new.product)
    changes = login_changes(spelt_out(old.login, old.product), login) if old else _new_login(login)
    if new.document and (old is None or old.document != new.document):
        before = _saying_the_login_of(new, old.document) if old and old.document else None
        found = entity_changes(before, _saying_the_login_of(new, new.document))
        usual = entity_changes(None, _saying_the_login_of(new, _bare(new.document))) if before is None else []
        changes += (each for each in found if each not in usual)
    return widening_first(changes)


def login_changes(old: GrantedLogin | None, new: GrantedLogin | None) -> list[Change]:
    before = old or GrantedLogin()
    after = new or GrantedLogin()
    wider = {field.name for field in gaps(as_login(_by_source(after)), as_login(_by_source(before)))}
    changes = [
        Change(f"{title}: {words(after)} (was {words(before)})", name in wider)
        for name, (title, words) in SETTINGS.items()
        if words(after) != words(before)
    ]
    was_sent = list(_sent(before))
    is_sent = list(_sent(after))
    changes += (Change(f"now sent: {each}", widens=True) for each in is_sent if each not in was_sent)
    changes += (Change(f"no longer sent: {each}") for each in was_sent if each not in is_sent)
    return widening_first(changes)


def widening_first(changes: Iterable[Change]) -> list[Change]:
    return sorted(changes, key=lambda each: not each.widens)


def _new_login(granted: GrantedLogin | None) -> list[Change]:
    login = granted or GrantedLogin()
    stated = [name for name in SETTINGS if name in ("allow", "mfa") or getattr(login, name) is not None]
    changes = [Change(f"{SETTINGS[name][0]}: {SETTINGS[name][1](login)}", widens=True) for name in stated]
    return [*changes, *(Change(f"now sent: {each}", widens=True) for each in _sent(login))]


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


def _sent(login: GrantedLogin) -> Iterator[str]:
    if login.attributes is None:
        yield "what the IdP's own rules release"
    yield from (f"{_with_source(each)} as {each.sent_as}" for each in login.attributes or ())
    yield from roles_and_constants(_with_sources_of_groups(login))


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


def _name_id(login: GrantedLogin) -> str:
    if login.name_id is None:
        return "the default"
    name_id = login.name_id
    origin = "" if name_id.source == name_id.attribute else f" (from {name_id.source})"
    return f"{name_id.format} with {name_id.attribute}{origin}" if name_id.attribute else name_id.format


def _link(login: GrantedLogin) -> str:
    start = login.idp_initiated
    if start is None:
        return "none"
    return f"offered, with the relay state {start.relay_state}" if start.relay_state else "offered"


# The fields of a login that have one value, by their names in `fields.py`. `_sent` tells of the others.
SETTINGS: dict[str, tuple[str, Callable[[GrantedLogin], str]]] = {
    "allow": ("may log in", lambda login: who_may_log_in(_with_sources_of_groups(login))),
    "mfa": ("second factor (MFA)", lambda login: "demanded" if login.mfa else "not demanded"),
    "name_id": ("NameID", _name_id),
    "encrypt": ("encrypted", lambda login: {True: "yes", False: "no", None: "the default"}[login.encrypt]),
    "sign": ("signed", lambda login: login.sign or "the default"),
    "name_format": ("nameFormat", lambda login: login.name_format or "the default"),
    "idp_initiated": ("link at the IdP", _link),
}
