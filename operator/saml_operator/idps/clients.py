"""For a product that reads no metadata, and is given a client for each entity through its API."""

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple, Protocol

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.registration import Key
from saml_operator.api.status import GrantedLogin
from saml_operator.sources.base import Context


class Connection(NamedTuple):
    realm: str
    # For reading the Secret, and for the egress guard.
    context: Context
    # False once this replica has lost the Lease.
    may_write: Callable[[], bool]


class PublishedEntity(Protocol):
    @property
    def entity_id(self) -> str: ...
    @property
    def digest(self) -> bytes: ...
    @property
    def body(self) -> bytes: ...


class Wanted(NamedTuple):
    """What one registration has published."""

    registration: Key
    login: GrantedLogin
    entities: Sequence[PublishedEntity]
    # It is in a trusted namespace, or has an approval.
    may_take_over: bool = False
    # The entityIDs whose clients its status shows to have been in step.
    delivered: Container[str] = ()


class Verdict(NamedTuple):
    """What holds for all the clients of one registration."""

    failure: Failure | None = None
    warning: str | None = None


class ClientKeeper(Protocol):
    """Its coroutines raise Failure when the product as a whole is in the way. One client's trouble is `failure_of`."""

    def is_for(self, idp: IdentityProviderSpec) -> bool:
        """Whether it can go on under this spec."""

    async def look_again(self, entity_ids: Sequence[str]) -> None:
        """Looks for edits made in the product: to these clients, and now and then to all."""

    def invalidate(self) -> None:
        """The next `look_again` looks at all."""

    async def deliver(self, wanted: Sequence[Wanted]) -> None: ...

    async def withdraw(self, is_withdrawn: Callable[[str, str], bool], is_blocked: Callable[[str, str], bool]) -> None:
        """Each takes an entityID and the namespace that its client was written for."""

    def is_done(self, wanted: Wanted) -> bool:
        """Whether each of its clients has been written or refused."""

    def failure_of(self, entity_id: str) -> Failure | None: ...

    def verdict_on(self, wanted: Wanted) -> Verdict: ...

    @property
    def complaint(self) -> Failure | None:
        """What is amiss with the product as a whole, though its clients can be kept."""

    async def close(self) -> None:
        """The next call connects anew."""
