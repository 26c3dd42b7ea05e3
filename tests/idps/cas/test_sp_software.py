import pytest

from tests.support.idps import CAS_USER
from tests.support.service_providers import SOFTWARE, logs_in_and_out

pytestmark = pytest.mark.xdist_group("cas")


@pytest.mark.parametrize("is_encrypted", [False, True], ids=["plain", "encrypted"])
@pytest.mark.parametrize("name", SOFTWARE)
def test_a_user_logs_in_and_out(site, name, is_encrypted):
    logs_in_and_out(site.box, name, is_encrypted, CAS_USER, "casuser@example.org")
