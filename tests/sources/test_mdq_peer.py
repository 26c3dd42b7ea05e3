import httpx

from devtools.control_plane import free_port
from tests.support import pyff
from tests.support.resolving import resolve
from tests.support.saml import entity, group, keys, sp, verify


def test_against_pyffd(tmp_path):
    (tmp_path / "feed.xml").write_text(group(entity(), entity(sp(1)), Name="urn:feed"))
    port = free_port()
    with pyff.mdq_server(tmp_path, port, tmp_path / "feed.xml", *keys().write(tmp_path)):
        httpx.post(f"http://127.0.0.1:{port}/api/call/update", timeout=120).raise_for_status()
        for by_hash in (False, True):
            source = {"mdq": {"baseURL": f"http://127.0.0.1:{port}", "sha1": by_hash}, "verify": verify(allowSHA1=True)}
            assert (found := resolve(source)).verified, found
        assert len(resolve(source, entityIDPattern=".+").files) == 2
        assert resolve(source, entityID="urn:absent").files == {}
