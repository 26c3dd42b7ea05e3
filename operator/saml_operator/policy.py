"""What the administrator decides for all registrations."""

from dataclasses import dataclass, field
from functools import cached_property

from saml_operator.api.model import fingerprint
from saml_operator.api.registration import Registration
from saml_operator.net.egress import Guard, Network
from saml_operator.sources.base import SourcePolicy


@dataclass(frozen=True)
class Trust:
    """Whom `serve` and `sync` trust. They may run in any namespace, so their own counts for nothing."""

    namespaces: frozenset[str] = frozenset()
    # No flag names the operator's namespace, so the operator's word in each status counts too.
    follows_operator: bool = False

    def covers(self, registration: Registration) -> bool:
        is_recorded = self.follows_operator and bool(registration.status.trusted)
        return is_recorded or registration.key.namespace in self.namespaces


@dataclass(frozen=True)
class Policy:
    sources: SourcePolicy = field(default_factory=SourcePolicy)
    trusted_namespaces: frozenset[str] = frozenset()
    # Ids of the keys under whose signature entity attributes are published from any namespace.
    trusted_signers: frozenset[str] = frozenset()
    allowed_networks: tuple[Network, ...] = ()
    denied_networks: tuple[Network, ...] = ()
    default_refresh_interval: float = 3600
    min_refresh_interval: float = 30
    max_refresh_interval: float = 86400
    # The most entityIDs that one tenant holds, those of its deleted registrations included.
    max_owned_entities: int = 20_000

    def trusts(self, namespace: str) -> bool:
        return namespace in self.trusted_namespaces

    def guard_for(self, namespace: str) -> Guard:
        return Guard(self.allowed_networks, self.denied_networks, self.trusts(namespace))

    def fingerprint_for(self, namespace: str, bound: str | None) -> str:
        """Changes when a restart with other flags, or a new bound, could change what the namespace publishes."""
        return fingerprint(self._fingerprint, self.trusts(namespace), bound)

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(
            self.sources,
            sorted(self.trusted_signers),
            self.allowed_networks,
            self.denied_networks,
            (self.default_refresh_interval, self.min_refresh_interval, self.max_refresh_interval),
        )
