"""Verifying and splitting an aggregate, as whole processes."""

import compileall
import json
import os
import shutil
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from devtools.control_plane import ROOT
from tests.bench.feeds import RESOLVE, registration_of
from tests.bench.measure import on_one_core, table, whole_process
from tests.support import pyff
from tests.support.saml import MD, identity_provider
from tests.support.shibboleth import mdquery
from tests.support.tools import need, run

ROUNDS = 5
PAIRS = 21
LOGIN = {"attributes": ["mail", "displayName"], "nameID": {"format": "persistent"}}
KEYCLOAK = {"url": "https://login.example.org", "realm": "staff", "secretRef": {"name": "keycloak"}}
SIGNXML = """
import sys, signxml
signxml.XMLVerifier().verify(open(sys.argv[1], 'rb').read(), x509_cert=open(sys.argv[2]).read())
print('OK')
"""


def ours(bench, feed, product=None, source=ROOT / "operator", refusal=None):
    """Runs `resolve --out` from this source. It must publish all that can be, or else give that refusal."""
    objects = [registration_of(feed.path, feed.signer, login=LOGIN if product else None)]
    if product:
        objects.append(identity_provider(product=product, keycloak=KEYCLOAK if product == "Keycloak" else None))
    folder = bench.folder / f"resolve-{product}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "feed.json").write_text(json.dumps({"kind": "List", "items": objects}))
    os.sync()
    return whole_process(
        [*RESOLVE, folder / "feed.json", "--file-root", feed.path.parent, "--out", folder / "out"],
        refusal or f"Published {len(feed.published)} ",
        os.environ | {"PYTHONPATH": str(source)},
        code=1 if refusal else 0,
    )


def source_at(bench, commit):
    """Unpacks the source as it was at a commit. It runs on today's libraries."""
    folder = Path(tempfile.mkdtemp(dir=bench.folder))
    run("git", "-C", ROOT, "archive", f"--output={folder}/source.tar", commit, "operator")
    run("tar", "-xf", "source.tar", cwd=folder)
    compileall.compile_dir(folder, quiet=1)
    return folder / "operator"


def tampered_copy(feed):
    """Its last address leads to another host."""
    before, found, after = feed.path.read_bytes().rpartition(b' Location="https://')
    path = feed.path.with_name("tampered.xml")
    path.write_bytes(before + found + b"stranger." + after)
    return feed._replace(path=path)


def medians(programs, rounds):
    """The programs take turns, so that a busy spell on the machine falls on all of them."""
    runs = [[measure() for measure in programs.values()] for _ in range(rounds)]
    return {
        name: tuple(map(statistics.median, zip(*own, strict=True)))
        for name, own in zip(programs, zip(*runs, strict=True), strict=True)
    }


def beside_peers(bench):
    made = bench.feed()
    feed, signer, tampered = made.path, made.signer, tampered_copy(made)
    check = f'<MetadataFilter type="Signature" certificate="{signer}"/>'
    provider = f'<MetadataProvider type="XML" path="{feed}">{check}</MetadataProvider>'
    shibboleth, environment = mdquery(bench.folder, provider, made.published[len(made.published) // 2])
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
    work = f"verify, select, write {len(made.published):,} files"
    programs = {
        ("Shibboleth `mdquery`", "load, verify"): lambda: whole_process(
            shibboleth, "AssertionConsumerService", environment
        ),
        ("pyFF, schema check off", "load, verify, select"): lambda: whole_process(
            pyff.batch_command(bench.folder, feed, signer), f" {made.service_providers}\n"
        ),
        ("signxml", "verify"): lambda: whole_process([sys.executable, "-c", SIGNXML, feed, signer], "OK"),
        ("xmlsec1", "verify"): lambda: whole_process(xmlsec, "OK"),
        ("a bare lxml loop", "digest"): lambda: whole_process(
            [sys.executable, "-P", Path(__file__).with_name("sketch.py"), feed], "matches"
        ),
        ("`resolve`", "refuse a tampered copy"): lambda: ours(bench, tampered, refusal="SignatureInvalid"),
        ("**`resolve --out`**", work): lambda: ours(bench, made),
    }
    found, peer = medians(programs, ROUNDS), ("pyFF, schema check off", "load, verify, select")
    with on_one_core():
        alone = medians({name: programs[name] for name in programs if name == peer or name[1] == work}, ROUNDS)
    rows = [
        (*name, cores, f"{seconds:.1f}", f"{runs[peer][0] / seconds:.1f}", f"{peak:,.0f}")
        for cores, runs in ((os.cpu_count(), found), (1, alone))
        for name, (seconds, peak, _) in runs.items()
    ]
    table(("Program", "Work", "Cores", "Seconds", "Times as fast as pyFF", "Peak MB"), *rows)
    for commit in bench.earlier_commits:
        beside_a_commit(bench, commit)


def beside_a_commit(bench, commit):
    """Two commits differ by less than the machine does from minute to minute, so they run in many pairs."""
    source, feed = source_at(bench, commit), bench.feed()
    pairs = [(ours(bench, feed, source=source)[0], ours(bench, feed)[0]) for _ in range(PAIRS)]
    low, middle, high = statistics.quantiles(before / now for before, now in pairs)
    print(
        f"\n`resolve --out` is {middle:.2f} times as fast as at {commit}. "
        f"That is the median of {PAIRS} pairs of runs, half of which gave {low:.2f} to {high:.2f}.",
        flush=True,
    )


def with_a_realm(bench):
    """All run at once on one core, so that each meets the same machine. Only their processor time counts."""
    feed, products = bench.feed(), (None, "CAS", "Shibboleth", "Keycloak")
    with on_one_core(), ThreadPoolExecutor(len(products)) as pool:
        measure = partial(ours, bench, feed)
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
    programs = {n: partial(ours, bench, bench.feed(n)) for n in (10_000, 100_000)}
    found = medians(programs, 3)
    rows = [
        (f"{n:,}", f"{seconds:.1f}", f"{seconds / found[10_000][0]:.1f}", f"{peak:.0f}")
        for n, (seconds, peak, _) in found.items()
    ]
    table(("Entities", "Seconds", "Times as long", "Peak MB"), *rows)
