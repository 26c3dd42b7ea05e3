"""One registration through many rounds of the real steps, with its status and last good copy, and no server."""

import asyncio
import hashlib
import io
import time
from dataclasses import replace
from unittest import mock

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.registration import Registration
from saml_operator.api.status import Observed, Status
from saml_operator.downloads.signers import NO_SIGNERS
from saml_operator.metadata.spool import MemorySpool
from saml_operator.net.http import Download, Validator
from saml_operator.policy import Policy
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.realm import Realm
from saml_operator.resolution.outcome import Delivered, Outcome, Output
from saml_operator.resolution.provenance import describe, read_back
from saml_operator.resolution.report import report
from saml_operator.resolution.shards import lay_out
from saml_operator.resolution.steps import resolve
from tests.support.fetching import fetcher_in
from tests.support.saml import SP, entity, identity_provider, keys, registration, role

_SOURCE = {"url": "https://vendor.example.org", "allowInsecure": True}
KEYCLOAK = {"url": "https://login.example.org", "realm": "staff", "secretRef": {"name": "keycloak"}}
GROUPS = [{"name": "staff", "selfService": True}, {"name": "admins", "from": "/cloud-admins"}]
ON_KEYCLOAK = {"product": "Keycloak", "keycloak": KEYCLOAK}
INVALID = {"rename": {"mail": "x", "sn": "x"}}


def metadata(entity_id=SP, acs="acs", **attributes):
    return entity(entity_id, roles=role(acs=f"{entity_id}/{acs}", certificate=keys().base64, **attributes))


def realm_with(**spec):
    """It lists mail and displayName for self-service, employeeNumber, and two groups."""
    spec = {"groups": GROUPS, "mfa": {"casProvider": "mfa-duo"}} | spec
    return Realm.of(IdentityProvider.from_json(identity_provider(**spec)))


class Rounds:
    """Set `document`, `realm` and `spec` as people would, and call `run`. A vendor with no document is down."""

    def __init__(self, folder):
        self.namespace, self.document, self.realm, self.spec = "apps", metadata(), {}, {}
        self.status, self.resolution, self.published = Status(), None, {}
        # What the controller has seen of the identity provider, as fields of `Realm`.
        self.seen = {}
        self.now = time.time()
        self._folder, self._last_good, self._generation = folder, [], 0

    def run(self, login=..., /, **spec):
        """Takes a login and other fields of the spec that stay. Returns the new status."""
        self.spec |= spec | ({} if login is ... else {"login": login})
        self._generation += 1
        spec = {name: value for name, value in self.spec.items() if value is not None}
        body = registration(namespace=self.namespace, sources=[_SOURCE], **spec)
        body["metadata"]["generation"] = self._generation
        self.registration = one = Registration.from_json(body | {"status": self.status.to_json()})
        with mock.patch("saml_operator.sources.url.download", self._download):
            results = asyncio.run(fetcher_in(self._folder).fetch(one, ""))
        policy = Policy(trusted_namespaces=frozenset({"home"}))
        realm = None if self.realm is None else replace(realm_with(**self.realm), **self.seen)
        self.resolution = resolve(
            Inputs(one, results, self._last_good, policy, None, self.now, NO_SIGNERS, one.status, realm)
        )
        output, observed = self._publish(one), Observed(selector=one.spec.selector)
        is_reserved = bool(one.spec.entity_id and (output.entries or one.status.reserved_entity_id))
        outcome = Outcome(self.resolution, output, observed, True, Delivered(), is_reserved)
        self.status = report(one, outcome, policy, self.now)
        return self.status

    async def _download(self, *_, **__):
        if self.document is None:
            raise Failure(Reason.FETCH_FAILED, "it is down")
        data = self.document.encode()
        return Download(io.BytesIO(data), Validator(None, None, hashlib.sha256(data).digest()))

    def _publish(self, one):
        chosen, output = self.resolution.selection.chosen.values(), Output()
        self.published, self._last_good = {each.entity.entity_id: each.render().decode() for each in chosen}, []
        for shard in lay_out(one, chosen) if chosen else ():
            output.summaries.append(shard.summary(data := shard.render()))
            output.entries.append(describe(shard, output.summaries[-1].digest, one.spec.realm))
            self._last_good += read_back(output.entries[-1], data, MemorySpool())
        return output

    def lose_output(self):
        self._last_good = []

    def approve(self):
        entries = [{"entityID": each.entity_id, "digest": each.digest} for each in self.status.pending]
        self.realm["approvals"] = [*self.realm.get("approvals", ()), *entries]
        return self.run()

    def says(self, kind="LoginReady"):
        condition = self.status.condition(kind)
        return condition.reason, condition.message

    @property
    def reason(self):
        return self.says()[0]

    @property
    def login(self):
        """The login in force, as JSON."""
        return self.status.login.to_json() if self.status.login else {}

    @property
    def sent(self):
        return [each["name"] for each in self.login.get("attributes", ())]

    @property
    def allowed(self):
        """The groups that get in, or None for everyone."""
        return [each["name"] for each in self.login["allow"]["groups"]] if "allow" in self.login else None

    @property
    def consumers(self):
        """By entityID: the end of its published ACS."""
        return {
            name: text.partition(f'Location="{name}/')[2].partition('"')[0] for name, text in self.published.items()
        }

    @property
    def findings(self):
        return [(each.code, each.severity, each.message) for each in self.status.findings or ()]

    @property
    def changes(self):
        (pending,) = self.status.pending
        return pending.changes.splitlines()
