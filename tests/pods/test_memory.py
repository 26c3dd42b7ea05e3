"""The chart's memory requests and limits, and the sidecar example's, with a federation's feed."""

import re
import sys

from devtools.control_plane import wait_for
from tests.support.pods import HOME
from tests.support.resolving import secret
from tests.support.saml import entity, group, keys, registration, role, sign
from tests.support.tools import SHARED, run

SPS = 6000
# Asks one replica for each SP, so that it has signed them all, and then for the whole list.
_ASK_FOR_ALL = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], 8080, timeout=300)
def get(path):
    connection.request("GET", path, headers={"Accept-Encoding": sys.argv[2]})
    reply = connection.getresponse()
    assert reply.status == 200, (path, reply.status)
    return sum(map(len, iter(lambda: reply.read(65536), b"")))
for name in sys.stdin.read().split():
    get("/entities/%7Bsha1%7D" + name.removesuffix(".xml"))
print(get("/entities"))
"""
_IS_WHOLE = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], 8080, timeout=300)
connection.request("HEAD", "/entities")
print(connection.getresponse().status)
"""


def feed(folder, revision):
    """Returns 10,000 entities in 76 MB, and their signer. In a later revision every entity has changed.

    It is the synthetic feed of make-aggregate where that is at hand, and else a plainer one of the same size.
    """
    maker = SHARED / "tools" / "make-aggregate"
    if maker.exists():
        run(sys.executable, maker, folder, "--revision", revision, "--changed", 10_000)
        return (folder / "aggregate.xml").read_bytes(), (folder / "signer.pem").read_text()
    kinds = ["SPSSODescriptor"] * SPS + ["IDPSSODescriptor"] * (10_000 - SPS)
    roles = (role(kind, f"https://sp.example.org/r{revision}/", keys().base64, padding=6020) for kind in kinds)
    entities = (entity(f"https://sp-{number}.example.org", roles=each) for number, each in enumerate(roles))
    return sign(group(*entities)).encode(), keys().certificate


def mebibytes(quantity):
    return int(quantity.removesuffix("Mi"))


def test_the_76_mb_feed_fits_the_requests(cluster, origin, tmp_path):
    cluster.add_namespaces(HOME)
    cluster.apply(secret("signing", HOME, **{"tls.key": keys("mdq").key, "tls.crt": keys("mdq").certificate}))
    cluster.install(serve={"signing": {"secretName": "signing"}})
    idp = cluster.start_sidecar_example()
    address = cluster.pods("serve")[0]["status"]["podIP"]

    def in_the_idp(*command, stdin=None):
        return cluster.execute(idp, *command, container="idp", stdin=stdin)

    def has_all_of(revision):
        count = f"cd /var/lib/saml/metadata && grep -rlF /r{revision}/ . | wc -l"
        return int(in_the_idp("sh", "-c", count)) == SPS

    for revision in range(2):
        document, signer = feed(tmp_path, revision)
        assert round(len(document) / 1e6) == 76
        source = origin.source(document, verify={"certificates": [{"pem": signer}]})
        federation = registration("federation", HOME, [source], entityIDPattern=".+")
        federation["metadata"]["annotations"] = {"saml-operator.io/refresh": str(revision)}
        cluster.apply(federation)
        wait_for(lambda revision=revision: has_all_of(revision), "the sidecar to have the feed", 300, 2)
        assert cluster.reaches("federation", "Published", "Ready", HOME)["entityCount"] == SPS
        # It reads the ConfigMaps at its own pace, and answers 503 until it has them all.
        wait_for(lambda: in_the_idp("python3", "-c", _IS_WHOLE, address).strip() == "200", "serve to have it", 300, 2)
        names = in_the_idp("ls", "/var/lib/saml/metadata")
        for encoding in ("identity", "gzip"):
            assert int(in_the_idp("python3", "-c", _ASK_FOR_ALL, address, encoding, stdin=names))

    peaks = []
    for pod in [*cluster.pods(), *cluster.get("pods", "-n", "idp")["items"]]:
        container = (pod["spec"].get("initContainers") or pod["spec"]["containers"])[0]
        state = (pod["status"].get("initContainerStatuses") or pod["status"]["containerStatuses"])[0]
        assert state["restartCount"] == 0, state
        status = cluster.execute(pod, "cat", "/proc/1/status", container=container["name"])
        peak = int(re.search(r"VmHWM:\s+(\d+)", status)[1]) // 1024
        request, limit = (mebibytes(container["resources"][kind]["memory"]) for kind in ("requests", "limits"))
        print(f"{pod['metadata']['name']}: a peak of {peak} MiB, a request of {request} and a limit of {limit}")
        peaks.append((container["name"], peak, request, limit))
    assert [each for each in peaks if not each[1] <= each[2] <= each[3] / 2] == []
