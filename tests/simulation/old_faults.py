"""Faults that the product once had, to be put back one at a time. They show that the simulation can fail."""

import contextlib
import dataclasses
from unittest import mock

from saml_operator.controller.realms import delivery
from saml_operator.delivery import view
from saml_operator.delivery.doubts import Doubt
from saml_operator.idps.keycloak import keeper, registry
from saml_operator.resolution import rules
from saml_operator.resolution.login import fields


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


OLD_FAULTS = {
    each.__name__: each
    for each in (
        mfa_is_held,
        realm_misses_a_held_login,
        any_failing_neighbour_is_a_successor,
        failed_block_is_only_logged,
        what_was_seen_outlives_a_failed_write,
    )
}
