"""What a realm's status remembers of this cluster's hold on its clients."""

import math
from dataclasses import dataclass

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import fingerprint
from saml_operator.api.registration import Key
from saml_operator.idps import client_settings_of
from saml_operator.kube.client import METADATA, ApiError, Cluster

# How long clients wait for their registrations, when a realm finds them at its very first look.
RESTORE_SECONDS = 600


@dataclass
class Tenure:
    # The ids that stand for this cluster. Clients are marked with the first.
    cluster_ids: tuple[str, ...]
    # These two are described in `IdentityProviderStatus`. The second is None until the first look.
    unmarked_owner_id: str | None = None
    restore_ends: float | None = None
    # The status was copied from another cluster, and so were the registrations'.
    is_copied: bool = False

    @classmethod
    def of(cls, idp: IdentityProvider, cluster_ids: tuple[str, ...]) -> "Tenure":
        status = idp.status
        settings = client_settings_of(idp)
        if status.conditions and status.cluster is None:
            # A release that did not mark its cluster has kept this realm.
            return cls(cluster_ids, settings.owner_id if settings else None, idp.created)
        if status.cluster not in (None, *cluster_ids):
            return cls(cluster_ids, is_copied=True)
        is_restored = status.restore_ends is not None and status.restore_ends < idp.created
        return cls(cluster_ids, status.unmarked_owner_id, None if is_restored else status.restore_ends)

    def note_deliveries(self, owner_id: str) -> None:
        """Takes registrations whose clients were in step as proof that the unmarked clients are this cluster's."""
        if self.restore_ends is None and not self.is_copied:
            self.unmarked_owner_id = self.unmarked_owner_id or owner_id

    def note_look(self, lacks_registrations: bool, created: float, now: float) -> None:
        """Starts the wait for a restore, if this is the first look and it found clients with no registration."""
        latest = math.floor(max(now, created)) + RESTORE_SECONDS
        if self.restore_ends is None:
            self.restore_ends = latest if lacks_registrations else created
        # It may have been set by a clock that was ahead.
        self.restore_ends = min(self.restore_ends, latest)


async def cluster_ids_of(cluster: Cluster, idp: IdentityProvider) -> tuple[str, ...]:
    """Derives this cluster's ids from uids, which no manifest and no restore carries over.

    The first is from the operator's namespace. A Role of an earlier release may not read that, so the
    SamlIdentityProvider's own uid gives another.
    """
    try:
        namespace = await cluster.get("namespaces", Key("", idp.key.namespace), METADATA)
    except ApiError as error:
        if error.status != 403:
            raise Failure(Reason.DELIVERY_FAILED, f"the operator's namespace could not be read: {error}") from None
        namespace = None
    uids = [namespace["metadata"]["uid"], idp.uid] if namespace else [idp.uid]
    return tuple(fingerprint(uid) for uid in uids)
