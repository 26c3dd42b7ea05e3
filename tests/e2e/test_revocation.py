import hashlib
import ssl

import pytest

from devtools.control_plane import wait_for
from tests.support.resolving import config_map, resolve, secret
from tests.support.saml import DAY, after, condition, entity, file_of, group, keys, sign, sp, verify
from tests.support.web import hang

PINNED = {"certificates": [{"configMapKeyRef": {"name": "signers", "key": "pem"}}]}


def feed(signer, days=5, count=30):
    return sign(group(*(entity(sp(n)) for n in range(count)), validUntil=after(days * DAY)), keys(signer))


def fingerprint(name):
    return {"fingerprint": hashlib.sha256(ssl.PEM_cert_to_DER_cert(keys(name).certificate)).hexdigest()}


def pem(name):
    return {"pem": keys(name).certificate}


@pytest.mark.parametrize("restart", [False, True])
def test_a_removed_key_withdraws_nothing_and_publishes_nothing_more(box, origin, restart):
    box.create(config_map("signers", {"pem": keys("stolen").certificate}))
    operator, server = box.operator(), box.start("serve")
    box.declare(
        origin.source(feed("stolen", days=900, count=60), verify=PINNED), entityIDPattern=sp(1), refreshInterval="1s"
    )
    box.reaches("Published")
    if restart:
        operator.stop()
    box.patch("ConfigMap", "signers", {"data": {"pem": keys("honest").certificate}})
    if restart:
        box.operator()
    status = box.reaches("SignerRemoved")
    assert condition(status, "SignatureVerified").items() >= {"status": "False", "reason": "SignerRemoved"}.items()
    assert (box.published(), server.look_up(sp(1)).status_code) == ({file_of(sp(1))}, 200)
    box.delete("ConfigMap", "sp-metadata")
    box.until(lambda status: status["entityCount"] == 0)
    assert box.published() == set()
    # Both older and far smaller, under the same spec and annotations.
    origin.routes["/metadata"] = feed("honest", count=5)
    box.reaches("Published")


def test_a_wider_pattern_takes_nothing_more_from_a_removed_keys_feed(box, origin):
    box.create(config_map("signers", {"pem": keys("stolen").certificate}))
    box.operator()
    box.declare(origin.source(feed("stolen"), verify=PINNED), entityIDPattern=sp(1))
    box.reaches("Published")
    box.patch("ConfigMap", "signers", {"data": {"pem": None}})
    box.edit(entityIDPattern=".+")
    assert box.reaches("SignerRemoved")["entityCount"] == 1


@pytest.mark.parametrize(
    ("pin", "revoke", "restart"),
    [(pem, pem, False), (pem, fingerprint, True), (fingerprint, pem, True), (fingerprint, fingerprint, False)],
)
def test_a_revoked_key_withdraws_at_once_with_the_source_hanging(box, origin, tmp_path, pin, revoke, restart):
    operator, server = box.operator(), box.start("serve")
    box.start("sync", tmp_path / "idp")
    signed = origin.source(feed("stolen"), verify={"certificates": [pin("stolen"), pin("honest")]}, timeout="10m")
    box.declare(signed, entity("urn:unsigned"), entityIDPattern=".+")
    box.reaches("Published")
    wait_for((file := tmp_path / "idp" / "metadata" / file_of(sp(1))).exists, "the file")
    origin.routes["/metadata"] = hang
    if restart:
        operator.stop()
        box.operator()
    signed["verify"]["revoked"] = [revoke("stolen")]
    box.edit(sources=[signed, {"inline": entity("urn:unsigned")}])
    wait_for(lambda: condition(box.status())["reason"] == "SignerRevoked", "the revocation")
    assert box.published() == {file_of("urn:unsigned")}
    wait_for(lambda: server.look_up(sp(1)).status_code == 404 and not file.exists(), "the withdrawal")
    assert box.start("serve").look_up(sp(1)).status_code == 404
    origin.routes["/metadata"] = feed("honest", days=1)
    box.edit(refreshInterval="2h")
    assert box.reaches("Published")["entityCount"] == 31


def test_a_revocation_by_reference_reaches_readers_though_the_output_cannot_be_written(box, origin):
    box.create(secret("revoked", pem=""))
    box.operator()
    server, trust = (
        box.start("serve"),
        verify(keys("stolen"), revoked=[{"secretKeyRef": {"name": "revoked", "key": "pem"}}]),
    )
    box.declare(origin.source(feed("stolen"), verify=trust), entityID=sp(1))
    wait_for(lambda: server.look_up(sp(1)).status_code == 200, "delivery")
    box.deny()
    box.patch("Secret", "revoked", {"stringData": {"pem": keys("stolen").certificate}})
    box.reaches("SignerRevoked")
    wait_for(lambda: server.look_up(sp(1)).status_code == 404, "the withdrawal")


@pytest.mark.parametrize("revoke", [pem, fingerprint])
def test_a_revoked_key_verifies_nothing_and_harms_no_other(revoke):
    def reason(signer):
        trust = {"certificates": [pem("stolen"), pem("honest")], "revoked": [revoke("stolen")]}
        return resolve({"inline": feed(signer), "verify": trust}, entityID=sp(1)).reason

    assert (reason("stolen"), reason("honest")) == ("SignerRevoked", "Published")
