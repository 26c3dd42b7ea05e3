"""For a product that reads no metadata, and is given a client for each entity through its API."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.registration import Key
from saml_operator.api.source import Source
from saml_operator.api.status import Computed, GrantedLogin
from saml_operator.migrations import UnmarkedClients
from saml_operator.sources.base import Context


class Owner(NamedTuple):
    """Who this operator is, to the clients that it finds."""

    realm: str
    # The ids that stand for this cluster. Clients are marked with the first.
    cluster_ids: Sequence[str]
    unmarked: UnmarkedClients
    # The namespaces that it watches, if not all. Another operator may keep the clients of the others.
    namespaces: Sequence[str] = ()

    def watches(self, namespace: str) -> bool:
        return not self.namespaces or not namespace or namespace in self.namespaces


class Connection(NamedTuple):
    """What a `ClientKeeper` needs from the operator."""

    owner: Owner
    # For reading the Secret, and for the egress guard.
    context: Context
    # Told the entityID before each write. It raises Failure once this replica has lost the Lease.
    before_write: Callable[[str], None]
    # Asks for a pass.
    wake: Callable[[], None]
    # Told the entityID, and what a write has taken off its client that an administrator had put there.
    after_removal: Callable[[str, list[str]], None]


class PublishedEntity(Protocol):
    @property
    def entity_id(self) -> str: ...
    @property
    def digest(self) -> bytes: ...
    @property
    def body(self) -> bytes: ...


class Order(NamedTuple):
    """The clients that one registration is to have."""

    registration: Key
    login: GrantedLogin
    entities: Sequence[PublishedEntity]
    # It is in a trusted namespace, or has an approval.
    may_take_over: bool = False
    display_name: str | None = None


class SeenClient(NamedTuple):
    """A client of ours, as it was last seen."""

    entity_id: str
    # The one that it was last written for.
    registration: Key
    # True also after a write whose outcome is unknown.
    may_be_enabled: bool


class Assurance(NamedTuple):
    """How far the product keeps the promises of one login."""

    failure: Failure | None = None
    warning: str | None = None
    # It cannot keep people out as `allow` says, so no client with this login may be enabled.
    is_open: bool = False
    # A client that still has all of this login's groups lets in people who are in none of them.
    has_shared_group: bool = False
    # The authentication context that its assertions state.
    mfa_context: str | None = None
    # What the product computes for it by its administrators' own settings.
    computed: tuple[Computed, ...] = ()


class ClientSettings(Protocol):
    """What a realm's spec says of where and how its clients are kept."""

    @property
    def owner_id(self) -> str: ...

    def descriptor(self) -> Source:
        """The product's own metadata. Its address stands for the place where the clients are."""


class ClientKeeper(Protocol):
    """Reads and writes clients. Its coroutines raise Failure when the product as a whole is in the way."""

    async def look(self, entity_ids: Sequence[str]) -> None:
        """Reads these clients again, and now and then all of them."""

    def distrust(self) -> None:
        """Has the next pass read all clients, and all that their assurances rest on."""

    def check_assurances_soon(self) -> None:
        """Has what they rest on looked at ahead of its time. No pass waits for that."""

    def ours(self) -> Iterable[SeenClient]: ...

    def has_intact_login(self, entity_id: str) -> bool:
        """Whether a client's login is one that we could have given it. If not, it has to be brought in step."""

    def login_of(self, entity_id: str, idp: IdentityProviderSpec, like: GrantedLogin | None) -> GrantedLogin:
        """What a client of ours releases and protects. Where the realm has two names for a thing, `like` decides."""

    async def withdraw(self, may_delete: Mapping[str, bool]) -> None:
        """Disables the clients of these entityIDs, or deletes those that it may."""

    async def deliver(self, idp: IdentityProviderSpec, orders: Sequence[Order]) -> None: ...

    def is_settled(self, order: Order) -> bool:
        """Whether each of its clients was seen to be in step, or has a failure."""

    def failure_of(self, entity_id: str) -> Failure | None:
        """Why this one client is not in step, or not withdrawn."""

    def unused_signing_keys(self, entity_id: str) -> list[str]:
        """The fingerprints of the entity's signing certificates that its client would refuse."""

    def sent_if_kept(self, entity_id: str) -> list[Computed] | None:
        """All that a client is sent, if the realm leaves that to the product's administrators."""

    def has_missed_a_write(self, entity_id: str) -> bool:
        """Whether this client may still have an earlier login, because a write to it failed."""

    def assurance_of(self, login: GrantedLogin) -> Assurance:
        """Goes by what the last delivery has seen of the product."""

    @property
    def complaint(self) -> Failure | None:
        """What is amiss with the product as a whole, though its clients can be kept."""

    @property
    def advice(self) -> str | None:
        """What an administrator could improve, though nothing is amiss."""

    @property
    def attributes_without_source(self) -> list[str] | None:
        """The realm's attributes that no user can have a value for. None while that is not known."""

    def seconds_until_due(self) -> float:
        """The time until the next look or retry."""

    async def close(self) -> None:
        """Has the next call connect anew."""
