"""Reads whom an assertion is about, and what it says of them."""

from saml_operator.api.login import UNSPECIFIED
from saml_operator.api.status import GrantedLogin
from saml_operator.explaining.answer import NameId, last_word
from saml_operator.metadata import xml
from saml_operator.metadata.xml import Element
from saml_operator.resolution.login.sent import Sent

NAMESPACES = {"saml": xml.SAML, "samlp": xml.SAML2_PROTOCOL}


def name_id_in(assertion: Element) -> NameId | None:
    node = assertion.find("saml:Subject/saml:NameID", NAMESPACES)
    return None if node is None else NameId(xml.text_of(node).strip(), last_word(node.get("Format", UNSPECIFIED)))


def attributes_in(assertion: Element, login: GrantedLogin) -> dict[str, list[str]]:
    """Returns the values by the names that the login has for them. An attribute with no value is left out."""
    names = {each.sent_as: each.name for each in login.attributes or ()}
    found: dict[str, list[str]] = {}
    for attribute in assertion.iterfind("saml:AttributeStatement/saml:Attribute", NAMESPACES):
        name = attribute.get("Name", "")
        values = ("".join(map(str, each.itertext())) for each in attribute.iterfind("saml:AttributeValue", NAMESPACES))
        for value in filter(None, values):
            found.setdefault(names.get(name, name), []).append(value)
    return found


def not_sent(sent: dict[str, list[str]], login: GrantedLogin, expected: Sent, who: str) -> dict[str, str]:
    """Says why each attribute that was asked for is missing."""
    not_seen = "its client keeps its own mappers" if expected.is_kept else "nothing in Keycloak supplies it"
    mapped = {*expected.login.sent_names, *(each.name for each in expected.computed)}
    missing = {
        each.name: f"{who} has no value" if each.sent_as in mapped else not_seen for each in login.attributes or ()
    }
    if expected.login.roles:
        missing[expected.login.roles.attribute] = f"{who} is in none of its groups"
    missing |= dict.fromkeys(login.withheld or (), "it is not granted")
    return {name: why for name, why in missing.items() if name not in sent}
