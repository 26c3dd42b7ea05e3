"""Signed MDQ look-ups, beside pyffd."""

import asyncio
import json
import re
import time
from functools import partial

import httpx
import psutil

from devtools.control_plane import free_port, wait_for
from tests.bench.measure import peak_mb, seconds_for, table
from tests.bench.operator import feed_source
from tests.support import pyff
from tests.support.saml import entity, keys, registration, sha1, xmlsec_accepts
from tests.support.tools import need, run
from tests.support.web import Origin

ACCEPT = {"Accept": "application/samlmetadata+xml", "Accept-Encoding": "identity"}


def ask_for_each_once(url, paths, signed):
    """Over bare sockets, so that the client takes little of the machine. Adds to `signed` whether each reply was."""
    pending, address = iter(paths), httpx.URL(url)
    headers = "".join(f"{name}: {value}\r\n" for name, value in (ACCEPT | {"Host": address.netloc.decode()}).items())

    async def ask():
        writer = None
        for path in pending:
            if writer is None:
                reader, writer = await asyncio.open_connection(address.host, address.port)
            writer.write(f"GET {path} HTTP/1.1\r\n{headers}\r\n".encode())
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            body = await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
            signed.append(head.startswith(b"http/1.1 200") and b"SignatureValue" in body)
            if b"connection: close" in head:
                writer.close()
                writer = None
        if writer:
            writer.close()

    async def on_each_connection():
        await asyncio.gather(*(ask() for _ in range(16)))

    asyncio.run(on_each_connection())


def signatures_a_second():
    return float(run(need("openssl"), "speed", "-mr", "-seconds", "3", "rsa2048").partition("+F2:")[2].split(":")[2])


def first_look_ups(url, paths):
    """How many a second, and how many failed."""
    assert xmlsec_accepts(httpx.get(url + paths[0], headers=ACCEPT, timeout=120).content, keys("mdq"))
    signed = []
    return len(paths) / seconds_for(lambda: ask_for_each_once(url, paths, signed)), signed.count(False)


def share_of_the_rsa_rate(server, paths):
    before, (rate, failures), after = signatures_a_second(), first_look_ups(server.url, paths), signatures_a_second()
    assert failures == 0
    server.stop()
    return 2 * rate / (before + after)


def load(folder, url, paths, pid, failures_allowed=0):
    """Asks for every entity once, then has wrk go round them all."""
    cold, failures = first_look_ups(url, paths)
    (folder / "paths.lua").write_text(
        f"paths, at = {{{json.dumps(paths)[1:-1]}}}, 0\n"
        f"wrk.headers['Accept'] = '{ACCEPT['Accept']}'\n"
        "function request() at = at % #paths + 1; return wrk.format('GET', paths[at]) end"
    )
    output = run(need("wrk"), "-t1", "-c16", "-d15s", "--timeout=10s", "-s", folder / "paths.lua", url)
    failures += sum(map(int, re.findall(r"Non-2xx or 3xx responses: (\d+)", output)))
    assert failures <= failures_allowed, f"{url} failed {failures} look-ups"
    processes = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return (
        cold,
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
    paths = [f"/entities/%7Bsha1%7D{sha1(entity_id)}" for entity_id in bench.feed().published]
    with bench.cluster() as box, Origin() as origin:
        box.operator()
        box.declare(feed_source(origin, bench), namespace=box.home, entityIDPattern=".+")
        box.reaches("Published", namespace=box.home)
        serve = partial(box.start, "serve", f"--signing-key={key}", f"--signing-cert={certificate}")
        shares, server = [share_of_the_rsa_rate(serve(), paths) for _ in range(5)], serve()
        ours = load(bench.folder, server.url, paths, server.popen.pid)
        slowest = max(apply_to_answer(box, server, f"new-{n}") for n in range(10))
    port = free_port()
    with pyff.mdq_server(bench.folder, port, bench.feed().path, key, certificate) as process:
        httpx.post(f"http://127.0.0.1:{port}/api/call/update", timeout=600).raise_for_status()
        # Under load pyffd now and then answers 500. A few of those do not move its rate.
        theirs = load(bench.folder, f"http://127.0.0.1:{port}", paths, process.pid, failures_allowed=10)
    rows = [
        (name, f"{cold:,.0f}", f"{warm:,.0f}", f"{warm / theirs[1]:.0f}", f"{peak:,.0f}")
        for name, (cold, warm, peak) in (("pyffd", theirs), ("**`serve`**", ours))
    ]
    table(
        (
            "Server",
            "First look-ups a second",
            "Warm look-ups a second",
            "Times pyffd",
            "Peak MB",
        ),
        *rows,
    )
    print(f"\nFirst look-ups of `openssl speed rsa2048`: {', '.join(f'{each:.0%}' for each in shares)}.")
    print(f"\nFrom starting `kubectl apply` to a signed answer for a new registration, worst of 10: {slowest:.2f} s.")
