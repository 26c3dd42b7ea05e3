"""`make bench`: prints the tables of docs/performance.md. Name parts to run only those."""

import compileall
import os
import platform
import sys
import tempfile
from pathlib import Path

from devtools.control_plane import ROOT, exit_on_signals
from tests.bench import cas, delivery, gate, keycloak, operator, resolving
from tests.bench.measure import Bench
from tests.support.tools import SHARED

PARTS = {
    "resolve": resolving.beside_peers,
    "realm": resolving.with_a_realm,
    "scale": resolving.ten_times_the_entities,
    "feed": operator.one_feed,
    "refresh": operator.hourly_refresh,
    "start": operator.beside_a_bare_client,
    "many": operator.many_registrations,
    "mdq": delivery.look_ups,
    "failover": operator.failover,
    "cas": cas.delays,
    "keycloak": keycloak.clients,
    "gate": gate.many_groups,
}

if unknown := set(sys.argv[1:]) - PARTS.keys():
    sys.exit(f"unknown: {', '.join(unknown)}; the parts are {', '.join(PARTS)}")
if not (SHARED / "tools" / "make-aggregate").exists():
    sys.exit(f"{SHARED}/tools/make-aggregate is missing; set SAML_OPERATOR_SHARED to the folder that has it")
exit_on_signals()
compileall.compile_dir(ROOT / "operator", quiet=1)
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
with tempfile.TemporaryDirectory() as folder:
    bench = Bench(Path(folder))
    for name in sys.argv[1:] or PARTS:
        print(f"\n## {name}\n", flush=True)
        PARTS[name](bench)
