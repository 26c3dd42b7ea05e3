"""Faults to put into the product, one at a time. They show that the simulation can fail."""

import contextlib
import dataclasses
from unittest import mock

from saml_operator.controller.realms import delivery, orders, withdrawals
from saml_operator.controller.records.realms import RealmStore
from saml_operator.delivery import directory, view
from saml_operator.delivery.doubts import Doubt
from saml_operator.idps.cas import policy
from saml_operator.idps.keycloak import keeper, registry
from saml_operator.idps.keycloak.gating.protection import Protector
from saml_operator.resolution import rules
from saml_operator.resolution.approval.baseline import Baseline
from saml_operator.resolution.login import fields, in_force
from saml_operator.resolution.ownership import claims
from saml_operator.resolution.ownership.rules import Cause


def mfa_is_held():
    """Narrowing does not know `mfa`, so a second factor that is added waits for approval."""
    table = [dataclasses.replace(each, stricter=None) if each.name == "mfa" else each for each in fields.FIELDS]
    return mock.patch.object(fields, "FIELDS", table)


def realm_misses_a_held_login():
    """A change of the realm is noticed only if it concerns the login that waits, and not the one in force."""
    return mock.patch.object(rules, "_about_any_login", lambda *_: [])


def any_failing_neighbour_is_a_successor():
    """A deleted registration's client stays for as long as something in its namespace fails."""

    def doubt_from(member, *_):
        return None if member.registration.status.holds("Ready") else Doubt("a neighbour fails")

    return mock.patch.object(view, "doubt_from", doubt_from)


@contextlib.contextmanager
def failed_block_is_only_logged():
    """A client that could not be disabled shows in no condition."""
    with (
        mock.patch.object(delivery.ClientDelivery, "problem", property(lambda self: self.failure)),
        mock.patch.object(delivery.ClientDelivery, "_with_still_enabled", lambda self, clients, seen, enabled: seen),
    ):
        yield


@contextlib.contextmanager
def what_was_seen_outlives_a_failed_write():
    """After a failed write or an outage, the clients are taken to be as they were until the next list."""

    async def write(self, client_id, method, path, body=None):
        return await self._admin.write(method, path, body)

    with (
        mock.patch.object(registry.Registry, "_write", write),
        mock.patch.object(keeper.Keeper, "_look_again", lambda self: None),
    ):
        yield


def a_moved_acs_never_arrives():
    """A client is not made anew when only its entity has changed."""
    basis = keeper._Basis
    return mock.patch.object(keeper, "_Basis", lambda _, *rest: basis(b"", *rest))


def any_approval_grants():
    """An approval of the entityID grants what is not self-service, whatever its digest."""
    unfrozen = in_force._unfrozen

    def by_any_approval(inputs, request, approval):
        is_listed = inputs.spec.entity_id in request.idp.approved
        return unfrozen(inputs, request, dataclasses.replace(approval, grants_restricted=is_listed))

    return mock.patch.object(in_force, "_unfrozen", by_any_approval)


def a_tenant_takes_a_hand_made_client():
    order = orders.Order
    return mock.patch.object(orders, "Order", lambda *given: order(*given)._replace(may_take_over=True))


def other_holders_of_a_role_are_ignored():
    return mock.patch.object(Protector, "other_holders", lambda *_: [])


def a_failed_write_leaves_the_old_group_in():
    """A client that could not be given a narrower login is not disabled."""
    is_wrong = withdrawals._lets_in_the_wrong_people

    def but_for_the_login(judge, client, order):
        if not judge.clients.has_missed_a_write(client.entity_id):
            return is_wrong(judge, client, order)
        with mock.patch.object(withdrawals, "_admits_more", lambda *_: False):
            return is_wrong(judge, client, order)

    return mock.patch.object(withdrawals, "_lets_in_the_wrong_people", but_for_the_login)


def _without_refusal(cause, holds=lambda _: True):
    why_refused = claims.why_refused

    def lenient(claimant, rivals, defaults):
        refusal = why_refused(claimant, rivals, defaults)
        return None if refusal and refusal.cause is cause and holds(rivals) else refusal

    return mock.patch.object(claims, "why_refused", lenient)


def a_tenant_takes_anothers_entity():
    """It does so once the owner publishes nothing."""
    return _without_refusal(Cause.OTHER_NAMESPACE, lambda rivals: rivals.publisher is None)


def a_feed_takes_a_protected_entity():
    return _without_refusal(Cause.PROTECTED)


def a_wider_pattern_follows_a_deletion():
    return _without_refusal(Cause.WIDER_LOGIN)


def a_deleted_realm_is_given_up():
    return mock.patch.object(RealmStore, "is_given_up", lambda *_: True)


def marks_are_not_heeded():
    return mock.patch.object(delivery, "heed_marks", lambda *_: False)


def a_group_matches_a_longer_name_on_cas():
    return mock.patch.object(policy, "exactly", lambda text: text)


def a_changed_entity_is_not_held():
    return mock.patch.object(Baseline, "is_unchanged", lambda self, chosen: chosen.key in self.published)


def sync_removes_nothing():
    apply = directory.Directory.apply
    return mock.patch.object(directory.Directory, "apply", lambda self, wanted, _: apply(self, wanted, self.ours))


def a_write_is_not_read_back():
    """A client is taken to be as it was written."""

    async def confirm(self, client_id, digest, is_enabled):
        self.known[client_id] = self.known[client_id]._replace(digest=digest, is_enabled=is_enabled, needs_marks=False)
        self.unsure.discard(client_id)

    return mock.patch.object(registry.Registry, "_confirm", confirm)


PLANTED = {
    each.__name__: each
    for each in (
        mfa_is_held,
        realm_misses_a_held_login,
        any_failing_neighbour_is_a_successor,
        failed_block_is_only_logged,
        what_was_seen_outlives_a_failed_write,
        a_moved_acs_never_arrives,
        any_approval_grants,
        a_tenant_takes_a_hand_made_client,
        other_holders_of_a_role_are_ignored,
        a_failed_write_leaves_the_old_group_in,
        a_tenant_takes_anothers_entity,
        a_feed_takes_a_protected_entity,
        a_wider_pattern_follows_a_deletion,
        a_deleted_realm_is_given_up,
        marks_are_not_heeded,
        a_group_matches_a_longer_name_on_cas,
        a_changed_entity_is_not_held,
        sync_removes_nothing,
        a_write_is_not_read_back,
    )
}
