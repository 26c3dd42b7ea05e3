import pytest

from tests.support.keycloak import ACS, USER, Realm, keycloak
from tests.support.saml import SP


@pytest.fixture(scope="session")
def is_lowest(request):
    return request.config.option.lowest_keycloak


@pytest.fixture(scope="session")
def url(is_lowest):
    with keycloak("keycloak-lowest" if is_lowest else "keycloak") as address:
        yield address


@pytest.fixture
def realm(url):
    return Realm(url)


@pytest.fixture
def attempt(box, log_in):
    return lambda **options: log_in(**{"idp": box.data("sp-idp"), "entity_id": SP, "acs": ACS, "user": USER} | options)
