"""Once faults stop, all that can work does, and then nothing more is written."""

from tests.simulation import model
from tests.simulation.api_server import REALMS, REGISTRATIONS
from tests.simulation.checks import condition
from tests.simulation.deadlines import AFTER_A_DELETION, AFTER_A_SLOW_API_FAULT, AFTER_A_START
from tests.simulation.site import SLOTS, VENDORS

# A failing source is asked again within 5 minutes, and a hanging one is given up after 1.
CONVERGENCE = 370
# An approval can bring out a conflict, which counts as a rename under way for 30 s.
RENAME = 35
# A restore is waited for so long.
RESTORE = 600
# Nothing may be written for so long afterwards.
QUIET = 65
_RETRIED = ("FetchFailed", "MetadataExpired", "PublishFailed")


async def check_convergence(world):
    world.stop_faults()
    await world.pass_time(AFTER_A_SLOW_API_FAULT)
    world.name_this_cluster()
    await world.pass_time(AFTER_A_START + AFTER_A_DELETION)
    # What deleted registrations hold would keep others out.
    for namespace in sorted({namespace for namespace, _ in SLOTS.values()}):
        await world.free(namespace)
    # What a vendor has changed is otherwise seen only at the next refresh.
    for slot, (_, spec) in world.registrations.items():
        status = world.status_of(slot)
        # A retry is for the sources that failed. An expired copy from another one waits for the retry after that.
        waits_twice = len(spec["sources"]) > 1 and condition(status, "Ready").get("reason") == "MetadataExpired"
        if waits_twice or condition(status, "Refreshed").get("reason") not in _RETRIED:
            world.refresh(slot)
    await world.pass_time(CONVERGENCE - AFTER_A_SLOW_API_FAULT)
    while [slot for slot in world.registrations if world.approve(slot)]:
        await world.pass_time(RENAME)
    if world.has_keycloak and world.may_be_restoring:
        await world.pass_time(RESTORE)
    _check_that_all_works(world)
    world.checks.writes.clear()
    await world.pass_time(QUIET)
    assert not world.checks.writes, f"written at rest: {world.checks.writes[0]}"


def _check_that_all_works(world):
    fail = world.checks.fail
    for body in (*world.api.all(REGISTRATIONS), *world.api.all(REALMS)):
        if body["status"]["observedGeneration"] != body["metadata"]["generation"]:
            fail(f"{body['metadata']['name']} has no status for its spec")
    if not (world.has_realm and model.is_valid(world.realm)):
        return
    if "metadata" not in world.realm and condition(world.realm_status, "Ready")["status"] != "True":
        fail(f"the realm is not Ready: {condition(world.realm_status, 'Ready')}")
    for slot, namespace, spec, status in world.current_registrations():
        offered = {each: vendor for vendor in spec["sources"] for each in VENDORS[vendor] if model.covers(spec, each)}
        if not (offered and _is_unhindered(world, slot, namespace, spec)):
            continue
        if not all(_can_work(world, slot, namespace, spec, entity_id) for entity_id in offered):
            continue
        if condition(status, "LoginReady")["status"] != "True":
            fail(f"nothing stands in the way of {slot}, and it is {condition(status, 'LoginReady')}")
        for entity_id, vendor in offered.items():
            if world.idp.metadata_of(entity_id) != world.vendors.entities_of(vendor)[entity_id].metadata:
                fail(f"the IdP does not have the ACS and the keys that the vendor of {entity_id} offers")


def _rivals_of(world, slot):
    return [spec for other, (_, spec) in world.registrations.items() if other != slot]


def _is_unhindered(world, slot, namespace, spec):
    hindrances = {"suspend", "filter", "pinnedIdPCertificates"} & spec.keys()
    is_plain = not (hindrances or "gone" in spec["sources"] or world.bounds.get(namespace))
    target = spec.get("target", {})
    lacks_the_idps_metadata = "metadata" in world.realm or not world.has_keycloak
    shares_its_target = "name" in target and any("name" in each.get("target", {}) for each in _rivals_of(world, slot))
    has_no_target = shares_its_target or (target.get("identityProvider") and lacks_the_idps_metadata)
    return is_plain and model.is_valid(spec) and not has_no_target


def _can_work(world, slot, namespace, spec, entity_id):
    # All that waited has been approved.
    wanted = model.Login(world.realm, namespace, spec, approved=[spec.get("login", {})])
    return (
        wanted.is_granted_whole()
        and wanted.is_enforceable()
        and any(wanted.logins().values())
        and not model.is_blocked(world.realm, namespace, entity_id)
        and not model.is_reserved(world.realm, namespace, entity_id)
        and not (model.keeps_mappers(world.realm, entity_id) and wanted.has_roles)
        and not any(model.covers(other, entity_id) for other in _rivals_of(world, slot))
        and not _is_kept_by_an_invalid_spec(world, entity_id)
    )


def _is_kept_by_an_invalid_spec(world, entity_id):
    """Whether a registration whose spec cannot be read may have had the entity before. It keeps what it had."""
    for slot, (_, spec) in world.registrations.items():
        namespace, status = SLOTS[slot][0], world.status_of(slot)
        may_have_it = entity_id in world.listed_by(namespace, status) or world.has_lost_output(namespace, status)
        if may_have_it and not model.is_valid(spec):
            return True
    return False
