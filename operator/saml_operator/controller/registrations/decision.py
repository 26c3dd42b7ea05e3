"""What a reconcile does next, as a pure function."""

from typing import Literal, NamedTuple


class Situation(NamedTuple):
    """All that the decision depends on. The defaults are a registration at rest."""

    fetch: Literal["none", "running", "done"] = "none"
    is_suspended: bool = False
    # Status does not answer for the present spec, the operator's policy, or the annotations and references.
    spec_is_new: bool = False
    policy_is_new: bool = False
    inputs_are_new: bool = False
    # A key is no longer trusted, or the realm grants something else; and the published copy may not hold all it takes.
    rules_are_new: bool = False
    rules_need_sources: bool = False
    # Its time has come, or another registration has downloaded a feed that they share.
    refresh_is_due: bool = False
    # Something published has expired or is now another's.
    must_withdraw: bool = False
    # The ConfigMaps are not what status says, or something that it waited for is free.
    needs_repair: bool = False
    # The cache has every source's last accepted document.
    is_cached: bool = True


class Plan(NamedTuple):
    # From the answers of the fetch that is done, or from the cache and the last good copy.
    publish: Literal["fetched", "known"] | None = None
    start_fetch: bool = False


def decide(now: Situation) -> Plan:
    if now.fetch == "done":
        return Plan("fetched")
    is_off = now.must_withdraw or now.needs_repair
    if now.is_suspended:
        return Plan("known" if is_off or now.rules_are_new or now.spec_is_new or now.policy_is_new else None)
    # A withdrawal never waits for a source. A repair does, when only the source has what it takes.
    can_repair = now.needs_repair and now.is_cached and not now.spec_is_new
    is_due = now.spec_is_new or now.policy_is_new or now.inputs_are_new or now.refresh_is_due
    return Plan(
        "known" if now.must_withdraw or now.rules_are_new or can_repair else None,
        start_fetch=now.fetch == "none" and (is_due or ((is_off or now.rules_need_sources) and not now.is_cached)),
    )
