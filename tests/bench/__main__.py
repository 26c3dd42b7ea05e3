"""`make bench`: prints the tables of docs/performance.md. Name parts to run only those."""

import argparse
import compileall
import os
import platform
import tempfile
from pathlib import Path

from lxml import etree

from devtools.control_plane import ROOT, exit_on_signals
from tests.bench import cas, delivery, gate, keycloak, many, operator, record, resolving, writes
from tests.bench.feeds import Feeds
from tests.bench.measure import Bench

PARTS = {
    "resolve": resolving.beside_peers,
    "realm": resolving.with_a_realm,
    "scale": resolving.ten_times_the_entities,
    "feed": operator.one_feed,
    "refresh": operator.hourly_refresh,
    "start": many.beside_a_bare_client,
    "record": record.beside_none,
    "writes": writes.cost_of_each,
    "many": many.many_registrations,
    "mdq": delivery.look_ups,
    "failover": operator.failover,
    "cas": cas.delays,
    "script": cas.cost_of_the_script,
    "keycloak": keycloak.clients,
    "gate": gate.many_groups,
}

parser = argparse.ArgumentParser("make bench BENCH_ARGS=", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
parser.add_argument("--metadata", type=Path, metavar="FILE", help="make the feed from this file's entities")
parser.add_argument("--beside", action="append", default=[], metavar="COMMIT", help="in part resolve, run this one too")
asked = parser.parse_args()
if unknown := set(asked.parts) - PARTS.keys():
    parser.error(f"unknown: {', '.join(unknown)}; the parts are {', '.join(PARTS)}")
exit_on_signals()
compileall.compile_dir(ROOT / "operator", quiet=1)
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
with tempfile.TemporaryDirectory() as folder:
    try:
        bench = Bench(Path(folder), Feeds(Path(folder), asked.metadata), asked.beside)
    except (OSError, ValueError, etree.XMLSyntaxError) as error:
        parser.error(f"--metadata: {error}")
    for name in asked.parts or PARTS:
        print(f"\n## {name}\n", flush=True)
        PARTS[name](bench)
