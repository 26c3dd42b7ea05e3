"""Each endpoint of a real CAS that can issue an assertion, tried by someone who must be refused."""

import pytest

from tests.support.cas_endpoints import OPEN, WAYS, Endpoints, ways_open_to
from tests.support.idps import SERVICES, STAFF
from tests.support.saml import condition

pytestmark = pytest.mark.xdist_group("cas")


def test_no_endpoint_goes_round_allow_or_mfa(site):
    site.box.realm(groups=[{"name": "staff", "from": STAFF, "selfService": True}])
    open_to_all, for_staff, with_mfa = (Endpoints(site, name) for name in (OPEN, "for-staff", "with-mfa"))
    statuses = [open_to_all.publish(), for_staff.publish(allow={"groups": ["staff"]}), with_mfa.publish(mfa=True)]
    assert [condition(each, "LoginReady")["status"] for each in statuses] == ["True"] * 3
    assert ["EndpointRemoved" in each.get("findingsByCode", ()) for each in statuses] == [False, True, True]
    site.with_session()
    names = [way.__name__ for way in WAYS]
    assert ways_open_to(open_to_all, "outsider") == names
    assert ways_open_to(for_staff, "colleague") == [
        each for each in names if "ecp" not in each and "anothers" not in each
    ]
    assert ways_open_to(for_staff, "outsider") == []
    assert ways_open_to(with_mfa, "colleague") == []
    # This user has no mail, and CAS would send the login name as the NameID.
    assert ways_open_to(open_to_all, "alumnus") == []


def test_no_endpoint_goes_round_cas_service(site):
    strategy = {
        "@class": f"{SERVICES}DefaultRegisteredServiceAccessStrategy",
        "requiredAttributes": {"memberOf": [STAFF]},
    }
    lenient = {"@class": f"{SERVICES}DefaultRegisteredServiceMultifactorPolicy", "bypassEnabled": True}
    lenient |= {"failureMode": "OPEN", "principalAttributeNameTrigger": "uid", "principalAttributeValueToMatch": "x"}
    always = {"@class": f"{SERVICES}DefaultRegisteredServiceSingleSignOnParticipationPolicy"}
    by_service, beside_service = (Endpoints(site, name) for name in ("by-service", "beside-service"))
    Endpoints(site, OPEN).publish()
    by_service.publish(service={"accessStrategy": strategy})
    status = beside_service.publish(
        service={"multifactorPolicy": lenient, "singleSignOnParticipationPolicy": always}, mfa=True
    )
    assert (status["summary"]["mfa"], condition(status, "LoginReady")["status"]) == ("demanded", "True")
    site.with_session()
    assert "redirect" in ways_open_to(by_service, "colleague")
    assert ways_open_to(by_service, "outsider") == []
    assert ways_open_to(beside_service, "colleague") == []
