"""The name of a client's link for a login that starts at the IdP, and where it is kept while the client is disabled.

Before 26.5.5, a brokered login finds a client by that name and does not see that it is disabled.
"""

from collections.abc import Mapping

from saml_operator.api.model import Json
from saml_operator.metadata.entity import entity_key

LINK_NAME = "saml_idp_initiated_sso_url_name"
RELAY_STATE = "saml_idp_initiated_sso_relay_state"
# This is a stored format.
_PUT_AWAY = "saml-operator.io/link"


def has_our_link(client: Json) -> bool:
    """Whether we named its login link. One that an administrator has named is theirs, and stays."""
    return _name_in(client.get("attributes") or {}) == entity_key(client["clientId"])


def is_link_misplaced(attributes: Mapping[str, str], is_enabled: bool) -> bool:
    return bool(attributes.get(_PUT_AWAY if is_enabled else LINK_NAME))


def with_link_placed(changes: Mapping[str, str], before: Mapping[str, str], is_enabled: bool) -> dict[str, str]:
    """Returns changes of attributes that leave the link's name where it belongs. "" removes an attribute."""
    name = changes.get(LINK_NAME, _name_in(before))
    return {**changes, LINK_NAME: name if is_enabled else "", _PUT_AWAY: "" if is_enabled else name}


def _name_in(attributes: Mapping[str, str]) -> str:
    return attributes.get(LINK_NAME) or attributes.get(_PUT_AWAY) or ""
