"""A registration, as far as it matters to the ownership of an entityID."""

import json
from dataclasses import dataclass

from saml_operator.api.login import Login
from saml_operator.api.model import Json, fingerprint
from saml_operator.api.registration import Key, Registration
from saml_operator.idps import product_given
from saml_operator.metadata.entity import entity_key
from saml_operator.resolution.login.fields import FIELDS, Effect, narrowed
from saml_operator.resolution.login.wanted import requested_login_of
from saml_operator.resolution.ownership.precedence import Competitor
from saml_operator.resolution.ownership.record import EntityInRealm, Owner

# Of a field that releases, in JSON. A tenant could otherwise fill the record with the values of its roles.
_LONGEST_KEPT = 2048


@dataclass(frozen=True, slots=True)
class Claimant:
    competitor: Competitor
    # The entity that its spec names, and its entityID.
    named: EntityInRealm | None
    entity_id: str | None
    # What the record says of it once it has an entityID.
    owner: Owner
    # The operator has yet to finish its first attempt.
    is_new: bool

    @classmethod
    def of(cls, registration: Registration, is_trusted: bool) -> "Claimant":
        spec = registration.spec
        status = registration.status
        # What it gives up acts at once, and what it adds may wait for approval.
        login = narrowed(requested_login_of(status), spec.login, None) if status.product else spec.login
        kept, digest = recorded_login(login)
        protections = product_given(None).own_protections(registration) if is_trusted else None
        owner = Owner(
            namespace=registration.key.namespace,
            name=registration.key.name,
            uid=registration.uid or str(registration.key),
            is_named=spec.entity_id is not None or None,
            login=kept or None,
            login_digest=digest,
            cas_protections=fingerprint(protections) if protections else None,
        )
        named = (spec.realm, entity_key(spec.entity_id)) if spec.entity_id else None
        return cls(Competitor.of(registration, is_trusted), named, spec.entity_id, owner, not status.conditions)

    @property
    def key(self) -> Key:
        return self.competitor.key

    @property
    def is_trusted(self) -> bool:
        return self.competitor.trusted

    @property
    def is_pattern(self) -> bool:
        return self.named is None

    def is_recorded_as(self, owner: Owner) -> bool:
        return owner.key == self.key and owner.uid in ("", self.owner.uid)


def recorded_login(login: Login | None) -> tuple[Json, str | None]:
    """Returns `Owner.login` and `Owner.login_digest`."""
    given = login.to_json() if login else {}
    fields = [each for each in FIELDS if each.title in given and each.effect is not Effect.SHAPES]
    whole = {each.title: given[each.title] for each in fields}
    kept = {
        each.title: whole[each.title]
        for each in fields
        if each.effect is Effect.PROTECTS or len(json.dumps(whole[each.title])) <= _LONGEST_KEPT
    }
    return kept, None if len(kept) == len(whole) else fingerprint(whole)
