"""Registrations that compete for entityIDs, through the real steps and the real record, with no server."""

import asyncio
import itertools
import time
from dataclasses import replace

from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Condition, Status
from saml_operator.downloads.signers import NO_SIGNERS
from saml_operator.policy import Policy
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.ownership.claims import Claims
from saml_operator.resolution.ownership.record import Record
from saml_operator.resolution.ownership.settling import Settlement
from saml_operator.resolution.steps import resolve
from tests.support.fetching import fetcher_in
from tests.support.rounds import metadata, realm_with
from tests.support.saml import SP, registration, sha1

_POLICY = Policy(trusted_namespaces=frozenset({"home", "admin"}))
_ATTEMPTED = Status(conditions=[Condition(type="Ready", status="Unknown")])
# A document of which nothing can be published, as when a source is down and its last good copy has expired.
NOTHING = "<nothing/>"


def key_of(place):
    return Key(*place.split("/"))


class Claimants:
    """A place is namespace/name. The namespaces home and admin are trusted."""

    def __init__(self, folder):
        self.realm, self.limit, self.earlier_owner = {}, 100, None
        self.claims = Claims(Record(), _POLICY.trusts)
        self.registrations, self.resolutions = {}, {}
        self._folder, self._uids = folder, itertools.count(1000)

    def declare(self, place, document=None, **spec):
        """Makes or replaces a registration, which the operator has yet to work on."""
        key = key_of(place)
        body = registration(key.name, key.namespace, [{"inline": document or metadata()}], **spec)
        old = self.registrations.get(place)
        body["metadata"]["uid"] = body["metadata"]["creationTimestamp"] = old.uid if old else str(next(self._uids))
        self.registrations[place] = replace(Registration.from_json(body), status=old.status if old else Status())
        self.claims.enrol(self.registrations[place])
        self.claims.unsettle(key)

    def apply(self, place, document=None, **spec):
        self.declare(place, document, **spec)
        self.reconcile(place)
        self.settle()

    def delete(self, place):
        del self.registrations[place]
        self.resolutions.pop(place, None)
        self.claims.withdraw(key_of(place))
        self.settle()

    def reconcile(self, place):
        one, now = self.registrations[place], time.time()
        results = asyncio.run(fetcher_in(self._folder).fetch(one, ""))
        realm = None if self.realm is None else realm_with(**self.realm)
        resolution = resolve(Inputs(one, results, [], _POLICY, None, now, NO_SIGNERS, Status(), realm))
        settled = Settlement(self.claims, one, resolution, self.limit, now, self.earlier_owner).settle()
        self.resolutions[place], self.registrations[place] = settled, replace(one, status=_ATTEMPTED)
        published = [(one.spec.realm, key) for key in settled.selection.chosen]
        self.claims.commit(self.registrations[place], published, False)

    def settle(self):
        for _ in range(20):
            if not self.claims.unsettled:
                return
            self.reconcile(str(min(self.claims.unsettled)))
        raise AssertionError("they never come to rest")

    def restart(self):
        """Keeps the record and what each status says, and nothing else."""
        old, record = self.claims, Record()
        record.load(old.record.stored | old.record.unsaved)
        self.claims = Claims(record, _POLICY.trusts)
        for one in self.registrations.values():
            self.claims.enrol(one)
            self.claims.restore(one.key, old.publishing.entities(one.key), old.waiting.entities(one.key))
        self.claims.review(one.key for one in self.registrations.values())
        self.settle()

    def pending(self, place):
        return self.resolutions[place].approval.waiting.shown

    def approve(self, place):
        entries = [{"entityID": each.entity_id, "digest": each.digest} for each in self.pending(place)]
        self.realm["approvals"] = [*self.realm.get("approvals", ()), *entries]
        self.reconcile(place)
        self.settle()

    def publishers(self, entity_id=SP):
        return [place for place, each in self.resolutions.items() if sha1(entity_id) in each.selection.chosen]

    def refusal(self, place):
        (skip,) = self.resolutions[place].selection.skipped
        return skip.message
