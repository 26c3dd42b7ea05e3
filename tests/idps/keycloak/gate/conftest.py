import pytest

from tests.support.keycloak import Realm
from tests.support.ways_in import GROUPS, OpenRealm


@pytest.fixture(scope="session")
def upstream(url):
    """The realm that plays each identity provider."""
    return Realm(url)


@pytest.fixture
def bare_realm(upstream, log_in):
    """It has every way in, and no operator."""
    realm = OpenRealm(upstream, log_in)
    yield realm
    realm.mailbox.shutdown()


@pytest.fixture
def realm(bare_realm, box):
    bare_realm.box = box
    box.operator()
    bare_realm.govern(box, groups=GROUPS)
    return bare_realm
