import pytest

from tests.support.idps import service_provider


@pytest.fixture(scope="session")
def log_in():
    with service_provider() as function:
        yield function
