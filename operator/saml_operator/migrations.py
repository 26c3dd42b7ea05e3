"""Reads what earlier format versions stored. No other module knows an earlier format.

docs/architecture.md describes today's formats, and `tests/e2e/stored/` has a sample of each version. The names in
this file are written out, since they must not follow a change of today's.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from saml_operator.api.failure import Reason
from saml_operator.api.identity_provider import IdentityProviderStatus, Keycloak
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import Delivery, GrantedLogin, Status

# A registration's status and its ConfigMaps.


def kept_claims(status: Status, claims_in: Callable[[GrantedLogin], Iterable[str]]) -> list[str]:
    """Returns `keptClaims`. Up to version 3 a claim needed no approval, so all that were published without one stay."""
    if status.kept_claims is not None or status.login is None or status.approved_digest:
        return status.kept_claims or []
    return list(claims_in(status.login))


def signs_requests(status: Status) -> bool:
    """Returns `signsRequests`. Version 2 lacks it, and told every application with an entity to sign."""
    return bool(status.entity_count) if status.signs_requests is None else status.signs_requests


def lacks_cas_settings(status: Status) -> bool:
    """Whether `login.cas` was not recorded. Up to version 4, `sync` took `cas` from the spec."""
    return status.trusted is None


def flaws_of_published(flaws: Iterable[str]) -> tuple[str, ...]:
    """Returns the flaws that count against a last good copy.

    Version 1 could publish a private key. Reading the copy takes the key out, and the rest is still good.
    """
    return tuple(flaw for flaw in flaws if flaw != Reason.PRIVATE_KEY)


# Keycloak's clients.

_OWNER = "saml-operator.io/owner"
_CLUSTER = "saml-operator.io/cluster"
_LEFT_ENABLED = "saml-operator.io/enabled"


@dataclass
class UnmarkedClients:
    """Works out the marks that clients lack: the cluster's in versions 2 and 3, and `enabled` in version 2."""

    # The ownerID under which this cluster wrote them, if it is known to have. The realm's status keeps it.
    owner_id: str | None = None
    # What `owner_id` becomes if a registration's status shows that its clients were in step.
    _likely_owner_id: str | None = None
    # By uid, `status.delivery` as it was when the operator started. None once `read_registrations` has used it.
    _stored: dict[str, Delivery] | None = field(default_factory=dict)
    # The entityIDs whose clients were in step then, and so were left enabled.
    _left_enabled: set[str] = field(default_factory=set)

    def read_realm(self, status: IdentityProviderStatus, owner_id: str | None, cluster_ids: Sequence[str]) -> None:
        """Learns from the realm's stored status. One that was copied from another cluster shows nothing."""
        if predates_cluster_mark(status):
            self.owner_id = owner_id
        elif status.cluster in (None, *cluster_ids):
            self.owner_id = status.unmarked_owner_id
            self._likely_owner_id = owner_id if status.restore_ends is None else None

    def remember(self, registration: Registration) -> None:
        """Keeps a registration's stored delivery, which a reconcile may replace before Keycloak is first read."""
        status = registration.status
        if self._stored is not None and status.delivery and status.realm == registration.spec.realm:
            self._stored.setdefault(registration.uid, status.delivery)

    def read_registrations(self, published: Iterable[tuple[str, Status, set[str]]]) -> None:
        """Learns from each registration's uid, status and published entityIDs, once."""
        if self._stored is None:
            return
        for uid, status, entity_ids in published:
            self._left_enabled |= _in_step(self._stored.get(uid) or status.delivery, status, entity_ids)
        self._stored = None
        if self._left_enabled:
            self.owner_id = self.owner_id or self._likely_owner_id

    def missing_marks(self, client: Json, settings: Keycloak, cluster_id: str) -> dict[str, str]:
        """Returns the marks to add to a client. Unless it is known to be this cluster's, they name no cluster."""
        attributes: Mapping[str, str] = client.get("attributes") or {}
        missing: dict[str, str] = {}
        if not (owner_id := attributes.get(_OWNER)):
            return missing
        if not attributes.get(_CLUSTER):
            is_ours = self.owner_id is not None and owner_id in (self.owner_id, *settings.former_owner_ids)
            missing[_CLUSTER] = f"{cluster_id if is_ours else ''}/{owner_id}"
        if _LEFT_ENABLED not in attributes:
            was_left_enabled = client.get("enabled") or client["clientId"] in self._left_enabled
            missing[_LEFT_ENABLED] = "true" if was_left_enabled else "false"
        return missing


def predates_cluster_mark(status: IdentityProviderStatus) -> bool:
    """Whether version 2 or 3 wrote a realm's status. That shows that this cluster has kept the realm."""
    return bool(status.conditions) and status.cluster is None


def _in_step(seen: Delivery | None, status: Status, entity_ids: set[str]) -> set[str]:
    """Returns the entityIDs whose clients a stored delivery shows to have been in step."""
    if seen is None or seen.digest != status.delivery_digest():
        return set()
    refused = {each.entity_id for each in seen.refused or ()}
    if seen.reason in (Reason.DELIVERY_FAILED, Reason.OWNED_ELSEWHERE) or len(refused) != (seen.refused_count or 0):
        return set()
    return entity_ids - refused


# Keycloak's gate. Only an administrator's run of `setup-keycloak` can replace it, so it works until then.

_Shape = tuple[object, ...]


def gate_of_version_3(groups: Sequence[str], is_shared: bool) -> _Shape:
    """Returns the steps of that version's gate for these group ids, in the form of `flows.shape_of`."""
    go_on = _step("allow-access-authenticator")
    passes = [_when(_has_scope(f"allow-{group}"), _has_role(group), go_on) for group in groups]
    if not is_shared:
        passes.append(_when(_has_scope("anyone"), go_on))
    # A shape names a sub-flow by its place among all steps. One step comes first, and each group takes four.
    none_passed = [
        _step("conditional-sub-flow-executed", flow_to_check=1 + 4 * number, check_result="not-executed")
        for number in range(len(passes))
    ]
    refusal = "You are not in a group that may use this application. Ask its owner for access."
    refuse = _step("deny-access-authenticator", denyErrorMessage=refusal)
    only_ours = [_has_scope("gated")] if is_shared else []
    has_given_none = _step("conditional-credential", credentials="otp##webauthn", included="false")
    second_factor = _when(_has_scope("mfa"), has_given_none, _step("auth-otp-form"))
    return go_on, *passes, _when(*only_ours, *none_passed, refuse), second_factor


def _step(provider: str, **config: object) -> _Shape:
    return provider, "REQUIRED", frozenset(config.items()), ()


def _when(*steps: _Shape) -> _Shape:
    return "", "CONDITIONAL", frozenset(), steps


def _has_scope(name: str) -> _Shape:
    return _step("conditional-client-scope", client_scope=f"saml-operator-{name}")


def _has_role(group: str) -> _Shape:
    return _step("conditional-user-role", condUserRole=f"saml-operator-member-{group}")


def predates_listers(listers: Sequence[str]) -> bool:
    """Whether version 3 made a group's role, going by the realms that the role names. That version named none."""
    return not listers
