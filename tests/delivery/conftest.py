from urllib.parse import quote

import pytest

from devtools.control_plane import wait_for
from tests.support.saml import keys


@pytest.fixture
def signing(tmp_path):
    key, certificate = keys("mdq").write(tmp_path, "mdq")
    return f"--signing-key={key}", f"--signing-cert={certificate}"


@pytest.fixture
def look_up():
    def until(server, entity_id, holds=lambda reply: reply.status_code == 200):
        path = f"/entities/{quote(entity_id, safe='')}"
        return wait_for(lambda: holds(reply := server.http.get(path)) and [reply], path)[0]

    return until
