"""The operator's Prometheus metrics."""

from collections.abc import Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from saml_operator.api.registration import Registration
from saml_operator.api.status import Status
from saml_operator.controller.realms.keeper import RealmKeeper

_PREFIX = "saml_operator"
# The suffix of the metric's name, its value, and the help text.
_STATUS_GAUGES: tuple[tuple[str, Callable[[Status], float | None], str], ...] = (
    ("entities", lambda status: status.entity_count, "Entities published."),
    ("skipped_entities", lambda status: status.skipped_count, "Entities or stored documents skipped."),
    (
        "undelivered_entities",
        lambda status: (status.delivery.refused_count or 0) if status.delivery else None,
        "Entities whose client in the identity provider could not be brought in step.",
    ),
    ("pending_entities", lambda status: status.pending_count or 0, "Entities that wait for approval."),
    (
        "pending_since_timestamp_seconds",
        lambda status: status.pending_since,
        "Since when something has waited for approval.",
    ),
    ("last_success_timestamp_seconds", lambda status: status.last_success_time, "When a refresh last succeeded."),
    ("valid_until_timestamp_seconds", lambda status: status.valid_until, "When the first published entity expires."),
    (
        "certificate_expiry_timestamp_seconds",
        lambda status: status.next_certificate_expiry or status.earliest_certificate_expiry,
        "When the next published certificate expires, or the first did if all have.",
    ),
)
_REALM_GAUGES: tuple[tuple[str, Callable[[RealmKeeper], float | None], str], ...] = (
    (
        "ready",
        lambda keeper: any(each.status == "True" for each in keeper.idp.status.conditions),
        "1 while it is Ready, else 0.",
    ),
    (
        "leftovers",
        lambda keeper: keeper.idp.status.leftover_count or 0,
        "Entities that may still be delivered, though no registration publishes them.",
    ),
    (
        "failed_withdrawals",
        lambda keeper: len(keeper.delivery.withdrawals.still_enabled) if keeper.delivery else None,
        "Clients that should be disabled, and could not be.",
    ),
    (
        "last_pass_timestamp_seconds",
        lambda keeper: keeper.delivery.last_pass_began if keeper.delivery else None,
        "When the last pass over its clients began that went through.",
    ),
)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.fetches = Counter(f"{_PREFIX}_fetches", "Reads of a source.", ["kind", "result"], registry=registry)
        self.fetch_seconds = Histogram(
            f"{_PREFIX}_fetch_duration_seconds",
            "Time to read and verify a source.",
            ["kind"],
            buckets=(0.01, 0.05, 0.25, 1, 2.5, 10, 30, 60, 300),
            registry=registry,
        )
        self.cache_hits = Counter(
            f"{_PREFIX}_cache_hits", "Reads that a shared feed saved.", ["kind"], registry=registry
        )
        self.cache_bytes = Gauge(f"{_PREFIX}_cache_bytes", "Disk space that cached feeds take.", registry=registry)
        self.reconcile_seconds = Histogram(
            f"{_PREFIX}_reconcile_duration_seconds", "Time of one reconcile, without the fetch.", registry=registry
        )
        self.reconcile_errors = Counter(
            f"{_PREFIX}_reconcile_errors", "Reconciles that ended early.", registry=registry
        )
        self.queue_depth = Gauge(f"{_PREFIX}_queue_depth", "Registrations waiting for a worker.", registry=registry)
        self.record_writable = Gauge(
            f"{_PREFIX}_ownership_record_writable",
            "0 while the ownership record cannot be read or written, and so no new entityID is published.",
            registry=registry,
        )
        self.leader = Gauge(f"{_PREFIX}_leader", "1 in the replica that does the work.", registry=registry)


class RegistrationCollector(Collector):
    """Reads each registration's status at each scrape, so a deleted one's series go with it."""

    def __init__(self, registrations: Callable[[], Iterable[Registration]]) -> None:
        self._registrations = registrations

    def collect(self) -> Iterator[GaugeMetricFamily]:
        registrations = list(self._registrations())
        labels = ["namespace", "name"]
        conditions = GaugeMetricFamily(
            f"{_PREFIX}_registration_condition", "1 when the condition is True, else 0.", labels=[*labels, "type"]
        )
        for registration in registrations:
            for kind in ("Ready", "Refreshed", "SignatureVerified", "LoginReady"):
                conditions.add_metric([*registration.key, kind], registration.status.holds(kind))
        yield conditions
        findings = GaugeMetricFamily(f"{_PREFIX}_registration_findings", "Findings, by code.", labels=[*labels, "code"])
        for registration in registrations:
            for code, count in (registration.status.findings_by_code or {}).items():
                findings.add_metric([*registration.key, code], count)
        yield findings
        for suffix, field, text in _STATUS_GAUGES:
            family = GaugeMetricFamily(f"{_PREFIX}_registration_{suffix}", text, labels=labels)
            for registration in registrations:
                if (value := field(registration.status)) is not None:
                    family.add_metric(registration.key, value)
            yield family


class RealmCollector(Collector):
    """Reads each realm's keeper at each scrape."""

    def __init__(self, keepers: Callable[[], Iterable[RealmKeeper]]) -> None:
        self._keepers = keepers

    def collect(self) -> Iterator[GaugeMetricFamily]:
        keepers = list(self._keepers())
        for suffix, field, text in _REALM_GAUGES:
            family = GaugeMetricFamily(f"{_PREFIX}_identity_provider_{suffix}", text, labels=["name"])
            for keeper in keepers:
                if (value := field(keeper)) is not None:
                    family.add_metric([keeper.idp.key.name], value)
            yield family
        expiries = GaugeMetricFamily(
            f"{_PREFIX}_identity_provider_certificate_expiry_timestamp_seconds",
            "When a signing certificate of the identity provider expires.",
            labels=["name", "state", "fingerprint"],
        )
        for keeper in keepers:
            for each in keeper.realm.certificates or ():
                expiries.add_metric([keeper.idp.key.name, each.state, each.fingerprint], each.not_after or 0)
        yield expiries
