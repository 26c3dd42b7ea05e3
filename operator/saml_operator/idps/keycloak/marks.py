"""The attributes by which we mark a client, and whose client they show it to be. They are a stored format."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.model import Json
from saml_operator.idps.clients import Owner

OWNER = "saml-operator.io/owner"
REALM = "saml-operator.io/realm"
REGISTRATION = "saml-operator.io/registration"
# "<cluster id>/<ownerID>".
CLUSTER = "saml-operator.io/cluster"
# What we last set `enabled` to. A client that is disabled while this says true was disabled by an administrator.
LEFT_ENABLED = "saml-operator.io/enabled"
# "true" while the client's name is a registration's displayName. Any other name is not compared.
NAMED = "saml-operator.io/named"


class Holder(Enum):
    """Whose a client is."""

    US = auto()
    # It has our ownerID and our realm's name, and another cluster wrote it.
    OTHER_CLUSTER = auto()
    OTHER_REALM = auto()
    OTHER_OWNER_ID = auto()
    NOBODY = auto()


@dataclass(frozen=True)
class Marks:
    settings: Keycloak
    owner: Owner

    @property
    def current(self) -> dict[str, str]:
        """The marks that each write gives a client."""
        return {OWNER: self.settings.owner_id, CLUSTER: f"{self.owner.cluster_ids[0]}/{self.settings.owner_id}"}

    @property
    def is_named(self) -> bool:
        """Whether an administrator has made this cluster the owning one."""
        return self.settings.owning_cluster in self.owner.cluster_ids

    @property
    def is_another_named(self) -> bool:
        return self.settings.owning_cluster is not None and not self.is_named

    def read(self, client: Json) -> dict[str, str]:
        """Returns a client's attributes, with the marks that it was stored without."""
        missing = self.owner.unmarked.missing_marks(client, self.settings, self.owner.cluster_ids[0])
        return dict(client.get("attributes") or {}) | missing

    def holder_of(self, attributes: Mapping[str, str]) -> Holder:
        owner_id = attributes.get(OWNER)
        if not owner_id:
            return Holder.NOBODY
        if attributes.get(REALM, self.owner.realm) != self.owner.realm:
            return Holder.OTHER_REALM
        if self._is_written_here(owner_id, attributes[CLUSTER]):
            return Holder.US
        if owner_id not in (self.settings.owner_id, *self.settings.former_owner_ids):
            return Holder.OTHER_OWNER_ID
        return Holder.US if self.is_named else Holder.OTHER_CLUSTER

    def _is_written_here(self, owner_id: str, mark: str) -> bool:
        cluster_id, _, marked_owner_id = mark.partition("/")
        if marked_owner_id != owner_id:
            # An administrator has handed it over, by editing its owner.
            return owner_id == self.settings.owner_id
        return cluster_id in self.owner.cluster_ids

    def are_outdated(self, stored: Mapping[str, str]) -> bool:
        """Whether a client of ours needs a write for its marks alone."""
        return LEFT_ENABLED not in stored or not self.current.items() <= stored.items()

    def owned_elsewhere(self) -> Failure:
        who = f"keycloak.owningCluster names another cluster, {self.settings.owning_cluster}"
        if not self.is_another_named:
            who = f"another cluster wrote Keycloak's clients with the ownerID {self.settings.owner_id}"
        return Failure(
            Reason.OWNED_ELSEWHERE,
            f"{who}, so they are left as they are. If this cluster replaces that one, set keycloak.owningCluster to "
            f'"{self.owner.cluster_ids[0]}"; if both stay, give this one its own keycloak.realm or keycloak.ownerID',
        )

    def conflict_with(self, attributes: Mapping[str, str]) -> Failure:
        """Says whose a client is that is not ours, and what can be done about it."""
        written_for = attributes.get(REGISTRATION, "")[:320]
        match self.holder_of(attributes):
            case Holder.OTHER_CLUSTER:
                return self.owned_elsewhere()
            case Holder.OTHER_REALM:
                whose = (
                    f"belongs to {written_for} in the realm {attributes[REALM][:63]}, which uses the same Keycloak "
                    "realm; register the entity in one realm only, or give each its own keycloak.realm"
                )
            case Holder.OTHER_OWNER_ID:
                whose = (
                    f"belongs to {written_for} under the ownerID {attributes[OWNER][:63]}; use another entityID, "
                    "or list that ownerID in keycloak.formerOwnerIDs if it was this cluster's"
                )
            case _:
                whose = (
                    "is not ours; delete it, or list it in keycloak.adopt, which takes a trusted namespace or an "
                    "approval"
                )
        return Failure(Reason.DELIVERY_CONFLICT, f"Keycloak has a client with this clientId that {whose}")
