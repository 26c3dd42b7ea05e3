"""What one entity is really sent. `show`, `list` and `explain` all take it from here."""

from collections.abc import Collection
from typing import NamedTuple

from saml_operator.api.status import Computed, Delivery, GrantedLogin, Status
from saml_operator.idps import product_named


class Sent(NamedTuple):
    # The part of the login that is sent just as it says. Without attributes, the IdP's own rules apply.
    login: GrantedLogin
    # What Keycloak was seen to compute besides, and the names that the realm has for that.
    computed: list[Computed]
    realms_names: dict[str, str]
    # It is in keycloak.keepMappers. None if the status has no room to say.
    is_kept: bool | None
    # The granted attributes that nothing in Keycloak supplies.
    without_source: Collection[str] = ()

    @classmethod
    def by(cls, status: Status, entity_id: str) -> "Sent":
        return cls.to(entity_id, status.login, status.delivery, status.attributes_without_source or ())

    @classmethod
    def to(
        cls, entity_id: str, login: GrantedLogin | None, seen: Delivery | None, without_source: Collection[str]
    ) -> "Sent":
        login = login or GrantedLogin()
        if seen is None:
            return cls(login, [], {}, is_kept=False, without_source=without_source)
        kept = seen.kept or []
        if client := next((each for each in kept if each.entity_id == entity_id), None):
            return cls(GrantedLogin(attributes=[]), client.sent, {}, is_kept=True)
        granted = login.attributes or []
        plain = [each for each in granted if not each.keycloak_scope and each.name not in without_source]
        return cls(
            login.model_copy(update={"attributes": plain}),
            seen.computed or [],
            {each.uri: each.name for each in granted if each.keycloak_scope},
            is_kept=None if (seen.kept_count or 0) > len(kept) else False,
            without_source=without_source,
        )

    @property
    def released(self) -> set[str]:
        """Names the attributes that are sent, with that of the NameID."""
        return self.login.released.difference(self.without_source) | self.computed_names

    @property
    def computed_names(self) -> set[str]:
        """Names each as the realm does, or else as SAML does."""
        return {self.realms_names.get(each.name, each.name) for each in self.computed} - {Computed.NAME_ID}

    def computed_in_words(self) -> list[str]:
        lines = []
        for each in self.computed:
            called = f"{self.realms_names[each.name]} as " if each.name in self.realms_names else ""
            lines.append(f"{called}{each.name}: {each.how}")
        return lines


def spelt_out(login: GrantedLogin | None, product: str | None) -> GrantedLogin | None:
    """Says that a login which names no attributes releases none, where the product has no rules of its own."""
    if product is None or product_named(product).has_release_rules:
        return login
    login = login or GrantedLogin()
    return login.model_copy(update={"attributes": login.attributes or []})
