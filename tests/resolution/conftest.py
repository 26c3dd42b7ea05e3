import pytest

from tests.support.rounds import Rounds


@pytest.fixture
def rounds(tmp_path):
    return Rounds(tmp_path)
