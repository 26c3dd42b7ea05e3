"""Turns what a realm has published into orders for clients, and what came of an order into `status.delivery`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.registration import Key
from saml_operator.api.status import Delivery, GrantedLogin, KeptClient, Skipped, Status
from saml_operator.controller.realms.evidence import BEHIND
from saml_operator.delivery.entities import Served
from saml_operator.delivery.view import View
from saml_operator.idps.clients import ClientKeeper, Order
from saml_operator.metadata.changes import listed
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.report import SKIPPED_SHOWN

_KEPT_SHOWN = 100


class Refresh(NamedTuple):
    """Tells one refresh of a registration from the next."""

    time: float | None
    annotations: tuple[str | None, str | None]


@dataclass
class Snapshot:
    """What one registration had published when a pass began. The view may move on while the clients are written."""

    key: Key
    uid: str
    status: Status
    is_trusted: bool
    # All that its status lists has been read.
    is_whole: bool
    display_name: str | None
    entities: list[Served] = field(default_factory=list)

    @cached_property
    def order(self) -> Order:
        may_take_over = self.is_trusted or self.status.approved_digest is not None
        return Order(self.key, self.status.login or GrantedLogin(), self.entities, may_take_over, self.display_name)

    @cached_property
    def digest(self) -> str:
        return self.status.delivery_digest()

    @property
    def last_refresh(self) -> Refresh:
        """Changes with each refresh, which is when its clients are looked at again."""
        status = self.status
        annotations = status.observed.annotations if status.observed else None
        return Refresh(status.last_fetch_time, (status.last_handled_refresh, annotations))

    def seen_by(self, clients: ClientKeeper) -> Delivery:
        """Says how its clients stand, after a pass that went through."""
        if not clients.is_settled(self.order):
            return BEHIND
        failures = [(each.entity_id, clients.failure_of(each.entity_id)) for each in self.entities]
        failed = [(entity_id, failure) for entity_id, failure in failures if failure]
        refused = [
            Skipped(entity_id=entity_id, reason=failure.reason, message=failure.message)
            for entity_id, failure in failed[:SKIPPED_SHOWN]
        ]
        assurance = clients.assurance_of(self.order.login)
        result = Delivery(
            digest=self.digest, refused=refused or None, refused_count=len(failed) or None, warning=assurance.warning
        )
        unused = [key for each in self.entities for key in clients.unused_signing_keys(each.entity_id)]
        result.unused_certificates = unused[:SKIPPED_SHOWN] or None
        result.computed = list(assurance.computed) or None
        self._add_kept(result, clients)
        result.mfa_context = None if failed else assurance.mfa_context
        # With a pattern, one entity's fault does not count against the rest.
        if len(failed) == len(self.entities):
            result.reason = refused[0].reason
            result.message = f"{refused[0].entity_id}: {refused[0].message}"
        elif assurance.failure:
            result.reason = assurance.failure.reason
            result.message = assurance.failure.message
        return result

    def _add_kept(self, result: Delivery, clients: ClientKeeper) -> None:
        """Adds the clients that keep their mappers, and warns where the login asks for more than those send."""
        found = ((each.entity_id, clients.sent_if_kept(each.entity_id)) for each in self.entities)
        kept = [KeptClient(entity_id=entity_id, sent=sent) for entity_id, sent in found if sent is not None]
        result.kept = kept[:_KEPT_SHOWN] or None
        result.kept_count = len(kept) or None
        for client in kept:
            if missing := sorted(set(self.order.login.sent_names) - {each.name for each in client.sent}):
                words = (
                    f"{client.entity_id} is not sent {listed(missing)}: its client is in keycloak.keepMappers, "
                    "so only an administrator can add that, in Keycloak"
                )
                result.warning = ". ".join(filter(None, [result.warning, words]))
                return

    def unseen(self, failure: Failure, last: Delivery) -> Delivery:
        """Says that nothing is known of its clients. They count as undelivered only if a change waits."""
        is_waiting = last.digest != self.digest or last.refused_count
        return Delivery(
            reason=failure.reason,
            message=failure.message,
            digest=self.digest,
            refused_count=len(self.entities) if is_waiting else None,
            warning=last.warning,
            unused_certificates=last.unused_certificates,
            computed=last.computed,
            kept=last.kept,
            kept_count=last.kept_count,
        )


def take_snapshots(view: View, idp: IdentityProviderSpec, claims: Claims, now: float) -> dict[Key, Snapshot]:
    """Gathers what is published, less what is blocked, is another's, or is not yet under this realm's grants."""
    snapshots: dict[Key, Snapshot] = {}
    for entity, member, served in view.entries(now):
        registration = member.registration
        key = registration.key
        status = registration.status
        is_governed = status.product == idp.product and status.realm == view.scope.realm
        if view.members.get(key) is not member or not is_governed:
            continue
        if idp.cuts_off(key.namespace, served.entity_id, member.competitor.trusted):
            continue
        if not claims.may_deliver((view.scope.realm, entity), key):
            continue
        if key not in snapshots:
            snapshots[key] = Snapshot(
                key,
                registration.uid,
                status,
                member.competitor.trusted,
                member.is_in_step,
                registration.spec.display_name,
            )
        snapshots[key].entities.append(served)
    return snapshots
