import pytest

from tests.support.keycloak import ACS, USER, Realm, keycloak
from tests.support.saml import SP


@pytest.fixture(scope="session")
def url():
    with keycloak() as address:
        yield address


@pytest.fixture
def realm(url):
    return Realm(url)


@pytest.fixture
def attempt(box, log_in):
    return lambda **options: log_in(**{"idp": box.data("sp-idp"), "entity_id": SP, "acs": ACS, "user": USER} | options)
