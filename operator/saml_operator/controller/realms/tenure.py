"""What a realm's status remembers of this cluster's hold on its clients."""

import math
from dataclasses import dataclass

from saml_operator import migrations
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.model import fingerprint
from saml_operator.api.registration import Key
from saml_operator.kube.client import METADATA, ApiError, Cluster

# How long clients wait for their registrations, when a realm finds them at its very first look.
RESTORE_SECONDS = 600


@dataclass
class Tenure:
    # The ids that stand for this cluster. Clients are marked with the first.
    cluster_ids: tuple[str, ...]
    # As in `IdentityProviderStatus`. None until the first look.
    restore_ends: float | None = None

    @classmethod
    def of(cls, idp: IdentityProvider, cluster_ids: tuple[str, ...]) -> "Tenure":
        status = idp.status
        if migrations.predates_cluster_mark(status):
            return cls(cluster_ids, idp.created)
        is_copied = status.cluster not in (None, *cluster_ids)
        is_restored = status.restore_ends is not None and status.restore_ends < idp.created
        return cls(cluster_ids, None if is_copied or is_restored else status.restore_ends)

    def note_look(self, lacks_registrations: bool, created: float, now: float) -> None:
        """Starts the wait for a restore, if this is the first look and it found clients with no registration."""
        latest = math.floor(max(now, created)) + RESTORE_SECONDS
        if self.restore_ends is None:
            self.restore_ends = latest if lacks_registrations else created
        # It may have been set by a clock that was ahead.
        self.restore_ends = min(self.restore_ends, latest)


async def cluster_ids_of(cluster: Cluster, idp: IdentityProvider) -> tuple[str, ...]:
    """Derives this cluster's ids from uids, which no manifest and no restore carries over.

    The first is from the operator's namespace. A site's own Role may not read that, so the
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
