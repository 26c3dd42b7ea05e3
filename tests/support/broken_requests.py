"""Requests that real SP software makes with a mistake in its settings, for a real IdP and for `explain` to judge."""

import base64
import contextlib
import json
from typing import NamedTuple
from urllib.parse import urlencode

from devtools.browser import Browser
from devtools.control_plane import ROOT, wait_for
from saml_operator.api.login import EMAIL_ADDRESS
from saml_operator.metadata.xml import BINDINGS
from tests.support.saml import HOUR, entity, key_descriptor, keys, with_parts
from tests.support.tools import peer, run

PLAIN, SIGNING = "https://plain.example.org/saml", "https://signing.example.org/saml"
ACS, ELSEWHERE = "https://sp.example.org/acs", "https://elsewhere.example.org/acs"


class Case(NamedTuple):
    settings: dict
    # What the answer must say, whatever the verdict.
    words: str = ""


def _signed(key="sp", **settings):
    return {"entity_id": SIGNING, "key": key} | settings


CASES = {
    "sound": Case({}),
    "sound, by POST": Case({"by": "HTTP-POST"}),
    "no ACS named": Case({"acs": None}),
    "an index": Case({"assertion_consumer_service_index": "0"}),
    "an unknown index": Case({"assertion_consumer_service_index": "7"}, "index 7"),
    "another ACS": Case({"acs": ELSEWHERE}, f"asks for {ELSEWHERE}, and {ACS} is registered"),
    "a trailing slash": Case({"acs": f"{ACS}/"}, "a slash at the end"),
    "an unknown issuer": Case({"entity_id": f"{PLAIN}/"}, f"did you mean {PLAIN}?"),
    "an answer by Redirect": Case({"answer_by": "HTTP-Redirect"}, "HTTP-Redirect"),
    "an answer by Artifact": Case({"answer_by": "HTTP-Artifact"}, "HTTP-Artifact"),
    "an answer by Artifact, no ACS named": Case({"answer_by": "HTTP-Artifact", "acs": None}, "HTTP-Artifact"),
    "an answer by Redirect, no ACS named": Case({"answer_by": "HTTP-Redirect", "acs": None}, "HTTP-Redirect"),
    "an ACS for SimpleSign": Case({"answer_by": "HTTP-POST-SimpleSign", "acs": f"{ACS}/simple"}),
    "sent to the endpoint for POST": Case({"by": "HTTP-POST", "sent_by": "HTTP-Redirect"}),
    "another Destination": Case({"destination": "https://idp.example.org/sso"}, "Destination"),
    "another Destination, by POST": Case({"destination": "https://idp.example.org/sso", "by": "HTTP-POST"}),
    "another NameID": Case({"nameid_format": EMAIL_ADDRESS}, "emailAddress"),
    "a fast clock": Case({"skew": HOUR}, "clock"),
    "a slow clock": Case({"skew": -HOUR}, "clock"),
    "a signature that is not asked for": Case({"key": "stranger"}),
    "a signature that is not asked for, and another ACS": Case({"key": "stranger", "acs": ELSEWHERE}, ELSEWHERE),
    "signed": Case(_signed()),
    "signed, by POST": Case(_signed(by="HTTP-POST")),
    "no signature": Case(_signed(None), "is not signed"),
    "no signature, by POST": Case(_signed(None, by="HTTP-POST"), "is not signed"),
    "the wrong key": Case(_signed("stranger"), "no signing certificate"),
    "the wrong key, by POST": Case(_signed("stranger", by="HTTP-POST"), "no signing certificate"),
    "signed as for POST, sent by Redirect": Case(_signed(by="HTTP-POST", sent_by="HTTP-Redirect")),
    "signed, and another ACS": Case(_signed(acs=ELSEWHERE), ELSEWHERE),
    "signed, and another Destination": Case(_signed(destination="https://idp.example.org/sso"), "Destination"),
    "signed, and a fast clock": Case(_signed(skew=HOUR), "clock"),
}


class Judged(NamedTuple):
    # None if the IdP refused.
    answered_at: str | None
    exit_code: int
    output: str


def judge_all(box, user):
    """Registers two SPs, and returns for each case what the IdP did and what `explain` said."""
    signing = with_parts(key_descriptor(keys("sp")), entity_id=SIGNING, AuthnRequestsSigned="true")
    simple = (
        f'<md:AssertionConsumerService Binding="{BINDINGS}HTTP-POST-SimpleSign" Location="{ACS}/simple" index="1"/>'
    )
    plain = entity(PLAIN).replace("</md:SPSSO", f"{simple}</md:SPSSO")
    for name, entity_id, document in (("plain", PLAIN, plain), ("signing", SIGNING, signing)):
        box.declare(document, name=name, entityID=entity_id, target={"identityProvider": True})
        box.reaches("Ready", name, kind="LoginReady")
    requests = _made_by_pysaml2(box)
    # CAS takes a moment to read a new definition.
    wait_for(lambda: all(_answered_at(*requests[name], user) for name in ("sound", "signed")), "a login", 60, 0.3)

    def judge(url, form):
        done = box.report_in_this_process("explain", "--request", urlencode(form) if form else url)
        return Judged(_answered_at(url, form, user), done.exit_code, done.output)

    return {name: judge(*requests[name]) for name in CASES}


def disagreements(judged):
    """The cases in which `explain` is not of the IdP's mind, or does not name the cause."""
    assert {bool(each.answered_at) for each in judged.values()} == {True, False}
    return {
        name: each
        for name, each in judged.items()
        if each.exit_code != (0 if each.answered_at else 1) or CASES[name].words not in each.output
    }


def _made_by_pysaml2(box):
    key_files = {name: list(map(str, keys(name).write(box.folder, name))) for name in ("sp", "stranger")}
    usual = {"metadata": box.data("plain-idp")["metadata.xml"], "entity_id": PLAIN, "acs": ACS}
    asked = {
        name: usual | case.settings | {"key": key_files.get(case.settings.get("key"))} for name, case in CASES.items()
    }
    script = ROOT / "tests/peers/pysaml2_requests.py"
    return json.loads(run(peer("pysaml2") / "python", script, input=json.dumps(asked)))


def _answered_at(url, form, user):
    """Where a user who gives the right password is sent with an assertion, or an artifact for one."""
    browser = Browser()
    page = browser.visit(url, form)
    if "password" not in page.fields:
        return None
    with contextlib.suppress(ValueError):
        page = browser.submit(page, **user)
        is_answer = "SAMLart" in page.fields or b"Assertion" in base64.b64decode(page.fields.get("SAMLResponse", ""))
        return str(page.action) if is_answer else None
    return "an address that the browser does not follow a redirect to"
