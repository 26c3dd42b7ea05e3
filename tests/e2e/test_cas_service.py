"""cas.service in a cluster: what `sync` writes, and what the commands and the Events say of it."""

import json
import shutil

from devtools.control_plane import wait_for
from saml_operator.idps.cas.jackson import untyped
from tests.support.idps import SERVICES
from tests.support.saml import SP, condition, entity, sp

IN_SERVICE = "set in cas.service"
ALL = {"@class": f"{SERVICES}ReturnAllAttributeReleasePolicy"}
SOME = {"@class": f"{SERVICES}ReturnAllowedAttributeReleasePolicy", "allowedAttributes": ["sn"]}
STRATEGY = {"@class": f"{SERVICES}DefaultRegisteredServiceAccessStrategy", "requiredAttributes": {"a": ["b"]}}
MFA = {"@class": f"{SERVICES}DefaultRegisteredServiceMultifactorPolicy", "multifactorAuthenticationProviders": ["x"]}


def definition(box):
    """As a sidecar writes it that starts on an empty folder."""
    shutil.rmtree(folder := box.folder / "idp", ignore_errors=True)
    box.sync_once(folder)
    (file,) = (folder / "services").iterdir()
    return untyped(json.loads(file.read_text()))


def what_is_sent(found):
    return found.get("attributeReleasePolicy"), found.get("usernameAttributeProvider")


def test_while_both_say_what_is_sent_the_definition_keeps_what_it_sent(box):
    box.realm()
    box.operator()
    box.declare(entity(), namespace=box.home, login={"attributes": ["mail"]})
    box.reaches("Published", namespace=box.home)
    before = definition(box)
    box.edit(namespace=box.home, cas={"service": {"attributeReleasePolicy": ALL, "accessStrategy": STRATEGY}})
    status = box.reaches("NotEnforceable", namespace=box.home)
    after = definition(box)
    assert what_is_sent(after) == what_is_sent(before)
    assert (after["accessStrategy"]["strategies"][-1], status["summary"]["sent"][0][:7]) == (STRATEGY, "mail as")

    box.edit(namespace=box.home, login=None)
    box.reaches("Published", namespace=box.home)
    box.edit(namespace=box.home, login={"attributes": ["mail"]}, cas={"service": {"attributeReleasePolicy": SOME}})
    status = box.reaches("NotEnforceable", namespace=box.home)
    assert (definition(box)["attributeReleasePolicy"], status["summary"]["sent"]) == (ALL, [IN_SERVICE])


def test_an_invalid_spec_keeps_its_definition_and_its_strategy(box):
    box.realm()
    box.operator()
    box.declare(entity(), namespace=box.home, cas={"id": 7, "service": {"accessStrategy": STRATEGY}})
    box.reaches("Published", namespace=box.home)
    before = definition(box)
    box.edit(namespace=box.home, login={"rename": {"mail": "x", "sn": "x"}})
    box.reaches("InvalidSpec", namespace=box.home)
    assert definition(box) == before


def test_mfa_that_cannot_be_enforced_closes_a_running_login(box):
    box.realm()
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    box.edit(login={"mfa": True})
    status = box.reaches("NotEnforceable")
    assert (status["mayLogIn"], status["entityCount"]) == ("nobody", 1)
    assert definition(box)["accessStrategy"]["strategies"][-1]["enabled"] is False
    box.realm(mfa={"casProvider": "mfa-duo"})
    assert box.reaches("Ready", kind="LoginReady")["summary"]["mfa"] == "demanded"


def test_the_first_status_that_lists_another_entity_has_its_login(box):
    """`sync` delivers pending content. With the old login beside it, CAS would let everyone in to the new entity."""
    box.realm(groups=[{"name": "staff"}])
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    with box.api.stream("GET", box.path("SamlServiceProvider"), params={"watch": 1, "resourceVersion": 0}) as watch:
        box.edit(sources=[{"inline": entity(sp(1))}], entityID=sp(1), login={"allow": {"groups": ["staff"]}})
        statuses = (json.loads(line)["object"].get("status", {}) for line in watch.iter_lines())
        first = next(each for each in statuses if each.get("pendingConfigMaps"))
    assert first["login"]["allow"]["groups"][0]["name"] == "staff"


def test_the_commands_and_the_events_say_what_cas_is_given(box):
    box.realm()
    box.operator()
    service = {"attributeReleasePolicy": ALL, "accessStrategy": STRATEGY, "multifactorPolicy": MFA}
    box.declare(entity(), namespace=box.home, cas={"service": service})
    box.declare(entity(sp(1)), name="mail", entityID=sp(1), login={"attributes": ["mail"]})
    box.declare(entity(sp(2)), name="nothing", entityID=sp(2))
    for name, namespace in (("sp", box.home), ("mail", None), ("nothing", None)):
        box.reaches("Published", name, namespace)

    def ask(*arguments):
        return box.report_in_this_process(*arguments)

    rows = {row["entityID"]: row for row in json.loads(ask("list", "--attribute=mail", "-o", "json").stdout)}
    assert {name: row.get("perhaps") for name, row in rows.items()} == {SP: True, sp(1): None}
    assert [rows[SP][part] for part in ("attributes", "allow", "mfa")] == [IN_SERVICE] * 3
    assert f"perhaps: {IN_SERVICE}" in ask("list", "--attribute=employeeNumber").stdout
    shown = " ".join(ask("show", SP).stdout.split())
    assert f"Released {IN_SERVICE} NameID the login name" in shown
    assert f"May log in {IN_SERVICE}; a second factor is {IN_SERVICE}" in shown

    request = (
        '<AuthnRequest xmlns="urn:oasis:names:tc:SAML:2.0:protocol" ID="_1" Version="2.0" '
        'IssueInstant="2020-01-01T00:00:00Z">'
        f'<Issuer xmlns="urn:oasis:names:tc:SAML:2.0:assertion">{SP}</Issuer></AuthnRequest>'
    )
    done = ask("explain", "--request", request)
    assert (done.exit_code, f"is {IN_SERVICE}" in done.stdout) == (0, True)
    box.edit(namespace=box.home, cas={"service": {"accessStrategy": {"enabled": False}}})
    status = box.reaches("DisabledAtIdentityProvider", namespace=box.home, kind="LoginReady")
    done = ask("explain", "--request", request)
    assert (done.exit_code, "enabled: false" in done.stdout, condition(status)["status"]) == (1, True, "True")

    box.edit(namespace=box.home, cas={"service": {"accessStrategy": None}})
    words = "may log in: everyone (was nobody: set in cas.service); cas.service.accessStrategy: removed"
    wait_for(lambda: any(words in message for _, message in box.events(box.home)), "an Event")
