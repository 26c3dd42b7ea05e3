import time

import pytest

from devtools.control_plane import free_port, wait_for
from saml_operator.api.times import parse_instant
from tests.support.resolving import config_map
from tests.support.saml import DAY, after, condition, entity, group, keys, role, sign, sp, verify

ADMISSION = "/apis/admissionregistration.k8s.io/v1"
WRITES = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE", "UPDATE"], "resources": ["configmaps"]}


def slowly(document, seconds):
    return lambda request: (time.sleep(seconds), request.reply(200, document.encode()))


def in_apps(box):
    return {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": box.apps}}}


def test_a_busy_annotator_does_not_starve_a_slow_source(box, origin):
    box.operator()
    box.declare(origin.source(slowly(entity(), 3)))
    wait_for(lambda: box.annotate() and box.data(), "a fetch to finish", pause=0.5)
    origin.routes["/metadata"] = slowly(entity(acs="https://new"), 3)
    box.refresh()
    assert "https://new" in box.data()["metadata.xml"]


def test_a_reference_counts_by_its_data(box, origin):
    box.create(config_map("signers", {"pem": keys().certificate}))
    box.operator()
    box.declare(
        origin.source(sign(entity()), verify={"certificates": [{"configMapKeyRef": {"name": "signers", "key": "pem"}}]})
    )
    box.reaches("Published")
    box.patch("ConfigMap", "signers", {"metadata": {"annotations": {"a": "1"}}})
    box.settle()
    assert len(origin.seen) == 1


def test_annotating_many_registrations_of_one_feed_costs_one_download_and_one_more(box, origin):
    feed, names = group(*(entity(sp(n)) for n in range(40))), [f"sp-{n}" for n in range(40)]
    box.operator()
    for n, name in enumerate(names):
        box.declare(origin.source(feed), name=name, entityID=sp(n))
    for name in names:
        box.reaches("Published", name)
    origin.routes["/metadata"] = slowly(feed, 8)
    origin.seen.clear()
    tokens = {name: box.annotate(name) for name in names}
    for name, token in tokens.items():
        box.until(lambda status, token=token: status.get("lastHandledRefresh") == token, name)
    assert len(origin.seen) <= 2


def test_a_webhook_that_is_down_reaches_status(box):
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    hook = {"name": "down.example.org", "clientConfig": {"url": f"https://127.0.0.1:{free_port()}/"}, "rules": [WRITES]}
    hook |= {"sideEffects": "None", "admissionReviewVersions": ["v1"]} | in_apps(box)
    path = f"{ADMISSION}/validatingwebhookconfigurations"
    box.api.post(path, json={"metadata": {"name": box.apps}, "webhooks": [hook]}).raise_for_status()
    wait_for(
        lambda: box.api.post(box.path("ConfigMap") + "?dryRun=All", json={"metadata": {"name": "a"}}).is_error,
        "the webhook",
    )
    box.edit(sources=[{"inline": entity(acs="https://new")}])
    box.declare(entity(sp(1)), name="new", entityID=sp(1))
    for name in ("sp", "new"):
        assert "down.example.org" in condition(box.reaches("PublishFailed", name))["message"]
    box.api.delete(f"{path}/{box.apps}")
    for name in ("sp", "new"):
        box.reaches("Published", name)


def test_an_edit_that_cannot_be_undone_is_not_ready(box):
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    edit = {"immutable": True, "data": {"metadata.xml": "evil"}, "metadata": {"finalizers": ["example.org/hold"]}}
    box.patch("ConfigMap", "sp-metadata", edit)
    assert "example.org/hold" in condition(box.reaches("PublishFailed"))["message"]
    box.patch("ConfigMap", "sp-metadata", {"metadata": {"finalizers": None}})
    box.reaches("Published")


def test_a_policy_that_overwrites_our_label_shows_in_status(box):
    box.mutate('metadata: Object.metadata{labels: {"app.kubernetes.io/managed-by": "policy"}}', '"policy"')
    box.operator()
    box.declare(entity())
    assert "takes the label" in condition(box.reaches("PublishFailed"))["message"]


def test_other_controllers_marks_survive_and_a_repair_is_a_warning(box):
    box.operator()
    box.declare(entity(), target={"labels": {"ours": "1"}})
    box.reaches("Published")
    box.patch("ConfigMap", "sp-metadata", {"metadata": {"labels": {"theirs": "1"}, "annotations": {"theirs": "2"}}})
    box.edit(sources=[{"inline": entity(acs="https://new")}], target={"labels": None})
    box.reaches("Published")
    metadata = box.get("ConfigMap", "sp-metadata")["metadata"]
    assert (set(metadata["labels"]), metadata["annotations"]) == (
        {"theirs", "app.kubernetes.io/managed-by"},
        {"theirs": "2"},
    )
    box.delete("ConfigMap", "sp-metadata")
    wait_for(lambda: "OutputRepaired" in dict(box.events()), "the warning")
    assert [reason for reason, _ in box.events()].count("Published") == 1


def test_expiry_under_suspend_names_it(box):
    box.operator()
    box.declare(entity(validUntil=after(6)))
    box.reaches("Published")
    box.edit(suspend=True)
    assert "spec.suspend" in condition(box.reaches("MetadataExpired"), "Stalled")["message"]
    assert "true" in box.plane.kubectl("-n", box.apps, "get", "samlsp").split()


def test_an_expired_certificate_does_not_hide_the_next(box):
    operator = box.operator()
    box.declare(entity(roles="".join(role(certificate=keys(str(days), days).base64) for days in (-1, 5, 300))))
    expiry = parse_instant(box.reaches("Published")["nextCertificateExpiry"])
    assert expiry == pytest.approx(time.time() + 5 * DAY, abs=3600)
    lines = operator.http.get("/metrics").text.splitlines()
    assert [float(line.split()[-1]) for line in lines if line.startswith("saml_operator_registration_certificate")] == [
        expiry
    ]


def test_what_flux_reads(box, origin):
    box.operator()
    box.declare(origin.source(sign(entity(), keys("other")), verify=verify()))
    box.declare(origin.source(503, "/down"), name="down", entityID=sp(1))
    assert condition(box.reaches("SignatureInvalid"), "Stalled")
    assert condition(box.reaches("FetchFailed", "down"), "Reconciling")
    origin.routes["/metadata"] = sign(entity())
    box.reaches("Published")
    origin.routes["/metadata"] = sign(entity(sp(2)))
    assert condition(box.refresh(), "Reconciling")["reason"] == "EntityNotFound"


def test_a_conflict_within_a_namespace_is_stalled_only_after_a_while(box):
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    box.declare(entity(), name="twin")
    assert condition(box.reaches("EntityConflict", "twin"), "Reconciling")
    box.until(lambda status: condition(status, "Stalled"), "twin")
