"""What `explain` says where no real IdP is there to be asked."""

import json

from tests.support.messages import SSO, request_from, request_xml
from tests.support.saml import SP, entity, key_descriptor, keys, with_parts

# XML can hold these. Each moves a terminal's cursor, or turns its text round.
CONTROLS = "&#13;&#10;Accepted: &#x9b;2J&#x202e;&#x85;&#x7f;"


def test_no_text_of_a_stranger_drives_the_terminal(box):
    box.realm()
    box.operator()
    box.declare(entity())
    box.reaches("Published")
    named = f'Destination="{CONTROLS}" AssertionConsumerServiceURL="a{CONTROLS * 999}" ProtocolBinding="{CONTROLS}"'
    attribute = f'<Attribute Name="{CONTROLS}"><AttributeValue>{CONTROLS}</AttributeValue></Attribute>'
    response = (
        '<p:Response xmlns:p="urn:oasis:names:tc:SAML:2.0:protocol" xmlns="urn:oasis:names:tc:SAML:2.0:assertion">'
        '<p:Status><p:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></p:Status><Assertion><Subject>'
        f'<NameID Format="{CONTROLS}">a{CONTROLS}</NameID></Subject><AttributeStatement>{attribute}'
        "</AttributeStatement></Assertion></p:Response>"
    )
    for arguments in (
        ["--request", request_from(f"a{CONTROLS}")],
        ["--request", request_from(SP, named)],
        ["--response", response, SP],
    ):
        done = box.report("explain", *arguments)
        lines = done.stdout.split("\n")
        assert (done.returncode, "\\x9b" in done.stdout, done.stderr) == (1, True, "")
        assert [line for line in lines if not line.isprintable() or len(line) > 1500 or line.startswith("Acc")] == []


def test_what_is_not_known_is_no_verdict(box):
    def verdict(request):
        done = box.report("explain", "--request", request, "-o", "json")
        return done.returncode, json.loads(done.stdout)["why"]

    box.realm(product="SimpleSAMLphp")
    box.operator()
    box.declare(entity())
    signing = with_parts(key_descriptor(keys()), entity_id="urn:signing", AuthnRequestsSigned="true")
    box.declare(signing, name="signing", entityID="urn:signing")
    box.declare("broken", name="broken", entityID="urn:broken")
    for name, reason in (("sp", "Published"), ("signing", "Published"), ("broken", "InvalidMetadata")):
        box.reaches(reason, name)
    for request, code, words in (
        (request_from(), 0, "SimpleSAMLphp takes this request"),
        (request_from(attributes='AssertionConsumerServiceIndex="7"'), 2, "That may stop SimpleSAMLphp"),
        (request_from().partition("?")[2], 2, "compressed as for HTTP-Redirect"),
        (request_xml("urn:signing", f'Destination="{SSO}"'), 2, "give the whole address"),
        (request_from("urn:broken"), 1, "does not publish urn:broken (InvalidMetadata)"),
    ):
        found = verdict(request)
        assert (found[0], words in found[1]) == (code, True), found
