"""Verifying and splitting an aggregate, as whole processes."""

import json
import os
import shutil
import statistics
import sys
from pathlib import Path

from tests.bench.measure import table, whole_process
from tests.support import pyff
from tests.support.saml import MD, registration
from tests.support.shibboleth import mdquery
from tests.support.tools import need

ROUNDS = 5
SIGNXML = """
import sys, signxml
signxml.XMLVerifier().verify(open(sys.argv[1], 'rb').read(), x509_cert=open(sys.argv[2]).read())
print('OK')
"""


def ours(bench, feed, signer, expect, code=0):
    source = {"file": feed.name, "verify": {"certificates": [{"pem": signer.read_text()}]}}
    (bench.folder / "feed.json").write_text(json.dumps(registration(sources=[source], entityIDPattern=".+")))
    shutil.rmtree(out := bench.folder / "out", ignore_errors=True)
    os.sync()
    command = [
        Path(sys.executable).with_name("saml-operator"),
        "resolve",
        bench.folder / "feed.json",
        "--file-root",
        feed.parent,
    ]
    return whole_process([*command, "--out", out, "--max-document-size=1GB"], expect, code=code)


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
    found = medians(programs, ROUNDS)
    base = found["pyFF, schema check off", "load, verify, select"][0]
    rows = [
        (*name, f"{seconds:.1f}", f"{base / seconds:.1f}", f"{peak:,.0f}") for name, (seconds, peak) in found.items()
    ]
    table(("Program", "Work", "Seconds", "Times as fast as pyFF", "Peak MB"), *rows)


def ten_times_the_entities(bench):
    programs = {n: lambda n=n: ours(bench, *bench.aggregate(n), f"Published {n * 3 // 5} ") for n in (10_000, 100_000)}
    found = medians(programs, 3)
    rows = [
        (f"{n:,}", f"{seconds:.1f}", f"{seconds / found[10_000][0]:.1f}", f"{peak:.0f}")
        for n, (seconds, peak) in found.items()
    ]
    table(("Entities", "Seconds", "Times as long", "Peak MB"), *rows)
