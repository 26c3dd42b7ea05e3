"""Decides which clients to read, write and withdraw, and remembers how each went."""

import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import PERSISTENT
from saml_operator.api.model import Json
from saml_operator.api.status import Computed, GrantedLogin
from saml_operator.idps.clients import Assurance, Connection, Order, PublishedEntity, SeenClient
from saml_operator.idps.keycloak import kept
from saml_operator.idps.keycloak.admin import WRITERS, Admin
from saml_operator.idps.keycloak.attribute_sources import AttributeSources
from saml_operator.idps.keycloak.calls import ClientCalls
from saml_operator.idps.keycloak.clients import Terms, client_for, release_for, with_the_gate_of
from saml_operator.idps.keycloak.gating.guard import Guard
from saml_operator.idps.keycloak.gating.protection import Protection
from saml_operator.idps.keycloak.keys import KeysInUse, unused_signing_keys
from saml_operator.idps.keycloak.limits import opaque_format
from saml_operator.idps.keycloak.mappers import NAME_ID_FORMATS
from saml_operator.idps.keycloak.marks import Holder, Marks
from saml_operator.idps.keycloak.own_roles import OwnRoles
from saml_operator.idps.keycloak.registry import PAGE, Known, Registry
from saml_operator.idps.keycloak.scopes import Scopes
from saml_operator.idps.keycloak.seen import LoginParts
from saml_operator.idps.keycloak.server import read_server
from saml_operator.metadata import xml
from saml_operator.metadata.facts import name_id_formats, next_key_change, saml2_roles
from saml_operator.net.waiting import a_few_at_a_time

# Keycloak is asked something this often. Listing all clients takes a call for each page, so with more it is rarer.
_LOOK_EVERY = 30
_LIST_AT_LEAST_EVERY = 300
# With more than these to look at again, one list is cheaper.
_READ_ONE_BY_ONE = 50
_DISABLED = Failure(
    Reason.DISABLED_AT_IDENTITY_PROVIDER,
    "an administrator has disabled its client in Keycloak; it stays so until one enables it there",
)


class _Basis(NamedTuple):
    """All that one client is made from."""

    entity_digest: bytes
    terms: Terms
    may_take_over: bool


class _Outcome(NamedTuple):
    """How it went for one entity."""

    basis: _Basis
    # The digest that its client should have. None when no client can be made of it.
    digest: str | None
    failure: Failure | None
    # The client as it was left. After a failure, a change of that is a reason to try again.
    left: Known | None
    # The times between which the same certificates are the ones to use.
    keys_hold: tuple[float, float]
    unused_keys: list[str]


class Keeper:
    """The `ClientKeeper` for Keycloak."""

    def __init__(self, idp: IdentityProviderSpec, connection: Connection) -> None:
        assert idp.keycloak is not None
        settings = idp.keycloak
        self._settings = settings
        self._owner = connection.owner
        self._admin = Admin(settings, connection.context)
        self._marks = Marks(settings, connection.owner)
        self._registry = Registry(self._admin, self._marks, connection)
        self._calls = ClientCalls(self._admin, on_new_failure=self._look_again)
        self._outcomes: dict[str, _Outcome] = {}
        self._guard = Guard(self._admin, idp, connection.wake)
        self._own_roles = OwnRoles(self._admin)
        self._scopes = Scopes(self._admin)
        self._attribute_sources = AttributeSources(self._admin, self._scopes)
        self._too_old: Failure | None = None
        # These are monotonic times.
        self._looked_at = -math.inf
        self._listed_at = -math.inf
        self._list_at = -math.inf
        self._ask_version_at = -math.inf

    def distrust(self) -> None:
        self._look_again()
        self._guard.watch.stop()
        self._own_roles.forget_all()
        self._scopes.look_soon()
        self._attribute_sources.look_soon()

    def _look_again(self) -> None:
        """Has all clients and the gate's structure read again."""
        self._list_at = -math.inf
        self._ask_version_at = -math.inf
        self._guard.watch.distrust()

    def check_assurances_soon(self) -> None:
        self._guard.watch.look_soon()
        self._scopes.look_soon()
        self._attribute_sources.look_soon()

    async def close(self) -> None:
        self.distrust()
        await self._admin.close()

    def seconds_until_due(self) -> float:
        times = self._looked_at + _LOOK_EVERY, self._list_at, self._calls.next_retry, self._own_roles.next_turn
        return min(times) - time.monotonic()

    async def look(self, entity_ids: Sequence[str]) -> None:
        if self._marks.is_another_named:
            raise self._marks.owned_elsewhere()
        self._calls.retry_now(entity_ids)
        self._own_roles.forget(self._keys_of(entity_ids).values())
        to_read = sorted({*entity_ids, *self._registry.unsure})
        if time.monotonic() >= self._list_at or len(to_read) > _READ_ONE_BY_ONE:
            await self._list()
        elif to_read:
            await a_few_at_a_time((partial(self._read, client_id) for client_id in to_read), WRITERS)
        elif time.monotonic() >= self._looked_at + _LOOK_EVERY:
            await self._calls.probe()
        else:
            return
        self._looked_at = time.monotonic()

    async def _read(self, client_id: str) -> None:
        """Reads one client. If only that fails, it counts as unknown until the next list."""
        if await self._calls.failure_in(partial(self._registry.read, client_id)):
            self._registry.unsure.add(client_id)

    async def _list(self) -> None:
        """Reads all clients. Raises if none is ours and some are another cluster's: then nothing may be written."""
        await self._registry.read_all()
        if time.monotonic() >= self._ask_version_at:
            with contextlib.suppress(Failure):
                self._too_old = (await read_server(self._admin)).too_old
            self._ask_version_at = time.monotonic() + _LIST_AT_LEAST_EVERY
        pages = max(1, math.ceil(len(self._registry.known) / PAGE))
        self._listed_at = time.monotonic()
        self._list_at = self._listed_at + min(pages * _LOOK_EVERY, _LIST_AT_LEAST_EVERY)
        if not self._has_any() and self._is_contested():
            raise self._marks.owned_elsewhere()

    def _keys_of(self, client_ids: Iterable[str]) -> dict[str, str]:
        """Keycloak's id for each of these clients that is ours."""
        known = self._registry.known
        return {each: known[each].key for each in client_ids if each in known and known[each].is_ours}

    def _has_any(self) -> bool:
        return any(known.is_ours for known in self._registry.known.values())

    def _is_contested(self) -> bool:
        return any(
            known.holder is Holder.OTHER_CLUSTER and self._owner.watches(known.registration.namespace)
            for known in self._registry.known.values()
        )

    def ours(self) -> Iterator[SeenClient]:
        for client_id, known in self._registry.known.items():
            if known.is_ours:
                may_be_enabled = known.is_enabled or client_id in self._registry.unsure
                yield SeenClient(client_id, known.registration, may_be_enabled)

    def has_intact_login(self, entity_id: str) -> bool:
        parts = self._registry.known[entity_id].parts
        return parts is not None and not parts.is_half_gated

    def login_of(self, entity_id: str, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedLogin:
        parts = self._registry.known[entity_id].parts
        assert parts is not None
        return parts.admission(idp, like) if entity_id in self._registry.keeping_mappers else parts.login(idp, like)

    async def withdraw(self, may_delete: Mapping[str, bool]) -> None:
        work: dict[str, Callable[[], Awaitable[None]]] = {}
        for client_id, is_prunable in may_delete.items():
            known = self._registry.known[client_id]
            has_handiwork = known.is_disabled_by_hand or client_id in self._registry.keeping_mappers
            should_delete = is_prunable and self._settings.prune and not has_handiwork
            if should_delete or known.is_enabled or client_id in self._registry.unsure:
                work[client_id] = partial(self._withdraw, client_id, should_delete)
        self._calls.forget("withdraw", except_for=work)
        await self._attempt_each("withdraw", work)

    async def _withdraw(self, client_id: str, should_delete: bool) -> None:
        if not should_delete:
            await self._registry.disable(client_id)
        elif failure := await self._calls.failure_in(partial(self._registry.delete, client_id)):
            await self._registry.disable(client_id)
            raise failure

    async def _attempt_each(self, purpose: str, work: Mapping[str, Callable[[], Awaitable[None]]]) -> None:
        due = [client_id for client_id in work if self._calls.is_due(client_id, purpose)]
        await a_few_at_a_time((partial(self._calls.attempt, purpose, each, work[each]) for each in due), WRITERS)

    async def deliver(self, idp: IdentityProviderSpec, orders: Sequence[Order]) -> None:
        await self._guard.begin_pass(idp, [order.login for order in orders])
        await self._scopes.check(self._scopes_in_use(idp, orders))
        ordered = {entity.entity_id for order in orders for entity in order.entities}
        self._outcomes = {client_id: outcome for client_id, outcome in self._outcomes.items() if client_id in ordered}
        self._calls.forget("deliver", except_for=ordered)
        due = self._due(orders)
        if any(basis.terms.protection.assurance.failure for _, basis in due):
            await self._guard.confirm()
            due = self._due(orders)
        if due and not self._has_any() and time.monotonic() > self._listed_at + 1:
            # Another cluster may have made its first clients since the last list.
            await self._list()
        # Those that have to be shut go first.
        due.sort(key=lambda each: not each[1].terms.protection.assurance.is_open)
        await a_few_at_a_time((partial(self._put, entity, basis) for entity, basis in due), WRITERS)
        await self._renew_marks()
        # Again, for those of a client that has just been adopted.
        await self._scopes.include(self._scopes_in_use(idp, orders))
        with_roles = (entity.entity_id for order in orders if order.login.roles for entity in order.entities)
        await self._own_roles.check(self._keys_of(with_roles))
        await self._attribute_sources.check(idp)

    def _scopes_in_use(self, idp: IdentityProviderSpec, orders: Sequence[Order]) -> set[str]:
        of_kept = filter(None, map(self._parts_if_kept, self._registry.keeping_mappers))
        listed = {each.keycloak_scope for each in idp.attributes if each.keycloak_scope}
        return listed.union(*(order.login.keycloak_scopes for order in orders), *(each.scopes for each in of_kept))

    def _parts_if_kept(self, client_id: str) -> LoginParts | None:
        known = self._registry.known.get(client_id)
        return known.parts if known and client_id in self._registry.keeping_mappers else None

    def sent_if_kept(self, entity_id: str) -> list[Computed] | None:
        parts = self._parts_if_kept(entity_id)
        return kept.sent_to_kept(parts, self._scopes.found) if parts else None

    def _due(self, orders: Sequence[Order]) -> list[tuple[PublishedEntity, _Basis]]:
        return [each for order in orders for each in self._bases(order) if self._is_due(*each)]

    async def _renew_marks(self) -> None:
        """Writes to the clients that were taken over, have an earlier ownerID, or were switched by hand."""
        work = {
            client_id: partial(self._registry.renew_marks, client_id)
            for client_id, known in self._registry.known.items()
            if known.needs_marks and self._owner.watches(known.registration.namespace)
        }
        self._calls.forget("mark", except_for=work)
        await self._attempt_each("mark", work)

    def is_settled(self, order: Order) -> bool:
        return all(self._is_settled(entity.entity_id, basis) for entity, basis in self._bases(order))

    def failure_of(self, entity_id: str) -> Failure | None:
        known = self._registry.known.get(entity_id)
        if known and known.is_disabled_by_hand:
            return _DISABLED
        outcome = self._outcomes.get(entity_id)
        failure = self._calls.failure_of("withdraw", entity_id) or (outcome.failure if outcome else None)
        if outcome and outcome.basis.terms.login.roles and entity_id in self._registry.keeping_mappers:
            return failure or kept.HAS_ROLES
        return failure or self._own_roles.failures.get(entity_id)

    def unused_signing_keys(self, entity_id: str) -> list[str]:
        outcome = self._outcomes.get(entity_id)
        return outcome.unused_keys if outcome else []

    def has_missed_a_write(self, entity_id: str) -> bool:
        return self._calls.failure_of("deliver", entity_id) is not None

    def assurance_of(self, login: GrantedLogin) -> Assurance:
        return self._protection_for(login).assurance

    def _protection_for(self, login: GrantedLogin) -> Protection:
        return self._scopes.added_to(self._guard.protection_for(login), login)

    @property
    def complaint(self) -> Failure | None:
        for purpose in ("withdraw", "mark"):
            for client_id, failure in self._calls.failures(purpose):
                return Failure(Reason.DELIVERY_FAILED, f"it could not {purpose} {client_id}: {failure.message}")
        if self._is_contested():
            return self._marks.owned_elsewhere()
        return self._too_old or self._guard.run_that_is_due

    @property
    def advice(self) -> str | None:
        return self._guard.advice

    @property
    def attributes_without_source(self) -> list[str] | None:
        return self._attribute_sources.missing

    def _bases(self, order: Order) -> Iterator[tuple[PublishedEntity, _Basis]]:
        protection = self._protection_for(order.login)
        terms = Terms(
            self._settings, self._owner.realm, order.registration, order.login, protection, order.display_name
        )
        return ((entity, _Basis(entity.digest, terms, order.may_take_over)) for entity in order.entities)

    def _is_settled(self, client_id: str, basis: _Basis) -> bool:
        outcome = self._outcomes.get(client_id)
        if outcome is None or outcome.basis != basis:
            return False
        return outcome.failure is not None or self._is_in_step(client_id, outcome.digest, basis.terms)

    def _is_due(self, entity: PublishedEntity, basis: _Basis) -> bool:
        client_id = entity.entity_id
        if not self._is_settled(client_id, basis):
            return True
        outcome = self._outcomes[client_id]
        if self.has_missed_a_write(client_id):
            return self._calls.is_due(client_id, "deliver")
        if outcome.failure and outcome.left != self._registry.known.get(client_id):
            return True
        since, until = outcome.keys_hold
        return not since <= time.time() < until

    def _is_in_step(self, client_id: str, digest: str | None, terms: Terms) -> bool:
        known = self._registry.known.get(client_id)
        if known is None or known.digest != digest or client_id in self._registry.unsure:
            return False
        return known.is_disabled_by_hand or known.is_enabled != terms.protection.assurance.is_open

    async def _put(self, entity: PublishedEntity, basis: _Basis) -> None:
        """Brings one client in step. If that fails, the client that is there still gets the login."""
        client_id = entity.entity_id
        element = xml.parse(entity.body)
        now = time.time()
        before = self._registry.known.get(client_id)
        client, refusal = _client_or_refusal(element, basis.terms, now, before.keys_in_use if before else KeysInUse())
        digest = self._registry.digest_of(client) if client else None
        failure = None
        if client and not self._is_in_step(client_id, digest, basis.terms):
            is_enabled = not basis.terms.protection.assurance.is_open
            failure = await self._calls.failure_in(partial(self._write, client, is_enabled, basis.may_take_over))
        known = self._registry.known.get(client_id)
        if (refusal or failure) and known and known.is_ours:
            unrestricted = await self._restrict(client_id, basis.terms, name_id_formats(element))
            failure = failure or unrestricted
        self._calls.record("deliver", client_id, failure)
        left = self._registry.known.get(client_id)
        keys_hold = now, next_key_change(element, now)
        unused_keys = unused_signing_keys(saml2_roles(element)[0], client, now) if client and not failure else []
        self._outcomes[client_id] = _Outcome(basis, digest, refusal or failure, left, keys_hold, unused_keys)

    async def _write(self, client: Json, is_enabled: bool, may_take_over: bool) -> None:
        if await self._registry.put(client, is_enabled, may_take_over):
            self._own_roles.note_new(self._registry.known[client["clientId"]].key)

    async def _restrict(self, client_id: str, terms: Terms, offered: list[str]) -> Failure | None:
        """Gives a client its login and leaves its endpoints and keys. `offered` are the entity's NameID formats."""

        def release(found: Json) -> Json:
            # Users keep their NameIDs, unless the entity now rules that format out.
            word = found["attributes"].get("saml_name_id_format")
            own = [uri for uri in NAME_ID_FORMATS if NAME_ID_FORMATS[uri] == word and (not offered or uri in offered)]
            changes = release_for(client_id, terms, own + offered)
            return with_the_gate_of(found, changes) if terms.protection.lacks_flow else changes

        may_stay = not terms.protection.assurance.is_open and not _poisons_name_ids(client_id, terms.login, offered)
        restrict = partial(self._registry.restrict, client_id, terms.registration.namespace, release, may_stay)
        return await self._calls.failure_in(restrict)


def _client_or_refusal(
    entity: xml.Element, terms: Terms, now: float, in_use: KeysInUse
) -> tuple[Json | None, Failure | None]:
    if terms.protection.lacks_flow:
        return None, terms.protection.assurance.failure
    try:
        return client_for(entity, terms, now, in_use), None
    except Failure as refusal:
        return None, refusal.detached()


def _poisons_name_ids(client_id: str, login: GrantedLogin, offered: list[str]) -> bool:
    """Whether Keycloak would give this client's persistent NameID to every other client."""
    return client_id == "*" and opaque_format(offered, login) == PERSISTENT
