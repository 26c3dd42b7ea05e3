"""Finds where a login would have the IdP state an identity that no administrator has vouched for.

The IdP signs what it sends, and a vendor that others use too believes it. So a tenant needs an approval for these.
"""

from collections.abc import Container, Iterator
from typing import NamedTuple

from saml_operator.api.identity_provider import KNOWN_URIS, IdentityProviderSpec
from saml_operator.api.login import EMAIL_ADDRESS, Login, format_uri
from saml_operator.api.model import fingerprint
from saml_operator.api.status import GrantedAttribute, GrantedLogin
from saml_operator.resolution.login.identity_names import Kind, kind_of, plain

# By what an attribute is, the kinds of name that it may be sent under.
_MAY_STAND_FOR = {
    Kind.MAIL: (Kind.MAIL, Kind.IDENTIFIER, Kind.NAME),
    Kind.IDENTIFIER: (Kind.IDENTIFIER, Kind.NAME),
    Kind.NAME: (Kind.NAME,),
}


class Claim(NamedTuple):
    # The field of the granted login, and the entry in it.
    field: str
    entry: str
    # As `withheld` names it.
    words: str
    # All that it states.
    content: object

    @property
    def key(self) -> str:
        """Names it in `status.keptClaims`. This is a stored format."""
        return fingerprint(self.field, self.entry, self.content)


def claims_in(login: GrantedLogin, idp: IdentityProviderSpec) -> Iterator[Claim]:
    """Yields each, but for what the realm's own defaults say."""
    defaults = idp.defaults or Login()
    if (roles := login.roles) and _names_the_user(roles.attribute, idp):
        asked = roles.as_asked()
        if not (defaults.roles and defaults.roles.in_one_form == asked):
            yield Claim("roles", roles.attribute, f"the name {roles.attribute} for roles", asked.groups)
    for name, value in sorted((login.constants or {}).items() - (defaults.constants or {}).items()):
        if _names_the_user(name, idp):
            yield Claim("constants", name, f"the name {name} in constants", value)
    for each in login.attributes or ():
        if each.rename not in (None, (defaults.rename or {}).get(each.name)) and not _may_be_renamed(each, idp):
            yield Claim("rename", each.name, f"the name {each.rename} for {each.name}", each.rename)
    if (name_id := login.name_id) and name_id.attribute in idp.releasable:
        uri = format_uri(name_id.format)
        by_default = defaults.name_id and (format_uri(defaults.name_id.format), defaults.name_id.released)
        fitting = (Kind.MAIL,) if uri == EMAIL_ADDRESS else (Kind.MAIL, Kind.IDENTIFIER)
        kind = _kind_of_attribute(idp.releasable[name_id.attribute])
        if kind not in fitting and (uri, name_id.attribute) != by_default:
            yield Claim("name_id", name_id.attribute, f"{name_id.attribute} as the nameID", uri)


def without_claims(login: GrantedLogin, idp: IdentityProviderSpec, kept: Container[str]) -> GrantedLogin:
    """Withholds each claim whose key is not `kept`. An attribute then goes under its own name."""
    for claim in list(claims_in(login, idp)):
        if claim.key not in kept:
            login = login.withholding(claim.field, claim.entry, claim.words)
    return login


def _names_the_user(name: str, idp: IdentityProviderSpec) -> bool:
    sources = {plain(each.source) for each in idp.releasable.values() if each.name != "isMemberOf"}
    return kind_of(name) is not None or plain(name) in sources or plain(name) in _saml_names(idp)


def _saml_names(idp: IdentityProviderSpec) -> set[str]:
    """The names and URIs of the listed and the well-known attributes."""
    pairs = (*KNOWN_URIS.items(), *((each.name, each.uri) for each in idp.releasable.values()))
    return {plain(name) for pair in pairs if pair[0] != "isMemberOf" for name in pair}


def _may_be_renamed(attribute: GrantedAttribute, idp: IdentityProviderSpec) -> bool:
    name = attribute.sent_as
    if plain(name) in map(plain, (attribute.name, attribute.uri, attribute.source)) or not _names_the_user(name, idp):
        return True
    kind = _kind_of_attribute(attribute)
    if plain(name) in _saml_names(idp):
        # It is another attribute's own name.
        return kind is Kind.MAIL and kind_of(name) is Kind.MAIL
    return kind is not None and kind_of(name) in _MAY_STAND_FOR.get(kind, ())


def _kind_of_attribute(attribute: GrantedAttribute) -> Kind | None:
    """Goes by the names that the administrator has given it."""
    kinds = {kind_of(name) for name in (attribute.name, attribute.uri, attribute.source)}
    if attribute.name.endswith(("Id", "ID", "-id", "_id", "Number")):
        kinds.add(Kind.IDENTIFIER)
    return next((kind for kind in Kind if kind in kinds), None)
