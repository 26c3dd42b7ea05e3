"""Decides which clients to read, write and withdraw, and remembers how each went."""

import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec, Keycloak
from saml_operator.api.login import PERSISTENT
from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.clients import Connection, PublishedEntity, Verdict, Wanted
from saml_operator.idps.keycloak.admin import Admin, Refused, a_few_at_a_time
from saml_operator.idps.keycloak.clients import Terms, client_for, digest_of, release_for
from saml_operator.idps.keycloak.limits import opaque_format
from saml_operator.idps.keycloak.mappers import NAME_ID_FORMATS
from saml_operator.idps.keycloak.registry import Registry
from saml_operator.idps.keycloak.survey import Survey, needs_survey, survey
from saml_operator.metadata import xml
from saml_operator.metadata.facts import name_id_formats, next_key_change

_LIST_EVERY = 300
_PROBE_EVERY = 30
_RETRY_SECONDS = 5
# With more than these to look at again, one list is cheaper.
_READ_ONE_BY_ONE = 50
_NO_ANSWER = 504
_DISABLED = Failure(
    Reason.DISABLED_AT_IDENTITY_PROVIDER,
    "an administrator has disabled its client in Keycloak; it stays so until one enables it there",
)
log = logging.getLogger(__name__)


class _Done(NamedTuple):
    """How it went for one entity, and what that was for."""

    basis: tuple[bytes, Terms, bool]
    # That of the client, as it was written. None when it could not be.
    digest: str | None
    failure: Failure | None
    # The time at which to try again.
    until: float


class Keeper:
    def __init__(self, settings: Keycloak, connection: Connection) -> None:
        self.complaint: Failure | None = None
        self._settings = settings
        self._realm = connection.realm
        self._adoptable = set(settings.adopt)
        self._admin = Admin(settings, connection.context)
        self._registry = Registry(self._admin, settings, connection.realm, connection.may_write)
        self._done: dict[str, _Done] = {}
        self._survey = Survey()
        self._list_at = self._probe_at = 0.0
        self._has_delivered = False

    def is_for(self, idp: IdentityProviderSpec) -> bool:
        return idp.keycloak == self._settings

    def invalidate(self) -> None:
        self._list_at = 0

    async def close(self) -> None:
        self._probe_at = 0
        await self._admin.close()

    async def look_again(self, entity_ids: Sequence[str]) -> None:
        if time.monotonic() >= self._list_at or len(entity_ids) > _READ_ONE_BY_ONE:
            await self._registry.read_all()
            self.complaint = await self._admin.too_old()
            self._list_at = time.monotonic() + _LIST_EVERY
        elif entity_ids:
            await a_few_at_a_time(partial(self._on_its_own, partial(self._registry.read, each)) for each in entity_ids)
        elif time.monotonic() >= self._probe_at:
            await self._probe()
        else:
            return
        self._probe_at = time.monotonic() + _PROBE_EVERY
        for client_id in entity_ids:
            if client_id in self._done and self._done[client_id].failure:
                del self._done[client_id]

    async def deliver(self, wanted: Sequence[Wanted]) -> None:
        if logins := [each.login for each in wanted if needs_survey(each.login)]:
            if not self._survey.has_rights:
                # A token has only the rights that the account had when it was issued.
                self._admin.forget_token()
            self._survey = await survey(self._admin, logins)
        if not self._has_delivered:
            for client_id in (e.entity_id for each in wanted for e in each.entities if e.entity_id in each.delivered):
                self._registry.note_delivered(client_id)
            self._has_delivered = True
        jobs = [
            (terms, partial(self._put, entity, terms, each.may_take_over))
            for each in wanted
            for terms in [self._terms(each)]
            for entity in each.entities
            if not self._is_done(entity, terms, each.may_take_over)
        ]
        # Those that have to be shut go first.
        await a_few_at_a_time(job for _, job in sorted(jobs, key=lambda each: not each[0].protection.is_closed))

    async def withdraw(self, is_withdrawn: Callable[[str, str], bool], is_blocked: Callable[[str, str], bool]) -> None:
        jobs = []
        for client_id, known in self._registry.known.items():
            if known.is_ours and is_blocked(client_id, known.namespace):
                jobs += [partial(self._withdraw, client_id, False)] if known.is_enabled else []
            elif known.is_ours and (
                not known.has_mark if known.is_disabled_by_hand else known.is_enabled or self._settings.prune
            ):
                is_due = is_withdrawn(client_id, known.namespace)
                jobs += [partial(self._withdraw, client_id, self._settings.prune)] if is_due else []
        await a_few_at_a_time(jobs)

    def is_done(self, wanted: Wanted) -> bool:
        terms = self._terms(wanted)
        return all(self._is_done(entity, terms, wanted.may_take_over) for entity in wanted.entities)

    def failure_of(self, entity_id: str) -> Failure | None:
        known = self._registry.known.get(entity_id)
        done = self._done.get(entity_id)
        return _DISABLED if known and known.is_disabled_by_hand else done.failure if done else None

    def verdict_on(self, wanted: Wanted) -> Verdict:
        return self._terms(wanted).protection.verdict

    def _terms(self, wanted: Wanted) -> Terms:
        protection = self._survey.protection_for(wanted.login)
        return Terms(self._settings, self._realm, wanted.registration, wanted.login, protection)

    def _is_done(self, entity: PublishedEntity, terms: Terms, may_take_over: bool) -> bool:
        done = self._done.get(entity.entity_id)
        if done is None or done.basis != (entity.digest, terms, may_take_over) or time.time() >= done.until:
            return False
        return bool(done.failure) or self._has(entity.entity_id, done.digest, terms)

    def _has(self, client_id: str, digest: str | None, terms: Terms) -> bool:
        known = self._registry.known.get(client_id)
        if known is None or known.digest != digest:
            return False
        # A client that was disabled by hand gets a mark, so that a later run knows it too.
        return known.has_mark if known.is_disabled_by_hand else known.is_enabled != terms.protection.is_closed

    async def _put(self, entity: PublishedEntity, terms: Terms, may_take_over: bool) -> None:
        client_id = entity.entity_id
        element = xml.parse(entity.body)
        now = time.time()
        protection = terms.protection
        digest = None
        failure = protection.verdict.failure if protection.lacks_flow else None
        until = next_key_change(element, now)
        if failure is None:
            try:
                digest = digest_of(client := client_for(element, terms, now))
            except Failure as refusal:
                failure = refusal.detached()
        if digest and not self._has(client_id, digest, terms):
            # A client that works by hand is not taken over only to be shut.
            may_adopt = may_take_over and client_id in self._adoptable and not protection.is_closed
            failure = await self._on_its_own(partial(self._registry.put, client, not protection.is_closed, may_adopt))
            until = now + _RETRY_SECONDS if isinstance(failure, Refused) and failure.status > 500 else until
        until = min(until, now + _LIST_EVERY) if failure else until
        known = self._registry.known.get(client_id)
        if failure and known and known.is_ours and await self._restrict(client_id, terms, name_id_formats(element)):
            until = now + _RETRY_SECONDS
        self._done[client_id] = _Done((entity.digest, terms, may_take_over), digest, failure, until)

    async def _restrict(self, client_id: str, terms: Terms, offered: list[str]) -> Failure | None:
        def release(found: Json) -> Json:
            # Users keep their NameIDs, unless the entity now rules that format out.
            own = [
                uri for uri, word in NAME_ID_FORMATS.items() if word == found["attributes"].get("saml_name_id_format")
            ]
            changes = release_for(client_id, terms, [each for each in own if not offered or each in offered] + offered)
            kept = ("authenticationFlowBindingOverrides", "defaultClientScopes") if terms.protection.lacks_flow else ()
            return {name: value for name, value in changes.items() if name not in kept}

        restrict = self._registry.restrict
        namespace = terms.registration.namespace
        may_stay = not terms.protection.is_closed and not _poisons_name_ids(client_id, terms.login, offered)
        failure = await self._on_its_own(partial(restrict, client_id, namespace, release, may_stay))
        if failure and may_stay and terms.login.allow:
            # It may still let in those whom `allow` no longer names.
            await self._on_its_own(partial(restrict, client_id, namespace, release, False))
        return failure

    async def _withdraw(self, client_id: str, may_delete: bool) -> None:
        self._done.pop(client_id, None)
        if failure := await self._on_its_own(partial(self._registry.withdraw, client_id, may_delete)):
            log.warning("withdrawing %s: %s; retrying", client_id, failure.message)

    async def _on_its_own(self, work: Callable[[], Awaitable[object]]) -> Failure | None:
        """Returns a failure that is this client's alone. A proxy may refuse one client's call in any way at all."""
        try:
            await work()
        except Refused as refused:
            if refused.status == 403 and self._admin.has_role("manage-clients") is False:
                raise
            await self._probe()
            message = f"Keycloak answered HTTP {refused.status} to its client; its log, or its proxy's, says why"
            return Refused(refused.status, message)
        except Failure as failure:
            if failure.reason != Reason.DELIVERY_CONFLICT:
                await self._probe()
                return Refused(_NO_ANSWER, failure.message)
            return failure.detached()
        return None

    async def _probe(self) -> None:
        await self._admin.get("/clients", clientId="saml-operator-probe")


def _poisons_name_ids(client_id: str, login: GrantedLogin, offered: list[str]) -> bool:
    return client_id == "*" and opaque_format(offered, login) == PERSISTENT
