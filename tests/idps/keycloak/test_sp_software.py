import pytest

from tests.support.cluster import Sandbox
from tests.support.keycloak import USER, Realm
from tests.support.service_providers import SOFTWARE, logs_in_and_out

pytestmark = pytest.mark.xdist_group("keycloak")


@pytest.fixture(scope="module")
def box(plane, url, tmp_path_factory):
    sandbox = Sandbox(plane, tmp_path_factory.mktemp("software"))
    sandbox.operator()
    Realm(url).govern(sandbox)
    yield sandbox
    sandbox.close()


@pytest.mark.parametrize("is_encrypted", [False, True], ids=["plain", "encrypted"])
@pytest.mark.parametrize("name", SOFTWARE)
def test_a_user_logs_in_and_out(box, name, is_encrypted):
    logs_in_and_out(box, name, is_encrypted, USER, "alice@example.org")
