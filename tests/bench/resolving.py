"""Verifying and splitting an aggregate, as whole processes."""

import json
import os
import shutil
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from tests.bench.measure import on_one_core, table, whole_process
from tests.support import pyff
from tests.support.saml import MD, identity_provider, registration
from tests.support.shibboleth import mdquery
from tests.support.tools import need

ROUNDS = 5
LOGIN = {"attributes": ["mail", "displayName"], "nameID": {"format": "persistent"}}
KEYCLOAK = {"url": "https://login.example.org", "realm": "staff", "secretRef": {"name": "keycloak"}}
SIGNXML = """
import sys, signxml
signxml.XMLVerifier().verify(open(sys.argv[1], 'rb').read(), x509_cert=open(sys.argv[2]).read())
print('OK')
"""


def ours(bench, feed, signer, expect, code=0, product=None):
    source = {"file": feed.name, "verify": {"certificates": [{"pem": signer.read_text()}]}}
    objects = [registration(sources=[source], entityIDPattern=".+", login=LOGIN if product else None)]
    objects += [identity_provider(product=product, keycloak=KEYCLOAK if product == "Keycloak" else None)] * bool(
        product
    )
    folder = bench.folder / f"resolve-{product}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "feed.json").write_text(json.dumps({"kind": "List", "items": objects}))
    os.sync()
    command = [
        Path(sys.executable).with_name("saml-operator"),
        "resolve",
        folder / "feed.json",
        "--file-root",
        feed.parent,
    ]
    return whole_process([*command, "--out", folder / "out", "--max-document-size=1GB"], expect, code=code)


def medians(programs, rounds):
    """The programs take turns, so that a busy spell on the machine falls on all of them."""
    runs = [[measure() for measure in programs.values()] for _ in range(rounds)]
    return {
        name: tuple(map(statistics.median, zip(*own, strict=True)))
        for name, own in zip(programs, zip(*runs, strict=True), strict=True)
    }


def beside_peers(bench):
    feed, signer = bench.aggregate()
    tampered = feed.with_name("tampered.xml")
    tampered.write_bytes(feed.read_bytes().replace(b"sp-9990.example.org/r0", b"sp-9990.example.net/r0"))
    check = f'<MetadataFilter type="Signature" certificate="{signer}"/>'
    provider = f'<MetadataProvider type="XML" path="{feed}">{check}</MetadataProvider>'
    shibboleth, environment = mdquery(bench.folder, provider, "https://sp-1.example.org/shibboleth")
    xmlsec = [
        need("xmlsec1"),
        "--verify",
        "--pubkey-cert-pem",
        signer,
        "--enabled-key-data",
        "key-name",
        "--id-attr:ID",
        f"{MD}:EntitiesDescriptor",
        feed,
    ]
    programs = {
        ("Shibboleth `mdquery`", "load, verify"): lambda: whole_process(
            shibboleth, "AssertionConsumerService", environment
        ),
        ("pyFF, schema check off", "load, verify, select"): lambda: whole_process(
            pyff.batch_command(bench.folder, feed, signer), "6000"
        ),
        ("signxml", "verify"): lambda: whole_process([sys.executable, "-c", SIGNXML, feed, signer], "OK"),
        ("xmlsec1", "verify"): lambda: whole_process(xmlsec, "OK"),
        ("a bare lxml loop", "digest"): lambda: whole_process(
            [sys.executable, "-P", Path(__file__).with_name("sketch.py"), feed], "matches"
        ),
        ("**`resolve --out`**", "verify, select, write 6,000 files"): lambda: ours(
            bench, feed, signer, "Published 6000"
        ),
        ("`resolve`", "refuse a tampered copy"): lambda: ours(bench, tampered, signer, "SignatureInvalid", code=1),
    }
    found, peer = medians(programs, ROUNDS), ("pyFF, schema check off", "load, verify, select")
    with on_one_core():
        alone = medians({name: programs[name] for name in programs if name == peer or "*" in name[0]}, ROUNDS)
    rows = [
        (*name, cores, f"{seconds:.1f}", f"{runs[peer][0] / seconds:.1f}", f"{peak:,.0f}")
        for cores, runs in ((os.cpu_count(), found), (1, alone))
        for name, (seconds, peak, _) in runs.items()
    ]
    table(("Program", "Work", "Cores", "Seconds", "Times as fast as pyFF", "Peak MB"), *rows)


def with_a_realm(bench):
    """All run at once on one core, so that each meets the same machine. Only their processor time counts."""
    (feed, signer), products = bench.aggregate(), (None, "CAS", "Shibboleth", "Keycloak")
    with on_one_core(), ThreadPoolExecutor(len(products)) as pool:
        measure = partial(ours, bench, feed, signer, "Published 6000", 0)
        rounds = [list(pool.map(measure, products)) for _ in range(ROUNDS)]
    rows = [
        (
            product or "None",
            f"{statistics.median(each[number][2] for each in rounds):.1f}",
            f"{statistics.median(each[number][2] / each[0][2] for each in rounds):.2f}",
            f"{max(each[number][1] for each in rounds):.0f}",
        )
        for number, product in enumerate(products)
    ]
    table(("The realm's product", "Processor seconds", "Times as long", "Peak MB"), *rows)


def ten_times_the_entities(bench):
    programs = {n: lambda n=n: ours(bench, *bench.aggregate(n), f"Published {n * 3 // 5} ") for n in (10_000, 100_000)}
    found = medians(programs, 3)
    rows = [
        (f"{n:,}", f"{seconds:.1f}", f"{seconds / found[10_000][0]:.1f}", f"{peak:.0f}")
        for n, (seconds, peak, _) in found.items()
    ]
    table(("Entities", "Seconds", "Times as long", "Peak MB"), *rows)
