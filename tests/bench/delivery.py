"""Signed MDQ look-ups, beside pyffd."""

import json
import re
import time

import httpx
import psutil

from devtools.control_plane import free_port, wait_for
from tests.bench.measure import peak_mb, seconds_for, table
from tests.bench.operator import feed_source
from tests.support import pyff
from tests.support.saml import entity, keys, registration, sha1, xmlsec_accepts
from tests.support.tools import need, run
from tests.support.web import Origin

PATHS = [f"/entities/%7Bsha1%7D{sha1(f'https://sp-{n}.example.org/shibboleth')}" for n in range(10_000) if n % 5 < 3]
ACCEPT = {"Accept": "application/samlmetadata+xml", "Accept-Encoding": "identity"}


def load(folder, url, pid):
    """Asks for every entity once, then has wrk go round them all."""
    with httpx.Client(base_url=url, headers=ACCEPT, timeout=120) as client:
        assert xmlsec_accepts(client.get(PATHS[0]).content, keys("mdq"))
        cold = seconds_for(lambda: [client.get(path).raise_for_status().status_code for path in PATHS])
    (folder / "paths.lua").write_text(
        f"paths, at = {{{json.dumps(PATHS)[1:-1]}}}, 0\n"
        f"wrk.headers['Accept'] = '{ACCEPT['Accept']}'\n"
        "function request() at = at % #paths + 1; return wrk.format('GET', paths[at]) end"
    )
    output = run(need("wrk"), "-t1", "-c16", "-d15s", "--timeout=10s", "-s", folder / "paths.lua", url)
    assert "Non-2xx" not in output, output
    processes = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return (
        len(PATHS) / cold,
        float(re.search(r"Requests/sec:\s+(\S+)", output)[1]),
        sum(peak_mb(each.pid) for each in processes),
    )


def apply_to_answer(box, server, name):
    began = time.monotonic()
    box.plane.kubectl(
        "apply", "-f", "-", stdin=json.dumps(registration(name, box.apps, [{"inline": entity(name)}], entityID=name))
    )
    wait_for(lambda: server.probe(f"/entities/{name}") == 200, name, pause=0.01)
    return time.monotonic() - began


def look_ups(bench):
    key, certificate = keys("mdq").write(bench.folder, "mdq")
    with bench.cluster() as box, Origin() as origin:
        box.operator()
        box.declare(feed_source(origin, bench), namespace=box.home, entityIDPattern=".+")
        box.reaches("Published", namespace=box.home)
        server = box.start("serve", f"--signing-key={key}", f"--signing-cert={certificate}")
        ours = load(bench.folder, server.url, server.popen.pid)
        slowest = max(apply_to_answer(box, server, f"new-{n}") for n in range(10))
    port = free_port()
    with pyff.mdq_server(bench.folder, port, bench.aggregate()[0], key, certificate) as process:
        httpx.post(f"http://127.0.0.1:{port}/api/call/update", timeout=600).raise_for_status()
        theirs = load(bench.folder, f"http://127.0.0.1:{port}", process.pid)
    rows = [
        (name, f"{cold:,.0f}", f"{warm:,.0f}", f"{warm / theirs[1]:.0f}", f"{peak:,.0f}")
        for name, (cold, warm, peak) in (("pyffd", theirs), ("**`serve`**", ours))
    ]
    table(("Server", "First look-ups a second, one client", "Warm look-ups a second", "Times pyffd", "Peak MB"), *rows)
    print(f"\nFrom starting `kubectl apply` to a signed answer for a new registration, worst of 10: {slowest:.2f} s.")
