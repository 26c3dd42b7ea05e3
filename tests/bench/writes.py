"""What one of the operator's writes costs the API server and etcd."""

import json
import statistics
from functools import partial

import yaml

from devtools.control_plane import CRD, wait_for
from tests.bench.calls import call_all, declare_all
from tests.bench.many import make_all_ready, many_bodies, seconds_on, status_and_event, writes_for
from tests.bench.measure import table
from tests.support.saml import registration
from tests.support.web import Origin

ROUNDS, WRITES = 7, 400


def without_rules(node):
    if isinstance(node, dict):
        return {key: without_rules(value) for key, value in node.items() if key != "x-kubernetes-validations"}
    return list(map(without_rules, node)) if isinstance(node, list) else node


def drop_rules(box):
    box.plane.kubectl("replace", "-f", "-", stdin=json.dumps(without_rules(yaml.safe_load(CRD.read_text()))))
    against_a_rule = registration("both", box.apps, [{"inline": "a"}], entityID="a", entityIDPattern="a")
    wait_for(lambda: box.api.post(box.path("SamlServiceProvider"), json=against_a_rule).is_success, "the CRD")


def milliseconds(box, status, event, kind, first):
    """For each write of one kind, to registrations that have had none."""
    jobs = [[writes_for(box, n, status, event)[kind]] for n in range(first, first + WRITES)]
    return seconds_on(box, partial(call_all, box, jobs))[1] * 1000 / WRITES


def cost_of_each(bench):
    """The kinds take turns, so that a busy spell on the machine falls on all of them."""
    with Origin() as origin, bench.cluster() as box:
        declare_all(box, many_bodies(box, origin, 1))
        make_all_ready(box, 1)
        status, event = status_and_event(box)
    each = ROUNDS * WRITES
    with Origin() as origin, bench.cluster() as box, bench.cluster() as unchecked:
        drop_rules(unchecked)
        declare_all(box, many_bodies(box, origin, 2 * each))
        declare_all(unchecked, many_bodies(unchecked, origin, each))
        kinds = {
            "The ConfigMap": (box, status, 0, 0),
            "The Event": (box, status, 2, 0),
            f"The status, of {len(json.dumps(status)) / 1000:.1f} kB": (box, status, 1, 0),
            "The same, with no validation rule in the CRD": (unchecked, status, 1, 0),
            "A status of one number": (box, {"entityCount": 1}, 1, each),
        }
        rounds = [
            [milliseconds(where, what, event, kind, first + done) for where, what, kind, first in kinds.values()]
            for done in range(0, each, WRITES)
        ]
    rows = [(name, f"{statistics.median(own):.1f}") for name, own in zip(kinds, zip(*rounds, strict=True), strict=True)]
    table(("Write", "Processor milliseconds"), *rows)
