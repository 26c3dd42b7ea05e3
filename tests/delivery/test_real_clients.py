"""Software that we did not write looks entities up, and checks our signature."""

import base64
import hashlib
import json
import subprocess

from devtools.control_plane import ROOT, wait_for
from tests.support.saml import SP, entity, file_of, keys, sp
from tests.support.shibboleth import mdquery
from tests.support.tools import need, peer, run

ACS = "https://sp.example.org/acs"


def test_shibboleth(box, look_up, signing, tmp_path):
    box.operator()
    server = box.start("serve", *signing)
    box.declare(entity(certificate=keys().base64))
    look_up(server, SP)
    box.sync_once(tmp_path / "idp")

    def finds(provider, entity_id=SP):
        command, environment = mdquery(tmp_path, provider, entity_id)
        return ACS in run(*command, env=environment)

    def over_mdq(signer):
        check = f'<MetadataFilter type="Signature" certificate="{keys(signer).write(tmp_path, signer)[1]}"/>'
        # A cache that loads in the background can outlive mdquery's provider, and then logs garbage.
        place = f'baseUrl="{server.url}/" cacheDirectory="{tmp_path}/{signer}" backgroundInitialize="false"'
        return f'<MetadataProvider type="MDQ" ignoreTransport="true" {place}>{check}</MetadataProvider>'

    assert [finds(over_mdq("mdq")), finds(over_mdq("mdq"), sp(1)), finds(over_mdq("other"))] == [True, False, False]
    assert finds(f'<MetadataProvider type="LocalDynamic" sourceDirectory="{tmp_path}/idp/metadata"/>')


def test_simplesamlphp(box, look_up, signing, tmp_path):
    need("/usr/share/simplesamlphp/lib/_autoload.php")
    box.operator()
    server = box.start("serve", *signing)
    box.declare(entity())
    look_up(server, SP)

    def reads(signer, entity_id=SP):
        pinned = hashlib.sha1(base64.b64decode(keys(signer).base64)).hexdigest()
        source = json.dumps({"type": "mdq", "server": server.url, "validateFingerprint": pinned})
        command = [need("php"), ROOT / "tests/peers/simplesamlphp_lookup.php", source, entity_id]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    assert (reads("mdq").stdout, reads("mdq", sp(1)).stdout) == (ACS, "unknown")
    forged = reads("other")
    assert "could not verify signature" in forged.stdout + forged.stderr


def test_a_whole_login_with_pysaml2_and_a_key_rollover(box, origin, look_up, signing, tmp_path):
    need("xmlsec1")
    for name in ("idp", "old", "new"):
        keys(name).write(tmp_path, name)
    box.operator()
    server = box.start("serve", *signing)
    box.declare(origin.source(entity(certificate=keys("old").base64)))
    look_up(server, SP)
    command = [peer("pysaml2") / "python", ROOT / "tests/peers/pysaml2_login.py", server.url, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as idp:

        def log_in(entity_id, key):
            print(entity_id, key, file=idp.stdin, flush=True)
            return idp.stdout.readline().strip()

        assert log_in(SP, "old") == "user@example.org"
        assert log_in(sp(1), "old").startswith("refused")
        assert log_in(SP, "new").startswith("refused")
        origin.routes["/metadata"] = entity(certificate=keys("new").base64)
        box.refresh()
        wait_for(lambda: log_in(SP, "new") == "user@example.org", "the new key")
        assert log_in(SP, "old").startswith("refused")


def test_pysaml2_checks_the_signature_and_reads_the_directory(box, look_up, signing, tmp_path):
    need("xmlsec1")
    box.operator()
    server = box.start("serve", *signing)
    box.declare(entity())
    look_up(server, SP)
    box.sync_once(tmp_path / "idp")
    assert (tmp_path / "idp" / "metadata" / file_of(SP)).exists()
    program = """
import json, sys
from saml2.config import IdPConfig
try:
    store = IdPConfig().load({"entityid": "urn:idp", "metadata": json.loads(sys.argv[1])}).metadata
    print(store.assertion_consumer_service(sys.argv[2])[0]["location"])
except Exception:
    print("refused")
"""
    sources = [
        {"mdq": [{"url": server.url, "cert": str(keys(name).write(tmp_path, name)[1])}]} for name in ("mdq", "other")
    ]
    answers = [
        run(peer("pysaml2") / "python", "-c", program, json.dumps(each), SP).strip()
        for each in (*sources, {"local": [f"{tmp_path}/idp/metadata"]})
    ]
    assert answers == [ACS, "refused", ACS]
