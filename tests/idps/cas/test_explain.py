import pytest

from tests.support.broken_requests import disagreements, judge_all
from tests.support.idps import CAS_USER

pytestmark = pytest.mark.xdist_group("cas")


def test_the_verdict_on_a_request_is_that_of_cas(site):
    judged = judge_all(site.box, CAS_USER)
    assert disagreements(judged) == {}
    assert judged["a signature that is not asked for, and another ACS"].answered_at is None
